"""Simulation-based calibration: drawn from the prior, the truth ranks uniformly in its posterior.

POPPROJ_SBC sets the number of simulated tables, for a longer run than CI's.
"""

import os

import numpy as np
import pytest
from scipy import stats

from popproj.bayes import HalfNormal, Model, Normal, Term, independent, random_walk, sample
from popproj.plugin import Events, Sampling

pytestmark = pytest.mark.usefixtures("unoptimised_jax")
TABLES = int(os.environ.get("POPPROJ_SBC", 50))
SHAPE = (5, 3, 4)
LABELS = {"year": tuple(range(5)), "region": tuple("ABC"), "age": ("0", "1", "2", "3")}
SCALES = {"sd_cell": 0.3, "sd_region": 0.5, "sd_time": 0.3}


def declared(is_bilinear):
    pace = Term("pace", age=independent(0.7).centred("equal")) if is_bilinear else None
    terms = [
        Term("region", region=independent(HalfNormal(SCALES["sd_region"]))),
        Term(
            "time", year=random_walk(HalfNormal(SCALES["sd_time"])).centred("equal"), loading=pace
        ),
    ]
    return Model(terms, HalfNormal(SCALES["sd_cell"]), Normal(0, 0.5))


def simulated(rng, is_bilinear):
    """The same model, spelt out: its scales, and log rates for the table's years and one more."""
    scales = np.abs(rng.normal(0, list(SCALES.values())))
    walk, pace = np.cumsum(rng.normal(0, scales[2], 6)), rng.normal(0, 0.7, 4) * is_bilinear
    trend = (walk - walk[:5].mean())[:, None, None] * (1 + pace - pace.mean())
    levels = rng.normal(0, 0.5) + rng.normal(0, scales[1], (3, 1))
    return scales, levels + trend + rng.normal(0, scales[0], (6, 3, 4))


def summaries(log_rates):
    """[..., year, region, age] -> a cell, the level, a trend's contrast, and a forecast."""
    trend = log_rates[..., 4, :, :] - log_rates[..., 0, :, :]
    contrast = (trend[..., 0] - trend[..., 3]).mean(axis=-1)
    level, forecast = log_rates[..., :5, :, :].mean(axis=(-3, -2, -1)), log_rates[..., 5, 0, 0]
    return np.stack([log_rates[..., 0, 0, 0], level, contrast, forecast], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("exposure", "is_bilinear"),
    [
        pytest.param(0.5, False, id="sparse-linear"),
        pytest.param(0.5, True, id="sparse-bilinear"),
        pytest.param(200.0, False, id="dense-linear"),
        pytest.param(200.0, True, id="dense-bilinear"),
    ],
)
def test_the_truth_ranks_uniformly(exposure, is_bilinear):
    rng, ranks = np.random.default_rng([int(exposure), is_bilinear]), []
    for seed in range(TABLES):
        scales, log_rates = simulated(rng, is_bilinear)
        counts = rng.poisson(exposure * np.exp(log_rates[:5])).astype(float)
        events = Events("deaths", LABELS, counts, np.full(SHAPE, exposure))
        posterior = sample(
            declared(is_bilinear), events, Sampling(seed, chains=2, min_draws=75, max_draws=75)
        )
        paths = (posterior.fitted(range(150), seed), posterior.forecast(range(150), [5], seed))
        rates = np.concatenate([path.values for path in paths], axis=1)
        draws = np.hstack([posterior.draws().to_numpy(), summaries(np.log(rates))])
        below = (draws < np.append(scales, summaries(log_rates))).sum(axis=0)
        ranks.append((below + rng.random(len(below))) / (len(draws) + 1))
    # Folded ranks show a wrong spread, which the plain ones are slow to.
    columns = np.hstack([ranks, np.abs(2 * np.array(ranks) - 1)]).T
    p_values = [stats.kstest(column, "uniform").pvalue for column in columns]
    print("p-values:", np.round(p_values, 3))
    assert min(p_values) > 0.01 / len(p_values)
