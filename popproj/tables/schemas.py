"""The contract of every input, forecast and result table.

The results' SQL definitions and the files in `schemas/` are generated from these.
"""

from typing import Any

import pandera.polars as pa
import polars as pl

SEXES = ("female", "male")
COMPONENTS = ("fertility", "mortality", "internal_migration", "immigration", "emigration")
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

_NOT_NEGATIVE = pa.Check.greater_than_or_equal_to(0)

# For each dimension: its type, meaning, checks, and the remedy for a value that fails them.
_DIMENSIONS: dict[str, tuple[Any, str, list[pa.Check], str]] = {
    "trajectory": (pl.Int32, "Number of one possible future", [], "Give a whole number"),
    "year": (
        pl.Int32,
        "Year of a stock, or the year in which a period starts",
        [pa.Check.in_range(1000, 2999)],
        "Write a year of four digits, such as 2021",
    ),
    "region": (pl.String, "Name or code of the region", [], "Name the region"),
    "origin": (pl.String, "Region that people leave", [], "Name the region"),
    "destination": (pl.String, "Region that people move to", [], "Name the region"),
    "sex": (
        pl.String,
        "female or male",
        [pa.Check.isin(SEXES)],
        "Write female or male, and remove rows that hold totals",
    ),
    "age": (
        pl.String,
        "Age group, such as 0, 1-4 or 85+",
        [],
        "Write ages as 0, 1-4 or 85+, and remove rows that hold totals",
    ),
}


def _dimension(name: str, *, required: bool = True, nullable: bool = False) -> pa.Column:
    dtype, description, checks, remedy = _DIMENSIONS[name]
    return pa.Column(
        dtype,
        checks,
        required=required,
        nullable=nullable,
        description=description,
        metadata={"remedy": remedy},
    )


def _keys(names: str, *, nullable: bool = False) -> dict[str, pa.Column]:
    return {name: _dimension(name, nullable=nullable) for name in names.split()}


def _amount(description: str, *, nullable: bool = False) -> pa.Column:
    remedy = "Give a number of at least 0, with a decimal point and no thousands separator"
    if nullable:
        remedy += ", or leave the cell blank if it is unknown"
    return pa.Column(
        pl.Float64,
        _NOT_NEGATIVE,
        nullable=nullable,
        description=description,
        metadata={"remedy": remedy},
    )


def _number(description: str) -> pa.Column:
    return pa.Column(pl.Float64, nullable=True, description=description)


def _choice(description: str, choices: tuple[str, ...]) -> pa.Column:
    return pa.Column(pl.String, pa.Check.isin(choices), description=description)


def _table(name: str, description: str, columns: dict[str, pa.Column]) -> pa.DataFrameSchema:
    return pa.DataFrameSchema(columns, name=name, description=description, strict=True)


def _input(name: str, description: str, required: str = "year") -> pa.DataFrameSchema:
    optional = "sex age" if "origin" in required else "region sex age"
    columns = _keys(required) | {key: _dimension(key, required=False) for key in optional.split()}
    count = _amount("Blank if unknown", nullable=True)
    return _table(name, description, columns | {"count": count})


def _by_name(*schemas: pa.DataFrameSchema) -> dict[str, pa.DataFrameSchema]:
    return {str(schema.name): schema for schema in schemas}


INPUTS = _by_name(
    _input("population", "People on the stock date of each year"),
    _input("exposure", "Person-years lived in each year"),
    _input("births", "Live births by age of mother and, optionally, sex of child"),
    _input("deaths", "Deaths"),
    _input("immigration", "Arrivals from abroad"),
    _input("emigration", "Departures abroad"),
    _input("internal_in", "Arrivals from all other regions"),
    _input("internal_out", "Departures to all other regions"),
    _input("internal_migration", "Moves or transitions between regions", "year origin destination"),
)

FACTOR = _table(
    "factor",
    "One factor of a forecast, over any of the dimensions. The forecast is the factors' product",
    {name: _dimension(name, required=False) for name in _DIMENSIONS}
    | {"value": _amount("A rate per person-year, a count per year, or a multiplier of either")},
)

_COMPONENT = _choice("Component of population change", COMPONENTS)
_METHOD = pa.Column(
    pl.String,
    pa.Check.isin(("exact", "approximate")),
    nullable=True,
    description="How the model was fitted: exact or approximate; null if it was not sampled",
)
_INDICATOR = {
    "indicator": _choice(f"One of {', '.join(INDICATORS)}", INDICATORS),
    "value": _number("Rates are of the period and ages of its start; null if undefined"),
}
_OWN_CELL = _keys("year") | _keys("region origin destination sex", nullable=True)
_OWN_AGE = {
    "age": pa.Column(pl.Int32, nullable=True, description="Lower bound of the age group"),
    "age_group": pa.Column(pl.String, nullable=True, description="Label of the age group"),
}

RESULTS = _by_name(
    _table(
        "population",
        "People on the stock date, from the base year to the end year",
        _keys("trajectory year region sex")
        | {
            "age": pa.Column(
                pl.Int32, description="Lower bound of the age group; the last is open"
            ),
            "count": _amount("People"),
        },
    ),
    _table(
        "accounts",
        "The change in population over each step, by component. Every row balances",
        _keys("trajectory year region sex")
        | {
            "population_start": _amount("People at the start of the step"),
            "births": _amount("Children born, by their own sex"),
            "deaths": _amount("Deaths"),
            "internal_in": _amount("Moves from other regions"),
            "internal_out": _amount("Moves to other regions"),
            "immigration": _amount("Arrivals from abroad"),
            "emigration": _amount("Departures abroad"),
            "adjustment": pa.Column(pl.Float64, description="Change that no component explains"),
            "population_end": _amount("People at the end of the step"),
        },
    ),
    _table(
        "flows",
        "Moves between different regions in each step",
        _keys("trajectory year origin destination") | {"count": _amount("Moves")},
    ),
    _table(
        "indicators",
        "Summary measures for each region and step",
        _keys("trajectory year") | _keys("region", nullable=True) | _INDICATOR,
    ),
    _table(
        "national_indicators",
        "Summary measures for all regions together",
        _keys("trajectory year") | _INDICATOR,
    ),
    _table(
        "diagnostics",
        "Convergence of each model's scales, and of the least converged effect of each term",
        {
            "component": _COMPONENT,
            "parameter": pa.Column(pl.String, description="Name of the parameter"),
            "mean": _number("Posterior mean"),
            "sd": _number("Posterior standard deviation"),
            "rhat": _number("Rank-normalised split R-hat; above 1.05 the fit is unreliable"),
            "ess_bulk": _number("Effective sample size for the centre of the posterior"),
            "ess_tail": _number("Effective sample size for its 5% and 95% quantiles"),
            "method": _METHOD,
        },
    ),
    _table(
        "rates",
        "Quantiles of fitted and forecast rates, over at most the first 500 trajectories, in each "
        "model's own age groups. For internal migration, the rate of leaving the region",
        {"component": _COMPONENT}
        | _keys("year")
        | _keys("region sex", nullable=True)
        | _OWN_AGE
        | {
            "stage": _choice("fitted or forecast", ("fitted", "forecast")),
            "kind": _choice("rate (per person-year) or count (per year)", ("rate", "count")),
            "method": _METHOD,
            "direct": _number("The observed count over its exposure, in fitted years"),
        }
        | {name: _number(f"The {level:.1%} quantile") for name, level in QUANTILES.items()},
    ),
    _table(
        "predicted_counts",
        "Replicates of the fitted years, and forecasts, in the input's own cells",
        {"component": _COMPONENT}
        | _keys("trajectory")
        | _OWN_CELL
        | _OWN_AGE
        | {"count": _amount("Events")},
    ),
    _table(
        "history",
        "Every row of the input tables, as read",
        {"table_name": _choice("The table's key in [data]", tuple(INPUTS))}
        | _OWN_CELL
        | _OWN_AGE
        | {"count": _amount("Null if unknown", nullable=True)},
    ),
    _table(
        "run",
        "One row that says how these results were made",
        {
            "format_version": pa.Column(pl.Int32, description="Version of this file's layout"),
            "command": _choice("run or fit", ("run", "fit")),
            "created": pa.Column(pl.String, description="Time of writing, in ISO 8601"),
            "seed": pa.Column(pl.Int64, description="Seed of all random numbers"),
            "configuration": pa.Column(pl.String, description="Every setting, as JSON"),
            "versions": pa.Column(pl.String, description="Version of each package, as JSON"),
            "input_hashes": pa.Column(pl.String, description="SHA-256 of each input, as JSON"),
            "warnings": pa.Column(pl.String, description="What the user was warned of, as JSON"),
        },
    ),
)
