"""Reads past counts and indicators from the results, for the charts.

Each frame has the column `area`, which is a region or the whole country.
"""

import numpy as np
import polars as pl

from popproj.demography import indicators
from popproj.store.labels import BasisLabels
from popproj.store.results import Results
from popproj.store.subgroup_results import SubgroupResults
from popproj.store.views import ALL_REGIONS
from popproj.tables.ages import AgeGroups

_COUNTS = f"""
WITH regional AS (
    SELECT replace(table_name, 'subgroup_changes', 'subgroup_out') AS measure, region, year, count
    FROM history WHERE table_name
        NOT IN ('exposure', 'internal_migration', 'population_totals', 'child_subgroups')
    UNION ALL
    -- Totals fill the years with no stock by age. A region that they lack makes the sum unknown.
    SELECT 'population', region, year, count
    FROM (SELECT DISTINCT region FROM history WHERE table_name = 'population')
    CROSS JOIN (SELECT year FROM history WHERE table_name = 'population_totals'
                EXCEPT SELECT year FROM history WHERE table_name = 'population')
    LEFT JOIN (FROM history WHERE table_name = 'population_totals') USING (region, year)
    UNION ALL
    SELECT unnest(['internal_out', 'internal_in']), unnest([origin, destination]), year, sum(count)
    FROM history WHERE table_name = 'internal_migration' AND origin <> destination AND $has_flows
    GROUP BY origin, destination, year
)
SELECT measure, CASE WHEN grouping(region) THEN '{ALL_REGIONS}' ELSE region END AS area, year,
       CASE WHEN count(count) = count(*) THEN sum(count) END AS observed
FROM regional GROUP BY GROUPING SETS ((measure, region, year), (measure, year))
"""


def interval_of(results: Results, table: str) -> int:
    """Return the length in years of an input table's periods."""
    data, table = results.configuration["data"], table.replace("subgroup_out", "subgroup_changes")
    return int(
        data.get(table, data.get("internal_migration", {}) if "internal" in table else {}).get(
            "interval", 1
        )
    )


def read_past(results: Results, labels: BasisLabels) -> pl.DataFrame:
    """Read the past, as measure, area, year, and either `observed` or `estimated`.

    A figure is estimated if it is inferred or corrected, or rests on a schedule.
    """
    counts, rates = read_observed_counts(results), _compute_indicators(results)
    reconciled = _read_reconciled_counts(results, labels)
    # The table has a group's births by the mother, and the projection has them by the child.
    if isinstance(results, SubgroupResults) and "child_subgroup" in results.configuration:
        counts = counts.filter(pl.col("measure") != "births")
    # `history` holds the gross flows that were made up from net migration.
    is_made_up = pl.col("measure").is_in(_inferred(counts["measure"], labels))
    is_labelled = pl.col("measure").is_in(list(filter(labels.label, set(rates["measure"]))))
    estimates = (
        counts.filter(is_made_up).join(reconciled, on="measure", how="anti"),
        rates.filter(is_labelled),
    )
    return pl.concat(
        [
            counts.filter(~is_made_up),
            rates.filter(~is_labelled),
            reconciled,
            *(frame.rename({"observed": "estimated"}) for frame in estimates),
        ],
        how="diagonal_relaxed",
    )


def read_past_accounts(results: Results, labels: BasisLabels) -> pl.DataFrame:
    """Read `past_accounts`, if there is one. No figure of an inferred item counts as recorded."""
    if "past_accounts" not in results.sql("SHOW TABLES")["name"]:
        types = {"year": pl.Int32, "region": pl.String, "item": pl.String}
        return pl.DataFrame(schema=types | dict.fromkeys(("recorded", "reconciled"), pl.Float64))
    accounts = results.sql("FROM past_accounts")
    is_inferred = pl.col("item").is_in(_inferred(accounts["item"], labels))
    return accounts.with_columns(recorded=pl.when(~is_inferred).then("recorded"))


def _inferred(figures: pl.Series, labels: BasisLabels) -> list[str]:
    return [figure for figure in figures.unique() if labels.basis(figure) == "inferred"]


def _read_reconciled_counts(results: Results, labels: BasisLabels) -> pl.DataFrame:
    """Read the events that the models were fitted to, where they are not the recorded ones."""
    accounts = read_past_accounts(results, labels)
    accounts = accounts.filter(
        pl.col("item").is_in(list(filter(labels.label, set(accounts["item"]))))
    )
    counts = pl.col("recorded", "reconciled")
    nation = accounts.group_by("year", "item").agg(
        pl.when(counts.is_not_null().all()).then(counts.sum()), region=pl.lit(ALL_REGIONS)
    )
    # A smaller change would only put a ring around the observation.
    is_same = (pl.col("reconciled") - pl.col("recorded")).abs() <= 0.01 * pl.col("recorded")
    return (
        pl.concat([accounts, nation], how="diagonal")
        .filter(~is_same.fill_null(False))
        .select(measure="item", area="region", year=pl.col("year") * 1.0, estimated="reconciled")
        .drop_nulls()
    )


def read_observed_counts(results: Results) -> pl.DataFrame:
    """Read the input's populations and events, as measure, area, year and observed.

    A period of several years gives its yearly mean, dated at its middle.
    """
    has_flows = "internal_out" not in results.configuration["data"]
    counts = results.sql(_COUNTS, {"has_flows": has_flows}).drop_nulls()
    intervals = {measure: interval_of(results, measure) for measure in counts["measure"].unique()}
    interval = pl.col("measure").replace_strict(intervals, default=1)
    return counts.with_columns(pl.col("observed") / interval, pl.col("year") + (interval - 1) / 2)


def _compute_indicators(results: Results) -> pl.DataFrame:
    """Compute past total fertility and life expectancy, as measure, area, year and observed.

    Total fertility is from the direct rates. Life expectancy is from the fitted ones, since a small
    region may have no deaths at some ages.
    """
    rates = results.sql(
        """FROM rates WHERE stage = 'fitted' AND kind = 'rate'
           AND component IN ('fertility', 'mortality')"""
    )
    rates = rates.with_columns(
        rate=pl.when(component="fertility").then("direct").otherwise("median"), area="region"
    )
    keys = ["component", "sex", "year", "age", "age_group"]
    if "exposure" in rates.columns:
        # At an age with no exposure anywhere, the regions have equal weights.
        weight = (pl.col("exposure").fill_null(0) + 1e-9) * pl.col("rate").is_not_null()
        nation = rates.group_by(keys).agg(
            rate=(pl.col("rate") * weight).sum() / weight.sum(), area=pl.lit(ALL_REGIONS)
        )
        rates = pl.concat([rates.select(nation.columns), nation])
    frames = [
        pl.DataFrame(
            schema={
                "measure": pl.String,
                "area": pl.String,
                "year": pl.Float64,
                "observed": pl.Float64,
            }
        )
    ]
    for (component, sex), schedules in rates.sort("area", "year", "age").group_by(
        "component", "sex"
    ):
        ages = AgeGroups.from_labels(schedules["age_group"].fill_null("25").unique())
        values = schedules["rate"].to_numpy().reshape(-1, len(ages))
        if component == "fertility":
            measure, observed = "tfr", indicators.total_fertility(np.nan_to_num(values), ages)
        else:
            measure, observed = f"e0_{sex}", indicators.life_expectancy(np.nan_to_num(values), ages)
        cells = schedules.gather_every(len(ages)).select(
            measure=pl.lit(measure), area="area", year=pl.col("year") * 1.0
        )
        frames.append(cells.with_columns(observed=observed).filter(np.isfinite(values).any(axis=1)))
    return pl.concat(frames).drop_nans()
