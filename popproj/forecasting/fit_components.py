"""Fits the components side by side, and says which fits are not to be trusted."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from popproj.components.contract import Fit, Forecaster, JoinableFit
from popproj.demography.history import TABLES_OF, History
from popproj.errors import attributed_to, refuse
from popproj.execution.progress import Progress
from popproj.execution.workers import Workers
from popproj.forecasting.fit_summary import FitSummary
from popproj.forecasting.pooled_fit import PooledFit
from popproj.forecasting.saved_fits import fit_cache_for
from popproj.group_differences.model import DifferencesFit, GroupDifferences
from popproj.group_differences.tables import list_compared_tables
from popproj.inputs.loading import Inputs
from popproj.numerics.sampling import Sampling, random_stream
from popproj.store.digests import digest, digest_any
from popproj.store.fits import FitCache


class _FitTask(NamedTuple):
    forecaster: Forecaster | GroupDifferences
    history: History
    component: str
    sampling: Sampling
    fit_cache: FitCache | None
    label: str


class _FitOutcome(NamedTuple):
    """A fit, and for each key of a saved fit whether it was reused."""

    fit: Any
    saved: dict[str, bool]


def fit_components(
    inputs: Inputs,
    workers: Workers,
    scratch: Path,
    progress: Progress,
    memo: dict[str, Any] | None = None,
) -> list[PooledFit]:
    """Fit every component, once for each imputation of its tables.

    Calls that share a `memo` fit each model to each history once.
    """
    tasks = sorted(
        _list_tasks(inputs, scratch),
        key=lambda task: _guess_duration(task.component, inputs.history),
        reverse=True,
    )
    outcomes: dict[str, list[_FitOutcome]] = {component: [] for component in inputs.specs}
    keys = [str(index) if memo is None else _digest_task(task) for index, task in enumerate(tasks)]
    memo = {} if memo is None else memo
    new = {key: task for key, task in zip(keys, tasks, strict=True) if key not in memo}
    if new or not memo:
        memo |= zip(new, _fit_all(list(new.values()), workers, progress), strict=True)
    differences: dict[str, list[_FitOutcome]] = {component: [] for component in inputs.specs}
    for key, task in zip(keys, tasks, strict=True):
        is_of_groups = isinstance(task.forecaster, GroupDifferences)
        (differences if is_of_groups else outcomes)[task.component].append(memo[key])
    return [
        PooledFit(
            component,
            spec.label,
            tuple(_join_fits(component, outcomes)),
            inputs.history,
            inputs.config.projection.seed,
            {
                key: was_reused
                for outcome in (*outcomes[component], *differences[component])
                for key, was_reused in outcome.saved.items()
            },
            tuple(FitSummary.of(outcome.fit) for outcome in outcomes[component]),
            next((outcome.fit for outcome in differences[component]), None),
            inputs.config.projection.formula,
        )
        for component, spec in inputs.specs.items()
    ]


def _guess_duration(component: str, history: History) -> tuple[bool, int]:
    """A key that sorts fits by the time they take. Starting the longest first saves waiting."""
    tables = filter(None, map(history.tables.get, TABLES_OF[component]))
    return component == "internal_migration", sum(events.counts.size for events in tables)


def _digest_task(task: _FitTask) -> str:
    model = [type(task.forecaster).__module__, task.forecaster]
    return digest_any([task.component, model, task.history, task.sampling])


def _fit_all(tasks: list[_FitTask], workers: Workers, progress: Progress) -> list[_FitOutcome]:
    def fit(task: _FitTask) -> _FitOutcome:
        # Chains in one process share a compilation. They spread out only if cores would be idle.
        if workers.is_remote or workers.count > len(tasks):
            return _fit(task._replace(sampling=replace(task.sampling, map=workers.map)))
        return next(workers.map(_fit, [task]))

    progress("Fitting", 0, len(tasks))
    if not workers.count:
        outcomes = []
        for task in tasks:
            outcomes.append(_fit(task))
            progress("Fitting", len(outcomes), len(tasks))
        return outcomes
    threads = ThreadPoolExecutor(max(len(tasks), 1) if workers.is_remote else workers.count)
    try:
        running = [threads.submit(fit, task) for task in tasks]
        for done, finished in enumerate(as_completed(running), start=1):
            finished.result()
            progress("Fitting", done, len(tasks))
        return [future.result() for future in running]
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _list_tasks(inputs: Inputs, scratch: Path) -> Iterator[_FitTask]:
    seed, options = inputs.config.projection.seed, asdict(inputs.config.sampling)
    del options["imputations"], options["saved_fits"]
    for component, spec in inputs.specs.items():
        for index, history in enumerate(inputs.histories_for(component)):
            fit_seed = int(random_stream(seed, "fit", index).integers(2**62)) if index else seed
            sampling = replace(
                Sampling(fit_seed, **options), method=spec.method or options["method"]
            )
            fit_cache = fit_cache_for(inputs.config, component, spec, history, sampling, scratch)
            yield _FitTask(spec.forecaster, history, component, sampling, fit_cache, spec.label)
            is_pooled = not (index or spec.is_given or spec.knows_groups)
            if is_pooled and list_compared_tables(history, component):
                label = f"the model of how groups differ in {component}"
                cache = fit_cache and replace(
                    fit_cache, scope=digest(fit_cache.scope, label), used={}
                )
                yield _FitTask(GroupDifferences(), history, component, sampling, cache, label)


def _fit(task: _FitTask) -> _FitOutcome:
    sampling = replace(task.sampling, keep=task.fit_cache.keep) if task.fit_cache else task.sampling
    with attributed_to(task.label):
        fit = task.forecaster.fit(task.history, task.component, sampling)
    if not (isinstance(fit, DifferencesFit) or callable(getattr(fit, "forecast", None))):
        raise refuse(task.label, f"its fit is a {type(fit).__name__}", "Give it a method forecast")
    return _FitOutcome(fit, task.fit_cache.used if task.fit_cache else {})


def _join_fits(component: str, outcomes: dict[str, list[_FitOutcome]]) -> Iterator[Fit]:
    """Give a component's fits, each joined to the other components' fits if it asks for that.

    Trajectories take imputations in turn, so a component without them is repeated to match.
    """
    component_fits = [outcome.fit for outcome in outcomes[component]]
    if not isinstance(component_fits[0], JoinableFit):
        yield from component_fits
        return
    for index in range(max(map(len, outcomes.values()))):
        fits = {name: results[index % len(results)].fit for name, results in outcomes.items()}
        fit = fits.pop(component)
        yield fit.joined(fits) if isinstance(fit, JoinableFit) else fit
