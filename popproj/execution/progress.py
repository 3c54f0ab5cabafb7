"""How a long job says where it is."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Is told a stage's name, how much of it is done, and how much there is."""


def quiet(stage: str, done: int, total: int) -> None:
    """Shows no progress."""
