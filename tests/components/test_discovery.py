"""How forecasters from other packages are found."""

import math
import sys

import pytest

import popproj
from helpers import configuration, problems_of, project, scalar

PLUGIN = """
from dataclasses import dataclass
import polars as pl
from popproj.plugin import Forecast

@dataclass(frozen=True)
class Flat:
    '''One rate for all.'''
    rate: float = 0.1

    def fit(self, history, component, sampling):
        return self

    def forecast(self, request):
        return Forecast([pl.DataFrame({"value": [self.rate]})])
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    def add(package, model, code=PLUGIN):
        site = tmp_path / package
        info = site / f"{package}-1.2.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(f"Name: {package}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[popproj.emigration]\n{model} = {package}:Flat\n")
        (site / f"{package}.py").write_text(code)
        monkeypatch.syspath_prepend(site)
        monkeypatch.delitem(sys.modules, package, raising=False)

    return add


def test_a_strangers_model_is_found_and_given_its_options(install, tmp_path):
    install("stranger", "flat")
    results = project(tmp_path / "out", emigration={"model": "flat", "rate": 0.2})
    assert scalar(results, "SELECT sum(population_end) FROM accounts") == pytest.approx(
        404_000 * math.exp(-0.2)
    )
    assert '"stranger": "1.2"' in scalar(results, "SELECT versions FROM run")
    assert "rate = 'high' is not valid" in str(
        problems_of(configuration(emigration={"model": "flat", "rate": "high"}))[0]
    )


def test_a_broken_plugin_is_named_and_the_others_are_still_listed(install):
    install("broken", "cracked", "raise RuntimeError('no licence')")
    models = popproj.installed_models()
    assert "no licence" in models.filter(model="cracked")["summary"].item()
    assert models.filter(model="default").height == 7


def test_a_model_for_another_contract_is_refused(install):
    install("future", "flat", PLUGIN + "\nFlat.contract_version = 2\n")
    [problem] = problems_of(configuration(emigration={"model": "flat"}))
    assert "future" in problem.source
    assert "contract version 2" in problem.fault


def test_two_models_with_one_name_are_an_error(install):
    install("first", "flat")
    install("second", "flat")
    assert "Uninstall all but one" in str(
        problems_of(configuration(emigration={"model": "flat"}))[0]
    )
