"""The SQL views and macros of a projection's results.

They are stored in the file, so any DuckDB client has them.
"""

from collections.abc import Mapping
from typing import NamedTuple

from popproj.store.layout import ALL_REGIONS
from popproj.tables.result_schemas import QUANTILES

BY_SCENARIO = ("population", "accounts", "flows", "indicators", "national_indicators")
BY_GROUP = ("subgroup_changes", "subgroup_indicators", "subgroup_national_indicators")


class View(NamedTuple):
    """A SQL view, or a macro if it has `parameters`.

    `columns` describes the columns that no stored table has.
    """

    name: str
    description: str
    query: str
    columns: Mapping[str, str] = {}
    parameters: str | None = None

    @property
    def kind(self) -> str:
        """The kind of object, as DuckDB's COMMENT ON names it."""
        if self.parameters is None:
            return "VIEW"
        return "MACRO TABLE" if self.query.lstrip().startswith("SELECT") else "MACRO"

    def statement(self, temporary: bool = False) -> str:
        """Return the SQL that creates the view or macro."""
        create = "CREATE TEMPORARY" if temporary else "CREATE"
        if self.parameters is None:
            return f"{create} VIEW {self.name} AS {self.query}"
        table = "TABLE" if self.kind == "MACRO TABLE" else ""
        return f"{create} MACRO {self.name}({self.parameters}) AS {table} {self.query}"


_FILTER_DEFAULTS = {
    "in_area": f"'{ALL_REGIONS}'",
    "of_sex": "NULL",
    "from_age": "0",
    "to_age": "NULL",
    "in_scenario": "'baseline'",
}
EVENTS = ("births", "deaths", "internal_in", "internal_out", "immigration", "emigration")
_RATES = (
    "birth_rate",
    "death_rate",
    "internal_in_rate",
    "internal_out_rate",
    "immigration_rate",
    "emigration_rate",
)
_KEYS = "scenario, trajectory, year, area"
_GROWTH = {
    "population_start": "population_start",
    "natural_change": "births - deaths",
    "net_internal": "internal_in - internal_out",
    "net_international": "immigration - emigration",
    "adjustment": "adjustment",
    "growth": "population_end - population_start",
    "population_end": "population_end",
}


def _check_label(table: str, column: str, argument: str) -> str:
    return f"""(SELECT CASE WHEN {argument} IN (SELECT {column} FROM {table}) THEN {argument}
        ELSE error('{table} has no ' || coalesce({argument}::VARCHAR, 'NULL')) END)"""


def select_area_and_ages(age: str) -> str:
    """The condition that a row is of `in_area`, and its column `age` from `from_age` to `to_age`.

    A mistaken argument must raise an error, not give an empty or partial answer. Rows are selected
    by the checked values, so DuckDB cannot skip a check, whatever query surrounds it.
    """
    ages = """(SELECT CASE
        WHEN to_age < from_age THEN error('to_age is below from_age')
        WHEN from_age IN (SELECT age FROM _ages)
            AND (to_age IS NULL OR to_age + 1 IN (SELECT age FROM _ages)) THEN {}
        ELSE error('the ages cut through a stored group; for an open one, leave out to_age')
        END)"""
    return f"""area = {_check_label("areas", "area", "in_area")}
        AND {age} >= {ages.format("from_age")}
        AND {age} <= {ages.format("coalesce(to_age, 999)")}"""


CHECKED_GROUP = """(SELECT CASE WHEN of_subgroup NOT IN (FROM subgroups)
    THEN error('subgroups has no ' || of_subgroup) ELSE of_subgroup END)"""
SELECT_GROUP = f" AND (of_subgroup IS NULL OR subgroup = {CHECKED_GROUP})"
"""A further condition, that a row is of any group that `of_subgroup` names."""

FAN = View(
    "fan",
    "The usual quantiles of a column, as a struct: SELECT year, unnest(fan(people)) ...",
    "{"
    + ", ".join(
        f"'{name}': quantile_cont(figure, {list(QUANTILES.values())})[{position}]"
        for position, name in enumerate(QUANTILES, start=1)
    )
    + "}",
    parameters="figure",
)


def _list_population_macros(has_groups: bool) -> list[View]:
    """The macros that add up the population. With groups, they take `of_subgroup`."""
    defaults = _FILTER_DEFAULTS | ({"of_subgroup": "NULL"} if has_groups else {})
    parameters = ", ".join(f"{name} := {default}" for name, default in defaults.items())
    people = f"people({', '.join(f'{name} := {name}' for name in defaults)})"
    return [
        View(
            "people",
            "The people of an area, a sex and an age range, in each trajectory and year",
            # Choosing the cells first lets DuckDB skip the other regions' parts of the file.
            f"""SELECT trajectory, year, sum(count * weight) AS people
        FROM _population_values JOIN (
        WITH chosen AS MATERIALIZED (
        SELECT cell, year, weight FROM _scenario_cells JOIN areas USING (region)
        WHERE scenario = {_check_label("scenarios", "scenario", "in_scenario")}
          AND (of_sex IS NULL OR sex = (SELECT CASE WHEN of_sex NOT IN ('female', 'male')
            THEN error('of_sex is female or male') ELSE of_sex END))
          AND {select_area_and_ages("age")}{SELECT_GROUP * has_groups}
        ) FROM chosen) USING (cell) GROUP BY trajectory, year""",
            parameters=parameters,
        ),
        View(
            "population_fan",
            "Quantiles of people(...) by year",
            f"SELECT year, unnest(fan(people)) FROM {people} GROUP BY year ORDER BY year",
            parameters=parameters,
        ),
        View(
            "probability_above",
            "The probability, by year, that people(...) is above a threshold",
            f"""SELECT year, avg((people > threshold)::INTEGER) AS probability FROM {people}
        GROUP BY year ORDER BY year""",
            parameters=f"threshold, {parameters}",
        ),
    ]


def _sum_growth(keys: str, figures: Mapping[str, str]) -> str:
    sums = ", ".join(f"sum(weight * ({figure})) AS {name}" for name, figure in figures.items())
    return f"SELECT {keys}, {sums} FROM scenario_accounts JOIN areas USING (region) GROUP BY ALL"


_GROWTH_COLUMNS = {
    "natural_change": "Births less deaths",
    "net_internal": "Moves from other regions less moves to them",
    "net_international": "Immigration less emigration",
    "growth": "The sum of the four components",
}
_SUBGROUP_GROWTH = View(
    "subgroup_growth",
    "The same as growth, for each group",
    _sum_growth(f"{_KEYS}, subgroup", _GROWTH | {"net_subgroup": "subgroup_in - subgroup_out"}),
    _GROWTH_COLUMNS
    | {
        "growth": "The sum of the five components",
        "net_subgroup": "People who join from other groups less those who leave for them",
    },
)
_ACCOUNT_VIEWS = [
    View(
        "growth",
        "Each area's growth in each step, split into its components",
        _sum_growth(_KEYS, _GROWTH),
        _GROWTH_COLUMNS,
    ),
    View(
        "pooled_rates",
        "Each area's events over its person-years. Internal moves cross a region's border",
        f"""SELECT {_KEYS}, """
        + ", ".join(
            f"sum(weight * {events}) / nullif(sum(weight * person_years), 0) AS {rate}"
            for events, rate in zip(EVENTS, _RATES, strict=True)
        )
        + " FROM scenario_accounts JOIN areas USING (region) GROUP BY ALL",
        {rate: f"{events} per person-year" for events, rate in zip(EVENTS, _RATES, strict=True)},
    ),
    View(
        "scenario_differences",
        "Each scenario's people less the baseline's, within the same trajectory",
        """SELECT alternative.scenario, trajectory, year + (SELECT step FROM _step) AS year, area,
            alternative.population_end AS people,
            alternative.population_end - base.population_end AS difference
        FROM growth alternative JOIN growth base USING (trajectory, year, area)
        WHERE base.scenario = 'baseline' AND alternative.scenario <> 'baseline'""",
        {"people": "Under the scenario", "difference": "Less the baseline"},
    ),
]


def list_run_views(has_groups: bool = False) -> list[View]:
    """The views and macros that the results of every projection have."""
    return [
        FAN,
        *_list_population_macros(has_groups),
        *_ACCOUNT_VIEWS,
        *[_SUBGROUP_GROWTH] * has_groups,
    ]


HELPERS = [
    View(
        "_step",
        "Years in a step",
        """SELECT regexp_extract(configuration, '"step": (\\d+)', 1)::INTEGER AS step FROM run""",
        {"step": "1 or 5"},
    )
]
AGES = View("_ages", "The stored ages", "SELECT DISTINCT age FROM _population_cells")
CELLS = View(
    "_scenario_cells",
    "The cells of population",
    "FROM _population_cells",
    {"cell": "Number of the cell"},
)


def _from_format_1(name: str) -> View:
    """Build the view `scenario_<name>` for a file of format 1, which has only the baseline."""
    exposure = "(population_start + population_end) / 2 * (FROM _step) AS person_years"
    extra = f", {exposure}" if name == "accounts" else ""
    return View(f"scenario_{name}", "", f"SELECT 'baseline' AS scenario, *{extra} FROM {name}")


FORMAT_1_VIEWS = [
    *HELPERS,
    AGES,
    View("_population_values", "", "FROM _population_counts"),
    View(CELLS.name, "", "SELECT 'baseline' AS scenario, * FROM _population_cells"),
    *map(_from_format_1, BY_SCENARIO),
    View("scenarios", "", "SELECT 'baseline' AS scenario"),
    View(
        "areas",
        "",
        f"""SELECT DISTINCT unnest([region, '{ALL_REGIONS}']) AS area, region, 1::DOUBLE AS weight
        FROM _population_cells""",
    ),
    View(
        "age_groups",
        "",
        """SELECT min(age) OVER five || CASE WHEN max(age) OVER five = max(age) OVER () THEN '+'
            ELSE '-' || (min(age) OVER five + 4) END AS age_group, age
        FROM _ages WINDOW five AS (PARTITION BY age // 5)""",
    ),
    *list_run_views(),
]
"""The views that a file of format 1 lacks. They are created as temporary ones for each query."""
