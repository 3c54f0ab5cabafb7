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


def comparison_table(results: Results) -> pl.DataFrame:
    """The configured model's errors in the population over each other's, on the same figures."""
    same = " AND ".join(
        f"ours.{name} IS NOT DISTINCT FROM theirs.{name}"
        for name in ("target", "level", "base_year", "year", "region", "sex", "age")
    )
    ours, theirs = (f"sum(abs({name}.median - {name}.observed))" for name in ("ours", "theirs"))
    return results.sql(f"""
        SELECT theirs.model AS against, ours.level,
               round(100 * {ours} / sum(ours.observed), 2) AS "our error, %",
               round(100 * {theirs} / sum(ours.observed), 2) AS "their error, %",
               round({ours} / nullif({theirs}, 0), 2) AS ratio
        FROM held_out ours JOIN held_out theirs ON {same}
        WHERE ours.target = 'population' AND ours.level <> 'age'
          AND ours.model = 'configured' AND theirs.model <> 'configured'
        GROUP BY theirs.model, ours.level ORDER BY ours.level, ratio DESC, against""")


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
        ("The population, on the figures that both forecast", comparison_table(results)),
        ("All origins and horizons", score_table(results)),
        ("By origin", score_table(results, "base_year", "level IN ('cell', 'region')")),
        ("By horizon", score_table(results, "horizon", "level IN ('cell', 'total')")),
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
