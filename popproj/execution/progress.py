"""The callback by which a long job reports its progress."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""A function of a stage's name, how much of it is done, and how much there is."""


def quiet(stage: str, done: int, total: int) -> None:
    """Shows no progress."""
