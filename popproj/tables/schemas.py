"""The schema of every input and forecast. The files in `schemas/` are generated from them."""

from typing import Any

import pandera.polars as pa
import polars as pl

SEXES = ("female", "male")
MIGRATION_COMPONENTS = ("internal_migration", "immigration", "emigration")
COMPONENTS = ("fertility", "mortality", *MIGRATION_COMPONENTS)
GROUP_COMPONENTS = ("subgroup_change", "child_subgroup")
ALL_COMPONENTS = (*COMPONENTS, *GROUP_COMPONENTS)
MAX_TFR, E0_RANGE = 15, (10, 130)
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
    "subgroup": (pl.String, "The group, such as a nationality", [], "Name the group"),
    "new_subgroup": (pl.String, "The group that people or children join", [], "Name the group"),
    "sex": (
        pl.String,
        "female or male",
        [pa.Check.isin(SEXES)],
        'Write female or male, or map it as in labels.sex = { "1" = "male" }',
    ),
    "age": (
        pl.String,
        "Age group, such as 0, 1-4 or 85+",
        [],
        'Write ages as 0, 1-4 or 85+, or map it as in labels.age = { "A1" = "0-4" }',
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


def keys(names: str, *, nullable: bool = False) -> dict[str, pa.Column]:
    """The columns for dimensions whose names are separated by spaces."""
    return {name: _dimension(name, nullable=nullable) for name in names.split()}


def amount(description: str, *, nullable: bool = False) -> pa.Column:
    """A column of numbers that may not be negative."""
    remedy = "Give a number of at least 0"
    if nullable:
        remedy += (
            ', leave it blank if it is unknown, or give its range as in suppressed = { "x" = [1, '
            "4] }"
        )
    return pa.Column(
        pl.Float64,
        _NOT_NEGATIVE,
        nullable=nullable,
        description=description,
        metadata={"remedy": remedy},
    )


def table(name: str, description: str, columns: dict[str, pa.Column]) -> pa.DataFrameSchema:
    return pa.DataFrameSchema(columns, name=name, description=description, strict=True)


def with_groups(
    schema: pa.DataFrameSchema, column: str | None, names: str = "subgroup"
) -> pa.DataFrameSchema:
    """The schema with the dimensions `names` of groups, if the run has any.

    `column` is the user's word for a group. The metadata list each column's other names.
    """
    if column is None:
        return schema
    words = {
        "subgroup": [column, f"mother_{column}", "mother_subgroup"],
        "new_subgroup": [f"new_{column}", f"child_{column}", "child_subgroup"],
    }
    if column in ("origin", "destination") and column in schema.columns:
        del words["subgroup"][0]
    added = {}
    for name in names.split():
        added[name] = _dimension(
            name, required=name in schema.columns and schema.columns[name].required
        )
        added[name].metadata = {**(added[name].metadata or {}), "aliases": words[name]}
    return schema.add_columns(added)


def group_key(*, nullable: bool = False) -> dict[str, pa.Column]:
    """The column `subgroup` of a results table, which only a run with [groups] has."""
    description = "The group; only with [groups]" + ". Null if the row is everyone's" * nullable
    return {
        "subgroup": pa.Column(pl.String, nullable=nullable, required=False, description=description)
    }


_COUNT = {"count": amount("Blank if unknown", nullable=True)}


def _input(name: str, description: str, required: str = "year") -> pa.DataFrameSchema:
    """The schema of an input table of counts, which must have the dimensions in `required`."""
    optional = "sex age" if "origin" in required else "region sex age"
    columns = keys(required) | {key: _dimension(key, required=False) for key in optional.split()}
    return table(name, description, columns | _COUNT)


def by_name(*schemas: pa.DataFrameSchema) -> dict[str, pa.DataFrameSchema]:
    return {str(schema.name): schema for schema in schemas}


INPUTS = by_name(
    _input("population", "People on the stock date of each year"),
    _input("exposure", "Person-years lived in each year"),
    _input("births", "Live births by age of mother and, optionally, sex of child"),
    _input("deaths", "Deaths"),
    _input("immigration", "Arrivals from abroad"),
    _input("emigration", "Departures abroad"),
    _input("internal_in", "Arrivals from all other regions"),
    _input("internal_out", "Departures to all other regions"),
    _input("internal_migration", "Moves or transitions between regions", "year origin destination"),
    *(
        _input(name, description, "year subgroup new_subgroup")
        for name, description in {
            "subgroup_changes": "People who change group, as by naturalisation",
            "child_subgroups": "Births by the mother's group and the child's, as new_subgroup",
        }.items()
    ),
    # Last, because the first table with regions defines them, and this one may lack some.
    table(
        "population_totals",
        "People of all ages and both sexes on the stock date of each year",
        keys("year region") | _COUNT,
    ),
)

FACTOR = table(
    "factor",
    "One factor of a forecast, over any of the dimensions. The forecast is the factors' product",
    {name: _dimension(name, required=False) for name in _DIMENSIONS}
    | {"value": amount("A rate per person-year, a count per year, or a multiplier of either")},
)

FORECAST_SCHEMA = table(
    "trajectories",
    "One component's forecast, with a row for each trajectory, year and cell of its table",
    keys("trajectory year")
    | {name: _dimension(name, required=False) for name in list(_DIMENSIONS)[2:]}
    | {"value": amount("A rate per person-year, a year's probability, or a count per year")},
)
"""The Pandera schema of the frame that `forecast` returns.

The frame always has `trajectory`, `year` and `value`. It has the other columns only if they are
dimensions of the component's table. `value` is never negative, and is a rate per person-year, a
year's probability or a count per year.

Examples
--------
>>> import polars as pl
>>> import popproj
>>> list(popproj.FORECAST_SCHEMA.columns)
['trajectory', 'year', 'region', 'origin', 'destination', 'subgroup', 'new_subgroup', 'sex', 'age',
 'value']
>>> rates = pl.DataFrame(
...     {"trajectory": [1, 2], "year": [2025, 2025], "age": "25-29", "value": [0.081, 0.084]},
...     schema_overrides={"trajectory": pl.Int32, "year": pl.Int32},
... )
>>> popproj.FORECAST_SCHEMA.validate(rates).shape
(2, 4)
"""

FUTURE_EXPOSURE = table(
    "future_exposure",
    "The person-years at which a forecast's rates become counts, or its counts rates",
    {
        name: _dimension(name, required=False)
        for name in ("trajectory", "year", "region", "sex", "age")
    }
    | {"count": amount("Person-years")},
)

PAIRS = table("pairs", "Numbers that describe pairs of regions", keys("origin destination"))
FLOWS = table(
    "flows",
    "An origin-destination table. Any further columns are strata",
    keys("origin destination") | _COUNT,
)
MARGINS = table(
    "margins",
    "The totals of an origin-destination table. Any further columns are strata",
    keys("region")
    | {
        "internal_out": amount("Departures to other regions", nullable=True),
        "internal_in": amount("Arrivals from other regions", nullable=True),
    },
)
SERIES = table(
    "series",
    "A monthly or quarterly series",
    keys("year")
    | {
        name: pa.Column(
            pl.Int32,
            pa.Check.in_range(1, last),
            required=False,
            description=f"From 1 to {last}; give month or quarter",
            metadata={"remedy": f"Give a number from 1 to {last}"},
        )
        for name, last in (("month", 12), ("quarter", 4))
    }
    | _COUNT,
)

_CONTROLLED = keys("year") | {
    name: _dimension(name, required=False) for name in ("trajectory", "region", "sex", "age")
}
CONTROL = table(
    "control_population",
    "People that the run must add up to. A region may be an area",
    _CONTROLLED | {"count": amount("People; blank if free", nullable=True)},
)
EVENT_TOTALS = table(
    "control_events",
    "Events in each year or step that the run must add up to. A region may be an area",
    _CONTROLLED | {"count": amount("Events; blank if free", nullable=True)},
)
SPECIAL = table(
    "special_population",
    "People in the base population whose numbers by age are given, not projected",
    keys("region sex age")
    | {"year": _dimension("year", required=False), "count": amount("People")},
)
HIERARCHY = table(
    "hierarchy",
    "Each further column names an area that holds the region",
    keys("region")
    | {
        "weight": pa.Column(
            pl.Float64,
            pa.Check.in_range(0, 1),
            required=False,
            nullable=True,
            description="The share of the region that lies in the row's areas; 1 if blank",
            metadata={"remedy": "Give a share from 0 to 1"},
        )
    },
)


def _optional(dtype: Any, description: str, remedy: str, *checks: pa.Check) -> pa.Column:
    return pa.Column(
        dtype,
        list(checks),
        required=False,
        nullable=True,
        description=description,
        metadata={"remedy": remedy},
    )


PATHS = table(
    "paths",
    "A scenario's medians for regions or areas. A year without a figure lies on a straight line",
    keys("region year")
    | {
        "tfr": _optional(
            pl.Float64,
            "Total fertility",
            f"Give children per woman, above 0 and up to {MAX_TFR}",
            pa.Check.in_range(1e-6, MAX_TFR),
        )
    }
    | {
        f"e0_{sex}": _optional(
            pl.Float64,
            f"Life expectancy at birth, {sex}",
            f"Give years, from {E0_RANGE[0]} to {E0_RANGE[1]}",
            pa.Check.in_range(*E0_RANGE),
        )
        for sex in SEXES
    }
    | {"net_migration": _optional(pl.Float64, "People a year, of all kinds", "Give a number")},
)
RANGE = {
    name: _optional(
        pl.Int32,
        f"A suppressed count is {name.replace('_', ' ')} this",
        "Give a whole number",
        _NOT_NEGATIVE,
    )
    for name in ("at_least", "at_most")
}
LEXIS = {
    "triangle": _optional(pl.String, "lower or upper", "Write lower or upper"),
    "cohort": _optional(pl.String, "Year of birth", "Give a year"),
}
NET = {
    "count": pa.Column(
        pl.Float64,
        nullable=True,
        description="Blank if unknown",
        metadata={"remedy": "Give a number"},
    )
}
STRATUM = pa.Column(pl.String, metadata={"remedy": "Give a label"})
AREA = _optional(pl.String, "An area that holds the region", "Give a name")
COVARIATE = _optional(pl.Float64, "A number for the pair", "Give a number")
_CODE = pa.Column(pl.String, description="Code of the place", metadata={"remedy": "Give a code"})
LOCATIONS = table("locations", "bayesPop's places", {"reg_code": _CODE, "name": _CODE})
_PERIOD = _optional(pl.String, "The period that the year stands for; not used", "Give a label")
DRIVERS = {
    name: table(
        name,
        f"Trajectories of {about}",
        {"locid": _CODE, name: amount(about)} | keys("year trajectory") | {"period": _PERIOD},
    )
    for name, about in (("tf", "total fertility"), ("e0", "life expectancy"))
}
CONCORDANCE = table(
    "concordance",
    "Where each old region's counts go",
    keys("region")
    | {
        "new_region": _dimension("region"),
        "weight": _optional(
            pl.Float64, "The share that goes there; 1 if blank", "Give a share", _NOT_NEGATIVE
        ),
        "from_year": _optional(pl.Int32, "The first year for which the row holds", "Give a year"),
        "to_year": _optional(pl.Int32, "The last year for which the row holds", "Give a year"),
    },
)
ANY_COUNTS = table(
    "counts",
    "Any table of counts",
    {name: _dimension(name, required=False) for name in _DIMENSIONS if "subgroup" not in name}
    | {name: SERIES.columns[name] for name in ("month", "quarter")}
    | LEXIS
    | NET,
)
