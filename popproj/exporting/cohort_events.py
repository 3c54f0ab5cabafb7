"""Expected events by the age at the end of each step, which is how other systems count them."""

from typing import NamedTuple

import numpy as np

from popproj.engine.cohorts import ExpectedStep, one_group_older
from popproj.numerics.arrays import Floats
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import project_steps
from popproj.projection.step_indicators import step_indicators


class CohortEvents(NamedTuple):
    """The expected events and the indicators of a chunk of trajectories.

    `cells` are [trajectory, step, region, sex, age], and `measures` [trajectory, step, region].
    The opening population of the youngest cohort is its births.
    """

    trajectories: range
    cells: dict[str, Floats]
    measures: dict[str, Floats]


def project_cohort_events(job: ProjectionJob, trajectories: range) -> CohortEvents:
    cells, measures = [], []
    for step in project_steps(job, trajectories, job.draw_forecasts(trajectories)):
        cells.append(_by_cohort(step.expected))
        measures.append(
            {name: values[:, :-1] for name, values in step_indicators(step, job.base).items()}
        )
    return CohortEvents(trajectories, _stack_steps(cells), _stack_steps(measures))


def _by_cohort(expected: ExpectedStep) -> dict[str, Floats]:
    early, late = (
        {
            "births": rates.fertility * lived,
            "deaths": rates.mortality * lived,
            "emigration": rates.emigration * lived,
            "immigration": rates.admission * lived + rates.arrivals * expected.years / 2,
            "net_internal": rates.moves.arriving(lived) - rates.moves.leaving * lived,
        }
        for rates, lived in (
            (expected.rates.early, expected.early),
            (expected.rates.late, expected.late),
        )
    )
    opening = one_group_older(expected.start)
    opening[..., 0] = expected.births
    events = {name: one_group_older(early[name]) + late[name] for name in early}
    return events | {"opening": opening, "closing": expected.end}


def _stack_steps(steps: list[dict[str, Floats]]) -> dict[str, Floats]:
    return {name: np.stack([step[name] for step in steps], axis=1) for name in steps[0]}
