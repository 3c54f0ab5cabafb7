"""How the writer of an export has trajectories projected."""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

from popproj.projection.job import ProjectionJob

T = TypeVar("T")


class MapChunks(Protocol):
    """Gives `function(job, trajectories)` for each chunk of the first `count`, in order."""

    def __call__(
        self, function: Callable[[ProjectionJob, range], T], count: int
    ) -> Iterator[T]: ...
