"""Fits the components side by side, and says which fits are not to be trusted."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from popproj.components.contract import Fit, Forecaster
from popproj.demography.history import History
from popproj.sampling import Sampling, random_stream
from popproj.workflow.fitted import Fitted
from popproj.workflow.inputs import Inputs
from popproj.workflow.workers import Workers

Progress = Callable[[str, int, int], None]
"""Is told a stage's name, how much of it is done, and how much there is."""

_RHAT_LIMIT = 1.05
_ESS_LIMIT = 100


class _Task(NamedTuple):
    forecaster: Forecaster
    history: History
    component: str
    sampling: Sampling


def fit_components(inputs: Inputs, workers: Workers, progress: Progress) -> list[Fitted]:
    # Internal migration takes longest, so it goes first.
    tasks = sorted(_tasks(inputs), key=lambda task: task.component != "internal_migration")

    def fit(task: _Task) -> Fit:
        # Chains in one process share a compilation. They spread out only if cores would be idle.
        if workers.count > len(tasks):
            return _fit(task._replace(sampling=replace(task.sampling, map=workers.map)))
        return next(workers.map(_fit, [task]))

    progress("Fitting", 0, len(tasks))
    fits = []
    if workers.count:
        threads = ThreadPoolExecutor(workers.count)
        try:
            running = [threads.submit(fit, task) for task in tasks]
            for done, finished in enumerate(as_completed(running), start=1):
                finished.result()
                progress("Fitting", done, len(tasks))
            fits = [future.result() for future in running]
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
    else:
        for task in tasks:
            fits.append(_fit(task))
            progress("Fitting", len(fits), len(tasks))
    return [
        Fitted(
            component,
            choice.label,
            tuple(
                own for task, own in zip(tasks, fits, strict=True) if task.component == component
            ),
            inputs.history,
            inputs.config.projection.seed,
        )
        for component, choice in inputs.choices.items()
    ]


def _tasks(inputs: Inputs) -> Iterator[_Task]:
    seed, options = inputs.config.projection.seed, asdict(inputs.config.sampling)
    del options["imputations"]
    for component, choice in inputs.choices.items():
        sampling = replace(Sampling(seed, **options), method=choice.method or options["method"])
        for index, history in enumerate(inputs.histories_for(component)):
            own_seed = int(random_stream(seed, "fit", index).integers(2**62)) if index else seed
            yield _Task(choice.forecaster, history, component, replace(sampling, seed=own_seed))


def _fit(task: _Task) -> Fit:
    return task.forecaster.fit(task.history, task.component, task.sampling)


def fit_warnings(fitted: Fitted) -> Iterator[str]:
    rows = fitted.diagnostics
    if fitted.method == "approximate":
        yield (
            f"APPROXIMATE: {fitted.component} was fitted by the approximate method, for a quick "
            'look. Use method = "exact" for figures that will be published.'
        )
    rhat = rows["rhat"].fill_nan(np.inf).fill_null(0).to_numpy()
    ess = rows["ess_bulk"].fill_null(np.inf).to_numpy()
    if rhat.max(initial=0) > _RHAT_LIMIT or ess.min(initial=np.inf) < _ESS_LIMIT:
        yield (
            f"NOT CONVERGED: {fitted.component} has an R-hat of {rhat.max():.3f} "
            f"({rows['parameter'][int(rhat.argmax())]}) and an effective sample of "
            f"{ess.min():.0f}. Do not publish these results: raise max_draws in [sampling]."
        )
