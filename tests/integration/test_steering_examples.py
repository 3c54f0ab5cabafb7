"""The manual's worked examples of steering do what their text says.

They run on the demo's people with given rates, which saves fitting.
"""

import re
import tomllib

import pytest

import popproj
from helpers import ROOT, SINGLE, factor, given, scalar
from popproj.synthetic.country import synthetic_country
from small_runs import BALANCE, uncertain

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("steering examples")]
PAGES = [(ROOT / "docs" / f"{name}.md") for name in ("scenarios", "assumptions", "controls")]
TEXT = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
EXAMPLES = {
    section.partition("\n")[0]: found[1]
    for section in TEXT.split("\n## ")
    if (found := re.search("```toml\n(.*?)```", section, re.DOTALL))
}
NET = "immigration - emigration + internal_in - internal_out"


def median_of(figure, table, **cells):
    where = " AND ".join(f"{key} = {value!r}" for key, value in cells.items())
    return f"""SELECT median(figure) FROM (
        SELECT sum({figure}) AS figure FROM {table} WHERE {where} GROUP BY trajectory)"""


def tfr(scenario, year, table="scenario_national_indicators", **cells):
    return median_of("value", table, scenario=scenario, year=year, indicator="tfr", **cells)


CLAIMS = {
    "Paths and changes": {tfr("expert", 2030): 1.5},
    "Paths for regions and areas": {
        tfr("local", 2037, "scenario_indicators", region="Capital"): 1.5,
        median_of(NET, "scenario_accounts", scenario="local", year=2030, region="Islands"): 50,
    },
    "When a path acts": {
        median_of(NET, "scenario_accounts", scenario="two_busy_years", year=2031): 5000
    },
    "Variants with their own inputs": {
        tfr("closed_and_fertile", 2030): 2.1,
        median_of("internal_in + immigration", "scenario_accounts", scenario="closed"): 0,
    },
    "Crossing sets of assumptions": {
        "SELECT count(*) FROM scenarios": 9,
        tfr("few+open", 2030): 1.3,
        median_of(NET, "scenario_accounts", scenario="few+open", year=2030): 5000,
    },
    "Special populations": {"SELECT sum(count) FROM special_population WHERE year = 2031": 2900},
    "Net migration by age": {median_of("emigration", "accounts", year=2030, region="Islands"): 40},
    "The sex ratio at birth": {
        """SELECT sum(births) FILTER (sex = 'male') / sum(births) FILTER (sex = 'female')
           FROM accounts WHERE year = 2025""": 1.12
    },
    "The country and its areas": {
        median_of("count", "population", year=2030, region="Highlands"): 170_000,
        median_of("count", "population", year=2030, sex="male"): 820_000,
    },
    "Births, deaths and migration": {
        median_of("births", "accounts", year=2025, region="Islands"): 320,
        median_of("immigration", "accounts", year=2025): 16_500,
    },
}
# These must agree with another run, in the answers to some queries.
OTHER_RUNS = {
    "National rates with regional differences": (
        {"fertility": given("national_fertility.csv")},
        [tfr("baseline", 2030)],
    ),
    "An earlier run as the control": (
        {"fertility": given(1.2)},
        ["SELECT sum(count) FROM population", "SELECT sum(births) FROM accounts"],
    ),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("examples")
    for name, content in re.findall('```csv title="(.*?)"\n(.*?)```', TEXT, re.DOTALL):
        (path / name).write_text(content)
    synthetic_country().tables["population"].filter(year=2025).write_csv(path / "population.csv")
    return path


def configure(example, end_year):
    settings = {"base_year": 2025, "end_year": end_year, "trajectories": 3, "chance": False}
    config = {
        "data": {"population": "population.csv"},
        "fertility": given(uncertain(1.7, 3)),
        "mortality": given(factor(lambda age: 3e-5 * 1.1 ** int(age.rstrip("+")), age=SINGLE)),
        "internal_migration": given(0.005),
    }
    if "net_migration" not in example:
        config |= {"immigration": given(0.009), "emigration": given(0.007)}
    config |= example
    config["projection"] = settings | {"workers": 0} | example.get("projection", {})
    config["results"] = {"report": False} | example.get("results", {})
    return config


@pytest.mark.parametrize("title", EXAMPLES)
def test_an_example_does_what_it_says(folder, monkeypatch, title):
    monkeypatch.chdir(folder)
    end_year = 2038 if title == "Paths for regions and areas" else 2032
    if title in OTHER_RUNS:
        settings, queries = OTHER_RUNS[title]
        other = popproj.run(configure(settings, end_year), "national", overwrite=True)
        claims = {query: scalar(other, query) for query in queries}
    else:
        claims = CLAIMS[title]
    results = popproj.run(configure(tomllib.loads(EXAMPLES[title]), end_year))
    for query, wanted in claims.items():
        assert scalar(results, query) == pytest.approx(wanted, rel=3e-3), query
    assert scalar(results, BALANCE) < 1e-6
