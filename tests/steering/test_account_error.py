"""The account's errors widen the trajectories."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import SEXES, SINGLE, configuration, given, table
from popproj.plugin import Forecast
from register_country import FIVE_YEARS, REGIONS, config_of, register


@dataclass(frozen=True)
class Estimated:
    """A forecast that passes for an estimate."""

    value: float = 0.05
    kind: str = "rate"

    def fit(self, history, component, sampling):
        return self

    def forecast(self, request):
        if self.kind == "count":
            return Forecast([pl.DataFrame({"region": REGIONS, "value": self.value})], kind="count")
        return Forecast([pl.DataFrame({"value": [self.value]})])

    @property
    def diagnostics(self):
        figures = {"mean": 0.05, "sd": 0.0, "rhat": 1.0, "ess_bulk": 1e3, "ess_tail": 1e3}
        return pl.DataFrame({"parameter": ["rate"], **figures})


def growth(folder, surplus, projection=(), **sections):
    """Of each trajectory, where the stocks of 2020 have `surplus` more than events explain."""
    cells = {"region": "A", "sex": SEXES, "age": SINGLE}

    def people(age, year, **_):
        return 1000 * (1 + surplus * (year == 2020)) * (1 + 5 * (age == "100+" and year == 2020))

    years = range(2015, 2020)
    data = {name: table(50, **cells, year=years) for name in ("immigration", "emigration")}
    data["deaths"] = table(0, **cells, year=years)
    data["births"] = table(2000, region="A", age=["25"], year=years)
    settings = {"trajectories": 400, "end_year": 2025, "sex_ratio_at_birth": 1}
    settings |= {"reconcile": False, **dict(projection)}
    models = {name: {"model": Estimated()} for name in ("immigration", "emigration")}
    config = configuration(
        table(people, **cells, year=[2015, 2020]),
        projection=settings,
        data=data,
        **models | sections,
    )
    query = """SELECT sum(population_end) FILTER (year = 2024)
                      / sum(population_start) FILTER (year = 2020) - 1, sum(abs(adjustment))
               FROM accounts GROUP BY trajectory ORDER BY trajectory"""
    change, adjustment = popproj.run(config, folder, overwrite=True).sql(query).to_numpy().T
    assert not adjustment.any()
    return change


@pytest.mark.slow
def test_the_future_is_as_uncertain_as_the_past_was_unexplained(tmp_path):
    change = growth(tmp_path, 0.02)
    assert change.std() == pytest.approx(0.02, rel=0.12)
    assert abs(change.mean()) < 3 * 0.02 / 400**0.5
    np.testing.assert_array_equal(
        growth(tmp_path, 0.02, {"trajectories": 7, "chunk_size": 3}), change[:7]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        {"surplus": 0},
        {"surplus": 0.02, "projection": {"residual_doubt": False}},
        {"surplus": 0.02, "emigration": given(0.05)},
    ],
)
def test_exact_accounts_and_given_rates_are_not_widened(tmp_path, case):
    assert growth(tmp_path, **case).std() < 1e-9


@pytest.mark.slow
def test_inferred_fertility_is_no_surer_than_its_inference(tmp_path):
    people = register().population(FIVE_YEARS, [2010, 2020])
    config = config_of({"population": people}, trajectories=400, end_year=2021, chance=False)
    config |= {name: {"model": Estimated()} for name in ("fertility", "mortality")}
    config |= {"immigration": given(0)}
    query = "SELECT stddev(ln(value)) FROM national_indicators WHERE indicator = 'tfr'"
    sd = popproj.run(config, tmp_path).sql(query).item()
    assert sd == pytest.approx(np.hypot(0.03, 0.03 * 0.9**0.5), rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("emigration", [Estimated(1e-5), Estimated(0.0, "count")])
def test_errors_beyond_small_flows_add_no_migrants_on_average(tmp_path, emigration):
    people = register().population(FIVE_YEARS, [2010, 2020])
    config = config_of({"population": people}, trajectories=400, end_year=2021, chance=False)
    config |= {"mortality": given(0.01), "fertility": given(0)}
    config |= {name: {"model": Estimated(1e-5)} for name in ("immigration", "internal_migration")}
    config |= {"emigration": {"model": emigration}}
    query = """SELECT sum(immigration - emigration) / sum(population_start)
               FROM accounts GROUP BY trajectory"""
    net = popproj.run(config, tmp_path).sql(query).to_series()
    assert abs(net.mean()) < 3 * net.std() / 400**0.5 + 2e-5
    assert (net.std() > 1e-4) == (emigration.kind == "rate")
