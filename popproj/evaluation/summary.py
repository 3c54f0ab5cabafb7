"""Formats a backtest's scores as tables, for the terminal and for `summary.md`."""

from collections.abc import Iterator

import polars as pl

from popproj.store.destination import check_replaceable
from popproj.store.layout import SUMMARY_NAME
from popproj.store.results import Results
from popproj.tables.saving import write_atomically

_MEASURES = """
    round(100 * wape, 2) AS "error, %", round(100 * mape, 2) AS "MAPE, %", round(mase, 2) AS "MASE",
    round(100 * bias, 2) AS "bias, %", round(crps, 3) AS "CRPS",
    round(interval_score_80, 2) AS "interval score, 80%",
    round(100 * coverage_50, 1) AS "in 50%", round(100 * coverage_80, 1) AS "in 80%",
    round(100 * coverage_95, 1) AS "in 95%"
"""
_ORDER = "target <> 'population', target, list_position(['cell', 'age', 'region', 'total'], level)"
_NOTE = (
    "Error is the sum of the medians' absolute errors over the sum of the observed figures. "
    "Lower is better for it, and for MAPE, MASE, CRPS and the interval score. The last three "
    "columns are the percentages of observed figures inside each interval. A cell is a region, "
    "sex and five-year age group. Events are forecast rates times the true exposure."
)


def score_table(results: Results, by: str | None = None, where: str = "true") -> pl.DataFrame:
    """Query the rounded scores that meet the SQL condition `where`, split by `by` if given."""
    view, column = (f"scores_by_{by}", f"{by},") if by else ("scores", "")
    return results.sql(
        f"SELECT target, level, {column} model, {_MEASURES} FROM {view} WHERE {where} "
        f"ORDER BY {_ORDER}, {column} crps, model"
    )


def write_summary(results: Results, overwrite: bool) -> None:
    out = results.path.with_name(SUMMARY_NAME)
    check_replaceable(out, SUMMARY_NAME, overwrite)
    lines = [
        "# Backtest",
        "",
        _NOTE,
        "",
        *(f"- {_escape(warning)}" for warning in results.warnings),
    ]
    for title, frame in (
        ("All origins and horizons", score_table(results)),
        ("By origin", score_table(results, "base_year", "level IN ('cell', 'region')")),
        ("By horizon", score_table(results, "horizon", "level IN ('cell', 'total')")),
    ):
        lines += ["", f"## {title}", "", *_to_markdown(frame)]
    with write_atomically(out) as path:
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _to_markdown(frame: pl.DataFrame) -> Iterator[str]:
    for row in (frame.columns, ["---"] * frame.width, *frame.iter_rows()):
        yield f"| {' | '.join('' if cell is None else _escape(str(cell)) for cell in row)} |"


def _escape(text: str) -> str:
    return "".join(f"\\{char}" if char in "\\|<[`*" else char for char in text)
