"""Writes a backtest's scores as `summary.md`."""

from collections.abc import Iterator

import polars as pl

from popproj.store.destination import check_replaceable
from popproj.store.layout import SUMMARY_NAME
from popproj.store.results import Results
from popproj.store.score_tables import comparison_table, score_table
from popproj.tables.saving import write_atomically

_NOTE = (
    "Error is the sum of the medians' absolute errors over the sum of the observed figures. "
    "Lower is better for it, and for MAPE, MASE, CRPS and the interval score. The last three "
    "columns are the percentages of observed figures inside each interval. A cell is a region, "
    "sex and five-year age group. Events are forecast rates times the true exposure."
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
        ("The population, on the figures that both forecast", comparison_table(results.sql)),
        ("All origins and horizons", score_table(results.sql)),
        ("By origin", score_table(results.sql, "base_year", "level IN ('cell', 'region')")),
        ("By horizon", score_table(results.sql, "horizon", "level IN ('cell', 'total')")),
    ):
        if not frame.is_empty():
            lines += ["", f"## {title}", "", *_to_markdown(frame)]
    with write_atomically(out) as path:
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _to_markdown(frame: pl.DataFrame) -> Iterator[str]:
    for row in (frame.columns, ["---"] * frame.width, *frame.iter_rows()):
        yield f"| {' | '.join('' if cell is None else _escape(str(cell)) for cell in row)} |"


def _escape(text: str) -> str:
    return "".join(f"\\{char}" if char in "\\|<[`*" else char for char in text)
