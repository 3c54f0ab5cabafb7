"""The step, against a dense matrix exponential and known distributions."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from helpers import random_rates
from popproj.engine.chance import draw_step
from popproj.engine.cohorts import follow_cohorts
from popproj.engine.rates import HalfStepRates, Moves, Rates
from popproj.engine.rogers import rogers_step

SHARES = np.array([0.49, 0.51])


def dense_half_step(people, rates, sex, age, years, arrivals=True):
    """One cohort by the exponential of a matrix that also holds a source and the person-years."""
    cell = (0, slice(None), sex, age)
    pair = (
        rates.moves.pair[0] if rates.moves.pair.ndim == 3 else rates.moves.pair[0, :, :, sex, age]
    )
    moves = rates.moves.origin[cell][:, None] * pair * rates.moves.destination[cell]
    growth = (
        rates.admission[cell] - rates.mortality[cell] - rates.emigration[cell] - moves.sum(axis=1)
    )
    n = len(people)
    matrix = np.zeros((2 * n + 1, 2 * n + 1))
    matrix[:n, :n] = moves.T + np.diag(growth)
    matrix[:n, -1] = rates.arrivals[cell] * arrivals
    matrix[n:-1, :n] = np.eye(n)
    state = expm(matrix * years) @ np.concatenate([people, np.zeros(n), [1]])
    return state[:n], state[n:-1], moves * state[n:-1, None]


def dense_step(people, halves, years):
    _, regions, sexes, ages = people.shape
    middle, end, children, deaths = np.zeros((4, regions, sexes, ages))
    flows = np.zeros((regions, regions))

    def half(start, sex, age, rates=halves.late):
        final, lived, moved = dense_half_step(start, rates, sex, age, years / 2)
        children[:, sex, age] += lived * rates.fertility[0, :, sex, age]
        deaths[:, sex, age] += lived * rates.mortality[0, :, sex, age]
        flows[...] += moved
        return final

    for sex, age in np.ndindex(sexes, ages):
        middle[:, sex, min(age + 1, ages - 1)] += half(
            people[0, :, sex, age], sex, age, halves.early
        )
    for sex, age in np.ndindex(sexes, ages - 1):
        end[:, sex, age + 1] = half(middle[:, sex, age + 1], sex, age + 1)
    births = children.sum(axis=(1, 2))[:, None] * SHARES
    for sex in range(sexes):
        end[:, sex, 0] = half(births[:, sex], sex, 0)
    return end, births, deaths.sum(axis=-1), flows


def steady(rates):
    return HalfStepRates(rates, rates)


def by_cohort(rng, *settings):
    return HalfStepRates(random_rates(rng, *settings), random_rates(rng, *settings))


@pytest.mark.parametrize(
    ("shape", "dense"),
    [((5, 2, 6), False), ((5, 2, 6), True), ((2, 2, 40), True), ((101, 2, 2), False)],
)
@pytest.mark.parametrize(("scale", "years"), [(0.01, 1), (0.7, 1), (0.7, 5), (30, 1)])
def test_agrees_with_a_dense_matrix_exponential(scale, years, shape, dense):
    rng = np.random.default_rng(1)
    people = 1000 * rng.random((1, *shape))
    rates = by_cohort(rng, people.shape, scale, dense)
    step = follow_cohorts(people, rates, SHARES, years).account()
    ours = (step.population, step.births, step.deaths, step.flows)
    for found, expected in zip(ours, dense_step(people, rates, years), strict=True):
        np.testing.assert_allclose(found[0], expected, rtol=1e-8, atol=1e-8)


def repeated(rates, copies):
    def repeat(cells):
        return np.repeat(cells, copies, axis=0)

    copied = rates.map_ages(repeat)
    return replace(copied, moves=replace(copied.moves, pair=repeat(rates.moves.pair)))


def streams(count):
    return np.arange(count)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "years", "size"), [(0.1, 1, 200), (0.9, 1, 3), (0.4, 5, 10)])
def test_the_mean_of_chance_is_the_expected_value(scale, years, size):
    rng, copies = np.random.default_rng(2), 6000
    people = rng.integers(0, size, (1, 3, 2, 4)).astype(float)
    rates = by_cohort(rng, people.shape, scale)
    expected = follow_cohorts(people, rates, SHARES, years).account()
    expected_step = follow_cohorts(
        np.repeat(people, copies, axis=0),
        rates.map(lambda half: repeated(half, copies)),
        SHARES,
        years,
    )
    account = draw_step(expected_step, streams(copies))
    for drawn, mean in zip(account[:-1], expected[:-1], strict=True):
        error = drawn.std(axis=0) / np.sqrt(copies)
        assert (np.abs(drawn.mean(axis=0) - mean[0]) <= 4 * error).all()


@pytest.mark.slow
def test_survivors_vary_as_a_binomial():
    copies, shape = 4000, (4000, 1, 2, 3)
    zero = np.zeros(shape)
    rates = Rates(zero, zero + 0.5, zero, zero, zero, Moves(zero, np.zeros((copies, 1, 1)), zero))
    step = draw_step(follow_cohorts(zero + 100, steady(rates), SHARES, 1), streams(copies))
    survival = np.exp(-0.5)
    assert step.population[..., 1].var() == pytest.approx(100 * survival * (1 - survival), rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("movers", [1, 30, 5000])
def test_movers_choose_as_a_multinomial(movers):
    copies, regions = 2000, 37
    zero, pair = np.zeros((copies, regions, 1, 2)), np.zeros((copies, regions, regions))
    pair[:, 0, 1:] = np.arange(1, regions) / 1e4
    people = zero.copy()
    people[:, 0, 0, 0] = 15 * movers
    rates = Rates(zero, zero, zero, zero, zero, Moves(zero + 1, pair, zero + 1))
    expected_step = follow_cohorts(people, steady(rates), np.ones(1), 1)
    flows, total = draw_step(expected_step, streams(copies)).flows[:, 0, 1:], pair[0].sum()
    chances = -np.expm1(-total) * pair[0, 0, 1:] / total
    scores = (flows - 15 * movers * chances) / np.sqrt(15 * movers * chances * (1 - chances))
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(copies)
    assert scores.var() == pytest.approx(1, rel=0.1)


def take_step(mode, people, rates, years):
    rates = steady(rates)
    if mode == "rogers":
        return rogers_step(people, rates, SHARES, years)[1]
    expected_step = follow_cohorts(people, rates, SHARES, years)
    return (
        draw_step(expected_step, streams(len(people)))
        if mode == "chance"
        else expected_step.account()
    )


@pytest.mark.parametrize(
    "mode", ["expected", "rogers", pytest.param("chance", marks=pytest.mark.slow)]
)
@given(
    seed=st.integers(0, 10**6),
    regions=st.integers(1, 5),
    scale=st.sampled_from([1e-9, 0.01, 0.7, 8.0]),
    years=st.sampled_from([1, 5]),
    size=st.sampled_from([1, 3, 10**6]),
)
def test_accounts_balance_and_nothing_is_negative(seed, regions, scale, years, size, mode):
    rng = np.random.default_rng(seed)
    people = rng.integers(0, size, (2, regions, 2, 5)).astype(float)
    rates = random_rates(rng, people.shape, min(scale, 0.02) if mode == "rogers" else scale)
    if mode == "rogers":
        rates = replace(rates, mortality=rates.mortality + 0.03)
    step = take_step(mode, people, rates, years)
    gain = step.births + step.internal_in + step.immigration + step.adjustment
    loss = step.deaths + step.internal_out + step.emigration
    np.testing.assert_allclose(
        people.sum(axis=-1) + gain, step.population.sum(axis=-1) + loss, rtol=1e-10, atol=1e-9
    )
    np.testing.assert_allclose(step.flows.sum(axis=2), step.internal_out.sum(axis=-1), rtol=1e-10)
    np.testing.assert_allclose(step.flows.sum(axis=1), step.internal_in.sum(axis=-1), rtol=1e-10)
    assert all((part >= 0).all() for part in step._replace(adjustment=step.births)[:-1])
    if mode == "chance":
        assert all((part % 1 == 0).all() for part in step[:-1])


@given(seed=st.integers(0, 10**6), order=st.permutations(range(4)))
def test_the_order_of_regions_does_not_matter(seed, order):
    rng = np.random.default_rng(seed)
    people = 100 * rng.random((1, 4, 2, 5))
    rates = random_rates(rng, people.shape, 0.5)
    shuffled = rates.map_ages(lambda cells: cells.take(order, axis=1))
    shuffled = replace(
        shuffled, moves=replace(shuffled.moves, pair=rates.moves.pair.take(order, 1).take(order, 2))
    )
    first, second = (
        take_step("expected", people, rates, 1),
        take_step("expected", people[:, order], shuffled, 1),
    )
    np.testing.assert_allclose(first.population[:, order], second.population, rtol=1e-12)


def test_a_trajectory_is_the_same_beside_one_with_far_higher_rates():
    rng = np.random.default_rng(3)
    people = 100 * rng.random((2, 3, 2, 5))
    both = random_rates(rng, people.shape)
    both.mortality[1] *= 100
    alone = both.map_ages(lambda cells: cells[:1])
    alone = replace(alone, moves=replace(alone.moves, pair=both.moves.pair[:1]))
    together = take_step("expected", people, both, 1).population
    assert np.array_equal(together[:1], take_step("expected", people[:1], alone, 1).population)
