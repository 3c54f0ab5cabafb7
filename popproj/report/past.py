"""Reads past counts and indicators from the results, for the charts.

Each frame has the column `area`, which is a region or the whole country.
"""

import numpy as np
import polars as pl

from popproj.accounts.gross_flows import SIGNS
from popproj.demography import indicators
from popproj.demography.recording import Timing
from popproj.store.labels import BasisLabels
from popproj.store.layout import ALL_REGIONS
from popproj.store.results import Results
from popproj.store.subgroup_results import SubgroupResults
from popproj.tables.ages import AgeGroups

_IS_INTERNAL = pl.col("item").str.starts_with("internal")
_FIGURES = pl.col("recorded", "reconciled")
_KNOWN_SUMS = pl.when(_FIGURES.is_not_null().all()).then(_FIGURES.sum())
# A change of under 1% would only put a ring around the observation.
_DIFFERS = (
    (pl.col("reconciled") - pl.col("recorded")).abs() > 0.01 * pl.col("recorded").abs()
).fill_null(True)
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


def _timing_of(results: Results, table: str) -> Timing:
    """How an input table's periods and ages were recorded."""
    data, table = results.configuration["data"], table.replace("subgroup_out", "subgroup_changes")
    entry = data.get(table, data.get("internal_migration", {}) if "internal" in table else {})
    keys = ("interval", "age_at", "kind")
    return Timing(0, **{key: entry[key] for key in keys if key in entry})


def has_transitions(results: Results) -> bool:
    """Whether internal migration is from a census, which counts fewer than the moves."""
    return _timing_of(results, "internal_out").kind == "transitions"


def read_past(results: Results, labels: BasisLabels) -> pl.DataFrame:
    """Read the past, as measure, area, year, and either `observed` or `estimated`.

    A figure is estimated if it is inferred or corrected, or rests on a schedule.
    """
    counts, rates = read_observed_counts(results), _compute_indicators(results)
    reconciled, net = _read_reconciled_counts(results, labels), _read_net_migration(results, counts)
    if has_transitions(results):
        counts = counts.filter(~pl.col("measure").str.starts_with("internal"))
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
            net,
            *(frame.rename({"observed": "estimated"}) for frame in estimates),
        ],
        how="diagonal_relaxed",
    )


def _read_stored_accounts(results: Results) -> pl.DataFrame:
    if "past_accounts" not in results.sql("SHOW TABLES")["name"]:
        types = {"year": pl.Int32, "region": pl.String, "item": pl.String}
        return pl.DataFrame(schema=types | dict.fromkeys(("recorded", "reconciled"), pl.Float64))
    return results.sql("FROM past_accounts")


def read_past_accounts(results: Results, labels: BasisLabels) -> pl.DataFrame:
    """Read `past_accounts`, if there is one. No figure of an inferred item counts as recorded."""
    accounts = _read_stored_accounts(results)
    is_inferred = pl.col("item").is_in(_inferred(accounts["item"], labels))
    return accounts.with_columns(recorded=pl.when(~is_inferred).then("recorded"))


def _inferred(figures: pl.Series, labels: BasisLabels) -> list[str]:
    return [figure for figure in figures.unique() if labels.basis(figure) == "inferred"]


def _read_reconciled_counts(results: Results, labels: BasisLabels) -> pl.DataFrame:
    """Read the events that the models were fitted to, where they are not the recorded ones."""
    accounts = _hide_census_moves(results, read_past_accounts(results, labels))
    is_labelled = pl.col("item").is_in(list(filter(labels.label, set(accounts["item"]))))
    accounts = accounts.filter(is_labelled | (_IS_INTERNAL & has_transitions(results)))
    return (
        _add_country(accounts)
        .filter(_DIFFERS)
        .select(measure="item", area="region", year=pl.col("year") * 1.0, estimated="reconciled")
        .drop_nulls()
    )


def _hide_census_moves(results: Results, accounts: pl.DataFrame) -> pl.DataFrame:
    """A year's moves are estimated from a census's transitions, and were never observed."""
    from_census = _IS_INTERNAL & has_transitions(results)
    return accounts.with_columns(recorded=pl.when(~from_census).then("recorded"))


def _add_country(accounts: pl.DataFrame) -> pl.DataFrame:
    country = accounts.group_by("year", "item").agg(_KNOWN_SUMS, region=pl.lit(ALL_REGIONS))
    return pl.concat([accounts, country], how="diagonal")


def _read_net_migration(results: Results, counts: pl.DataFrame) -> pl.DataFrame:
    """Read net migration of all kinds, in the years for which each of its flows is known.

    The account has all flows for the same periods. Without one, the observed `counts` serve.
    """
    flows = _add_country(_hide_census_moves(results, _read_stored_accounts(results)))
    if flows.is_empty():
        flows = counts.select(
            "year", item="measure", region="area", recorded="observed", reconciled="observed"
        )
        if len({_timing_of(results, name).interval for name in _list_flows(flows)}) > 1:
            flows = flows.clear()
    names = _list_flows(flows)
    sign = pl.col("item").replace_strict(SIGNS)
    return (
        flows.filter(pl.col("item").is_in(names))
        .with_columns(pl.col("recorded", "reconciled") * sign)
        .group_by("region", "year")
        .agg(_KNOWN_SUMS, pl.len())
        .filter(len=len(names))
        .select(
            measure=pl.lit("net_migration"),
            area="region",
            year=pl.col("year") * 1.0,
            observed="recorded",
            estimated=pl.when(_DIFFERS).then("reconciled"),
        )
    )


def _list_flows(accounts: pl.DataFrame) -> list[str]:
    """The kinds of migration that have any moves."""
    return list(SIGNS.keys() & {*accounts.filter(pl.col("reconciled") > 0)["item"]})


def read_past_flows(results: Results) -> pl.DataFrame:
    """Read the latest moves a year by age, between the regions of `flow_profiles`.

    A census's transitions are left out, since they cannot be compared with projected moves.
    """
    timing = _timing_of(results, "internal_migration")
    return results.sql(
        """SELECT origin, destination, age, age_group, year, sum(count) / $interval AS observed
           FROM history
           WHERE table_name = 'internal_migration' AND age IS NOT NULL AND origin <> destination
             AND origin IN (SELECT origin FROM flow_profiles)
             AND destination IN (SELECT origin FROM flow_profiles) AND year < $base AND $has_moves
           GROUP BY origin, destination, age, age_group, year
           QUALIFY year = max(year) OVER ()""",
        {
            "base": results.configuration["projection"]["base_year"],
            "interval": timing.interval,
            "has_moves": timing.kind == "moves",
        },
    ).with_columns(age_shift=timing.age_shift)


def read_observed_counts(results: Results) -> pl.DataFrame:
    """Read the input's populations and events, as measure, area, year and observed.

    A period of several years gives its yearly mean, dated at its middle.
    """
    has_flows = "internal_out" not in results.configuration["data"]
    counts = results.sql(_COUNTS, {"has_flows": has_flows}).drop_nulls()
    intervals = {name: _timing_of(results, name).interval for name in counts["measure"].unique()}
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
            shift = _timing_of(results, "deaths").age_shift
            measure = f"e0_{sex}"
            observed = indicators.life_expectancy(np.nan_to_num(values), ages, shift)
        cells = schedules.gather_every(len(ages)).select(
            measure=pl.lit(measure), area="area", year=pl.col("year") * 1.0
        )
        frames.append(cells.with_columns(observed=observed).filter(np.isfinite(values).any(axis=1)))
    return pl.concat(frames).drop_nans()
