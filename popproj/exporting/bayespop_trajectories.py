"""What bayesPop takes for each trajectory: total fertility, life expectancy and net migration."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popproj.numerics.arrays import Floats
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import ScenarioStep, project_steps
from popproj.projection.step_cells import StepCells
from popproj.projection.step_indicators import compute_step_indicators


class BayesPopChunk(NamedTuple):
    """The inputs of a chunk of trajectories.

    `people`, the base population, is [trajectory, region, sex, age]. `migration` is [trajectory,
    step, region, sex, age at the end of the step], and `measures` are [trajectory, step, region].
    """

    trajectories: range
    people: Floats
    migration: Floats
    measures: dict[str, Floats]


def project_bayespop_chunk(
    job: ProjectionJob, trajectories: range, shares: Floats
) -> BayesPopChunk:
    """Project trajectories. `shares`, [step, region, age], is bayesPop's pattern of fertility."""
    measures: dict[str, list[Floats]] = {"tfr": [], "e0_female": [], "e0_male": []}
    migration, sum_groups = [], job.base.strata.sum_groups
    for step in project_steps(job, trajectories, job.draw_forecasts(trajectories)):
        if (index := step.context.index) == 0:
            people = sum_groups(step.start)
        indicators = compute_step_indicators(StepCells.of(step))
        for name, values in measures.items():
            values.append(indicators[name][:, :-1])
        fertility = measures["tfr"][-1][..., None] * shares[index] / job.base.step
        migration.append(
            sum_groups(step.expected.end - _project_without_migration(step, fertility))
        )
    stacked = {name: np.stack(values, axis=1) for name, values in measures.items()}
    return BayesPopChunk(trajectories, people, np.stack(migration, axis=1), stacked)


def _project_without_migration(step: ScenarioStep, fertility: Floats) -> Floats:
    """The closing population if nobody moved, and women had these rates of fertility.

    bayesPop adds net migration to this population. So the net migration that it needs is the
    difference from ours: the migrants who survive the step, and their children. At the first age it
    also makes up for births, since each of our trajectories has its own age pattern of fertility.
    """
    none = np.zeros_like(step.expected.end)
    by_sex = step.context.base.strata.repeat(np.stack([fertility, 0 * fertility], axis=2))
    closed = step.rates.map(
        lambda half: replace(
            half,
            fertility=by_sex,
            emigration=none,
            admission=none,
            arrivals=none,
            moves=replace(half.moves, origin=none),
        )
    )
    return step.context.project(closed).end
