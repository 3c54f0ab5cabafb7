"""Fits one component, and as many others as its forecast depends on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl
from threadpoolctl import threadpool_limits

from popproj.components.contract import JoinableFit
from popproj.config.loading import ConfigSource, load_config
from popproj.errors import InputError, ValidationLog, refuse, suggestion
from popproj.execution.progress import Progress
from popproj.execution.workers import Workers, start_workers
from popproj.forecasting.fit_components import fit_components
from popproj.forecasting.pooled_fit import PooledFit
from popproj.forecasting.warnings_of_fits import fit_warnings
from popproj.inputs.loading import Inputs, TableMemo
from popproj.projection.job import ProjectionJob
from popproj.tables.file_operations import private_folder
from popproj.tables.schemas import ALL_COMPONENTS
from popproj.trajectories.configuring import (
    Trajectories,
    Years,
    configure_tables,
    extend_config,
    is_configuration,
    parse_trajectories,
    parse_years,
)
from popproj.trajectories.drawing import Drawing, build_base_for_ages
from popproj.trajectories.loading import ComponentInputs, load_component
from popproj.trajectories.measures import Ages, Measure, Selection
from popproj.workflow.preparation import PreparedProjection
from popproj.workflow.provenance import Provenance

_DEFAULT_TRAJECTORIES = 1000


@dataclass
class FittedComponent:
    """A component's fit among the `fits` that it depends on, and the run that they are part of.

    `years` and `trajectories` are those of a request that names none.
    """

    loaded: ComponentInputs
    fits: list[PooledFit]
    job: ProjectionJob | None
    provenance: Provenance
    warnings: list[str]
    years: tuple[int, ...] | None
    trajectories: range

    @classmethod
    def of(
        cls,
        component: str,
        data: ConfigSource,
        overrides: Mapping[str, Any],
        alone: bool | None,
        progress: Progress,
        years: Years | None = None,
        trajectories: Trajectories | None = None,
    ) -> "FittedComponent":
        """Load and fit. `years` and `trajectories` are those that will be drawn, if known.

        The keys of [projection] in `overrides` are bare.
        """
        if component not in ALL_COMPONENTS:
            fault = f"{component!r} is not a component"
            raise refuse("the command", fault, suggestion(str(component), ALL_COMPONENTS))
        wanted = None if years is None else parse_years(years)
        numbers = None if trajectories is None else parse_trajectories(trajectories)
        settings = {**overrides, **({"trajectories": numbers[-1]} if numbers else {})}
        memo: TableMemo = {}
        log, has_configuration = ValidationLog(), is_configuration(data)
        if isinstance(data, Mapping) and not has_configuration:
            first_year = wanted[0] if wanted else None
            config = configure_tables(component, data, settings, first_year, memo, log)
        else:
            config = load_config(data, settings)
        if wanted:
            config = extend_config(config, wanted)
        elif has_configuration or "end_year" in settings:
            wanted = config.projection.years
        has_count = has_configuration or "trajectories" in settings
        count = config.projection.trajectories if has_count else _DEFAULT_TRAJECTORIES
        loaded = load_component(component, config, alone, memo)
        provenance = Provenance.of(loaded.inputs, "forecast", log)
        with (
            private_folder() as scratch,
            start_workers(config.projection.workers, scratch) as workers,
        ):
            fits = _fit_what_is_needed(loaded, workers, scratch, progress)
            job = _build_job(loaded.prepared, fits, workers) if loaded.prepared else None
        warnings = [
            *loaded.list_warnings([fit.component for fit in fits]),
            *log.warnings,
            *(warning for fit in fits for warning in fit_warnings(fit)),
        ]
        return cls(loaded, fits, job, provenance, warnings, wanted, numbers or range(1, count + 1))

    @property
    def fit(self) -> PooledFit:
        return next(fit for fit in self.fits if fit.component == self.loaded.component)

    @property
    def diagnostics(self) -> pl.DataFrame:
        return pl.concat(fit.diagnostics for fit in self.fits)

    def select(
        self,
        years: Years | None,
        trajectories: Trajectories | None,
        ages: Ages = "table",
        measure: Measure | None = None,
        exposure: Any = None,
        chance: bool = False,
    ) -> Selection:
        """Check a request. The arguments are those of `popproj.forecast`."""
        if (wanted := self.years if years is None else parse_years(years)) is None:
            raise refuse_absent_years()
        numbers = self.trajectories if trajectories is None else parse_trajectories(trajectories)
        with threadpool_limits(1):
            drawing = self._prepare_drawing(wanted, numbers)
            return Selection.of(drawing, numbers, ages, measure, exposure, chance)

    def _prepare_drawing(self, years: tuple[int, ...], trajectories: range) -> Drawing:
        inputs = self.loaded.inputs
        config = extend_config(inputs.config, years, trajectories[-1])
        if self.job is None:
            return Drawing(
                self.fit, config.projection, build_base_for_ages(inputs), years, None, False
            )
        if self.job.settings != config.projection:
            # The base population and the steering are laid out for the run's years.
            prepared = PreparedProjection.of(replace(inputs, config=config))
            self.job = _build_job(prepared, self.fits, Workers())
        job = self.job
        return Drawing(self.fit, job.settings, job.base, years, job, self.loaded.needs_projection)


def refuse_absent_years() -> InputError:
    return refuse("years", "there are none", "Give them, as in years=range(2025, 2050)")


def _fit_what_is_needed(
    loaded: ComponentInputs, workers: Workers, scratch: Path, progress: Progress
) -> list[PooledFit]:
    inputs = loaded.prepared.ordinary if loaded.prepared else loaded.inputs
    if not loaded.needs_projection:
        [fit] = fit_components(_keep_models(inputs, [loaded.component]), workers, scratch, progress)
        if not (loaded.prepared and isinstance(fit.fits[0], JoinableFit)):
            return [fit]
    return fit_components(inputs, workers, scratch, progress)


def _build_job(
    prepared: PreparedProjection, fits: list[PooledFit], workers: Workers
) -> ProjectionJob:
    inputs = _keep_models(prepared.inputs, [fit.component for fit in fits])
    return replace(prepared, inputs=inputs).complete_job(fits, workers)[0]


def _keep_models(inputs: Inputs, components: list[str]) -> Inputs:
    return replace(inputs, specs={name: inputs.specs[name] for name in components})
