"""On countries drawn from the default models, the true population ranks uniformly in its forecast.

CI draws eight countries, and `make test-full` eighteen, or as many as POPPROJ_COUNTRIES says.
"""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import popproj
from default_country import BASE_YEAR, MAX_AGE, country
from rank_statistics import (
    STATISTICS,
    is_rejected,
    pool,
    rejection_rate,
    score_trajectories,
    score_truth,
)

COUNTRIES = int(os.environ.get("POPPROJ_COUNTRIES", 18))
# Of people [..., year, region, sex, age]. Fine figures share least, and so give most of the power.
# Totals test the correlations, infants fertility, and the oldest mortality.
FIGURES = {
    "nation": lambda people: people.sum(axis=(-3, -2, -1)),
    "regions": lambda people: people.sum(axis=(-2, -1)),
    "age bands": lambda people: np.add.reduceat(people, [0, 5, 20, 35, 50], axis=-1),
    "single ages": lambda people: people[..., [0, -1], :, :, :],
    "infants": lambda people: people[..., 0].sum(axis=-1),
    "oldest": lambda people: people[..., 60:].sum(axis=(-3, -1)),
}
SCORES = [f"{statistic} of {name}" for name in FIGURES for statistic in STATISTICS]
FAULTS = {
    "intervals halved": lambda forecast: (forecast + np.median(forecast, axis=0)) / 2,
    "half an sd higher": lambda forecast: forecast + forecast.std(axis=0) / 2,
    "half an sd lower": lambda forecast: forecast - forecast.std(axis=0) / 2,
}


def project(seed, folder):
    """A country's true population, and the trajectories of its forecast."""
    with threadpool_limits(1):  # On such small matrices, more threads only spin.
        config, truth = country(seed)
    overrides = {
        "seed": seed,
        "trajectories": 199,
        "workers": 0,
        "results.report": False,
        "sampling.method": "approximate",
    }
    counts = popproj.run(config, folder / str(seed), overrides=overrides).sql(
        f"SELECT count FROM population WHERE year > {BASE_YEAR} AND age < {MAX_AGE} "
        "ORDER BY trajectory, year, region, sex, age"
    )
    return truth, counts.to_numpy().reshape(-1, *truth.shape)


def as_figures(truth, forecast):
    """For each kind of figure, the truth [figure] and the forecast [trajectory, figure]."""
    return [
        (figures(truth).ravel(), figures(forecast).reshape(len(forecast), -1))
        for figures in FIGURES.values()
    ]


def pooled_scores(countries, fault=lambda forecast: forecast):
    return pool(
        [
            np.hstack([score_truth(truth, fault(forecast)) for truth, forecast in kinds])
            for kinds in countries
        ]
    )


def power(countries, fault):
    scores = [
        np.hstack([score_trajectories(forecast, fault(forecast)) for _, forecast in kinds])
        for kinds in countries
    ]
    return rejection_rate(scores, np.random.default_rng(0))


def coverage(countries, level):
    """The share of true figures in their central intervals. Each kind of figure counts equally."""
    return np.mean(
        [
            np.mean(np.abs(np.sign(forecast - truth).mean(axis=0)) < level)
            for kinds in countries
            for truth, forecast in kinds
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [8, pytest.param(COUNTRIES, marks=pytest.mark.full)])
def test_the_true_population_ranks_uniformly_and_would_not_under_a_fault(tmp_path, count):
    with ProcessPoolExecutor(2, get_context("spawn")) as processes:
        runs = processes.map(project, range(count), [tmp_path] * count)
        countries = [as_figures(*run) for run in runs]
    scores = pooled_scores(countries)
    print(*(f"{score:5.2f} {name}" for name, score in zip(SCORES, scores, strict=True)), sep="\n")
    for level in (0.5, 0.8, 0.95):
        print(f"{level:.0%} intervals hold {coverage(countries, level):.1%}")
    assert not is_rejected(scores)
    for name, fault in FAULTS.items():
        estimated = power(countries, fault)
        print(f"{name}: power {estimated:.2%}")
        assert is_rejected(pooled_scores(countries, fault)), name
        assert estimated >= 0.95, name
