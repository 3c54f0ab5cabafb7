"""The SQL macros of the detail tables. A file has those of the tables that it stores."""

from collections.abc import Collection, Iterable, Mapping

from popproj.store.views import ALL_REGIONS, View, select_area_and_ages
from popproj.tables.detail_schemas import DETAIL, list_figures

_DEFAULTS = {
    "at_age": "0",
    "in_area": f"'{ALL_REGIONS}'",
    "of_sex": "NULL",
    "from_age": "0",
    "to_age": "NULL",
    "in_scenario": "'baseline'",
}


def _declare(*names: str) -> str:
    return ", ".join(f"{name} := {_DEFAULTS[name]}" for name in names)


def _check(table: str, column: str, argument: str) -> str:
    """SQL for the value of `argument`, which raises an error unless it is in the table's `column`.

    Rows are selected by this value, so DuckDB cannot skip the check, whatever query surrounds it.
    Scenarios may differ in their labels, so only those of `in_scenario` count.
    """
    cells = f"_{table}_cells"
    if column != "scenario":
        cells += f" WHERE scenario = {_check(table, 'scenario', 'in_scenario')}"
    fault = f"'{table} has no {column} ' || coalesce(({argument})::VARCHAR, 'NULL')"
    return f"""(SELECT CASE WHEN ({argument}) IN (SELECT {column} FROM {cells})
        THEN {argument} ELSE error({fault}) END)"""


def _select(table: str, arguments: Mapping[str, str]) -> str:
    """The condition that each column equals its argument, in the scenario `in_scenario`."""
    pairs = {"scenario": "in_scenario", **arguments}.items()
    return " AND ".join(f"{column} = {_check(table, column, value)}" for column, value in pairs)


def _default_sex(table: str) -> str:
    """SQL for `of_sex`, or else the first in the alphabet, which is `both` if the table has it."""
    return f"coalesce(of_sex, (SELECT min(sex) FROM _{table}_cells))"


def _sum_counts(name: str, description: str, table: str, age: str) -> View:
    """A macro that adds up a table's counts as `people` adds up the population."""
    sums = ", ".join(f"sum(weight * {key}) AS {key}" for key in list_figures(DETAIL[table]))
    sex = _check(table, "sex", _default_sex(table))
    return View(
        name,
        description,
        f"""SELECT trajectory, year, {sums} FROM scenario_{table} JOIN areas USING (region)
        WHERE {_select(table, {})} AND (of_sex IS NULL OR sex = {sex})
          AND {select_area_and_ages(age)}
        GROUP BY trajectory, year""",
        parameters=_declare("in_area", "of_sex", "from_age", "to_age", "in_scenario"),
    )


_LIFE_TABLE = {"area": "in_area", "sex": _default_sex("life_tables")}
_MACROS_OF: dict[str, Iterable[View]] = {
    "births_by_age": [
        _sum_counts(
            "births",
            "The births of an area, by the child's sex and a range of the mother's age",
            "births_by_age",
            "age_of_mother",
        )
    ],
    "events_by_age": [
        _sum_counts(
            "events",
            "The deaths, moves and person-years of an area, a sex and a range of age at the event",
            "events_by_age",
            "age",
        )
    ],
    "cohort_accounts": [
        _sum_counts(
            "cohort_account",
            "The account of an area, a sex and a range of age at the end of the step",
            "cohort_accounts",
            "age_at_end",
        )
    ],
    "life_tables": [
        View(
            "life_table",
            "The life table of an area and a sex, or of both sexes, in each trajectory and year",
            f"""SELECT * EXCLUDE (scenario, area, sex) FROM scenario_life_tables
            WHERE {_select("life_tables", _LIFE_TABLE)}""",
            parameters=_declare("in_area", "of_sex", "in_scenario"),
        ),
        View(
            "life_expectancy",
            "Life expectancy at an exact age, for an area and a sex, or for both sexes",
            f"""SELECT trajectory, year, ex AS life_expectancy FROM scenario_life_tables
            WHERE {_select("life_tables", _LIFE_TABLE | {"age": "at_age"})}""",
            parameters=_declare("at_age", "in_area", "of_sex", "in_scenario"),
        ),
    ],
    "area_indicators": [
        View(
            "area_indicator",
            "One indicator of an area, such as area_indicator('tfr'), in each trajectory and year",
            f"""SELECT trajectory, year, value FROM scenario_area_indicators
            WHERE {_select("area_indicators", {"area": "in_area", "indicator": "of_name"})}""",
            parameters=f"of_name, {_declare('in_area', 'in_scenario')}",
        )
    ],
}


def list_detail_macros(tables: Collection[str]) -> list[View]:
    """The macros of those of the results `tables` that are detail."""
    return [macro for table, macros in _MACROS_OF.items() if table in tables for macro in macros]
