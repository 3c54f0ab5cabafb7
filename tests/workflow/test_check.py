"""`check` refuses bad settings and tables, and finds the files that a configuration names."""

import pytest

import popproj
from helpers import SEXES, SINGLE, configuration, factor, given, problems_of, table

BASE = table(10, region="AB", sex=SEXES, age=SINGLE, year=[2020])
DEATHS = table(1, region="AB", sex=SEXES, age=["0+"], year=[2019])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"projection": {"trajectores": 5}}, "nearest match is 'trajectories'"),
        ({"projection": {"trajectories": 0}}, "trajectories = 0 is not valid"),
        ({"projection": {"end_year": 2020}}, "from 1 to 300 years after"),
        ({"projection": {"step": 5, "end_year": 2028}}, "Set end_year to 2030"),
        ({"projection": {"stock_date": "30-06"}}, "month and the day"),
        ({"projection": {"formula": "rogers", "chance": True}}, "chance = false"),
        ({"projection": {"base_year": 2019}}, "no population for the base year 2019"),
        ({"mortalty": {}}, "nearest match is 'mortality'"),
        ({"data": {"death": DEATHS}}, "nearest match is 'deaths'"),
        ({"data": {"deaths": {"path": DEATHS, "age": "end"}}}, "nearest match is 'age_at'"),
        ({"data": {"deaths": {"path": DEATHS, "kind": "transitions"}}}, "only internal migration"),
        ({"data": {"internal_in": DEATHS}}, "both internal_in and internal_out"),
        ({"data": {"deaths": DEATHS.filter(sex="male")}}, "no rows for sex 'female'"),
        ({"data": {"deaths": DEATHS.filter(region="A")}}, "no rows for 'B'"),
        ({"population": BASE[1:]}, "such as year 2020, region 'A', sex 'female', age '0'"),
        ({"population": BASE.drop("sex").unique()}, "needs the column sex"),
        ({"mortality": {}}, "no deaths table"),
        ({"mortality": {"model": "given"}}, "values is missing"),
        ({"mortality": given(0.1, knd="rate")}, "nearest match is 'kind'"),
        ({"mortality": given(-1)}, "value -1 is not valid"),
        ({"mortality": given(factor(0.1, region="A"))}, "0 rows for region 'B'"),
        ({"mortality": given(factor(0.1, year=[2019]))}, "0 rows for year 2020"),
        ({"mortality": given(factor(0.1, group=["a"]))}, "column 'group' is not known"),
        ({"mortality": given(factor(0.1, age=["50+"]))}, "ages start at 50"),
        ({"mortality": given(5, kind="count")}, "not split by region"),
        ({"immigration": given(500, kind="count")}, "not split by region, sex, age"),
        (
            {"mortality": given(factor(0.1, trajectory=[1])), "projection": {"trajectories": 2}},
            "Set trajectories = 1",
        ),
    ],
)
def test_check_refuses(options, words):
    assert words in "\n".join(map(str, problems_of(configuration(**options))))


def test_paths_are_relative_to_the_configuration_file(tmp_path):
    BASE.write_csv(tmp_path / "people.csv")
    (tmp_path / "rates.csv").write_text("value\n0.01\n")
    text = '[projection]\nbase_year = 2020\nend_year = 2021\n[data]\npopulation = "people.csv"\n'
    config = tmp_path / "p.toml"
    config.write_text(text + '[mortality]\nmodel = "given"\nvalues = "rates.csv"\n')
    report = popproj.check(config)
    assert report.tables["rows"].to_list() == [404]
    assert "`run` also needs births" in report.warnings[0]
