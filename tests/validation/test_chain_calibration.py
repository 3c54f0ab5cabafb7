"""On countries drawn from the default models, the true population ranks uniformly in its forecast.

CI draws four countries, and `make test-full` thirty, or as many as POPPROJ_COUNTRIES says.
"""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import popproj
from default_country import END_YEAR, country

COUNTRIES = int(os.environ.get("POPPROJ_COUNTRIES", 30))
FIGURES = {
    "nation": "true",
    "region": "region = 'A'",
    "children": "region = 'B' AND age < 5",
    "young women": "region = 'C' AND sex = 'female' AND age BETWEEN 20 AND 34",
    "old men": "region = 'B' AND sex = 'male' AND age >= 80",
}


def ranks(seed, folder):
    config, truth = country(seed)
    sums = ", ".join(f"sum(count) FILTER ({where})" for where in FIGURES.values())

    def figures(sections, **settings):
        overrides = {
            "workers": 0,
            "results.report": False,
            "sampling.method": "approximate",
            # These countries' past stocks are fixed exposures, which no events lead to.
            "residual_doubt": False,
            **settings,
        }
        results = popproj.run(
            config | sections, folder / str(seed), overrides=overrides, overwrite=True
        )
        query = f"SELECT {sums} FROM population WHERE year = {END_YEAR} GROUP BY trajectory"
        return results.sql(query).to_numpy()

    below = figures({}, trajectories=199, seed=seed) < figures(
        truth, trajectories=1, seed=999 + seed
    )
    return (below.sum(axis=0) + 0.5) / 200


@pytest.mark.slow
@pytest.mark.parametrize("countries", [4, pytest.param(COUNTRIES, marks=pytest.mark.full)])
def test_the_true_population_ranks_uniformly(tmp_path, countries):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        found = np.array(list(pool.map(ranks, range(countries), [tmp_path] * countries)))
    folded = np.abs(2 * found - 1)
    # A country's figures are nearly independent, so pooling them gives a few countries some power.
    columns = [*found.T, *folded.T, folded[:, 2:].ravel()]
    p_values = [stats.kstest(column, "uniform").pvalue for column in columns]
    print("p-values:", np.round(p_values, 3))
    print("coverage at 50, 80 and 95%:", [(folded < level).mean() for level in (0.5, 0.8, 0.95)])
    assert min(p_values) > 0.01 / len(p_values)
