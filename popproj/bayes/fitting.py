"""Samples a model's posterior until its chains agree."""

import math

import numpy as np
import polars as pl

from popproj.arrays import Floats
from popproj.bayes.calibration import Cells, calibrate, laplace_covariance
from popproj.bayes.chain import Chain, Draws, Run, Target, advance
from popproj.bayes.design import Design
from popproj.bayes.diagnostics import diagnose, least_converged
from popproj.bayes.posterior import Posterior
from popproj.bayes.scales import learn_proposal
from popproj.bayes.terms import Model
from popproj.sampling import Sampling, random_stream
from popproj.tables.events import Events

_KEPT_DRAWS = 2000


def sample(model: Model, events: Events, sampling: Sampling) -> Posterior:
    """Fit the model to a table. A blank count or an exposure of zero leaves its cell out."""
    exposure = events.usable_exposure
    if not exposure.any():
        raise ValueError(f"no cell of {events.name} has both a count and an exposure")
    cells = Cells(np.where(exposure > 0, events.counts, 0.0), exposure)
    design = Design(model, events)
    rng = random_stream(sampling.seed, events.name, "preparation")
    [target] = sampling.map(_prepare, [(design, cells, rng)])
    chains = [
        Chain(random_stream(sampling.seed, events.name, "chain", i)) for i in range(sampling.chains)
    ]

    scores = np.empty((len(chains), 0, len(design.unknowns)))
    coefficients = np.empty((len(chains), 0, sum(part.size for part in design.zeros())))
    length, thinning = sampling.min_draws, 1
    while True:
        while len(chains) * length > _KEPT_DRAWS * thinning and length > 200 * thinning:
            thinning, coefficients = 2 * thinning, coefficients[:, ::2]
        runs = [Run(target, chain, length, thinning) for chain in chains]
        results: list[tuple[Chain, Draws]] = list(sampling.map(advance, runs))
        chains = [chain for chain, _ in results]
        scores = np.concatenate([scores, [draws.scores for _, draws in results]], axis=1)
        new = np.reshape(
            [draws.coefficients for _, draws in results], (len(chains), -1, coefficients.shape[-1])
        )
        coefficients = np.concatenate([coefficients, new], axis=1)
        diagnostics = diagnose(_monitored(design, scores, coefficients))
        shortfall = _shortfall(diagnostics, sampling)
        if shortfall <= 1 or length >= sampling.max_draws:
            break
        length = min(math.ceil(length * min(max(shortfall, 1.25), 2)), sampling.max_draws)
    kept = np.concatenate(scores[:, ::thinning]), np.concatenate(coefficients)
    return Posterior(events, design, *kept, diagnostics)


def _prepare(task: tuple[Design, Cells, np.random.Generator]) -> Target:
    design, cells, rng = task
    surrogate, mode = calibrate(design, cells)
    if not design.unknowns:
        return Target(surrogate, None, cells)
    covariance = laplace_covariance(surrogate.log_marginal, mode)
    return Target(surrogate, learn_proposal(surrogate.log_marginal, mode, covariance, rng), cells)


def _monitored(design: Design, scores: Floats, coefficients: Floats) -> dict[str, Floats]:
    values = design.values(np.moveaxis(scores, -1, 0))
    monitored = {name: values[name] for name in design.unknowns}
    for term, draws in zip(design.terms, design.by_term(coefficients), strict=True):
        if draws.size:
            flat = draws.reshape(*coefficients.shape[:2], -1)
            worst = least_converged(flat)
            monitored[f"{term.name}[{worst}]"] = flat[:, :, worst]
    return monitored


def _shortfall(diagnostics: pl.DataFrame, sampling: Sampling) -> float:
    """By about what factor the chains must grow. Both R-hat - 1 and 1 / ESS fall as 1 / length."""
    rhat, ess = diagnostics["rhat"].to_numpy(), diagnostics["ess_bulk"].to_numpy()
    return float(
        max((rhat.max() - 1) / (sampling.target_rhat - 1), sampling.target_ess / max(ess.min(), 1))
    )
