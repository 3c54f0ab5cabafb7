"""Computes the numbers behind the charts, as summaries of a results file."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from popproj.report.account_summaries import (
    AREAS,
    CHANGES,
    CHART_QUANTILES,
    SOURCES,
    AccountSummaries,
    quantiles_by,
    summarise_accounts,
)
from popproj.report.past import interval_of, read_past
from popproj.store.labels import BasisLabels
from popproj.store.results import Results
from popproj.store.subgroup_results import SubgroupResults
from popproj.store.views import ALL_REGIONS

FIGURE_OF = {
    "Births less deaths": "natural_change",
    CHANGES: "subgroup_change",
    **dict(zip(SOURCES, ("births", "deaths", "net_internal", "net_international"), strict=True)),
}
"""The figure whose label goes with each part of the growth or of the uncertainty."""


@dataclass(frozen=True)
class Figures:
    """The data of each chart, computed from the results when first needed.

    Most frames have the column `area`. A frame for an optional part of the results is empty if they
    lack that part.
    """

    results: Results

    def of_group(self, subgroup: str) -> "Figures":
        return Figures(SubgroupResults(self.results, subgroup))

    @cached_property
    def tables(self) -> set[str]:
        return set(self.results.sql("SHOW TABLES")["name"])

    @cached_property
    def labels(self) -> BasisLabels:
        return BasisLabels.read(self.results.sql)

    @cached_property
    def settings(self) -> dict[str, int]:
        return dict(self.results.configuration["projection"])

    @cached_property
    def areas(self) -> list[str]:
        """The whole country and its regions, or for a single fit the areas that have rates."""
        if "accounts" in self.tables:
            regions = self.results.sql("SELECT DISTINCT region FROM areas ORDER BY 1")
            return [ALL_REGIONS, *regions.to_series()]
        return self.rates["area"].unique().sort().to_list() if "rates" in self.tables else []

    @cached_property
    def summaries(self) -> AccountSummaries:
        return summarise_accounts(self.results, self.areas)

    @cached_property
    def fans(self) -> pl.DataFrame:
        """Past values and projected quantiles, by measure, area and year.

        A row has `observed`, `estimated` or the quantiles. Events are counted per year.
        """
        future = self.summaries.fans
        active = future.filter(pl.col("q975") > 0)["measure"].unique().to_list()
        return (
            pl.concat([read_past(self.results, self.labels), future], how="diagonal")
            .filter(pl.col("measure").is_in(active))
            .sort("measure", "area", "year")
        )

    @cached_property
    def pyramids(self) -> pl.DataFrame:
        """Quantiles of the end year's population by area, sex and five-year age group.

        `observed` is the base year's population.
        """
        # Without a limit, DuckDB would keep the whole table in memory as it scans it.
        people = self.results.sql(
            f"""SET memory_limit = '600MB'; SET threads = 2;
                SELECT area, year, sex, age, sum(value) AS value FROM (
                    SELECT region, trajectory, year, sex, age // 5 * 5 AS age, sum(count) AS value
                    FROM population WHERE year = $end OR (year = $base AND trajectory = 1)
                    GROUP BY ALL)
                JOIN {AREAS} USING (region) GROUP BY area, year, sex, age, trajectory""",
            {"base": self.settings["base_year"], "end": self.settings["end_year"]},
        )
        keys, is_base = ("area", "sex", "age"), pl.col("year") == self.settings["base_year"]
        base = people.filter(is_base).select(*keys, observed="value")
        return quantiles_by(people.filter(~is_base), *keys).join(base, on=keys).sort(keys)

    @property
    def growth(self) -> pl.DataFrame:
        """Mean yearly growth by component. Means add up to the total, and medians would not."""
        return self.summaries.growth

    @property
    def uncertainty(self) -> pl.DataFrame:
        """Each source's share of the variance of the population, by a regression on its rates."""
        return self.summaries.uncertainty

    @cached_property
    def scenarios(self) -> pl.DataFrame:
        """Quantiles of the population by scenario, area and year, if there are scenarios."""
        if "accounts" not in self.tables or self.results.sql("FROM scenarios").height < 2:
            return pl.DataFrame()
        people = self.results.sql(
            f"""SELECT scenario, area, year + $step AS year, sum(population_end) AS value
                FROM scenario_accounts JOIN {AREAS} USING (region)
                GROUP BY scenario, area, year, trajectory""",
            {"step": self.settings["step"]},
        )
        return quantiles_by(people, "scenario", "area", "year").sort("area", "scenario", "year")

    @cached_property
    def subgroups(self) -> pl.DataFrame:
        """Quantiles of each group's people and of its percentage of all, by area and year."""
        if not {"accounts", "subgroups"} <= self.tables:
            return pl.DataFrame()
        people = self.results.sql(
            f"""SELECT subgroup, area, trajectory, unnest([year, year + $step]) AS year,
                       unnest([sum(population_start), sum(population_end)]) AS people
                FROM accounts JOIN {AREAS} USING (region)
                GROUP BY subgroup, area, trajectory, accounts.year""",
            {"step": self.settings["step"]},
        ).unique(["subgroup", "area", "trajectory", "year"])
        everyone = pl.col("people").sum().over("area", "trajectory", "year")
        keys = ("measure", "area", "subgroup", "year")
        long = people.with_columns(share=100 * pl.col("people") / everyone).unpivot(
            ["people", "share"], index=keys[1:], variable_name="measure"
        )
        return quantiles_by(long, *keys).sort(keys)

    @cached_property
    def rates(self) -> pl.DataFrame:
        """Direct and fitted rates by age, in each component's last year with counts.

        There are none for the whole country if the models are fitted by region. Where a group has
        no fitted rates of its own, it has those of the first year of the forecast.
        """
        first = "min((stage, year)) FILTER (stage = 'forecast') OVER whole"
        return self.results.sql(
            f"""SELECT component, kind, coalesce(region, '{ALL_REGIONS}') AS area, year,
                       coalesce(sex, 'all') AS sex, coalesce(age, 0) AS age,
                       direct, q10, median, q90
                FROM rates WHERE age IS NOT NULL WINDOW whole AS (PARTITION BY component)
                QUALIFY (stage, year) = coalesce(
                    max((stage, year)) FILTER (direct IS NOT NULL) OVER whole,
                    {first if isinstance(self.results, SubgroupResults) else "NULL"})
                ORDER BY ALL"""
        )

    @cached_property
    def flows(self) -> pl.DataFrame:
        """Observed and projected moves between the largest regions, per year and year of age."""
        if "flow_profiles" not in self.tables:
            return pl.DataFrame()
        future = self.results.sql("FROM flow_profiles")
        past = self.results.sql(
            """SELECT origin, destination, age, age_group, year, sum(count) AS observed FROM history
               WHERE table_name = 'internal_migration' AND age IS NOT NULL AND origin <> destination
                 AND origin IN (SELECT origin FROM flow_profiles)
                 AND destination IN (SELECT origin FROM flow_profiles) AND year < $base
               GROUP BY origin, destination, age, age_group, year
               QUALIFY year = max(year) OVER ()""",
            {"base": self.settings["base_year"]},
        )
        past = past.with_columns(
            pl.col("observed") / interval_of(self.results, "internal_migration")
        )
        both = pl.concat([past, future.drop("q25", "q75")], how="diagonal_relaxed")
        width = (
            pl.col("age_group").str.extract(r"-(\d+)").cast(pl.Int32) + 1 - pl.col("age")
        ).fill_null(1)
        closed = both.filter(~pl.col("age_group").str.ends_with("+"))
        return (
            closed.with_columns(
                pl.col("observed", *CHART_QUANTILES) / width, pl.col("age") + width / 2
            )
            .drop("age_group")
            .sort("origin", "destination", "age")
        )

    @cached_property
    def convergence(self) -> pl.DataFrame:
        """The R-hat, capped at 9, and the bulk effective sample size of each parameter."""
        if "diagnostics" not in self.tables:
            return pl.DataFrame()
        return self.results.sql(
            """SELECT coalesce(component, 'series') AS component, parameter,
                      least(rhat, 9) AS rhat, ess_bulk
               FROM diagnostics WHERE rhat IS NOT NULL"""
        )

    @cached_property
    def scores(self) -> pl.DataFrame:
        """A backtest's scores by target, model and horizon, at each target's finest level."""
        if "held_out" not in self.tables:
            return pl.DataFrame()
        return self.results.sql(
            """SELECT target, model, horizon, 100 * wape AS error, crps,
                      100 * coverage_80 AS coverage
               FROM scores_by_horizon
               QUALIFY list_position(['cell', 'age', 'region', 'total'], level)
                   = min(list_position(['cell', 'age', 'region', 'total'], level))
                     OVER (PARTITION BY target)
               ORDER BY target <> 'population', target, model, horizon"""
        )

    @cached_property
    def nowcasts(self) -> pl.DataFrame:
        """Each monthly or quarterly series with its trend, and any forecast's quantiles."""
        if "trend" not in self.tables:
            return pl.DataFrame()
        time = "year + (month - 0.5) / 12 AS time"
        series = self.results.sql(
            f"""SELECT coalesce(component, 'series') AS component, {time}, count AS observed, trend,
                       turning_point FROM trend"""
        )
        if "forecast" not in self.tables:
            return series
        paths = self.results.sql(
            f"SELECT 'series' AS component, {time}, count AS value FROM forecast"
        )
        return pl.concat([series, quantiles_by(paths, "component", "time")], how="diagonal").sort(
            "time"
        )
