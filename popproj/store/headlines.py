"""The few small tables that sum up each command's results, in the terminal and in a notebook."""

from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from popproj.store.labels import BasisLabels
from popproj.store.score_tables import comparison_table, score_table

Query = Callable[[str], pl.DataFrame]

_REGIONS_SHOWN = 25
_MEASURE_TITLES = {
    "population": "Population",
    "tfr": "Total fertility",
    "e0_female": "Life expectancy, women",
    "e0_male": "Life expectancy, men",
    "median_age": "Median age",
}
_INTERVALS = ("Median", "80% interval", "95% interval")
_NOWCAST_QUERIES = {
    "Annual totals": """
        SELECT year, any_value(months_observed) AS "months observed",
               median(count)::BIGINT AS median, quantile_cont(count, 0.1)::BIGINT AS q10,
               quantile_cont(count, 0.9)::BIGINT AS q90
        FROM annual_totals WHERE year >= (SELECT max(year) - 1 FROM trend)
        GROUP BY year ORDER BY year""",
    "Turning points": """SELECT year, month, turning_point FROM trend
                         WHERE turning_point IS NOT NULL ORDER BY ALL""",
    "Means over the origins": """
        SELECT horizon, model, round(avg(COLUMNS('mape|mase|coverage')), 4) FROM evaluation
        GROUP BY ALL ORDER BY 1, 3""",
}
_LAST_INDICATORS = f"""
    SELECT indicator, coalesce(region, '') AS region, year, round(median(value), 2) AS median,
           round(quantile_cont(value, 0.1), 2) AS q10, round(quantile_cont(value, 0.9), 2) AS q90
    FROM indicators WHERE year = (SELECT max(year) FROM indicators) GROUP BY indicator, region, year
    QUALIFY dense_rank() OVER (ORDER BY region) <= {_REGIONS_SHOWN} ORDER BY ALL"""

_GROUP_TOTALS = """
    SELECT subgroup, median(first), quantile_cont(last, [0.1, 0.5, 0.9]) FROM (
        SELECT subgroup, arg_min(opening, year) AS first, arg_max(closing, year) AS last FROM (
            SELECT subgroup, trajectory, year,
                   sum(population_start) AS opening, sum(population_end) AS closing
            FROM accounts GROUP BY ALL)
        GROUP BY subgroup, trajectory)
    GROUP BY subgroup ORDER BY subgroup"""


class Headline(NamedTuple):
    """A table to print. `figures` are its columns of text that hold numbers."""

    frame: pl.DataFrame
    title: str
    figures: tuple[str, ...] = ()


def list_run_headlines(sql: Query, summary: pl.DataFrame, title: str) -> list[Headline]:
    """The figures of `Results.summary`, and convergence. Regions are left out if there are many."""
    labels = BasisLabels.read(sql)
    if summary["region"].count() > _REGIONS_SHOWN:
        summary = summary.filter(pl.col("region").is_null())
    rows = []
    for measure, region, year, *values in summary.iter_rows():
        digits = {"population": 0, "tfr": 2}.get(measure, 1)
        median, *bounds = ("n/a" if value is None else f"{value:,.{digits}f}" for value in values)
        name = labels.mark(_MEASURE_TITLES[measure], measure) if region is None else f"  {region}"
        rows.append((name, year, median, " to ".join(bounds[:2]), " to ".join(bounds[2:])))
    convergence = sql("""
        SELECT component, max(rhat).round(3) AS "worst R-hat", min(ess_bulk).round() AS "least ESS"
        FROM diagnostics WHERE rhat IS NOT NULL GROUP BY ALL ORDER BY ALL""")
    return [
        Headline(pl.DataFrame(rows, [" ", "Year", *_INTERVALS], orient="row"), title, _INTERVALS),
        *_list_group_headlines(sql),
        Headline(convergence, "Convergence"),
    ]


def _list_group_headlines(sql: Query) -> list[Headline]:
    if "subgroups" not in sql("SHOW TABLES")["name"]:
        return []
    rows = [
        (group, f"{start:,.0f}", f"{median:,.0f}", f"{low:,.0f} to {high:,.0f}")
        for group, start, (low, median, high) in sql(_GROUP_TOTALS).iter_rows()
    ]
    columns = ("Group", "At the start", "Median at the end", "80% interval")
    return [Headline(pl.DataFrame(rows, columns, orient="row"), "Groups", columns[1:])]


def list_fit_headlines(sql: Query) -> list[Headline]:
    title = "Posterior"
    for label, [component] in BasisLabels.read(sql).group().items():
        title += f" of {component} ({label})"
    posterior = sql(
        "SELECT parameter, round(mean, 4) AS mean, round(sd, 4) AS sd, round(rhat, 3) AS rhat, "
        "round(ess_bulk) AS ess_bulk, round(ess_tail) AS ess_tail FROM diagnostics"
    )
    headlines = [Headline(posterior, title)]
    if "terms" in sql("SHOW TABLES")["name"]:
        terms = sql("SELECT term, coalesce(dimension, '') AS dimension, prior FROM terms")
        headlines.append(Headline(terms, "Terms and priors"))
    return [*headlines, Headline(sql(_LAST_INDICATORS), "The last year")]


def list_backtest_headlines(sql: Query) -> list[Headline]:
    return [
        Headline(score_table(sql, where="level <> 'age'"), "Scores"),
        Headline(comparison_table(sql), "The population, on the figures that both forecast"),
    ]


def list_nowcast_headlines(sql: Query) -> list[Headline]:
    return [Headline(sql(query), title) for title, query in _NOWCAST_QUERIES.items()]
