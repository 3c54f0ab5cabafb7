"""Fits the components, and asks the fits for checked forecasts."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict, dataclass, replace

import numpy as np
import polars as pl

from popproj.components.contract import Fit, Request, Retrospective, Sampled
from popproj.components.factors import Factors, read_factors
from popproj.demography.history import TABLES_OF, History
from popproj.sampling import Sampling
from popproj.tables.events import Events
from popproj.tables.schemas import RESULTS
from popproj.workflow.inputs import Choice, Inputs
from popproj.workflow.workers import Workers

Progress = Callable[[str, int, int], None]
"""Is told a stage's name, how much of it is done, and how much there is."""

NOT_CONVERGED = "NOT CONVERGED"
_RHAT_LIMIT = 1.05
_ESS_LIMIT = 100


@dataclass(frozen=True)
class Fitted:
    """One component's fit, with all that it takes to ask it for trajectories."""

    component: str
    label: str
    fit: Fit
    history: History
    seed: int

    @property
    def events(self) -> Events | None:
        """The table whose years and people at risk are the component's."""
        tables = self.history.tables
        return next((tables[name] for name in TABLES_OF[self.component] if name in tables), None)

    def forecast(self, trajectories: range, years: tuple[int, ...], year_starts: float) -> Factors:
        request = Request(self.component, trajectories, years, self.seed, year_starts)
        return read_factors(self.fit.forecast(request), request, self.history, self.label)

    def fitted(self, trajectories: range, *, replicate: bool) -> Factors | None:
        if self.events is None or not isinstance(self.fit, Retrospective):
            return None
        years, year_starts = self.events.labels["year"], self.events.year_starts
        request = Request(self.component, trajectories, years, self.seed, year_starts)
        return read_factors(
            self.fit.fitted(request, replicate=replicate), request, self.history, self.label
        )


def fit_components(inputs: Inputs, workers: Workers, progress: Progress) -> list[Fitted]:
    history, seed = inputs.history, inputs.config.projection.seed
    sampling = Sampling(seed, **asdict(inputs.config.sampling))

    def fit(component: str) -> Fit:
        choice = inputs.choices[component]
        # Chains in one process share a compilation. They spread out only if cores would be idle.
        if workers.count > len(inputs.choices):
            return _fit((choice, history, component, replace(sampling, map=workers.map)))
        return next(workers.map(_fit, [(choice, history, component, sampling)]))

    progress("Fitting", 0, len(inputs.choices))
    fits = {}
    threads = ThreadPoolExecutor(max(workers.count, 1))
    try:
        # Internal migration takes longest, so it goes first.
        order = sorted(inputs.choices, key=lambda component: component != "internal_migration")
        running = {threads.submit(fit, component): component for component in order}
        for finished in as_completed(running):
            fits[running[finished]] = finished.result()
            progress("Fitting", len(fits), len(inputs.choices))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
    return [
        Fitted(name, choice.label, fits[name], history, seed)
        for name, choice in inputs.choices.items()
    ]


def _fit(task: tuple[Choice, History, str, Sampling]) -> Fit:
    choice, history, component, sampling = task
    return choice.forecaster.fit(history, component, sampling)


def diagnostics_of(fits: list[Fitted]) -> pl.DataFrame:
    schema = {name: column.dtype.type for name, column in RESULTS["diagnostics"].columns.items()}
    frames = [
        fitted.fit.diagnostics.with_columns(component=pl.lit(fitted.component)).select(*schema)
        for fitted in fits
        if isinstance(fitted.fit, Sampled)
    ]
    return pl.concat([pl.DataFrame(schema=schema), *frames], how="vertical_relaxed")


def convergence_warnings(diagnostics: pl.DataFrame) -> Iterator[str]:
    for (component,), rows in diagnostics.group_by("component", maintain_order=True):
        rhat = rows["rhat"].fill_nan(np.inf).fill_null(0).to_numpy()
        ess = rows["ess_bulk"].fill_null(np.inf).to_numpy()
        if rhat.max() > _RHAT_LIMIT or ess.min() < _ESS_LIMIT:
            worst = rows["parameter"][int(rhat.argmax())]
            yield (
                f"{NOT_CONVERGED}: {component} has an R-hat of {rhat.max():.3f} ({worst}) and an "
                f"effective sample of {ess.min():.0f}. Do not publish these results: raise "
                "max_draws in [sampling]."
            )
