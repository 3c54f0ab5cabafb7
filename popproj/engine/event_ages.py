"""Gives the drawn events of each cohort an age, in proportion to the expected events."""

from collections.abc import Mapping, Sequence

import numpy as np

from popproj.engine.cohorts import ExpectedStep
from popproj.numerics.arrays import Floats, ratio


def draw_ages(
    expected: ExpectedStep,
    cohorts: Mapping[str, Floats],
    births: Floats,
    newborn_deaths: Floats,
    held_deaths: Floats,
    generators: Sequence[np.random.Generator],
) -> dict[str, Floats]:
    """Draw `StepAccount.by_age`, but for the moves between regions, which have two ends.

    `cohorts` are the events by age at the end of the step. They lack the deaths at birth and those
    of people who are held, which like `births` are [trajectory, region, sex].
    """
    events = {
        name: split_cohorts(counts, expected.events_by_age(name), generators)
        for name, counts in cohorts.items()
    }
    events["deaths"][1, ..., 0] += newborn_deaths
    if "mortality" in expected.held:
        rates = np.array([expected.rates.early.mortality, expected.rates.late.mortality])
        events["deaths"] += _share(held_deaths, rates * expected.held["mortality"], generators)
    return {"births": _share(births, expected.events_by_age("births"), generators), **events}


def split_cohorts(
    counts: Floats, means: Floats, generators: Sequence[np.random.Generator]
) -> Floats:
    """Split each cohort's events between the two halves of the step."""
    early, late = means
    # The open group holds two cohorts of the first half: its own, and that of the group below.
    weights = np.zeros((*counts.shape, 3))
    weights[..., 1:, 0], weights[..., -1, 1], weights[..., 2] = (
        early[..., :-1],
        early[..., -1],
        late,
    )
    parts = _draw_parts(counts, weights, generators)
    return np.array([np.concatenate([parts[..., 1:, 0], parts[..., -1:, 1]], -1), parts[..., 2]])


def _share(counts: Floats, means: Floats, generators: Sequence[np.random.Generator]) -> Floats:
    """Share each region's events of one sex among both halves and all ages."""
    parts = _draw_parts(counts, np.concatenate(list(means), axis=-1), generators)
    return np.array(np.split(parts, 2, axis=-1))


def _draw_parts(
    counts: Floats, weights: Floats, generators: Sequence[np.random.Generator]
) -> Floats:
    weights = np.maximum(weights, 0)
    shares = ratio(weights, weights.sum(axis=-1, keepdims=True))
    draws = map(np.random.Generator.multinomial, generators, counts.astype(np.int64), shares)
    return np.array(list(draws), dtype=float)
