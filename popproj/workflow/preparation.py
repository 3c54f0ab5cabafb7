"""What `check`, `run` and `hand_over` all do before they project."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from popproj.config.steering_sections import BASELINE
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog
from popproj.execution.progress import Progress
from popproj.execution.workers import Workers
from popproj.forecasting.fit_components import fit_components
from popproj.forecasting.pooled_fit import PooledFit
from popproj.inputs.areas import read_areas
from popproj.inputs.groupings import build_grouping_tables
from popproj.inputs.jump_off import build_base_population
from popproj.inputs.loading import Inputs
from popproj.projection.job import ProjectionJob
from popproj.projection.life_table_warning import warn_of_unstated_rates
from popproj.projection.resources import cell_years, split_into_chunks
from popproj.projection.target_paths import solve_target_paths
from popproj.reading.formats.geojson import read_outlines
from popproj.steering.loading import Steering, fit_nowcasts, load_steering


@dataclass(frozen=True)
class PreparedProjection:
    """All of a projection that needs no fitting, read and checked.

    `ordinary` are the inputs without any special population.
    """

    inputs: Inputs
    ordinary: Inputs
    base: BasePopulation
    steering: Steering
    groupings: dict[str, pl.DataFrame]
    log: ValidationLog

    @classmethod
    def of(cls, inputs: Inputs, scenarios: Sequence[str] = (BASELINE,)) -> "PreparedProjection":
        """Prepare the `scenarios`, which must all have these inputs."""
        base, warnings = build_base_population(inputs)
        log = ValidationLog(warnings=[*inputs.warnings, *warnings], notes=[*inputs.notes])
        areas = read_areas(inputs.config.results.hierarchy, base.regions, log)
        steering, ordinary = load_steering(inputs, base, areas, scenarios, log)
        groupings = {"areas": areas.frame} | build_grouping_tables(ordinary, base, log)
        if outlines := inputs.config.results.boundaries:
            groupings["boundaries"] = read_outlines(**vars(outlines), regions=base.regions, log=log)
        warn_of_unstated_rates(inputs, base, log)
        return cls(inputs, ordinary, base, steering, groupings, log)

    def build_job(
        self,
        workers: Workers,
        scratch: Path,
        progress: Progress,
        memo: dict[str, Any] | None = None,
    ) -> tuple[ProjectionJob, list[tuple[str, pl.DataFrame]]]:
        """Fit the components and nowcasts, and solve the scenarios' paths.

        Returns the job, and the nowcasts' rows by the name of their table. Calls that share a
        `memo` fit nothing twice.
        """
        fits = fit_components(self.ordinary, workers, scratch, progress, memo)
        return self.complete_job(fits, workers, memo)

    def complete_job(
        self, fits: list[PooledFit], workers: Workers, memo: dict[str, Any] | None = None
    ) -> tuple[ProjectionJob, list[tuple[str, pl.DataFrame]]]:
        """Do what is left of `build_job` once the components are fitted."""
        inputs, config = self.inputs, self.inputs.config
        steering, nowcast_rows = fit_nowcasts(self.steering, inputs, self.log, memo)
        job = ProjectionJob.of(inputs, self.base, fits, steering, memo)
        return solve_target_paths(
            job, workers, split_into_chunks(config, cell_years(config, self.base, job.history))
        ), nowcast_rows
