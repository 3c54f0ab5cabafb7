"""Whole people under known rates, by the step that docs/methods.md describes.

It uses nothing of popproj, so that a fault in the engine or in the store cannot reach the truth.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm


class AnnualRates(NamedTuple):
    """Rates [region, sex, single age]. `arrivals` are counts, and `moves` end in a destination."""

    fertility: np.ndarray
    mortality: np.ndarray
    emigration: np.ndarray
    arrivals: np.ndarray
    moves: np.ndarray


def simulate_population(people, years, rng):
    """The people [year, region, sex, age] at the end of each year. Half of births are girls."""
    populations = []
    for rates in years:
        survival, time_spent = _transitions(rates)
        arrivals = np.einsum("osa,osad->dsa", rates.arrivals, time_spent)
        middle = _survivors(people, survival, rng) + rng.poisson(arrivals)
        older = np.zeros_like(middle)
        older[..., 1:] = middle[..., :-1]
        older[..., -1] += middle[..., -1]
        end = _survivors(older, survival, rng) + rng.poisson(arrivals)
        births = (rates.fertility * (people + middle + older + end) / 4).sum(axis=(1, 2))
        newborn = rng.poisson(births[:, None, None] / 2, end[..., :1].shape)
        end[..., :1] += _survivors(newborn, survival[:, :, :1], rng)
        populations.append(people := end)
    return np.array(populations)


def _transitions(rates):
    """For half a year, the chances of ending it in each region, and the years spent there.

    Both are [origin, sex, age, destination].
    """
    regions = len(rates.moves)
    exits = rates.mortality + rates.emigration + rates.moves.sum(axis=-1)
    intensities = rates.moves - exits[..., None] * np.eye(regions)[:, None, None]
    # The exponential of [[Q, I], [0, 0]] holds that of Q, and beside it its integral.
    augmented = np.zeros((*exits.shape[1:], 2 * regions, 2 * regions))
    augmented[..., :regions, :regions] = np.moveaxis(intensities, 0, -2)
    augmented[..., :regions, regions:] = np.eye(regions)
    return np.split(np.moveaxis(expm(augmented / 2)[..., :regions, :], -2, 0), 2, axis=-1)


def _survivors(people, survival, rng):
    outcomes = np.concatenate([survival, 1 - survival.sum(axis=-1, keepdims=True)], axis=-1)
    return np.moveaxis(rng.multinomial(people, outcomes)[..., :-1].sum(axis=0), -1, 0)
