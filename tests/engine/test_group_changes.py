"""The step with groups, against a dense matrix exponential whose states are region and group."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from helpers import random_rates
from popproj.engine.chance import draw_step
from popproj.engine.cohorts import SIGNS, follow_cohorts
from popproj.engine.rates import GroupChanges, HalfStepRates

REGIONS, GROUPS, AGES = 3, 3, 5
PAIRS = np.array([[0, 1], [1, 0], [1, 2]])
SHARES = np.tile([0.49, 0.51], GROUPS)


def grouped_rates(rng, scale, dense=False):
    rates = random_rates(rng, (1, REGIONS, 2 * GROUPS, AGES), scale, dense)
    is_mother = (np.arange(2 * GROUPS) % 2 == 0)[:, None] & (np.arange(AGES) > 0)
    children = rng.dirichlet(np.ones(GROUPS), (1, REGIONS, GROUPS, AGES)).swapaxes(-1, -2)
    return replace(
        rates,
        fertility=0.3 * rng.random(rates.fertility.shape) * is_mother,
        groups=GROUPS,
        changes=GroupChanges(GROUPS, PAIRS, scale * rng.random((1, REGIONS, len(PAIRS), 2, AGES))),
        child_groups=np.ascontiguousarray(children),
    )


def dense_half_step(people, rates, sex, age, years, arrivals=True):
    """One cohort, [region, group]: its survivors, its person-years and its changes of group."""
    cell, size = (0, slice(None), slice(sex, None, 2), age), REGIONS * GROUPS
    moves, between = rates.moves, np.zeros((REGIONS, GROUPS, REGIONS, GROUPS))
    changing = np.zeros((REGIONS, GROUPS, GROUPS))
    changing[:, *PAIRS.T] = rates.changes.rates[0, :, :, sex, age]
    for origin, group in np.ndindex(REGIONS, GROUPS):
        pair = moves.pair[0, origin]
        pair = pair if pair.ndim == 1 else pair[:, 2 * group + sex, age]
        destination = moves.destination[cell][:, group]
        between[origin, group, :, group] = moves.origin[cell][origin, group] * pair * destination
        between[origin, group, origin] += changing[origin, group]
    between = between.reshape(size, size)
    growth = (rates.admission - rates.mortality - rates.emigration)[cell].ravel()
    matrix = np.zeros((2 * size + 1, 2 * size + 1))
    matrix[:size, :size] = between.T + np.diag(growth - between.sum(axis=1))
    matrix[:size, -1] = rates.arrivals[cell].ravel() * arrivals
    matrix[size:-1, :size] = np.eye(size)
    state = expm(matrix * years) @ np.concatenate([people.ravel(), np.zeros(size), [1]])
    final, lived = state[:-1].reshape(2, REGIONS, GROUPS)
    return final, lived, changing * lived[..., None]


def dense_step(people, halves, years):
    middle, end = np.zeros((2, REGIONS, GROUPS, 2, AGES))
    children, changes = np.zeros((REGIONS, GROUPS)), np.zeros((REGIONS, GROUPS, GROUPS, 2))

    def half(start, sex, age, rates=halves.late):
        final, lived, changed = dense_half_step(start, rates, sex, age, years / 2)
        born = lived * rates.fertility[0, :, sex::2, age]
        children[...] += np.einsum("rm,rmc->rc", born, rates.child_groups[0, ..., age])
        changes[..., sex] += changed
        return final

    for sex, age in np.ndindex(2, AGES):
        start = people[0, :, sex::2, age]
        middle[..., sex, min(age + 1, AGES - 1)] += half(start, sex, age, halves.early)
    for sex, age in np.ndindex(2, AGES - 1):
        end[..., sex, age + 1] = half(middle[..., sex, age + 1], sex, age + 1)
    births = children[..., None] * SHARES[:2]
    for sex in range(2):
        end[..., sex, 0] = half(births[..., sex], sex, 0)
    return end, births, changes


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(("scale", "years"), [(0.01, 1), (0.7, 1), (0.7, 5), (30, 1)])
def test_changes_of_group_agree_with_a_dense_matrix_exponential(scale, years, dense):
    rng = np.random.default_rng(1)
    people = 1000 * rng.random((1, REGIONS, 2 * GROUPS, AGES))
    rates = HalfStepRates(grouped_rates(rng, scale, dense), grouped_rates(rng, scale, dense))
    step = follow_cohorts(people, rates, SHARES, years).account()
    ours = (step.population, step.births, step.changes)
    for found, expected in zip(ours, dense_step(people, rates, years), strict=True):
        np.testing.assert_allclose(found.ravel(), expected.ravel(), rtol=1e-8, atol=1e-8)


def repeated(rates, copies):
    def repeat(cells):
        return np.repeat(cells, copies, axis=0)

    copied = rates.map_ages(repeat)
    moves = replace(copied.moves, pair=repeat(rates.moves.pair))
    return replace(copied, moves=moves, child_groups=repeat(rates.child_groups))


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "years", "size"), [(0.1, 1, 200), (0.9, 1, 3), (0.4, 5, 10)])
def test_chance_keeps_whole_people_balanced_accounts_and_the_mean(scale, years, size):
    rng, copies = np.random.default_rng(2), 4000
    people = rng.integers(0, size, (1, REGIONS, 2 * GROUPS, AGES)).astype(float)
    rates = HalfStepRates(grouped_rates(rng, scale), grouped_rates(rng, scale))
    expected = follow_cohorts(people, rates, SHARES, years).account()
    step = follow_cohorts(
        people.repeat(copies, axis=0), rates.map(lambda half: repeated(half, copies)), SHARES, years
    )
    account = draw_step(step, np.arange(copies))
    gains = sum(sign * getattr(account, name) for name, sign in SIGNS.items())
    np.testing.assert_array_equal(people.sum(axis=-1) + gains, account.population.sum(axis=-1))
    for drawn, mean in zip(account[:-1], expected[:-1], strict=True):
        assert ((drawn >= 0) & (drawn % 1 == 0)).all()
        error = np.sqrt(np.maximum(drawn.var(axis=0), mean[0]) / copies)
        assert (np.abs(drawn.mean(axis=0) - mean[0]) <= 4.5 * error).all()
