"""The SQL macros of the detail tables. A file has those of the tables that it stores."""

from collections.abc import Collection, Mapping

from popproj.store.layout import ALL_REGIONS
from popproj.store.views.of_runs import CHECKED_GROUP, SELECT_GROUP, View, select_area_and_ages
from popproj.tables.detail_schemas import DETAIL, for_run, list_figures

_DEFAULTS = {
    "at_age": "0",
    "in_area": f"'{ALL_REGIONS}'",
    "of_sex": "NULL",
    "from_age": "0",
    "to_age": "NULL",
    "in_scenario": "'baseline'",
    "of_subgroup": "NULL",
}


def _declare(has_groups: bool, *names: str) -> str:
    names = (*names, "in_scenario", *["of_subgroup"] * has_groups)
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


def _sum_counts(table: str, has_groups: bool) -> View:
    """A macro that adds up a table's counts as `people` adds up the population."""
    name, age, description = _SUMS[table]
    figures = list_figures(for_run(DETAIL[table], has_groups))
    sums = ", ".join(f"sum(weight * {key}) AS {key}" for key in figures)
    sex = _check(table, "sex", _default_sex(table))
    return View(
        name,
        description,
        f"""SELECT trajectory, year, {sums} FROM scenario_{table} JOIN areas USING (region)
        WHERE {_select(table, {})} AND (of_sex IS NULL OR sex = {sex})
          AND {select_area_and_ages(age)}{SELECT_GROUP * has_groups}
        GROUP BY trajectory, year""",
        parameters=_declare(has_groups, "in_area", "of_sex", "from_age", "to_age"),
    )


_SUMS = {
    "births_by_age": (
        "births",
        "age_of_mother",
        "The births of an area, by the child's sex and a range of the mother's age",
    ),
    "events_by_age": (
        "events",
        "age",
        "The deaths, moves and person-years of an area, a sex and a range of age at the event",
    ),
    "cohort_accounts": (
        "cohort_account",
        "age_at_end",
        "The account of an area, a sex and a range of age at the end of the step",
    ),
}


def _select_rows(table: str, arguments: Mapping[str, str], has_groups: bool) -> str:
    """The FROM and WHERE of a table of everyone's figures, or of `of_subgroup`'s."""
    source = f"scenario_{table}"
    if has_groups:
        source = f"""(FROM {source} WHERE of_subgroup IS NULL UNION ALL SELECT * EXCLUDE (subgroup)
            FROM scenario_subgroup_{table} WHERE subgroup = {CHECKED_GROUP})"""
    return f"FROM {source} WHERE {_select(table, arguments)}"


def _list_life_table_macros(has_groups: bool) -> list[View]:
    whose = {"area": "in_area", "sex": _default_sex("life_tables")}
    return [
        View(
            "life_table",
            "The life table of an area and a sex, or of both sexes, in each trajectory and year",
            f"""SELECT * EXCLUDE (scenario, area, sex)
            {_select_rows("life_tables", whose, has_groups)}""",
            parameters=_declare(has_groups, "in_area", "of_sex"),
        ),
        View(
            "life_expectancy",
            "Life expectancy at an exact age, for an area and a sex, or for both sexes",
            f"""SELECT trajectory, year, ex AS life_expectancy
            {_select_rows("life_tables", whose | {"age": "at_age"}, has_groups)}""",
            parameters=_declare(has_groups, "at_age", "in_area", "of_sex"),
        ),
    ]


def list_detail_macros(tables: Collection[str]) -> list[View]:
    """The macros of those of the results `tables` that are detail."""
    has_groups = "subgroups" in tables
    macros = [_sum_counts(table, has_groups) for table in _SUMS if table in tables]
    if "life_tables" in tables:
        macros += _list_life_table_macros(has_groups)
    if "area_indicators" in tables:
        rows = _select_rows(
            "area_indicators", {"area": "in_area", "indicator": "of_name"}, has_groups
        )
        macros.append(
            View(
                "area_indicator",
                "One indicator of an area, such as area_indicator('tfr'), "
                "in each trajectory and year",
                f"SELECT trajectory, year, value {rows}",
                parameters=f"of_name, {_declare(has_groups, 'in_area')}",
            )
        )
    return macros
