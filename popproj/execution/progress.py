"""The callback by which a long job reports its progress, and the one that shows it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as bars

from popproj.errors import refuse
from popproj.tables.printing import make_console

Progress = Callable[[str, int, int], None]
"""A function of a stage's name, how much of it is done, and how much there is."""

_SECONDS_BETWEEN_LINES = 15


def quiet(stage: str, done: int, total: int) -> None:
    """Shows no progress."""


@contextmanager
def open_progress(wanted: Progress | bool | None) -> Iterator[Progress]:
    """Yield the callback that a user's `progress` argument stands for.

    True draws bars on standard error if that is a terminal. Elsewhere, as in a notebook or a log,
    it prints a line at the start and end of each stage, and now and then between them.
    """
    if callable(wanted) or not wanted:
        yield wanted or quiet
        return
    if wanted is not True:
        remedy = "Give True, or a function of the stage, the amount done and the total"
        raise refuse("progress", f"{wanted!r} is not valid", remedy)
    console = make_console(stderr=True)
    if not console.is_terminal:
        last_line = time.monotonic()

        def log(stage: str, done: int, total: int) -> None:
            nonlocal last_line
            if done in (0, total) or time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                console.print(f"{stage}: {done}/{total}")
                last_line = time.monotonic()

        yield log
        return
    columns = (bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn())
    with bars.Progress("{task.description:<11}", *columns, console=console) as display:
        tasks: dict[str, bars.TaskID] = {}

        def advance(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = display.add_task(stage)
            display.update(tasks[stage], completed=done, total=total)

        yield advance
