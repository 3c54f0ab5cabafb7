"""Times the published models' fits, beside plain BlackJAX NUTS on the same posterior.

Usage: python benchmarks/fits.py DATA_FOLDER [PART ...]

Each part runs in a fresh single-threaded process with no compilation cache, and its CPU time
includes importing JAX and compiling. Run it on an idle machine.
"""

import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import loky
import numpy as np

from popproj.bayes import sample
from popproj.bayes.diagnostics import diagnose
from popproj.config.loading import load_config
from popproj.execution.workers import worker_environment
from popproj.inputs.loading import load_inputs
from popproj.plugin import Events, Sampling
from popproj_international_migration.bryant_nissen import MODEL

NUTS_WARM_UP = NUTS_DRAWS = 80


def timed_fit(config, component, method="exact", **overrides):
    inputs = load_inputs(load_config(config, overrides), project=False, only=component)
    start = time.process_time()
    fit = inputs.specs[component].forecaster.fit(inputs.history, component, Sampling(method=method))
    return report(time.process_time() - start, fit.diagnostics)


def report(seconds, diagnostics):
    scales = diagnostics.filter(~diagnostics["parameter"].str.ends_with("]"))
    if (ess := scales["ess_bulk"].min()) is None:
        return f"{seconds:.1f} CPU s"
    mixing = f"R-hat {diagnostics['rhat'].max():.3f}, least ESS of a scale {ess:.0f}"
    return f"{seconds:.1f} CPU s, {mixing}, {ess / seconds:.3g} a second"


def nuts(data):
    """Bryant and Nissen's model in the usual non-centred form. The run is far too short to mix."""
    inputs = load_inputs(load_config(data / "nz_ta" / "emigration.toml"), project=False)
    events = inputs.history.events("emigration").in_years(range(1996, 2014))
    start = time.process_time()
    import blackjax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    exposure = events.usable_exposure
    counts = np.where(exposure > 0, events.counts, 0)
    t, r, s, a = counts.shape
    shapes = {
        "cell": (t, r, s, a),
        "age": (a,),
        "age_sex": (s, a),
        "region": (r, 1, 1),
        "age_region": (r, 1, a),
        "time_noise": (t, 1, 1, 1),
        "time_walk": (t, 1, 1, 1),
        "region_time_noise": (t, r, 1, 1),
        "region_time_walk": (t, r, 1, 1),
    }

    def log_density(x):
        scales = jnp.exp(x["log_scales"])
        z = x["intercept"] + x["sex"] * jnp.array([[1], [-1]]) / np.sqrt(2)
        prior = (
            jnp.sum(x["log_scales"] - scales**2 / 2)
            - (x["intercept"] / 10) ** 2 / 2
            - (x["sex"] / 5) ** 2 / 2
        )
        for name, scale in zip(shapes, scales, strict=True):
            z = z + scale * (jnp.cumsum(x[name], axis=0) if name.endswith("walk") else x[name])
            prior -= jnp.sum(x[name] ** 2) / 2
        return prior + jnp.sum(counts * z - exposure * jnp.exp(z))

    position = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    position |= {
        "log_scales": jnp.full(9, -1.5),
        "intercept": jnp.array(-4.0),
        "sex": jnp.array(0.0),
    }
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(
        jax.random.key(0), position, NUTS_WARM_UP
    )
    kernel = blackjax.nuts(log_density, **tuned).step

    def step(state, key):
        state, _ = kernel(key, state)
        return state, state.position["log_scales"]

    draws = np.exp(jax.lax.scan(step, state, jax.random.split(jax.random.key(1), NUTS_DRAWS))[1])
    halves = {name: column.reshape(2, -1) for name, column in zip(shapes, draws.T, strict=True)}
    return report(time.process_time() - start, diagnose(halves))


def scaling(_):
    """The time for one more draw of Bryant and Nissen's model, on synthetic tables."""
    per_draw = {}
    for regions in (30, 300):
        rng, shape = np.random.default_rng(0), (18, regions, 2, 16)
        log_rates = -4 + sum(
            rng.normal(0, 0.2, size)
            for size in (shape, (16,), (regions, 1, 16), (18, regions, 1, 1))
        )
        labels = {
            "year": tuple(range(18)),
            "region": tuple(map(str, range(regions))),
            "sex": ("female", "male"),
            "age": tuple(map(str, range(16))),
        }
        events = Events(
            "emigration",
            labels,
            rng.poisson(1000 * np.exp(log_rates)).astype(float),
            np.full(shape, 1000.0),
        )
        rounds = []

        def timed_map(function, tasks, rounds=rounds):
            start = time.process_time()
            results = list(map(function, tasks))
            rounds.append(time.process_time() - start)
            return results

        # The second round of 2 x 100 draws has no compilation or warm-up in it.
        sampling = Sampling(chains=2, min_draws=100, max_draws=200, target_ess=10**6)
        sample(MODEL, events, replace(sampling, map=timed_map))
        per_draw[regions] = rounds[-1] / 200 * 1000
    few, many = per_draw.values()
    return f"{few:.1f} ms a draw for 30 regions, {many:.1f} for 300: {many / few:.1f} times"


def italy(variant):
    overrides = {"internal_migration.variant": variant}
    return lambda data: timed_fit(data / "italy" / "m3.toml", "internal_migration", **overrides)


PARTS = {
    "nz": lambda data: timed_fit(data / "nz_ta" / "emigration.toml", "emigration"),
    "nz-approximate": lambda data: timed_fit(
        data / "nz_ta" / "emigration.toml", "emigration", "approximate"
    ),
    "nz-nuts": nuts,
    **{f"italy-{variant}": italy(variant) for variant in ("M1", "M2", "M3")},
    "scaling": scaling,
}

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(f"{__doc__}\nParts: {' '.join(PARTS)}")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    for part in sys.argv[2:] or PARTS:
        with loky.ProcessPoolExecutor(1, env=worker_environment()) as process:
            print(
                f"{part:<17}", process.submit(PARTS[part], Path(sys.argv[1])).result(), flush=True
            )
