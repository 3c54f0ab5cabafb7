"""Fits a model to a table, by sampling its posterior until the chains converge."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from popproj.bayes.diagnostics import (
    Transitions,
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
from popproj.bayes.model.dispersion import Dispersion, find_dispersion
from popproj.bayes.model.terms import Model
from popproj.bayes.predictive.posterior import Posterior
from popproj.bayes.samplers.approximate import draw_approximately
from popproj.bayes.samplers.chain import (
    Chain,
    ChainTask,
    PosteriorDraws,
    SamplingTarget,
    advance_chain,
)
from popproj.bayes.samplers.hyperparameter_proposal import learn_proposal
from popproj.errors import refuse
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import Arrays, Sampling, random_stream
from popproj.tables.events import Events

_KEPT_DRAWS = 2500
# Beyond this many entries, an approximate fit would spend most of its time on its hyperparameters.
_MANY_ENTRIES = 3_000_000
_STUCK_WINDOW = 50
_MAX_PROPOSAL_REFITS = 2


def sample(model: Model, events: Events, sampling: Sampling) -> Posterior:
    """Fit a model to a table of events, by drawing from its posterior.

    Parameters
    ----------
    model
        The terms and priors.
    events
        The counts and their exposure. A cell is left out if its count is unknown or its exposure
        is zero. If the table has no exposure at all, the model is one of counts per year.
    sampling
        The seed and the method. The exact method runs Markov chains until they meet the targets
        for convergence. The approximate method is faster, and draws from a Gaussian approximation.

    Returns
    -------
    Posterior
        The fitted model, which gives fitted and forecast rates.

    Raises
    ------
    InputError
        If no cell has both a count and an exposure.

    Examples
    --------
    >>> import numpy as np
    >>> from popproj.bayes import HalfNormal, Model, Term, independent, random_walk, sample
    >>> from popproj.plugin import Events, Sampling
    >>> labels = {"year": (2021, 2022, 2023, 2024), "region": ("North", "South")}
    >>> counts = np.array([[510.0, 980], [485, 1030], [520, 1010], [495, 990]])
    >>> events = Events("emigration", labels, counts, exposure=np.full((4, 2), 100_000.0))
    >>> region = Term("region", region=independent(1.0))
    >>> time = Term("time", year=random_walk(HalfNormal(0.02)))
    >>> posterior = sample(Model([region, time]), events, Sampling(method="approximate"))
    >>> posterior.draws().columns
    ['sd_cell', 'sd_time']
    """
    dispersion = find_dispersion(events) if model.dispersed else Dispersion()
    events = dispersion.as_independent(events)
    exposure = events.usable_exposure
    if not exposure.any():
        raise refuse(events.name, "no cell has both a count and an exposure", "Fill in some")
    observations = Observations(
        np.where(exposure > 0, events.counts, 0.0), exposure, CoarseCounts.from_events(events)
    )
    design = Design(model, events)
    saved = sampling.keep(
        lambda: _fit(design, observations, events.name, sampling),
        model,
        events,
        design.constants.offset,
    )
    posterior = Posterior(
        events,
        design,
        saved["scores"],
        saved["coefficients"],
        from_arrays(saved, sampling.method),
        dispersion=dispersion,
        transitions=Transitions(*saved["transitions"].tolist()) if "transitions" in saved else None,
        chains=sampling.chains if sampling.method == "exact" else 1,
    )
    return posterior.with_lasting_noise() if model.noise_lasts else posterior


def _fit(design: Design, observations: Observations, name: str, sampling: Sampling) -> Arrays:
    """Draw from the posterior, and return the draws and diagnostics as arrays to be saved."""
    is_rough = sampling.method == "approximate" and design.entries > _MANY_ENTRIES
    task = design, observations, random_stream(sampling.seed, name, "preparation")
    [target] = sampling.map(partial(prepare_target, is_rough=is_rough), [task])
    counts: Arrays = {}
    if sampling.method == "exact":
        draws, diagnostics, transitions = _run_chains(target, sampling, name)
        counts["transitions"] = np.array(transitions)
    else:
        [draws] = sampling.map(
            partial(draw_approximately, is_rough=is_rough),
            [(target, random_stream(sampling.seed, name, "draws"))],
        )
        diagnostics = describe(
            _hyperparameter_draws(design, draws.unconstrained)
            | {"intercept[0]": draws.coefficients[:, 0]}
        )
    return {
        "scores": draws.unconstrained,
        "coefficients": draws.coefficients,
        **as_arrays(diagnostics),
        **counts,
    }


def prepare_target(
    task: tuple[Design, Observations, np.random.Generator], is_rough: bool = False
) -> SamplingTarget:
    """Fit the Gaussian approximation, and a proposal for the hyperparameters if there are any."""
    design, observations, rng = task
    approximation, mode = fit_approximation(design, observations)
    if not design.unknowns:
        return SamplingTarget(approximation, None, observations)
    covariance = laplace_covariance(approximation.log_marginal, mode)
    return SamplingTarget(
        approximation,
        learn_proposal(approximation.log_marginal, mode, covariance, rng, is_rough=is_rough),
        observations,
    )


def _run_chains(
    target: SamplingTarget, sampling: Sampling, name: str
) -> tuple[PosteriorDraws, pl.DataFrame, Transitions]:
    """Lengthen the chains until they meet the convergence targets or reach `max_draws`.

    Long chains are thinned. If a chain sticks, the proposal is refitted and the draws start afresh.
    """
    design = target.approximation.design
    chains = [
        Chain(random_stream(sampling.seed, name, "chain", index))
        for index in range(sampling.chains)
    ]
    unconstrained, coefficients = (
        np.empty((len(chains), 0, width)) for width in (len(design.unknowns), design.size)
    )
    length, thinning, refits = min(sampling.min_draws, sampling.max_draws), 1, 0
    while True:
        while len(chains) * length > _KEPT_DRAWS * thinning and length > 200 * thinning:
            thinning, coefficients = 2 * thinning, coefficients[:, ::2]
        tasks = [ChainTask(target, chain, length, thinning) for chain in chains]
        results: list[tuple[Chain, PosteriorDraws]] = list(sampling.map(advance_chain, tasks))
        chains = [chain for chain, _ in results]
        unconstrained = np.concatenate(
            [unconstrained, [draws.unconstrained for _, draws in results]], axis=1
        )
        new_coefficients = np.reshape(
            [draws.coefficients for _, draws in results], (len(chains), -1, design.size)
        )
        coefficients = np.concatenate([coefficients, new_coefficients], axis=1)
        diagnostics = diagnose(
            _hyperparameter_draws(design, unconstrained)
            | _least_converged_draws(design, coefficients)
        )
        factor = shortfall(diagnostics, sampling)
        if factor <= 1 or length >= sampling.max_draws:
            kept = PosteriorDraws(
                np.concatenate(unconstrained[:, ::thinning]), np.concatenate(coefficients)
            )
            divergences = sum(chain.divergences for chain in chains)
            return kept, diagnostics, Transitions(divergences, len(chains) * length)
        if (
            refits < _MAX_PROPOSAL_REFITS
            and length < sampling.max_draws
            and _is_stuck(unconstrained)
        ):
            rng, refits = random_stream(sampling.seed, name, "lesson", refits), refits + 1
            [target] = sampling.map(_refit_proposal, [(target, np.concatenate(unconstrained), rng)])
            # Discard the draws so far: they over-represent the place where a chain stuck.
            unconstrained, coefficients = unconstrained[:, :0], coefficients[:, :0]
            chains = [replace(chain, length=0, divergences=0) for chain in chains]
            length, thinning = sampling.min_draws, 1
            continue
        length = min(math.ceil(length * min(max(factor, 1.1), 2)), sampling.max_draws)


def _is_stuck(unconstrained: Floats) -> bool:
    """Whether a chain has long rejected almost every proposal, though one accepts many overall."""
    if not unconstrained.shape[2] or unconstrained.shape[1] <= _STUCK_WINDOW:
        return False
    has_moved = np.diff(unconstrained[..., 0]) != 0
    moving_shares = np.lib.stride_tricks.sliding_window_view(has_moved, _STUCK_WINDOW, axis=1).mean(
        axis=2
    )
    return bool(has_moved.mean(axis=1).max() > 0.4 and moving_shares.min() < 0.06)


def _refit_proposal(task: tuple[SamplingTarget, Floats, np.random.Generator]) -> SamplingTarget:
    """Refit the hyperparameter proposal around the values that the chains have visited."""
    target, visited, rng = task
    assert target.proposal is not None
    log_marginal, mode = target.approximation.log_marginal, target.proposal.regression.slices.mode
    covariance = laplace_covariance(log_marginal, mode)
    return target._replace(proposal=learn_proposal(log_marginal, mode, covariance, rng, visited))


def _hyperparameter_draws(design: Design, unconstrained: Floats) -> dict[str, Floats]:
    """Each hyperparameter's draws on its natural scale, by name."""
    values = design.values(np.moveaxis(unconstrained, -1, 0))
    return {name: values[name] for name in design.unknowns}


def _least_converged_draws(design: Design, coefficients: Floats) -> dict[str, Floats]:
    """The draws [chain, draw] of each term's least converged coefficient, by name."""
    effects = {}
    for term, draws in zip(design.terms, design.by_term(coefficients), strict=True):
        if draws.size:
            flat = draws.reshape(*coefficients.shape[:2], -1)
            worst = least_converged(flat)
            effects[f"{term.name}[{worst}]"] = flat[:, :, worst]
    return effects
