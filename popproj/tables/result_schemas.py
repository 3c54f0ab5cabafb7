"""The schema of every result table, from which its SQL definition is generated."""

import pandera.polars as pa
import polars as pl

from popproj.tables.detail_schemas import (
    DEATHS_AND_MOVES,
    DETAIL,
    DETAIL_BY_GROUP,
    GROUP_COLUMNS,
    by_group,
)
from popproj.tables.housing_schemas import HOUSING_RESULTS
from popproj.tables.result_columns import (
    choice,
    integer,
    number,
    scenario_key,
    stored_age_key,
    text,
)
from popproj.tables.schemas import ALL_COMPONENTS, INPUTS, amount, by_name, group_key, keys, table

QUANTILES = {
    "q025": 0.025,
    "q10": 0.1,
    "q25": 0.25,
    "median": 0.5,
    "q75": 0.75,
    "q90": 0.9,
    "q975": 0.975,
}
INDICATORS = (
    "tfr",
    "e0_female",
    "e0_male",
    "median_age",
    "child_dependency_ratio",
    "old_age_dependency_ratio",
    "total_arrival_rate",
    "total_arrival_rate_female",
    "total_arrival_rate_male",
    "total_departure_rate",
    "total_departure_rate_female",
    "total_departure_rate_male",
)

BASES = ("recorded", "corrected", "schedule", "partly_inferred", "inferred", "given")
ACCOUNT_ITEMS = (
    "population_start",
    "births",
    "deaths",
    "internal_in",
    "internal_out",
    "immigration",
    "emigration",
    "subgroup_in",
    "subgroup_out",
    "break",
    "unexplained",
    "population_end",
)

INTERVALS = {50: ("q25", "q75"), 80: ("q10", "q90"), 95: ("q025", "q975")}


_COMPONENT = choice("Component of population change", ALL_COMPONENTS)
_BASIS = choice(f"What the component rests on: one of {', '.join(BASES)}", BASES)
_METHOD = choice(
    "How the model was fitted: exact or approximate; null if it was not sampled",
    ("exact", "approximate"),
    nullable=True,
)
_INDICATOR = {
    "indicator": choice(f"One of {', '.join(INDICATORS)}", INDICATORS),
    "value": number("Rates are of the period and ages of its start; null if undefined"),
}
_INPUT_CELL = keys("year") | keys("region origin destination sex", nullable=True)
_AGE_GROUP = {
    "age": integer("Lower bound of the age group", nullable=True),
    "age_group": text("Label of the age group", nullable=True),
}

_QUANTILES = {name: number(f"The {level:.1%} quantile") for name, level in QUANTILES.items()}

_NEW_GROUP = {
    "new_subgroup": pa.Column(
        pl.String, nullable=True, required=False, description="The group that is joined, if any"
    )
}
_MONTH = {"month": integer("From 1 to 12; a quarter has its first month")}

SCENARIO = scenario_key()

RESULTS = by_name(
    table(
        "population",
        "People on the stock date, from the base year to the end year",
        keys("trajectory year region sex")
        | {
            "age": integer("Lower bound of the age group; the last is open"),
            "count": amount("People"),
        }
        | group_key(),
    ),
    table(
        "accounts",
        "The change in population over each step, by component. Every row balances",
        keys("trajectory year region sex")
        | {
            "population_start": amount("People at the start of the step"),
            "births": amount("Children born, by their own sex"),
        }
        | DEATHS_AND_MOVES
        | {
            "adjustment": pa.Column(pl.Float64, description="Change that no component explains"),
            "population_end": amount("People at the end of the step"),
            "person_years": amount("Exposure that the step expects, given the people at its start"),
        }
        | GROUP_COLUMNS,
    ),
    table(
        "flows",
        "Moves between different regions in each step",
        keys("trajectory year origin destination") | {"count": amount("Moves")} | group_key(),
    ),
    table(
        "subgroup_changes",
        "People who change group in each step; only with [groups]",
        keys("trajectory year region subgroup new_subgroup sex") | {"count": amount("People")},
    ),
    table("subgroups", "The groups of this run; only with [groups]", keys("subgroup")),
    table(
        "indicators",
        "Summary measures for each region and step",
        keys("trajectory year") | keys("region", nullable=True) | _INDICATOR,
    ),
    table(
        "national_indicators",
        "Summary measures for all regions together",
        keys("trajectory year") | _INDICATOR,
    ),
    table("scenarios", "The scenarios of this run", SCENARIO),
    table(
        "areas",
        "Each area with each of its regions once. Every region is an area, and so is All regions",
        {"area": text("Name of the area")}
        | keys("region")
        | {"weight": amount("The share of the region that lies in the area")},
    ),
    table(
        "age_groups",
        "The ages in each named group; by default, five-year groups",
        {"age_group": text("Name of the group")} | stored_age_key(),
    ),
    table(
        "headship",
        "Heads of households per person",
        keys("year region sex") | stored_age_key() | {"value": amount("The rate")} | group_key(),
    ),
    table(
        "special_population",
        "The part of the population that is special, in the cells that have any",
        keys("year region sex") | stored_age_key() | {"count": amount("People")} | group_key(),
    ),
    table(
        "diagnostics",
        "Convergence of each model's scales, and of the least converged effect of each term",
        {
            "component": text("Component of population change; null for a series", nullable=True),
            "parameter": text("Name of the parameter"),
            "mean": number("Posterior mean"),
            "sd": number("Posterior standard deviation"),
            "rhat": number("Rank-normalised split R-hat; above 1.05 the fit is unreliable"),
            "ess_bulk": number("Effective sample size for the centre of the posterior"),
            "ess_tail": number("Effective sample size for its 5% and 95% quantiles"),
            "method": _METHOD,
            "divergences": integer(
                "Divergent transitions after warm-up, in the whole fit", nullable=True
            ),
            "draws": integer("Transitions after warm-up, in the whole fit", nullable=True),
            "dispersion": number(
                "The variance of the table's counts over a Poisson's, as the fit allowed for it"
            ),
        },
    ),
    table(
        "terms",
        "The terms of each model's log rate, and their priors",
        {
            "component": _COMPONENT,
            "term": text("Name of the term, after its part if the model has several"),
            "dimension": text("A dimension of the term; null if it has none", nullable=True),
            "prior": text("The prior along that dimension, as a configuration would give it"),
        },
    ),
    table(
        "rates",
        "Quantiles of fitted and forecast rates, over at most the first 500 trajectories, in each "
        "model's own age groups. For internal migration, the rate of leaving the region",
        {"component": _COMPONENT}
        | keys("year")
        | keys("region sex", nullable=True)
        | _AGE_GROUP
        | {
            "stage": choice("fitted or forecast", ("fitted", "forecast")),
            "kind": choice("rate (per person-year) or count (per year)", ("rate", "count")),
            "method": _METHOD,
            "direct": number(
                "The count over its exposure, in fitted years. The count may not have been "
                "observed: see basis"
            ),
            "exposure": number("Person-years in fitted years; for a count, the period's years"),
        }
        | _QUANTILES
        | {"basis": _BASIS},
    ),
    table(
        "flow_profiles",
        "Quantiles of the expected moves a year in the last step, between the eight largest "
        "regions",
        keys("year origin destination") | _AGE_GROUP | _QUANTILES,
    ),
    table(
        "predicted_counts",
        "Replicates of the fitted years, and forecasts, in the input's own cells",
        {"component": _COMPONENT}
        | keys("trajectory")
        | _INPUT_CELL
        | _AGE_GROUP
        | {"count": amount("Events"), "basis": _BASIS}
        | group_key(nullable=True)
        | _NEW_GROUP,
    ),
    table(
        "held_out",
        "Each figure that a backtest forecast, beside what was observed",
        {
            "model": text("The label of a model, a baseline or a rival"),
            "base_year": integer("The origin: the model saw nothing after this year's base date"),
            "target": text("population, net_migration, or a table of events"),
            "level": choice("How far cells are added up", ("cell", "region", "age", "total")),
            "horizon": integer("Years from the base date to the stock or to the period's end"),
        }
        | keys("year")
        | keys("region destination sex", nullable=True)
        | _AGE_GROUP
        | {"observed": number("The figure in the data"), "mean": number("Mean of the forecast")}
        | _QUANTILES
        | {
            "crps": number("Continuous ranked probability score, in people"),
            "pit": number("Share of the forecast below the observed figure; ties at random"),
            "naive_error": number("Mean absolute change in one period, before the base date"),
        }
        | {f"interval_score_{level}": number(f"Interval score at {level}%") for level in INTERVALS},
    ),
    table(
        "forecast",
        "Simulated paths of a monthly or quarterly series",
        keys("trajectory year") | _MONTH | {"count": amount("Events in the month or quarter")},
    ),
    table(
        "annual_totals",
        "A series' calendar years: the months observed plus simulated ones",
        keys("trajectory year")
        | {"months_observed": integer("From 0 to 12"), "count": amount("Events in the year")},
    ),
    table(
        "trend",
        "A series beside its smoothed trend",
        {"component": text("The component that it steers, in a run", nullable=True)}
        | keys("year")
        | _MONTH
        | {
            "count": amount("Null if unknown", nullable=True),
            "trend": number("The level without seasons or short swings"),
            "trend_q10": number("The trend's 10% quantile"),
            "trend_q90": number("The trend's 90% quantile"),
            "seasonal": number("The season's multiplier"),
            "turning_point": text("peak, trough or null", nullable=True),
        },
    ),
    table(
        "evaluation",
        "Scores of a series' forecasts from rolling origins, if they were asked for",
        {
            "model": text("The dynamic linear model, seasonal_naive or ets"),
            "origin": text("The last period that the model saw"),
            "horizon": integer("The scores are of this many months after the origin"),
            "mape": number("Mean absolute relative error"),
            "mase": number("Mean absolute error over that of the seasonal naive, in sample"),
            "coverage_80": number("Share of counts inside the 80% interval"),
            "coverage_95": number("Share of counts inside the 95% interval"),
        },
    ),
    table(
        "bases",
        "What each component, and each indicator of one, rests on",
        {
            "name": choice("A component or an indicator", (*ALL_COMPONENTS, *INDICATORS)),
            "basis": choice(f"One of {', '.join(BASES)}", BASES),
            "note": text("The same in words"),
            "schedule": text("standard or given, if one supplies ages or sexes", nullable=True),
        },
    ),
    table(
        "past_accounts",
        "Each region's years before the base, as recorded and as reconciled with the stocks",
        keys("year region")
        | {
            "item": choice(f"One of {', '.join(ACCOUNT_ITEMS)}", ACCOUNT_ITEMS),
            "recorded": number("From the tables, for the year from the stock date; else null"),
            "reconciled": number("These balance. One with no recorded figure is inferred"),
        },
    ),
    table(
        "past_net_migration",
        "Net migration of all kinds before the base, by age at the end of the year",
        keys("year region sex")
        | _AGE_GROUP
        | {
            "recorded": number("From the tables; null unless all have ages and sexes"),
            "implied": number("The change in the stocks, less births and plus deaths"),
            "reconciled": number("What the models were fitted to; inferred if none is recorded"),
            "sd": number("Standard deviation of the reconciled figure"),
            "person_years": number("Lived by these cohorts in the year"),
        },
    ),
    table(
        "stock_breaks",
        "Changes between two stocks that were kept out of the trend",
        keys("year region")
        | {
            "end_year": integer("The year of the later stock"),
            "change": number("People gained by the break, or lost if negative"),
            "share": number("The change over the earlier population"),
            "share_by_age": number("The same, with no sex or age group offsetting another"),
        },
    ),
    table(
        "balance",
        "The change between two stocks that the recorded events do not explain",
        keys("year region")
        | {
            "end_year": integer("The year of the later stock"),
            "population_start": amount("People in the earlier stock"),
            "residual": number("The change in the stock, less the net gain from recorded events"),
            "residual_share": number("The residual over the earlier population"),
        },
    ),
    table(
        "boundaries",
        "The outlines for maps; only with [results] boundaries",
        {
            "region": text("The outline's key, which is a region if it matches one"),
            "name": text("Any name that the outlines give the region", nullable=True),
            "geometry": text("A GeoJSON MultiPolygon, in the file's own coordinates"),
        },
    ),
    table(
        "history",
        "Every row of the input tables, as read",
        {"table_name": choice("The table's key in [data]", tuple(INPUTS))}
        | _INPUT_CELL
        | _AGE_GROUP
        | {"count": amount("Null if unknown", nullable=True)}
        | group_key(nullable=True)
        | _NEW_GROUP,
    ),
    table(
        "run",
        "One row that says how these results were made",
        {
            "format_version": integer("Version of this file's layout"),
            "command": choice("What made them", ("run", "fit", "backtest", "nowcast")),
            "created": text("Time of writing, in ISO 8601"),
            "seed": pa.Column(pl.Int64, description="Seed of all random numbers"),
            "configuration": text("Every setting, as JSON"),
            "versions": text("Version of each package, as JSON"),
            "input_hashes": text("SHA-256 of each input, as JSON"),
            "warnings": text("What the user was warned of, as JSON"),
            "job": text("Digest of the settings, inputs and versions that decide the results"),
            "saved_fits": text("Each component's files among the saved fits, as JSON"),
        },
    ),
    *DETAIL.values(),
    *DETAIL_BY_GROUP.values(),
    *HOUSING_RESULTS,
)
RESULTS |= by_name(
    *(
        by_group(RESULTS[name])
        for name in ("indicators", "national_indicators", "past_accounts", "rates")
    )
)
RESULTS |= by_name(
    *(
        table(f"scenario_{name}", description, SCENARIO | RESULTS[name].columns)
        for name, description in {
            "special_population": "The same as special_population, under every scenario",
            "diagnostics": "The same as diagnostics, where scenarios have inputs of their own",
        }.items()
    )
)
