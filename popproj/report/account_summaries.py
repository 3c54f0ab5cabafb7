"""Sums up the baseline's accounts over the trajectories, for the charts of each area."""

from typing import NamedTuple

import numpy as np
import polars as pl

from popproj.accounts.gross_flows import SIGNS
from popproj.store.layout import ALL_REGIONS
from popproj.store.results import Results
from popproj.store.subgroup_results import SubgroupResults
from popproj.store.views.of_runs import EVENTS

SOURCES = ("Fertility", "Mortality", "Moves between regions", "International migration")
UNEXPLAINED, CHANGES = "Chance and interplay", "Changes of group"
AREAS = f"(SELECT area, region FROM areas WHERE area IN (region, '{ALL_REGIONS}'))"
CHART_QUANTILES = ("q025", "q10", "median", "q90", "q975")
# Areas times trajectories times years. Each takes about 900 bytes while it is summed up.
_ROWS_AT_A_TIME = 1_500_000
_COLUMNS = "population_|births|deaths|internal_|migration|adjustment|person_years|subgroup_"
_NET_MIGRATION = pl.sum_horizontal(sign * pl.col(name) for name, sign in SIGNS.items())
_ACCOUNTS = f"""SELECT area, trajectory, year, sum(COLUMNS('{_COLUMNS}')) FROM scenario_accounts
    JOIN {AREAS} USING (region) WHERE scenario = 'baseline' AND area IN $areas GROUP BY ALL"""
_INDICATORS = f"""SELECT area, trajectory, year, indicator AS measure, value FROM (
        SELECT region AS area, trajectory, year, indicator, value FROM indicators
        UNION ALL SELECT '{ALL_REGIONS}', trajectory, year, indicator, value
        FROM national_indicators)
    WHERE indicator IN ('tfr', 'e0_female', 'e0_male') AND area IN $areas"""


class AccountSummaries(NamedTuple):
    """What `Figures` takes from the accounts. `fans` has the projected quantiles alone.

    `outcomes` has the shares of trajectories in which each area `grows` and `declines`, and its
    mean `net_migration` a year.
    """

    fans: pl.DataFrame
    growth: pl.DataFrame
    uncertainty: pl.DataFrame
    outcomes: pl.DataFrame


def summarise_accounts(results: Results, areas: list[str]) -> AccountSummaries:
    """Take a few `areas` at a time, so that memory stays small. The first is the whole country."""
    settings = results.configuration["projection"]
    step, is_of_group = settings["step"], isinstance(results, SubgroupResults)
    rows = settings["trajectories"] * (settings["end_year"] - settings["base_year"]) // step
    size, parts = max(_ROWS_AT_A_TIME // rows, 1), []
    for first in range(0, len(areas), size):
        chosen = {"areas": areas[first : first + size]}
        accounts, indicators = (results.sql(query, chosen) for query in (_ACCOUNTS, _INDICATORS))
        if not first:
            nation = accounts.filter(area=ALL_REGIONS).select(
                "trajectory", "year", national_years="person_years"
            )
        parts.append(
            (
                _find_fans(accounts, indicators, step),
                _find_growth(accounts, step, is_of_group),
                _split_variance(accounts.join(nation, on=["trajectory", "year"]), indicators, step),
                _find_outcomes(accounts, step),
            )
        )
    fans, growth, shares, outcomes = map(pl.concat, zip(*parts, strict=True))
    return AccountSummaries(
        fans,
        growth.sort("area", "year", "part"),
        shares.sort("area", "year", maintain_order=True),
        outcomes,
    )


def _find_fans(accounts: pl.DataFrame, indicators: pl.DataFrame, step: int) -> pl.DataFrame:
    year = pl.col("year")
    first = accounts.filter(year == year.min())
    parts: list[tuple[pl.DataFrame, str | pl.Expr, pl.Expr, pl.Expr]] = [
        (first, "population", year, pl.col("population_start")),
        (accounts, "population", year + step, pl.col("population_end")),
        *(
            (accounts, event, year + (step - 1) / 2, pl.col(event) / step)
            for event in (*EVENTS, "subgroup_out")
            if event in accounts.columns
        ),
        (accounts, "net_migration", year + (step - 1) / 2, _NET_MIGRATION / step),
        (indicators, pl.col("measure"), year + (step - 1) / 2, pl.col("value")),
    ]
    return pl.concat(
        quantiles_by(
            frame.select(
                "area",
                measure=pl.lit(name) if isinstance(name, str) else name,
                year=time * 1.0,
                value=value,
            ),
            "measure",
            "area",
            "year",
        )
        for frame, name, time, value in parts
    )


def _find_growth(accounts: pl.DataFrame, step: int, is_of_group: bool) -> pl.DataFrame:
    parts = {
        "Births less deaths": pl.col("births") - pl.col("deaths"),
        SOURCES[2]: pl.col("internal_in") - pl.col("internal_out"),
        SOURCES[3]: pl.col("immigration") - pl.col("emigration"),
        "Adjustment": pl.col("adjustment"),
    }
    if is_of_group:
        parts[CHANGES] = pl.col("subgroup_in") - pl.col("subgroup_out")
    means = accounts.group_by("area", "year").agg(
        **{name: change.mean() / step for name, change in parts.items()}
    )
    long = means.unpivot(index=["area", "year"], variable_name="part")
    long = long.filter((pl.col("value").abs() > 1e-6).any().over("area", "part"))
    return long.with_columns(total=pl.col("value").sum().over("area", "year"))


def _find_outcomes(accounts: pl.DataFrame, step: int) -> pl.DataFrame:
    # Rounding error in the sums of an unchanged population is no change.
    change = (pl.col("population_end").last() - pl.col("population_start").first()).round(3)
    outcomes = (
        accounts.sort("year")
        .group_by("area", "trajectory")
        .agg(grows=change > 0, declines=change < 0, net_migration=_NET_MIGRATION.mean() / step)
    )
    return outcomes.drop("trajectory").group_by("area").mean()


def _split_variance(accounts: pl.DataFrame, indicators: pl.DataFrame, step: int) -> pl.DataFrame:
    years = accounts["year"].unique().sort()
    exposure = pl.col("person_years") + 1e-9
    exposure_elsewhere = (pl.col("national_years") + 1e-9 - exposure).clip(0)
    indicators_by_year = indicators.group_by("area", "trajectory", "year").agg(
        tfr=pl.col("value").filter(measure="tfr").mean(),
        e0=pl.col("value").filter(pl.col("measure") != "tfr").mean(),
    )
    is_region = pl.col("area") != ALL_REGIONS
    drivers = accounts.join(indicators_by_year, on=["area", "trajectory", "year"]).select(
        "area", "trajectory", "year", "population_end", "tfr", "e0",
        coming=is_region * pl.col("internal_in") / (exposure_elsewhere + 1e-9),
        going=is_region * pl.col("internal_out") / exposure,
        arrivals="immigration", departures=pl.col("emigration") / exposure,
    )  # fmt: skip
    rows = []
    for last_year in years.gather([min(4 // step, len(years) - 1), len(years) // 2, -1]).unique():
        means = (
            drivers.filter(pl.col("year") <= last_year)
            .group_by("area", "trajectory")
            .agg(
                pl.col("population_end").filter(year=last_year).first(),
                pl.exclude("year", "population_end").mean(),
            )
        )
        for (area,), area_means in means.sort("area", "trajectory").group_by("area"):
            shares = _variance_shares(area_means.drop("area", "trajectory").fill_null(0).to_numpy())
            rows += [(area, last_year + step, name, share) for name, share in shares.items()]
    schema = {"area": pl.String, "year": pl.Int32, "part": pl.String, "value": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")


def quantiles_by(frame: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Compute the quantiles of `value` within each group of `keys`."""
    levels = dict(zip(CHART_QUANTILES, (0.025, 0.1, 0.5, 0.9, 0.975), strict=True))
    return frame.group_by(keys).agg(
        **{name: pl.col("value").quantile(level, "linear") for name, level in levels.items()}
    )


def _variance_shares(table: np.ndarray) -> dict[str, float]:
    """Split the variance of an outcome among its sources, by Pratt's measure.

    `table` is [trajectory, variable], with the outcome first and then the drivers. The result is
    empty if there are under 30 trajectories, or if the outcome hardly varies.
    """
    relative = (table - table.mean(axis=0)) / (np.abs(table).mean(axis=0) + 1e-300)
    covariance = relative.T @ relative / len(table)
    if len(table) < 30 or covariance[0, 0] < 1e-18:
        return {}
    # The ridge penalty gives little share to a rate that varies only with the age structure.
    ridge = 3e-4**2 * np.eye(len(covariance) - 1)
    slopes = np.linalg.solve(covariance[1:, 1:] + ridge, covariance[1:, 0])
    shares = slopes * covariance[1:, 0] / covariance[0, 0]
    # A source that offsets another has a negative share, which a bar cannot show.
    parts = np.maximum([*np.add.reduceat(shares, [0, 1, 2, 4]), 1 - shares.sum()], 0)
    return dict(zip((*SOURCES, UNEXPLAINED), parts / parts.sum(), strict=True))
