"""Computes the numbers behind the charts, as summaries of a results file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from popproj.report.past import interval_of, read_past
from popproj.store.labels import BasisLabels
from popproj.store.results import Results
from popproj.store.subgroup_results import SubgroupResults
from popproj.store.views import ALL_REGIONS

SOURCES = ("Fertility", "Mortality", "Moves between regions", "International migration")
UNEXPLAINED, CHANGES = "Chance and interplay", "Changes of group"
FIGURE_OF = {
    "Births less deaths": "natural_change",
    CHANGES: "subgroup_change",
    **dict(zip(SOURCES, ("births", "deaths", "net_internal", "net_international"), strict=True)),
}
"""The figure whose label goes with each part of the growth or of the uncertainty."""
_EVENTS = (
    "births",
    "deaths",
    "internal_in",
    "internal_out",
    "immigration",
    "emigration",
    "subgroup_out",
)
_AREAS = f"(SELECT area, region FROM areas WHERE area IN (region, '{ALL_REGIONS}'))"
_QUANTILES = ("q025", "q10", "median", "q90", "q975")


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
    def accounts(self) -> pl.DataFrame:
        """The baseline's demographic accounts, by area, trajectory and year."""
        columns = "population_|births|deaths|internal_|migration|adjustment|person_years|subgroup_"
        return self.results.sql(
            f"""SELECT area, trajectory, year, sum(COLUMNS('{columns}')) FROM scenario_accounts
                JOIN {_AREAS} USING (region) WHERE scenario = 'baseline' GROUP BY ALL"""
        )

    @cached_property
    def indicators(self) -> pl.DataFrame:
        """Total fertility and life expectancy, by area, trajectory and year."""
        where = "WHERE indicator IN ('tfr', 'e0_female', 'e0_male')"
        return self.results.sql(
            f"""SELECT region AS area, trajectory, year, indicator AS measure, value
                FROM indicators {where}
                UNION ALL SELECT '{ALL_REGIONS}', trajectory, year, indicator, value
                FROM national_indicators {where}"""
        )

    @cached_property
    def fans(self) -> pl.DataFrame:
        """Past values and projected quantiles, by measure, area and year.

        A row has `observed`, `estimated` or the quantiles. Events are counted per year.
        """
        step, year = self.settings["step"], pl.col("year")
        first = self.accounts.filter(year=self.settings["base_year"])
        parts: list[tuple[pl.DataFrame, str | pl.Expr, pl.Expr, pl.Expr]] = [
            (first, "population", year, pl.col("population_start")),
            (self.accounts, "population", year + step, pl.col("population_end")),
            *(
                (self.accounts, event, year + (step - 1) / 2, pl.col(event) / step)
                for event in _EVENTS
                if event in self.accounts.columns
            ),
            (self.indicators, pl.col("measure"), year + (step - 1) / 2, pl.col("value")),
        ]
        future = pl.concat(
            _quantiles_by(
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
                JOIN {_AREAS} USING (region) GROUP BY area, year, sex, age, trajectory""",
            {"base": self.settings["base_year"], "end": self.settings["end_year"]},
        )
        keys, is_base = ("area", "sex", "age"), pl.col("year") == self.settings["base_year"]
        base = people.filter(is_base).select(*keys, observed="value")
        return _quantiles_by(people.filter(~is_base), *keys).join(base, on=keys).sort(keys)

    @cached_property
    def growth(self) -> pl.DataFrame:
        """Mean yearly growth by component. Means add up to the total, and medians would not."""
        parts = {
            "Births less deaths": pl.col("births") - pl.col("deaths"),
            SOURCES[2]: pl.col("internal_in") - pl.col("internal_out"),
            SOURCES[3]: pl.col("immigration") - pl.col("emigration"),
            "Adjustment": pl.col("adjustment"),
        }
        if isinstance(self.results, SubgroupResults):
            parts[CHANGES] = pl.col("subgroup_in") - pl.col("subgroup_out")
        means = self.accounts.group_by("area", "year").agg(
            **{name: change.mean() / self.settings["step"] for name, change in parts.items()}
        )
        long = means.unpivot(index=["area", "year"], variable_name="part")
        long = long.filter((pl.col("value").abs() > 1e-6).any().over("area", "part"))
        return long.with_columns(total=pl.col("value").sum().over("area", "year")).sort(
            "area", "year", "part"
        )

    @cached_property
    def uncertainty(self) -> pl.DataFrame:
        """Each source's share of the variance of the population, by a regression on its rates."""
        step, years = self.settings["step"], self.accounts["year"].unique().sort()
        exposure = pl.col("person_years") + 1e-9
        exposure_elsewhere = (exposure.max().over("trajectory", "year") - exposure).clip(0)
        indicators_by_year = self.indicators.group_by("area", "trajectory", "year").agg(
            tfr=pl.col("value").filter(measure="tfr").mean(),
            e0=pl.col("value").filter(pl.col("measure") != "tfr").mean(),
        )
        is_region = pl.col("area") != ALL_REGIONS
        drivers = self.accounts.join(indicators_by_year, on=["area", "trajectory", "year"]).select(
            "area", "trajectory", "year", "population_end", "tfr", "e0",
            coming=is_region * pl.col("internal_in") / (exposure_elsewhere + 1e-9),
            going=is_region * pl.col("internal_out") / exposure,
            arrivals="immigration", departures=pl.col("emigration") / exposure,
        )  # fmt: skip
        rows = []
        for last_year in years.gather(
            [min(4 // step, len(years) - 1), len(years) // 2, -1]
        ).unique():
            means = (
                drivers.filter(pl.col("year") <= last_year)
                .group_by("area", "trajectory")
                .agg(
                    pl.col("population_end").filter(year=last_year).first(),
                    pl.exclude("year", "population_end").mean(),
                )
            )
            for (area,), area_means in means.sort("area", "trajectory").group_by("area"):
                shares = _variance_shares(
                    area_means.drop("area", "trajectory").fill_null(0).to_numpy()
                )
                rows += [(area, last_year + step, name, share) for name, share in shares.items()]
        schema = {"area": pl.String, "year": pl.Int32, "part": pl.String, "value": pl.Float64}
        return pl.DataFrame(rows, schema, orient="row").sort("area", "year", maintain_order=True)

    @cached_property
    def scenarios(self) -> pl.DataFrame:
        """Quantiles of the population by scenario, area and year, if there are scenarios."""
        if "accounts" not in self.tables or self.results.sql("FROM scenarios").height < 2:
            return pl.DataFrame()
        people = self.results.sql(
            f"""SELECT scenario, area, year + $step AS year, sum(population_end) AS value
                FROM scenario_accounts JOIN {_AREAS} USING (region)
                GROUP BY scenario, area, year, trajectory""",
            {"step": self.settings["step"]},
        )
        return _quantiles_by(people, "scenario", "area", "year").sort("area", "scenario", "year")

    @cached_property
    def subgroups(self) -> pl.DataFrame:
        """Quantiles of each group's people and of its percentage of all, by area and year."""
        if not {"accounts", "subgroups"} <= self.tables:
            return pl.DataFrame()
        people = self.results.sql(
            f"""SELECT subgroup, area, trajectory, unnest([year, year + $step]) AS year,
                       unnest([sum(population_start), sum(population_end)]) AS people
                FROM accounts JOIN {_AREAS} USING (region)
                GROUP BY subgroup, area, trajectory, accounts.year""",
            {"step": self.settings["step"]},
        ).unique(["subgroup", "area", "trajectory", "year"])
        everyone = pl.col("people").sum().over("area", "trajectory", "year")
        keys = ("measure", "area", "subgroup", "year")
        long = people.with_columns(share=100 * pl.col("people") / everyone).unpivot(
            ["people", "share"], index=keys[1:], variable_name="measure"
        )
        return _quantiles_by(long, *keys).sort(keys)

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
            closed.with_columns(pl.col("observed", *_QUANTILES) / width, pl.col("age") + width / 2)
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
        return pl.concat([series, _quantiles_by(paths, "component", "time")], how="diagonal").sort(
            "time"
        )


def _quantiles_by(frame: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Compute the quantiles of `value` within each group of `keys`."""
    levels = dict(zip(_QUANTILES, (0.025, 0.1, 0.5, 0.9, 0.975), strict=True))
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
