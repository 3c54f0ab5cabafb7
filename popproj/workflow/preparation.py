"""What `check`, `run` and `hand_over` all do before they project."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from popproj.demography.base_population import Base
from popproj.errors import Findings
from popproj.execution.progress import Progress
from popproj.execution.workers import Workers
from popproj.forecasting.fit_components import fit_components
from popproj.inputs.groupings import grouping_tables
from popproj.inputs.jump_off import base_population
from popproj.inputs.loading import Inputs
from popproj.projection.loop import ProjectionJob
from popproj.projection.resources import cell_years, chunks_of
from popproj.projection.target_paths import with_shifts
from popproj.steering.loading import Steering, load_steering, with_nowcasts


@dataclass(frozen=True)
class Prepared:
    """All of a projection that needs no fitting, read and checked."""

    inputs: Inputs
    base: Base
    steering: Steering
    groupings: dict[str, pl.DataFrame]
    findings: Findings

    @classmethod
    def of(cls, inputs: Inputs) -> "Prepared":
        base, warnings = base_population(inputs)
        findings = Findings(warnings=[*inputs.warnings, *warnings])
        steering = load_steering(inputs, base, findings)
        return cls(inputs, base, steering, grouping_tables(inputs, base, findings), findings)

    def job(
        self, workers: Workers, scratch: Path, progress: Progress
    ) -> tuple[ProjectionJob, list[pl.DataFrame]]:
        """Fits all and solves the scenarios. Also gives the nowcasts' trends."""
        inputs, config = self.inputs, self.inputs.config
        fits = fit_components(inputs, workers, scratch, progress)
        steering, trends = with_nowcasts(self.steering, inputs, self.findings)
        job = ProjectionJob.of(inputs, self.base, fits, steering)
        return with_shifts(job, workers, chunks_of(config, cell_years(config, self.base))), trends
