"""The tables that `export` writes, and the SQL of their figures in each trajectory."""

from collections.abc import Sequence
from typing import NamedTuple

from popproj.store.layout import ALL_REGIONS
from popproj.tables.detail_schemas import BOTH_SEXES, DETAIL, RADIX, for_run, list_figures


class ExportedTable(NamedTuple):
    """A table of quantiles.

    `query` gives `trajectory`, `figure` and the keys of a row, and `{areas}` in it is the table
    `areas`. To keep memory small, it may ask for one `$year` and for a list of `$areas` at a time.

    The table is exported if the results have `source`, which also lists the years. `labelled_by` is
    the key that names each figure, by which it gets its basis. `has_counts` allows rounding, and
    `note` tells the reader what the keys mean. With `by_group`, it is run for each group.
    """

    query: str
    source: str = "_population_cells"
    labelled_by: str | None = None
    has_counts: bool = True
    note: str | None = None
    by_group: bool = False


_PART = "year = $year AND area IN (SELECT unnest($areas))"


def _unpivot(query: str, columns: Sequence[str], name: str) -> str:
    """Turn the query's `columns` into rows, with a key called `name`."""
    return f"FROM ({query}) UNPIVOT INCLUDE NULLS (figure FOR {name} IN ({', '.join(columns)}))"


def _sum_regions(view: str, keys: str, columns: Sequence[str]) -> str:
    """Add up a view's `columns` over each area's regions, by scenario, year and other `keys`."""
    sums = ", ".join(f"sum(weight * {column}) AS {column}" for column in columns)
    query = f"""SELECT scenario, area, year, trajectory, {sums}, {keys}
        FROM {view} JOIN {{areas}} USING (region) WHERE {_PART} GROUP BY ALL"""
    return _unpivot(query, columns, "component")


def _sum_detail(name: str, keys: str, by_group: bool) -> str:
    return _sum_regions(f"scenario_{name}", keys, list_figures(for_run(DETAIL[name], by_group)))


def _sum_accounts(by_group: bool) -> str:
    columns = "births|deaths|internal_|migration|adjustment" + "|subgroup_" * by_group
    return f"""
        UNPIVOT (SELECT scenario, area, year, trajectory, sum(weight * COLUMNS('{columns}'))
                 FROM scenario_accounts JOIN {{areas}} USING (region) GROUP BY ALL)
        ON COLUMNS(* EXCLUDE (scenario, area, year, trajectory))
        INTO NAME component VALUE figure"""


_MOVES = "Internal moves cross a region's border, so an area's include those between its regions."
_HOUSING = ("dwellings", "people", "trend_people", "dwellings_needed")

EXPORTED_TABLES = {
    "population": ExportedTable(
        """
        SELECT scenario, area, year, trajectory, sum(weight * people) AS figure
        FROM (SELECT scenario, region, year, trajectory, sum(count) AS people
              FROM scenario_population GROUP BY ALL) JOIN {areas} USING (region) GROUP BY ALL"""
    ),
    "population_by_age": ExportedTable(
        """
        SELECT scenario, area, year, sex, age, age_group, trajectory, sum(weight * people) AS figure
        FROM (SELECT scenario, region, year, sex, age_group, trajectory, sum(count) AS people
              FROM scenario_population JOIN age_groups USING (age) WHERE year = $year GROUP BY ALL)
        JOIN (SELECT age_group, min(age) AS age FROM age_groups GROUP BY ALL) USING (age_group)
        JOIN {areas} USING (region) GROUP BY ALL"""
    ),
    "components": ExportedTable(_sum_accounts(False), labelled_by="component"),
    "indicators": ExportedTable(
        f"""
        SELECT scenario, region AS area, year, indicator, trajectory, value AS figure
        FROM scenario_indicators UNION ALL
        SELECT scenario, '{ALL_REGIONS}', year, indicator, trajectory, value
        FROM scenario_national_indicators""",
        labelled_by="indicator",
        has_counts=False,
    ),
    # Quantiles do not add up, so the children of both sexes need rows of their own.
    "births_by_age": ExportedTable(
        f"""
        SELECT scenario, area, year, coalesce(child, '{BOTH_SEXES}') AS sex, age_of_mother,
            'births' AS component, trajectory, sum(weight * births) AS figure
        FROM (SELECT *, sex AS child FROM scenario_births_by_age) JOIN {{areas}} USING (region)
        WHERE {_PART} GROUP BY scenario, area, year, age_of_mother, trajectory, ROLLUP (child)
        HAVING child IS NOT NULL OR min(sex) <> max(sex)""",
        "_births_by_age_cells",
        "component",
        note="sex is the child's, and age_of_mother is the lower bound of her age group.",
    ),
    "events_by_age": ExportedTable(
        _sum_detail("events_by_age", "sex, age", False),
        "_events_by_age_cells",
        "component",
        note=f"age is the lower bound of the age group at the event; the last is open. {_MOVES}",
    ),
    "cohort_accounts": ExportedTable(
        _sum_detail("cohort_accounts", "sex, age_at_end", False),
        "_cohort_accounts_cells",
        "component",
        note="age_at_end is the lower bound of the age group at the end of the step that starts in "
        f"year; the last is open. Each trajectory balances, but quantiles do not. {_MOVES}",
    ),
    "life_tables": ExportedTable(
        _unpivot(
            f"""SELECT scenario, area, * EXCLUDE (scenario, area)
            FROM scenario_life_tables WHERE {_PART}""",
            list_figures(DETAIL["life_tables"]),
            "measure",
        ),
        "_life_tables_cells",
        "measure",
        has_counts=False,
        note=f"the radix is {RADIX:,}, and years_lived is Lx. Each group runs to the next age, and "
        "the last is open. The quantiles are of each measure alone, so they form no life table.",
    ),
    "area_indicators": ExportedTable(
        """SELECT scenario, area, year, indicator, trajectory, value AS figure
        FROM scenario_area_indicators""",
        "_area_indicators_cells",
        "indicator",
        has_counts=False,
    ),
    "households": ExportedTable(
        """SELECT scenario, area, year, trajectory, sum(weight * households) AS figure
        FROM households JOIN {areas} USING (region) WHERE year = $year GROUP BY ALL""",
        "headship",
    ),
    "participants": ExportedTable(
        """SELECT scenario, area, year, name, trajectory, sum(weight * count) AS figure
        FROM participants JOIN {areas} USING (region) WHERE year = $year GROUP BY ALL""",
        "participation_rates",
    ),
    "housing": ExportedTable(
        _unpivot(
            f"SELECT scenario, region AS area, year, trajectory, {', '.join(_HOUSING)} "
            "FROM scenario_housing",
            _HOUSING,
            "measure",
        ),
        "_housing_cells",
        note="it has only the regions whose dwellings are given, and so no wider areas.",
    ),
    "people_per_dwelling": ExportedTable(
        """SELECT scenario, region AS area, year, trajectory, people_per_dwelling AS figure
        FROM scenario_housing""",
        "_housing_cells",
        has_counts=False,
    ),
}
"""By the name of the file or sheet."""

# A group's accounts also have those who join and leave it.
_GROUP_QUERIES = {
    "components": _sum_accounts(True),
    "events_by_age": _sum_detail("events_by_age", "sex, age", True),
    "cohort_accounts": _sum_detail("cohort_accounts", "sex, age_at_end", True),
}
EXPORTED_TABLES |= {
    f"subgroup_{name}": table._replace(
        query=_GROUP_QUERIES.get(name, table.query), note=None, by_group=True
    )
    for name, table in EXPORTED_TABLES.items()
    if table.source != "_housing_cells"
}
