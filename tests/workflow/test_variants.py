"""Scenarios with inputs of their own, which build on others or are crossed."""

from collections import Counter
from dataclasses import dataclass

import polars as pl
import pytest

import popproj
from five_regions import MODELS, PEOPLE, configure, take_steps
from helpers import SEXES, SINGLE, factor, given, problems_of, scalar, table
from popproj.plugin import Forecast
from small_runs import BALANCE

pytestmark = pytest.mark.slow
FITS = Counter()
ANNUAL = range(2020, 2022)


@dataclass(frozen=True)
class Counted:
    """A constant rate, which counts how often it is fitted."""

    rate: float

    def fit(self, history, component, sampling):
        FITS[component] += 1
        return self

    def forecast(self, request):
        return Forecast([pl.DataFrame({"value": [self.rate]})])


def population_of(results, scenario="baseline"):
    query = "SELECT * EXCLUDE (scenario) FROM scenario_population WHERE scenario = ? ORDER BY ALL"
    return results.sql(query, [scenario])


def test_nine_crossed_variants_fit_each_model_once_and_equal_their_own_runs(tmp_path):
    fertility = {"few": {"tfr": {2021: 1.2}}, "many": {"fertility": given(2.4)}}
    arrivals = table(300, region=["North"], year=ANNUAL)
    migration = {"closed": {"zero_migration": True}, "open": {"control": {"immigration": arrivals}}}
    models = {"mortality": {"model": Counted(0.01)}, "emigration": {"model": Counted(0.004)}}
    cross = {"fertility": ["baseline", *fertility], "migration": ["baseline", *migration]}
    FITS.clear()
    results = popproj.run(configure(True, scenarios=fertility | migration, cross=cross, **models))
    assert FITS == {"mortality": 1, "emigration": 1}

    zero = [{"component": name, "scale": 0} for name in MODELS if "migration" in name]
    alone = {
        "few": {"tfr": {2021: 1.2}},
        "many": {"fertility": given(2.4)},
        "closed": {"changes": zero},
        "open": {"control": {"immigration": arrivals}},
        "baseline": {},
    }
    names = results.sql("FROM scenarios")["scenario"]
    assert len(names) == 9
    for name in names:
        sections = {key: value for part in name.split("+") for key, value in alone[part].items()}
        baseline = {key: sections.pop(key) for key in ("tfr", "changes") if key in sections}
        config = configure(True, scenarios={"baseline": baseline}, **models | sections)
        found = population_of(results, name).filter(year=2022)["count"]
        assert (
            found.to_numpy() == take_steps(config, tmp_path)[-1].account.population.ravel()
        ).all()
    assert len({population_of(results, name)["count"].sum() for name in names}) == 9
    assert scalar(results, BALANCE) == 0


def test_zero_migration_sets_aside_all_that_would_bring_migrants():
    control = {"population": table(300_000, year=[2021]), "births": table(2000, year=ANNUAL)}
    scenarios = {
        "baseline": {"net_migration": {2020: 900}},
        "none": {"zero_migration": True},
        "border": {"zero_migration": "international"},
    }
    results = popproj.run(configure(control=control, scenarios=scenarios))
    rows = results.sql(
        """SELECT scenario, sum(immigration + emigration) > 0, sum(internal_in) > 0,
           sum(abs(adjustment)) > 0, round(sum(births))
           FROM scenario_accounts GROUP BY 1 ORDER BY 1"""
    )
    assert rows.rows() == [
        ("baseline", True, True, True, 20_000),
        ("border", False, True, False, 20_000),
        ("none", False, False, False, 20_000),
    ]


def test_a_bounded_path_leaves_that_of_the_scenario_under_it():
    scenarios = {
        "low": {"tfr": {2020: 1.1, 2021: 1.1}},
        "boom": {"based_on": "low", "tfr": {2021: 2.5}, "from_year": 2021},
    }
    medians = popproj.run(configure(scenarios=scenarios)).sql(
        """SELECT median(value) FROM scenario_national_indicators
           WHERE scenario = 'boom' AND indicator = 'tfr' GROUP BY year ORDER BY year"""
    )
    assert medians.to_series().to_list() == pytest.approx([1.1, 2.5], rel=2e-4)


def test_a_variant_s_own_special_population_heads_no_households():
    campus = table(200, region=["B"], sex=SEXES, age=["19"])
    control = {"births": table(2000, year=ANNUAL)}
    options = {"results": {"headship": factor(0.5, age=["0+"])}}
    scenarios = {"campus": {"control": {"special_population": campus}}}
    results = popproj.run(configure(control=control, scenarios=scenarios, **options))
    separate = popproj.run(configure(control=control | {"special_population": campus}, **options))
    assert population_of(results, "campus").equals(population_of(separate))
    query = "SELECT sum(households) FROM households WHERE year = 2020 AND trajectory = 1"
    households = results.sql(f"{query} GROUP BY scenario ORDER BY scenario").to_series()
    everyone = PEOPLE["count"].sum()
    assert households.to_list() == pytest.approx([everyone / 2, (everyone - 400) / 2])


def test_a_run_with_variants_is_repeated_from_its_results(tmp_path, monkeypatch):
    PEOPLE.write_csv(tmp_path / "people.csv")
    net = factor(-1, region=[*"ABCDE"], sex=SEXES, age=SINGLE[20:30])
    net.write_csv(tmp_path / "net.csv")
    table(9, year=[2020], region=["E"]).write_csv(tmp_path / "deaths.csv")
    (tmp_path / "run.toml").write_text(
        """data.population = "people.csv"
        projection = { base_year = 2020, end_year = 2021, trajectories = 2, workers = 0 }
        results.report = false
        fertility = { model = "given", values = 1.5 }
        mortality = { model = "given", values = 0.01 }
        cross = { a = ["more"], b = ["losing", "safe"] }
        [scenarios]
        more.fertility.values = 2.5
        losing.net_migration.values = "net.csv"
        safe.control.deaths = "deaths.csv"
        """
    )
    monkeypatch.chdir(tmp_path)
    first = popproj.run("run.toml", "first")
    monkeypatch.chdir(tmp_path / "first")
    again = popproj.run(first)
    assert population_of(again, "more+losing").equals(population_of(first, "more+losing"))
    assert population_of(again, "more+safe").equals(population_of(first, "more+safe"))
    net.with_columns(pl.col("value") * 2).write_csv(tmp_path / "net.csv")
    with pytest.raises(popproj.InputError, match="has changed since that run"):
        popproj.run(first)


LOW = {"tfr": {2020: 1.2}}


@pytest.mark.parametrize(
    ("scenarios", "cross", "words"),
    [
        ({"a": {"based_on": "lwo"}, "low": LOW}, {}, "nearest match is 'low'"),
        ({"a": {"based_on": "b"}, "b": {"based_on": ["a"]}}, {}, "build on each other"),
        ({"a": LOW, "b": LOW}, {"x": ["a"], "y": ["b"]}, "'a' and 'b' both give tfr"),
        ({"a": LOW}, {"x": ["a", "z"]}, "there is no scenario 'z'"),
        ({"a": LOW}, {"x": "a"}, "List scenarios"),
        ({"baseline": {"fertility": given(1)}}, {}, "Move it to [fertility]"),
        ({"a": {"control": {"birth": "x.csv"}}}, {}, "[scenarios.a.control]: 'birth' is not"),
        ({"a": {"mortality": given(factor(1, region=["Z"]))}}, {}, "in scenario 'a'"),
        ({"a": {"zero_migration": True, "to_year": 2020}}, {}, "scale = 0"),
        ({"a": {"zero_migration": "yes"}}, {}, "zero_migration"),
    ],
)
def test_check_refuses(scenarios, cross, words):
    assert words in str(problems_of(configure(scenarios=scenarios, cross=cross))[0])
