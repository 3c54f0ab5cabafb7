"""A step with sparse pairs, against the same step with dense ones."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import random_rates, random_sparse_matrices
from popproj.engine.chance import draw_step
from popproj.engine.cohorts import EVENTS, SIGNS, follow_cohorts
from popproj.engine.rates import GroupChanges, HalfStepRates

REGIONS, AGES = 7, 4


def step_of(groups, is_dense, copies=1):
    rng, shape = np.random.default_rng(0), (1, REGIONS, 2 * groups, AGES)
    pair = random_sparse_matrices(rng, 1, REGIONS).repeated((copies,))

    def half():
        rates = random_rates(rng, shape, 0.6)
        if groups > 1:
            changes = GroupChanges(2, np.array([[0, 1]]), rng.random((1, REGIONS, 1, 2, AGES)) / 3)
            rates = replace(rates, groups=groups, changes=changes)
        rates = rates.map_ages(lambda cells: cells.repeat(copies, axis=0))
        moves = replace(rates.moves, pair=np.asarray(pair) if is_dense else pair)
        return replace(rates, moves=moves)

    rates = HalfStepRates(half(), half())
    people = rng.integers(0, 100, shape).astype(float).repeat(copies, axis=0)
    return follow_cohorts(people, rates, np.tile([0.49, 0.51], groups), 1)


@pytest.mark.parametrize("groups", [1, 2])
def test_expected_values_are_those_of_dense_pairs(groups):
    sparse, dense = (step_of(groups, is_dense) for is_dense in (False, True))
    for found, exact in zip(sparse.account()[:-1], dense.account()[:-1], strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-10)
    for axis in (1, 2):
        sums = [np.asarray(step.count_flows(groups)).sum(axis=axis) for step in (sparse, dense)]
        np.testing.assert_allclose(*sums)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [1, 2])
def test_chance_has_the_means_and_the_variances_of_dense_pairs(groups):
    copies, expected = 3000, step_of(groups, True).account(by_age=True)
    steps = [step_of(groups, is_dense, copies) for is_dense in (False, True)]
    account, dense = (draw_step(step, np.arange(copies), by_age=True) for step in steps)
    gains = sum(sign * getattr(account, name) for name, sign in SIGNS.items())
    np.testing.assert_array_equal(steps[0].start.sum(axis=-1) + gains, account.population.sum(-1))
    flows = account.flows.reshape(copies, groups, REGIONS, REGIONS)
    for axis, moves in ((3, account.internal_out), (2, account.internal_in)):
        by_group = moves.reshape(copies, REGIONS, groups, 2).sum(axis=-1).mT
        np.testing.assert_array_equal(flows.sum(axis=axis), by_group)
    pairs = [*zip(account[:-1], expected[:-1], strict=True)]
    pairs += [
        (account.by_age[name].swapaxes(0, 1), expected.by_age[name].swapaxes(0, 1))
        for name in EVENTS
    ]
    for drawn, mean in pairs:
        error = np.sqrt(np.maximum(drawn.var(axis=0), mean[0]) / copies)
        assert (np.abs(drawn.mean(axis=0) - mean[0]) <= 4.5 * error).all()
    for name in ("population", "flows", "internal_in"):
        variances = [getattr(each, name).var(axis=0).sum() for each in (account, dense)]
        assert variances[0] == pytest.approx(variances[1], rel=0.04), name
    plain = draw_step(steps[0], np.arange(copies))
    np.testing.assert_array_equal(plain.flows, account.flows)
