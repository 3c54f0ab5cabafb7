"""Samples a model's posterior until its chains agree."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from popproj.bayes.diagnostics import (
    as_arrays,
    describe,
    diagnose,
    from_arrays,
    least_converged,
    shortfall,
)
from popproj.bayes.gaussian.variational_fit import (
    Observations,
    fit_approximation,
    laplace_covariance,
)
from popproj.bayes.model.coarse_counts import CoarseCounts
from popproj.bayes.model.design import Design
from popproj.bayes.model.dispersion import as_independent
from popproj.bayes.model.terms import Model
from popproj.bayes.predictive.posterior import Posterior
from popproj.bayes.samplers.approximate import draw_approximately
from popproj.bayes.samplers.chain import Chain, Draws, Run, Target, advance
from popproj.bayes.samplers.hyperparameter_proposal import learn_proposal
from popproj.errors import refuse
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import Arrays, Sampling, random_stream
from popproj.tables.events import Events

_KEPT_DRAWS = 2500
_STUCK, _MOST_LESSONS = 50, 2


def sample(model: Model, events: Events, sampling: Sampling) -> Posterior:
    """Fit the model to a table. A blank count or an exposure of zero leaves its cell out."""
    events = as_independent(events) if model.dispersed else events
    exposure = events.usable_exposure
    if not exposure.any():
        raise refuse(events.name, "no cell has both a count and an exposure", "Fill in some")
    cells = Observations(
        np.where(exposure > 0, events.counts, 0.0), exposure, CoarseCounts.of(events)
    )
    design = Design(model, events)
    saved = sampling.keep(
        lambda: _fit(design, cells, events.name, sampling), model, events, design.constants.offset
    )
    diagnostics = from_arrays(saved, sampling.method)
    posterior = Posterior(events, design, saved["scores"], saved["coefficients"], diagnostics)
    return posterior.with_lasting_noise() if model.noise_lasts else posterior


def _fit(design: Design, cells: Observations, name: str, sampling: Sampling) -> Arrays:
    [target] = sampling.map(
        prepare, [(design, cells, random_stream(sampling.seed, name, "preparation"))]
    )
    if sampling.method == "exact":
        draws, diagnostics = _run_chains(target, sampling, name)
    else:
        [draws] = sampling.map(
            draw_approximately, [(target, random_stream(sampling.seed, name, "draws"))]
        )
        diagnostics = describe(
            _unknowns(design, draws.scores) | {"intercept[0]": draws.coefficients[:, 0]}
        )
    return {**draws._asdict(), **as_arrays(diagnostics)}


def prepare(task: tuple[Design, Observations, np.random.Generator]) -> Target:
    design, cells, rng = task
    surrogate, mode = fit_approximation(design, cells)
    if not design.unknowns:
        return Target(surrogate, None, cells)
    covariance = laplace_covariance(surrogate.log_marginal, mode)
    return Target(surrogate, learn_proposal(surrogate.log_marginal, mode, covariance, rng), cells)


def _run_chains(target: Target, sampling: Sampling, name: str) -> tuple[Draws, pl.DataFrame]:
    design = target.surrogate.design
    chains = [
        Chain(random_stream(sampling.seed, name, "chain", index))
        for index in range(sampling.chains)
    ]
    scores, coefficients = (
        np.empty((len(chains), 0, width)) for width in (len(design.unknowns), design.size)
    )
    length, thinning, lessons = min(sampling.min_draws, sampling.max_draws), 1, 0
    while True:
        while len(chains) * length > _KEPT_DRAWS * thinning and length > 200 * thinning:
            thinning, coefficients = 2 * thinning, coefficients[:, ::2]
        runs = [Run(target, chain, length, thinning) for chain in chains]
        results: list[tuple[Chain, Draws]] = list(sampling.map(advance, runs))
        chains = [chain for chain, _ in results]
        scores = np.concatenate([scores, [draws.scores for _, draws in results]], axis=1)
        new = np.reshape(
            [draws.coefficients for _, draws in results], (len(chains), -1, design.size)
        )
        coefficients = np.concatenate([coefficients, new], axis=1)
        diagnostics = diagnose(_unknowns(design, scores) | _worst_effects(design, coefficients))
        factor = shortfall(diagnostics, sampling)
        if factor <= 1 or length >= sampling.max_draws:
            return Draws(
                np.concatenate(scores[:, ::thinning]), np.concatenate(coefficients)
            ), diagnostics
        if lessons < _MOST_LESSONS and length < sampling.max_draws and _is_stuck(scores):
            rng, lessons = random_stream(sampling.seed, name, "lesson", lessons), lessons + 1
            [target] = sampling.map(_relearn, [(target, np.concatenate(scores), rng)])
            # The draws so far hold too much of the place where a chain stuck.
            scores, coefficients = scores[:, :0], coefficients[:, :0]
            chains = [replace(chain, length=0) for chain in chains]
            length, thinning = sampling.min_draws, 1
            continue
        length = min(math.ceil(length * min(max(factor, 1.25), 2)), sampling.max_draws)


def _is_stuck(scores: Floats) -> bool:
    """Whether a chain that mostly moves freely has somewhere stood still for long."""
    if not scores.shape[2] or scores.shape[1] <= _STUCK:
        return False
    has_moved = np.diff(scores[..., 0]) != 0
    spells = np.lib.stride_tricks.sliding_window_view(has_moved, _STUCK, axis=1).mean(axis=2)
    return bool(has_moved.mean(axis=1).max() > 0.4 and spells.min() < 0.06)


def _relearn(task: tuple[Target, Floats, np.random.Generator]) -> Target:
    target, visited, rng = task
    assert target.proposal is not None
    log_marginal, mode = target.surrogate.log_marginal, target.proposal.regression.slices.mode
    covariance = laplace_covariance(log_marginal, mode)
    return target._replace(proposal=learn_proposal(log_marginal, mode, covariance, rng, visited))


def _unknowns(design: Design, scores: Floats) -> dict[str, Floats]:
    values = design.values(np.moveaxis(scores, -1, 0))
    return {name: values[name] for name in design.unknowns}


def _worst_effects(design: Design, coefficients: Floats) -> dict[str, Floats]:
    effects = {}
    for term, draws in zip(design.terms, design.by_term(coefficients), strict=True):
        if draws.size:
            flat = draws.reshape(*coefficients.shape[:2], -1)
            worst = least_converged(flat)
            effects[f"{term.name}[{worst}]"] = flat[:, :, worst]
    return effects
