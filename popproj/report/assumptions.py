"""States each area's fertility, mortality and migration in words and figures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import polars as pl

from popproj.report.figures import Figures
from popproj.report.wording import format_signed


class _StatedMeasure(NamedTuple):
    title: str
    unit: str
    format: Callable[[float], str]


_MEASURES = {
    "tfr": _StatedMeasure("total fertility", "children per woman", "{:.2f}".format),
    "e0_female": _StatedMeasure("women's life expectancy", "years", "{:.1f}".format),
    "e0_male": _StatedMeasure("men's life expectancy", "years", "{:.1f}".format),
    "net_migration": _StatedMeasure("net migration", "people a year", format_signed),
}


class AreaAssumptions(NamedTuple):
    """A sentence and a row for each measure. A row has a title, and then a cell for each period.

    A cell is a median, and its 80% interval if that has any width.
    """

    sentences: list[str]
    periods: list[str]
    rows: list[tuple[str, list[tuple[str, str]]]]


def state_assumptions(figures: Figures) -> dict[str, AreaAssumptions]:
    """State the figures of the first, the middle and the last step, for each area."""
    future = figures.fans.drop_nulls("median").filter(pl.col("measure").is_in(list(_MEASURES)))
    times = future["year"].unique().sort().to_list()
    times = sorted({times[index] for index in (0, len(times) // 2, -1) if times})
    periods = [_name_period(time, figures.settings["step"]) for time in times]
    parts = future.filter(pl.col("year").is_in(times)).partition_by("area", "measure", as_dict=True)
    stated = {area: AreaAssumptions([], periods, []) for area in figures.areas}
    for area, assumptions in stated.items():
        for name, measure in _MEASURES.items():
            rows = parts.get((area, name), pl.DataFrame()).to_dicts()
            if rows and len(rows) == len(times):
                title = figures.labels.mark(measure.title, name)
                cells = [_format_cell(row, measure) for row in rows]
                assumptions.sentences.append(_describe(title, measure.unit, periods, cells))
                assumptions.rows.append((title, cells))
    return stated


def _name_period(middle: float, step: int) -> str:
    first = round(middle - (step - 1) / 2)
    return str(first) if step == 1 else f"{first}\u2013{first + step - 1}"


def _format_cell(row: dict[str, Any], measure: _StatedMeasure) -> tuple[str, str]:
    median, low, high = (measure.format(row[name]) for name in ("median", "q10", "q90"))
    return median, f"{low} to {high}" * (low != high)


def _describe(title: str, unit: str, periods: list[str], cells: list[tuple[str, str]]) -> str:
    (first, _), (last, interval) = cells[0], cells[-1]
    sentence = f"{title.capitalize()} is {first} {unit} in {periods[0]}"
    if len(periods) > 1:
        sentence += f", and {'is still' if first == last else 'goes to'} {last} in {periods[-1]}"
    return sentence + (f" (80% interval {interval})." if interval else ".")
