"""Expected events by the age at the end of each step, which is how propop counts them."""

import numpy as np

from popproj.engine.cohorts import ExpectedStep, one_group_older
from popproj.engine.rates import Rates
from popproj.numerics.arrays import Floats
from popproj.projection.job import ProjectionJob
from popproj.projection.loop import project_steps


def sum_cohort_events(job: ProjectionJob, trajectories: range) -> dict[str, Floats]:
    """Project trajectories, and sum their stocks and events, as [step, region, stratum, age].

    The opening population of the youngest cohort is its births. `start` is by age at the start.
    `births` are by mother, and `births_to_others` are those who are not in her group.
    """
    steps = []
    for step in project_steps(job, trajectories, job.draw_forecasts(trajectories)):
        cells = _count_by_cohort(step.expected) | {"start": step.start}
        steps.append({name: values.sum(axis=0) for name, values in cells.items()})
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}


def _count_by_cohort(expected: ExpectedStep) -> dict[str, Floats]:
    components = {"births": "fertility", "deaths": "mortality", "emigration": "emigration"}
    by_half = {name: expected.events_by_half(component) for name, component in components.items()}
    halves = ((expected.rates.early, expected.early), (expected.rates.late, expected.late))
    by_half["immigration"] = np.array(
        [rates.admission * lived + rates.arrivals * expected.years / 2 for rates, lived in halves]
    )
    by_half["net_internal"] = np.array(
        [rates.moves.arriving(lived) - rates.moves.leaving * lived for rates, lived in halves]
    )
    by_half["subgroup_out"] = expected.events_by_half("subgroup_change")
    leaving = np.array([_find_leaving_children(rates) for rates, _ in halves])
    by_half["births_to_others"] = by_half["births"] * leaving
    opening = one_group_older(expected.start)
    opening[..., 0] = expected.births
    events = {name: one_group_older(early) + late for name, (early, late) in by_half.items()}
    return events | {"opening": opening, "closing": expected.end}


def _find_leaving_children(rates: Rates) -> Floats:
    """The share of each cell's children who are in another group."""
    if rates.child_groups is None:
        return np.zeros(rates.fertility.shape)
    staying: Floats = np.einsum("...gga->...ga", rates.child_groups)
    return 1 - staying.repeat(rates.fertility.shape[2] // rates.groups, axis=2)
