"""The loop takes any change to rates or stocks, of a kind that it has never heard of."""

from dataclasses import replace

import numpy as np

from helpers import configuration, given
from popproj.config.loading import load_config
from popproj.execution.progress import quiet
from popproj.execution.workers import Workers
from popproj.inputs.loading import load_inputs
from popproj.projection.loop import project_steps
from popproj.workflow.preparation import PreparedProjection

PEOPLE = 404_000


class DoublingMortality:
    """Doubles the multiplier of each step before, which it keeps in the scenario's memory."""

    def change_rates(self, rates, step):
        step.memory["doubling"] = 2 * step.memory.get("doubling", 1)
        return rates.scaled("mortality", step.memory["doubling"])


class OneMoreInEachCell:
    def change_stocks(self, stocks, step):
        return stocks._replace(ordinary=stocks.ordinary + (step.index >= 0))


def accounts(folder, mortality, **changes):
    """Each scenario's account of the last of three steps."""
    config = configuration(
        projection={"end_year": 2023},
        mortality=given(mortality),
        scenarios={"free": {"control": False}},
    )
    prepared = PreparedProjection.of(
        load_inputs(load_config(config), project=True), ["baseline", "free"]
    )
    job, _ = prepared.build_job(Workers(), folder, quiet)
    job = replace(job, steering=replace(job.steering, **changes))
    steps = project_steps(job, range(1, 2), job.draw_forecasts(range(1, 2)))
    return {step.scenario: step.account for step in steps}


def test_a_change_to_rates_has_a_memory_for_each_scenario(tmp_path):
    for account in accounts(tmp_path, 0.01, rate_changes=[DoublingMortality()]).values():
        np.testing.assert_allclose(account.population.sum(), PEOPLE * np.exp(-0.01 * (2 + 4 + 8)))


def test_a_change_to_stocks_is_an_adjustment_and_a_control_spares_a_free_scenario(tmp_path):
    found = accounts(tmp_path, 0, stock_controls=[OneMoreInEachCell()])
    totals = [(account.population.sum(), account.adjustment.sum()) for account in found.values()]
    np.testing.assert_allclose(totals, [(PEOPLE + 3 * 404, 404), (PEOPLE, 0)])
