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
from popproj.report.age_structure import AgeStructure, summarise_ages
from popproj.report.outlines import simplify_outlines
from popproj.report.past import read_past, read_past_flows
from popproj.store.labels import BasisLabels
from popproj.store.layout import ALL_REGIONS
from popproj.store.results import Results
from popproj.store.subgroup_results import SubgroupResults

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
    lack that part. `given_boundaries` take the place of the results' table `boundaries`.
    """

    results: Results
    given_boundaries: pl.DataFrame | None = None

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
        is_active = (pl.col("q975") > 0) | (pl.col("q025") < 0)
        active = future.filter(is_active)["measure"].unique().to_list()
        return (
            pl.concat([read_past(self.results, self.labels), future], how="diagonal")
            .filter(pl.col("measure").is_in(active))
            .sort("measure", "area", "year")
        )

    @cached_property
    def ages(self) -> AgeStructure:
        return summarise_ages(self.results)

    @cached_property
    def headlines(self) -> pl.DataFrame:
        """A row for each area, with the figures of the findings, the maps and the table.

        `base` is its first population, and `q10`, `median` and `q90` are of its last. `growth`,
        the chance of `decline`, and the old in `old_base` and `old_end` are percentages.
        """
        base, end = self.settings["base_year"], self.settings["end_year"]
        people, old = self.summaries.fans.filter(measure="population"), self.ages.old_shares
        frame = pl.DataFrame({"area": self.areas})
        for part in (
            people.filter(year=base).select("area", base="median"),
            people.filter(year=end).select("area", "q10", "median", "q90"),
            old.filter(year=base).select("area", old_base="median"),
            old.filter(year=end).select("area", old_end="median"),
            self.summaries.outcomes,
        ):
            frame = frame.join(part, on="area", how="left", maintain_order="left")
        growth = pl.when(pl.col("base") > 0).then(100 * (pl.col("median") / pl.col("base") - 1))
        return frame.with_columns(growth=growth, decline=100 * pl.col("declines"))

    @cached_property
    def boundaries(self) -> pl.DataFrame:
        """Every outline, whether or not it is of a region."""
        if self.given_boundaries is not None:
            return self.given_boundaries
        return (
            self.results.sql("FROM boundaries") if "boundaries" in self.tables else pl.DataFrame()
        )

    @cached_property
    def outlines(self) -> pl.DataFrame:
        """The regions' outlines, ready to be drawn."""
        return simplify_outlines(self.boundaries.filter(pl.col("region").is_in(self.areas[1:])))

    @cached_property
    def balance(self) -> pl.DataFrame | None:
        """The table `balance`, which results before format 3 lack."""
        return self.results.sql("FROM balance") if "balance" in self.tables else None

    @cached_property
    def residuals(self) -> pl.DataFrame:
        """The change between two stocks that recorded events leave, and its percentage `share`."""
        if self.balance is None:
            return pl.DataFrame()
        sums = (
            self.balance.with_columns(area=pl.concat_list("region", pl.lit(ALL_REGIONS)))
            .explode("area", empty_as_null=False)
            .group_by("area", "year", "end_year")
            .agg(pl.sum("residual", "population_start"))
            .filter(pl.col("population_start") > 0)
        )
        share = 100 * pl.col("residual") / pl.col("population_start")
        return sums.with_columns(share=share).drop("population_start").sort("area", "year")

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
        past = read_past_flows(self.results)
        both = pl.concat([past, future.drop("q25", "q75")], how="diagonal_relaxed")
        width = (
            pl.col("age_group").str.extract(r"-(\d+)").cast(pl.Int32) + 1 - pl.col("age")
        ).fill_null(1)
        closed = both.filter(~pl.col("age_group").str.ends_with("+"))
        return (
            closed.with_columns(
                pl.col("observed", *CHART_QUANTILES) / width,
                pl.col("age") + width / 2 + pl.col("age_shift").fill_null(0),
            )
            .drop("age_group", "age_shift")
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
        """A backtest's scores by target, model and horizon."""
        return self.read_scores("horizon")

    def read_scores(self, by: str = "") -> pl.DataFrame:
        """The scores at each target's finest level, by target, model and any column `by`."""
        if "held_out" not in self.tables:
            return pl.DataFrame()
        view, keys = (f"scores_by_{by}", f"model, {by}") if by else ("scores", "model")
        return self.results.sql(
            f"""SELECT target, {keys}, 100 * wape AS error, crps, 100 * coverage_80 AS coverage
                FROM {view}
                QUALIFY list_position(['cell', 'age', 'region', 'total'], level)
                    = min(list_position(['cell', 'age', 'region', 'total'], level))
                      OVER (PARTITION BY target)
                ORDER BY target <> 'population', target, {keys}"""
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
