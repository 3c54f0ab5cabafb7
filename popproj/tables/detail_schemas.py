"""The schemas of the results tables that `detail` in [results] asks for.

A column with a `formula` in its metadata is not stored, but computed from the others in SQL.
"""

from typing import Literal

import pandera.polars as pa
import polars as pl

from popproj.tables.result_columns import choice, integer, text
from popproj.tables.schemas import SEXES, amount, by_name, group_key, keys, table

DetailKind = Literal["components", "cohorts", "life_tables", "area_indicators"]
TABLES_OF_DETAIL: dict[DetailKind, tuple[str, ...]] = {
    "components": ("births_by_age", "events_by_age"),
    "cohorts": ("cohort_accounts",),
    "life_tables": ("life_tables",),
    "area_indicators": ("area_indicators",),
}

BOTH_SEXES = "both"
RADIX = 100_000
EXPECTANCY_AGES = (0, 65)
FERTILITY_INDICATORS = ("tfr", "mean_age_of_mothers")
MORTALITY_INDICATORS = tuple(
    f"e{age}_{sex}" for age in EXPECTANCY_AGES for sex in (*SEXES, BOTH_SEXES)
)
AREA_INDICATORS = (*FERTILITY_INDICATORS, *MORTALITY_INDICATORS)


def _age(description: str) -> pa.Column:
    return integer(f"{description}; the last group is open")


def _measure(description: str, formula: str | None = None) -> pa.Column:
    return pa.Column(
        pl.Float64, nullable=True, description=description, metadata={"formula": formula}
    )


_AREA = {"area": text("Name of the area, as in areas")}
DEATHS_AND_MOVES = {
    "deaths": amount("Deaths"),
    "internal_in": amount("Moves from other regions"),
    "internal_out": amount("Moves to other regions"),
    "immigration": amount("Arrivals from abroad"),
    "emigration": amount("Departures abroad"),
}
GROUP_COLUMNS = group_key() | {
    name: pa.Column(
        pl.Float64, pa.Check.ge(0), required=False, description=f"{about}; only with [groups]"
    )
    for name, about in {
        "subgroup_in": "People who join from other groups",
        "subgroup_out": "People who leave for other groups",
    }.items()
}

DETAIL = by_name(
    table(
        "births_by_age",
        "Births in each step, by the sex of the child and the age of the mother",
        keys("trajectory year region")
        | {
            "sex": choice("The child's sex: female or male", SEXES),
            "age_of_mother": _age("Lower bound of the mother's age group at the birth"),
            "births": amount("Children born; with groups, by the child's"),
        }
        | group_key(),
    ),
    table(
        "events_by_age",
        "Deaths and migration in each step, by sex and by age at the event",
        keys("trajectory year region sex")
        | {"age": _age("Lower bound of the age group at the event")}
        | DEATHS_AND_MOVES
        | {"person_years": amount("Exposure that the step expects at these ages")}
        | GROUP_COLUMNS,
    ),
    table(
        "cohort_accounts",
        "The change in each cohort over each step, by component. Every row balances",
        keys("trajectory year region sex")
        | {
            "age_at_end": _age("Lower bound of the cohort's age group at the end of the step"),
            "population_start": amount("The cohort at the start of the step, when it was younger"),
            "births": amount("Children born into the cohort; zero but for the youngest"),
        }
        | DEATHS_AND_MOVES
        | {
            "adjustment": pa.Column(pl.Float64, description="Change that no component explains"),
            "population_end": amount("The cohort at the end of the step"),
        }
        | GROUP_COLUMNS,
    ),
    table(
        "life_tables",
        "Period life tables of each area, from its regions' death rates pooled by exposure",
        keys("trajectory year")
        | _AREA
        | {
            "sex": choice("female, male or both", (*SEXES, BOTH_SEXES)),
            "age": _age("Exact age x, from which the group runs to the next age in this table"),
            "mx": _measure("Deaths per person-year in the group"),
            "qx": _measure("Probability of dying in the group, for someone alive at age x"),
            "lx": _measure(f"Survivors to age x, of {RADIX:,} births"),
            "dx": _measure("Deaths in the group among those survivors", formula="lx * qx"),
            "years_lived": _measure("Lx: person-years that those survivors live in the group"),
            "ex": _measure("Life expectancy at age x; null if undefined"),
        },
    ),
    table(
        "area_indicators",
        "Summary measures for each area and step, from its regions' rates pooled by exposure",
        keys("trajectory year")
        | _AREA
        | {
            "indicator": choice(f"One of {', '.join(AREA_INDICATORS)}", AREA_INDICATORS),
            "value": _measure("Of the step's rates; null if undefined"),
        },
    ),
)


def by_group(schema: pa.DataFrameSchema) -> pa.DataFrameSchema:
    """The companion of a table whose figures cannot be added up over groups."""
    description = f"The same as {schema.name}, for each group; only with [groups]"
    return table(f"subgroup_{schema.name}", description, schema.columns | keys("subgroup"))


DETAIL_BY_GROUP = by_name(*(by_group(DETAIL[name]) for name in ("life_tables", "area_indicators")))


def for_run(schema: pa.DataFrameSchema, has_groups: bool) -> pa.DataFrameSchema:
    """A results table as a run stores it. Without groups, it lacks their columns."""
    unused = [
        name for name, column in schema.columns.items() if not (column.required or has_groups)
    ]
    return schema.remove_columns(unused) if unused else schema


def list_figures(schema: pa.DataFrameSchema) -> tuple[str, ...]:
    """The columns of a table that hold figures, and not labels."""
    return tuple(name for name, column in schema.columns.items() if str(column.dtype) == "Float64")


def list_formulas(schema: pa.DataFrameSchema) -> dict[str, str]:
    """The SQL of each column that is computed from the others."""
    metadata = {name: column.metadata or {} for name, column in schema.columns.items()}
    return {name: entry["formula"] for name, entry in metadata.items() if entry.get("formula")}


ACCOUNT_COUNTS = list_figures(DETAIL["cohort_accounts"])
"""The columns, in any of the tables, that are whole numbers in a projection with chance."""
