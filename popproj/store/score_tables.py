"""Queries a backtest's scores, rounded for reading."""

from collections.abc import Callable

import polars as pl

_MEASURES = """
    round(100 * wape, 2) AS "error, %", round(100 * mape, 2) AS "MAPE, %", round(mase, 2) AS "MASE",
    round(100 * bias, 2) AS "bias, %", round(crps, 3) AS "CRPS",
    round(interval_score_80, 2) AS "interval score, 80%",
    round(100 * coverage_50, 1) AS "in 50%", round(100 * coverage_80, 1) AS "in 80%",
    round(100 * coverage_95, 1) AS "in 95%"
"""
_ORDER = "target <> 'population', target, list_position(['cell', 'age', 'region', 'total'], level)"


def score_table(
    sql: Callable[[str], pl.DataFrame], by: str | None = None, where: str = "true"
) -> pl.DataFrame:
    """Query the rounded scores that meet the SQL condition `where`, split by `by` if given."""
    view, column = (f"scores_by_{by}", f"{by},") if by else ("scores", "")
    return sql(
        f"SELECT target, level, {column} model, {_MEASURES} FROM {view} WHERE {where} "
        f"ORDER BY {_ORDER}, {column} crps, model"
    )


def comparison_table(sql: Callable[[str], pl.DataFrame]) -> pl.DataFrame:
    """The configured model's errors in the population over each other's, on the same figures."""
    same = " AND ".join(
        f"ours.{name} IS NOT DISTINCT FROM theirs.{name}"
        for name in ("target", "level", "base_year", "year", "region", "sex", "age")
    )
    ours, theirs = (f"sum(abs({name}.median - {name}.observed))" for name in ("ours", "theirs"))
    return sql(f"""
        SELECT theirs.model AS against, ours.level,
               round(100 * {ours} / sum(ours.observed), 2) AS "our error, %",
               round(100 * {theirs} / sum(ours.observed), 2) AS "their error, %",
               round({ours} / nullif({theirs}, 0), 2) AS ratio
        FROM held_out ours JOIN held_out theirs ON {same}
        WHERE ours.target = 'population' AND ours.level <> 'age'
          AND ours.model = 'configured' AND theirs.model <> 'configured'
        GROUP BY theirs.model, ours.level ORDER BY ours.level, ratio DESC, against""")
