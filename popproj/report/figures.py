"""The figures behind the charts: summaries of a results file, never its trajectories."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from popproj.report.past import interval_of, observed_counts, observed_indicators
from popproj.store.results import Results
from popproj.store.views import EVERYWHERE

SOURCES = ("Fertility", "Mortality", "Moves between regions", "International migration")
REST = "Chance and interplay"
_EVENTS = ("births", "deaths", "internal_in", "internal_out", "immigration", "emigration")
_AREAS = f"(SELECT area, region FROM areas WHERE area IN (region, '{EVERYWHERE}'))"
_QUANTILES = ("q025", "q10", "median", "q90", "q975")


@dataclass(frozen=True)
class Figures:
    """A frame is empty if the results lack what it needs. Most have `area`."""

    results: Results

    @cached_property
    def tables(self) -> set[str]:
        return set(self.results.sql("SHOW TABLES")["name"])

    @cached_property
    def settings(self) -> dict[str, int]:
        return dict(self.results.configuration["projection"])

    @cached_property
    def areas(self) -> list[str]:
        if "accounts" in self.tables:
            regions = self.results.sql("SELECT DISTINCT region FROM areas ORDER BY 1")
            return [EVERYWHERE, *regions.to_series()]
        return self.rates["area"].unique().sort().to_list() if "rates" in self.tables else []

    @cached_property
    def accounts(self) -> pl.DataFrame:
        sums = (
            "sum(COLUMNS('population_|births|deaths|internal_|migration|adjustment|person_years'))"
        )
        return self.results.sql(
            f"""SELECT area, trajectory, year, {sums} FROM scenario_accounts
                JOIN {_AREAS} USING (region) WHERE scenario = 'baseline' GROUP BY ALL"""
        )

    @cached_property
    def indicators(self) -> pl.DataFrame:
        chosen = "WHERE indicator IN ('tfr', 'e0_female', 'e0_male')"
        return self.results.sql(
            f"""SELECT region AS area, trajectory, year, indicator AS measure, value
                FROM indicators {chosen}
                UNION ALL SELECT '{EVERYWHERE}', trajectory, year, indicator, value
                FROM national_indicators {chosen}"""
        )

    @cached_property
    def fans(self) -> pl.DataFrame:
        """measure, area and year, with `observed` or the quantiles. Events are a year's."""
        step, year = self.settings["step"], pl.col("year")
        first = self.accounts.filter(year=self.settings["base_year"])
        parts: list[tuple[pl.DataFrame, str | pl.Expr, pl.Expr, pl.Expr]] = [
            (first, "population", year, pl.col("population_start")),
            (self.accounts, "population", year + step, pl.col("population_end")),
            *((self.accounts, own, year + (step - 1) / 2, pl.col(own) / step) for own in _EVENTS),
            (self.indicators, pl.col("measure"), year + (step - 1) / 2, pl.col("value")),
        ]
        future = pl.concat(
            _fan(
                frame.select(
                    "area",
                    measure=pl.lit(name) if isinstance(name, str) else name,
                    year=when * 1.0,
                    value=value,
                ),
                "measure",
                "area",
                "year",
            )
            for frame, name, when, value in parts
        )
        active = future.filter(pl.col("q975") > 0)["measure"].unique().to_list()
        past = pl.concat([observed_counts(self.results), observed_indicators(self.results)])
        return (
            pl.concat([past, future], how="diagonal")
            .filter(pl.col("measure").is_in(active))
            .sort("measure", "area", "year")
        )

    @cached_property
    def pyramids(self) -> pl.DataFrame:
        """Five-year groups in the end year, with the base year as `observed`."""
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
        return _fan(people.filter(~is_base), *keys).join(base, on=keys).sort(keys)

    @cached_property
    def growth(self) -> pl.DataFrame:
        """Means, which add up as medians do not."""
        parts = {
            "Births less deaths": pl.col("births") - pl.col("deaths"),
            SOURCES[2]: pl.col("internal_in") - pl.col("internal_out"),
            SOURCES[3]: pl.col("immigration") - pl.col("emigration"),
            "Adjustment": pl.col("adjustment"),
        }
        means = self.accounts.group_by("area", "year").agg(
            **{name: own.mean() / self.settings["step"] for name, own in parts.items()}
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
        others = (exposure.max().over("trajectory", "year") - exposure).clip(0)
        levels = self.indicators.group_by("area", "trajectory", "year").agg(
            tfr=pl.col("value").filter(measure="tfr").mean(),
            e0=pl.col("value").filter(pl.col("measure") != "tfr").mean(),
        )
        is_region = pl.col("area") != EVERYWHERE
        drivers = self.accounts.join(levels, on=["area", "trajectory", "year"]).select(
            "area", "trajectory", "year", "population_end", "tfr", "e0",
            coming=is_region * pl.col("internal_in") / (others + 1e-9),
            going=is_region * pl.col("internal_out") / exposure,
            arrivals="immigration", departures=pl.col("emigration") / exposure,
        )  # fmt: skip
        rows = []
        for last in years.gather([min(4 // step, len(years) - 1), len(years) // 2, -1]).unique():
            means = (
                drivers.filter(pl.col("year") <= last)
                .group_by("area", "trajectory")
                .agg(
                    pl.col("population_end").filter(year=last).first(),
                    pl.exclude("year", "population_end").mean(),
                )
            )
            for (area,), own in means.sort("area", "trajectory").group_by("area"):
                shares = _variance_shares(own.drop("area", "trajectory").fill_null(0).to_numpy())
                rows += [(area, last + step, name, share) for name, share in shares.items()]
        schema = {"area": pl.String, "year": pl.Int32, "part": pl.String, "value": pl.Float64}
        return pl.DataFrame(rows, schema, orient="row").sort("area", "year", maintain_order=True)

    @cached_property
    def scenarios(self) -> pl.DataFrame:
        if "accounts" not in self.tables or self.results.sql("FROM scenarios").height < 2:
            return pl.DataFrame()
        people = self.results.sql(
            f"""SELECT scenario, area, year + $step AS year, sum(population_end) AS value
                FROM scenario_accounts JOIN {_AREAS} USING (region)
                GROUP BY scenario, area, year, trajectory""",
            {"step": self.settings["step"]},
        )
        return _fan(people, "scenario", "area", "year").sort("area", "scenario", "year")

    @cached_property
    def rates(self) -> pl.DataFrame:
        """The last fitted year by age. The country has none, since models are fitted by region."""
        return self.results.sql(
            f"""SELECT component, kind, coalesce(region, '{EVERYWHERE}') AS area, year,
                       coalesce(sex, 'all') AS sex, coalesce(age, 0) AS age,
                       direct, q10, median, q90
                FROM rates WHERE stage = 'fitted' AND age IS NOT NULL
                QUALIFY year = max(year) FILTER (direct IS NOT NULL) OVER (PARTITION BY component)
                ORDER BY ALL"""
        )

    @cached_property
    def flows(self) -> pl.DataFrame:
        """Moves a year for each single year of age, between the largest regions."""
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
        if "diagnostics" not in self.tables:
            return pl.DataFrame()
        return self.results.sql(
            """SELECT coalesce(component, 'series') AS component, parameter,
                      least(rhat, 9) AS rhat, ess_bulk
               FROM diagnostics WHERE rhat IS NOT NULL"""
        )

    @cached_property
    def scores(self) -> pl.DataFrame:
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
        return pl.concat([series, _fan(paths, "component", "time")], how="diagonal").sort("time")


def _fan(frame: pl.DataFrame, *keys: str) -> pl.DataFrame:
    levels = dict(zip(_QUANTILES, (0.025, 0.1, 0.5, 0.9, 0.975), strict=True))
    return frame.group_by(keys).agg(
        **{name: pl.col("value").quantile(own, "linear") for name, own in levels.items()}
    )


def _variance_shares(table: np.ndarray) -> dict[str, float]:
    """Pratt's shares, from [trajectory, outcome and then drivers]. None if little varies."""
    relative = (table - table.mean(axis=0)) / (np.abs(table).mean(axis=0) + 1e-300)
    covariance = relative.T @ relative / len(table)
    if len(table) < 30 or covariance[0, 0] < 1e-18:
        return {}
    # The ridge keeps a rate that only echoes the age structure from taking the credit.
    ridge = 3e-4**2 * np.eye(len(covariance) - 1)
    slopes = np.linalg.solve(covariance[1:, 1:] + ridge, covariance[1:, 0])
    shares = slopes * covariance[1:, 0] / covariance[0, 0]
    # A source that offsets another has a negative share, which a bar cannot show.
    parts = np.maximum([*np.add.reduceat(shares, [0, 1, 2, 4]), 1 - shares.sum()], 0)
    return dict(zip((*SOURCES, REST), parts / parts.sum(), strict=True))
