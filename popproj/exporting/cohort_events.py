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
    The opening population of the youngest cohort is its births. `start` is by age at the start.
    """

    trajectories: range
    cells: dict[str, Floats]
    measures: dict[str, Floats]


def project_cohort_events(job: ProjectionJob, trajectories: range) -> CohortEvents:
    cells, measures = [], []
    for step in project_steps(job, trajectories, job.draw_forecasts(trajectories)):
        cells.append(_by_cohort(step.expected) | {"start": step.start})
        measures.append(
            {name: values[:, :-1] for name, values in step_indicators(step, job.base).items()}
        )
    return CohortEvents(trajectories, _stack_steps(cells), _stack_steps(measures))


def _by_cohort(expected: ExpectedStep) -> dict[str, Floats]:
    components = {"births": "fertility", "deaths": "mortality", "emigration": "emigration"}
    by_half = {name: expected.events_by_half(component) for name, component in components.items()}
    halves = ((expected.rates.early, expected.early), (expected.rates.late, expected.late))
    by_half["immigration"] = np.array(
        [rates.admission * lived + rates.arrivals * expected.years / 2 for rates, lived in halves]
    )
    by_half["net_internal"] = np.array(
        [rates.moves.arriving(lived) - rates.moves.leaving * lived for rates, lived in halves]
    )
    opening = one_group_older(expected.start)
    opening[..., 0] = expected.births
    events = {name: one_group_older(early) + late for name, (early, late) in by_half.items()}
    return events | {"opening": opening, "closing": expected.end}


def _stack_steps(steps: list[dict[str, Floats]]) -> dict[str, Floats]:
    return {name: np.stack([step[name] for step in steps], axis=1) for name in steps[0]}
