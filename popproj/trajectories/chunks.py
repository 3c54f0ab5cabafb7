"""Draws a checked request a few trajectories at a time, and turns it into frames."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from itertools import islice
from typing import TypeVar

import polars as pl
import psutil
from threadpoolctl import threadpool_limits

from popproj.errors import refuse
from popproj.execution.memory import imposed_memory_limit
from popproj.execution.progress import Progress, open_progress
from popproj.execution.workers import Workers, start_workers
from popproj.projection.resources import choose_chunk_size
from popproj.tables.file_operations import private_folder
from popproj.tables.grid import GROUPS, Grid, Labels, shape_of
from popproj.tables.schemas import FACTOR, FORECAST_SCHEMA
from popproj.trajectories.measures import Selection

T = TypeVar("T")

# A piece is the trajectories that are drawn at once. Starting processes takes as long as
# projecting this many pieces.
_PIECES_WITHOUT_WORKERS = 4
# What Polars takes for a label, and for a trajectory, a year and a value together.
_BYTES_A_COLUMN = 16


def draw_frame(selection: Selection, progress: Progress | bool | None) -> pl.DataFrame:
    """The whole forecast, unless it would not fit in memory."""
    _check_memory([selection.cells], len(selection.trajectories))
    return pl.concat(draw_chunks(selection, None, progress))


def draw_chunks(
    selection: Selection, size: int | None, progress: Progress | bool | None
) -> Iterator[pl.DataFrame]:
    """The forecast, in frames of `size` trajectories that are checked against its schema."""
    most = _choose_size(selection, [selection.cells])
    chunks = [_split(chunk, most) for chunk in _split(selection.trajectories, size or most)]
    pieces = [piece for chunk in chunks for piece in chunk]
    with closing(_draw_pieces(Selection.draw, selection, pieces, progress)) as grids:
        for chunk in chunks:
            frames = map(_tabulate, islice(grids, len(chunk)))
            yield pl.concat(map(FORECAST_SCHEMA.validate, frames))


def draw_factors(selection: Selection, progress: Progress | bool | None) -> list[pl.DataFrame]:
    """The forecast's factors, unless they would not fit in memory."""
    _check_memory(_list_factor_cells(selection), len(selection.trajectories))
    pieces = draw_factor_chunks(selection, progress)
    return [pl.concat(frames) for frames in zip(*pieces, strict=True)]


def draw_factor_chunks(
    selection: Selection, progress: Progress | bool | None
) -> Iterator[list[pl.DataFrame]]:
    """The forecast's factors, for a few trajectories at a time."""
    pieces = _split(selection.trajectories, _choose_size(selection, _list_factor_cells(selection)))
    for grids in _draw_pieces(Selection.draw_factors, selection, pieces, progress):
        yield [FACTOR.validate(_tabulate(grid)) for grid in grids]


def _list_factor_cells(selection: Selection) -> list[Labels]:
    return [grid.labels for grid in selection.draw_factors(selection.trajectories[:1])]


def _count_cells(labels: Labels) -> int:
    """The cells of one trajectory."""
    return math.prod(shape_of(labels)[1:])


def _choose_size(selection: Selection, tables: list[Labels]) -> int:
    drawing, cells = selection.drawing, sum(map(_count_cells, tables))
    if drawing.job or selection.ages:
        cells = max(cells, drawing.base.people.size * len(drawing.settings.years))
    return choose_chunk_size(drawing.settings, cells)


def _split(numbers: range, size: int) -> list[range]:
    return [numbers[start : start + size] for start in range(0, len(numbers), size)]


def _draw_pieces(
    draw: Callable[[Selection, range], T],
    selection: Selection,
    pieces: list[range],
    progress: Progress | bool | None,
) -> Generator[T, None, None]:
    total, done = len(selection.trajectories), 0
    with open_progress(progress) as progress, ExitStack() as stack:
        progress("Drawing", 0, total)
        workers = Workers()
        if selection.drawing.is_projected and len(pieces) > _PIECES_WITHOUT_WORKERS:
            scratch = stack.enter_context(private_folder())
            workers = stack.enter_context(
                start_workers(selection.drawing.settings.workers, scratch)
            )
        results = workers.map_with(draw, workers.share(selection), pieces)
        for piece in pieces:
            # One thread, as in a worker, since more would change the last digits.
            with threadpool_limits(1):
                drawn = next(results)
            done += len(piece)
            progress("Drawing", done, total)
            yield drawn


def _tabulate(grid: Grid) -> pl.DataFrame:
    """A grid as a frame, with plain text for labels and no region or group paired with itself."""
    frame = grid.to_frame()
    for first, second in (("origin", "destination"), GROUPS):
        if {first, second} <= grid.labels.keys():
            frame = frame.filter(pl.col(first) != pl.col(second))
    return frame.with_columns(pl.col(pl.Enum).cast(pl.String))


def _check_memory(tables: list[Labels], trajectories: int) -> None:
    rows = [trajectories * _count_cells(labels) for labels in tables]
    columns = [len(labels.keys() - {"trajectory", "year"}) + 1 for labels in tables]
    needed = _BYTES_A_COLUMN * sum(map(math.prod, zip(rows, columns, strict=True)))
    if needed > (free := min(psutil.virtual_memory().available, imposed_memory_limit())):
        fault = f"its {sum(rows):,} rows need {needed / 1e9:.3g} GB, and {free / 1e9:.3g} is free"
        remedy = "Ask for fewer trajectories, or for the chunks or the factors of fit_component"
        raise refuse("the forecast", fault, remedy)
