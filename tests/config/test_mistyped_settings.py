"""Settings of the wrong type, or that contradict each other, are refused wherever they are."""

import json
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import popproj
from popproj.cli.options import parse_overrides
from popproj.components.discovery import build_forecaster
from popproj.config import loading
from popproj.config.loading import load_config
from popproj.plugin import Sampling, Source

LEAST = {"projection": {"base_year": 2020, "end_year": 2030}, "data": {"population": "a.csv"}}
CHANGES = "scenarios.a.changes=[{component = 'fertility', %s}]"


def configured(*settings, config=LEAST):
    return load_config(config, parse_overrides(list(settings)))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("trajectories=true", "trajectories = true is not valid. Give a number"),
        ("seed=false", "seed = false"),
        ("step=true", "step = true"),
        ("sex_ratio_at_birth=true", "sex_ratio_at_birth = true"),
        ("sex_ratio_at_birth=nan", "finite"),
        ("exceptional_years=[2020, true]", "exceptional_years.1 = true"),
        ("chance=0", "Write true or false"),
        ("chance=False", "Write true or false"),
        ("sampling.saved_fits='false'", "saved_fits = 'false' is not valid. Write true or false"),
        ("sampling.saved_fits=No", "Write true or false"),
        ("sampling.saved_fits=1", "Write true or false"),
        ("sampling.imputations=true", "imputations = true"),
        ("sampling={min_draws = 250, max_draws = 100}", "min_draws = 250 is above max_draws = 100"),
        ("sampling.min_draws=5000", "above max_draws = 4000"),
        ("data.population.multiply=true", "multiply = true"),
        ("data.population.suppressed.x=[true, 4]", "suppressed.x.0 = true"),
        ("data.population.filter.sex=['a', true]", "filter.sex.1 = true"),
        ("data.deaths={path = 'b.csv', interval = true}", "interval = true"),
        ("data.deaths=true", "Give a path"),
        ("regions.concordance={path = 'c.csv', multiply = true}", "Its multiply = true"),
        ("results.hierarchy=false", "Give a path"),
        ("limits.memory_gb=true", "memory_gb = true"),
        ("nowcast.fertility={path = 'b.csv', fade = true}", "fade = true"),
        ("scenarios.a.tfr.2025=true", "tfr.2025 = true"),
        (CHANGES % "scale = true", "scale = true"),
        (CHANGES % "scale = {2025 = false}", "scale.2025 = false"),
        (CHANGES % "scale = 2, ages = true", "ages = true"),
        (CHANGES % "scale = 2, from_year = 2028, to_year = 2025", "2028 is above to_year = 2025"),
    ],
)
def test_a_mistaken_setting_gets_one_clear_message(setting, message):
    with pytest.raises(popproj.InputError) as caught:
        configured(setting)
    [problem] = caught.value.problems
    assert message in str(problem)


def test_numbers_in_other_forms_keep_their_meaning():
    overrides = {
        "trajectories": 100.0,
        "seed": np.int64(3),
        "max_age": "90",
        "exceptional_years": np.array([2020]),
        "scenarios.a.tfr": {"2030": np.float32(1.5)},
        "sampling.saved_fits": "./no",
        "data.population.filter": {"final": "no", "code": "nan"},
    }
    config = load_config(LEAST, overrides)
    settings = config.projection
    assert (settings.trajectories, settings.seed, settings.max_age) == (100, 3, 90)
    assert (settings.exceptional_years, config.scenarios["a"].tfr) == ((2020,), {2030: 1.5})
    assert config.sampling.saved_fits == Path("no")
    assert config.data["population"].filter == {"final": "no", "code": "nan"}


def test_max_draws_caps_a_min_draws_that_was_not_written_beside_it(monkeypatch):
    assert configured("sampling.max_draws=100").sampling.max_draws == 100
    in_file = LEAST | {"sampling": {"min_draws": 150}}
    assert configured("sampling.max_draws=100", config=in_file).sampling.min_draws == 100
    stored = json.dumps(LEAST | {"sampling": {"min_draws": 250, "max_draws": 100}})
    results = SimpleNamespace(record={"configuration": stored})
    monkeypatch.setattr(loading, "Results", lambda _: results)
    assert load_config("results.duckdb").sampling.min_draws == 100
    with pytest.raises(popproj.InputError, match="above max_draws"):
        configured("sampling.min_draws=200", config="results.duckdb")


@dataclass(frozen=True)
class Part:
    weight: float = 1.0


@dataclass(frozen=True)
class Model:
    smooth: bool = False
    damping: bool | float = False
    rate: "float | None" = None
    cap: float = math.inf
    min_age: int = 15
    max_age: int = 49
    parts: list[Part] = field(default_factory=list)
    table: Source = None

    def fit(self, history, component, sampling):
        raise NotImplementedError


def built(**options):
    entry_point = SimpleNamespace(name="model", module="tests", dist=None, load=lambda: Model)
    return build_forecaster(entry_point, options, "[fertility]", Path())


@pytest.mark.parametrize(
    "options",
    [
        {"smooth": 1},
        {"smooth": "no"},
        {"damping": "off"},
        {"rate": True},
        {"rate": np.True_},
        {"rate": math.nan},
        {"rate": "inf"},
        {"cap": -math.inf},
        {"min_age": 50},
        {"parts": [{"weight": True}]},
        {"table": math.inf},
    ],
    ids=str,
)
def test_a_plugin_gets_the_same_checks(options):
    with pytest.raises(popproj.InputError, match=rf"^\[fertility\]: {next(iter(options))}"):
        built(**options)


def test_a_plugin_keeps_what_its_types_and_defaults_allow():
    options = {"smooth": True, "damping": 1, "rate": 2, "cap": math.inf, "table": {"a": [math.inf]}}
    assert built(**options) == Model(**options)
    assert built(damping=True).damping is True


def test_an_import_gets_the_same_checks():
    with pytest.raises(popproj.InputError, match="multiply = true"):
        popproj.import_table({"year": [2020], "count": [1]}, multiply=True)


@pytest.mark.parametrize(
    "settings",
    [
        {"seed": True},
        {"chains": True},
        {"chains": 0},
        {"chains": 2.5},
        {"chains": "4"},
        {"min_draws": 500, "max_draws": 100},
        {"max_draws": math.inf},
        {"target_rhat": math.nan},
        {"target_rhat": 0.9},
        {"method": "quick"},
    ],
    ids=str,
)
def test_sampling_refuses_mistaken_settings(settings):
    with pytest.raises(popproj.InputError, match=f"^Sampling: {next(iter(settings))} = "):
        Sampling(**settings)


def test_sampling_takes_a_low_max_draws_alone_and_other_kinds_of_number():
    sampling = replace(Sampling(np.int64(2), max_draws=100.0, target_ess=1e3), chains=np.int32(2))
    assert (sampling.seed, sampling.chains, sampling.max_draws) == (2, 2, 100)
