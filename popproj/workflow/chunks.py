"""Trajectories in chunks, so that memory does not grow with their number."""

import math
from collections.abc import Callable

from popproj.workflow.config import Projection

Progress = Callable[[str, int, int], None]
"""Is told a stage's name, how much of it is done, and how much there is."""

_CELL_YEARS_PER_CHUNK = 600_000


def chunks_of(settings: Projection, cell_years: int) -> list[range]:
    """`cell_years` is the size of one trajectory."""
    size = settings.chunk_size or min(math.ceil(_CELL_YEARS_PER_CHUNK / cell_years), 100)
    stop = settings.trajectories + 1
    return [range(start, min(start + size, stop)) for start in range(1, stop, size)]


def quiet(stage: str, done: int, total: int) -> None:
    """Shows no progress."""
