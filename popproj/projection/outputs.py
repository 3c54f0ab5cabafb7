"""Projects one chunk of trajectories, and lays out what is to be stored of it."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from popproj.config.results_section import ResultsSettings
from popproj.config.steering_sections import BASELINE
from popproj.forecasting.rate_samples import RateSample
from popproj.projection.baseline_rates import sample_baseline_rates
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import project_steps
from popproj.projection.scenario_record import ScenarioRecord
from popproj.store.blocks import ResultBlock
from popproj.tables.grid import Grid, shape_of


class ProjectedChunk(NamedTuple):
    """What is stored of a chunk of trajectories."""

    blocks: list[ResultBlock]
    frames: list[tuple[str, pl.DataFrame]]
    rates: list[RateSample]


def project_population(job: ProjectionJob, trajectories: range) -> Grid:
    """Project the baseline, and give its population at the end of each step."""
    steps = project_steps(job, trajectories, job.draw_forecasts(trajectories))
    populations = [step.account.population for step in steps]
    base = job.base
    labels: dict[str, tuple[Any, ...]] = {
        "trajectory": tuple(trajectories),
        "year": tuple(year + base.step for year in base.years),
    }
    labels |= {"region": base.regions, **base.strata.labels, "age": base.ages.labels}
    return Grid(labels, np.stack(populations, axis=1).reshape(shape_of(labels)))


def project_chunk(
    shared: tuple[ProjectionJob, ResultsSettings], trajectories: range
) -> ProjectedChunk:
    """Project every scenario for these trajectories."""
    job, stored = shared
    forecasts = job.draw_forecasts(trajectories)
    records = {
        scenario.name: ScenarioRecord(job, stored, trajectories)
        for scenario in job.steering.scenarios
    }
    for step in project_steps(job, trajectories, forecasts, stored.needs_events_by_age):
        records[step.scenario].add(step)
        if step.scenario == BASELINE:
            last = step
    blocks = [block for name, record in records.items() for block in record.blocks(name)]
    frames = [frame for record in records.values() for frame in record.flows.frames]
    if BASELINE not in records:
        return ProjectedChunk(blocks, frames, [])
    multipliers = records[BASELINE].multipliers
    samples = sample_baseline_rates(job, trajectories, forecasts, multipliers, last.expected)
    return ProjectedChunk(blocks, frames, samples)
