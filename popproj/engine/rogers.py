"""Rogers's linear formula, for comparison with the literature.

His survivorship matrix, (I + hM[x+1]/2)⁻¹ (I - hM[x]/2), is an explicit half step and then an
implicit one. He fills the open group from the group below alone, as in a stationary population.
"""

from dataclasses import replace

import numpy as np

from popproj.engine.cohorts import ExpectedStep, StepAccount, follow_cohorts, one_group_older
from popproj.engine.rates import HalfStepRates, Rates
from popproj.errors import refuse
from popproj.numerics.arrays import Floats

_REMEDY = 'Use formula = "exponential", which holds at any rate'


def rogers_step(
    people: Floats, rates: HalfStepRates, sex_shares: Floats, years: float, by_age: bool = False
) -> tuple[ExpectedStep, StepAccount]:
    """Project `people` through one step by Rogers's formula.

    The open group's change is not rates times exposure, so it shows as an adjustment.
    """
    if rates.early.changes:
        raise refuse("[projection]", "Rogers's formula has no changes of group", _REMEDY)
    closed = people.copy()
    closed[..., -1] = 0
    expected = follow_cohorts(
        closed, rates, sex_shares, years, (_step_explicitly, _step_implicitly)
    )

    # Everyone who reaches the open group lives out their whole expected time in it.
    entering = one_group_older(_step_explicitly(closed, rates.early, years / 2)[0])
    entering += rates.late.arrivals * years / 2
    oldest = rates.late.map_ages(lambda cells: cells[..., -1:])
    if not (oldest.mortality + oldest.emigration > oldest.admission).all():
        raise refuse("[projection]", "Rogers's formula needs deaths in the open group", _REMEDY)
    late, end = expected.late.copy(), expected.end.copy()
    late[..., -1:] = _solve(oldest, 0, 1, entering[..., -1:])
    end[..., -1] = late[..., -1] / years
    expected = replace(expected, end=end, late=late)
    return expected, expected.account(by_age)._replace(adjustment=end[..., -1] - people[..., -1])


def _step_explicitly(people: Floats, rates: Rates, years: float) -> tuple[Floats, Floats]:
    """Euler's forward step: the people after `years`, and their person-years."""
    staying = 1 + years * (rates.admission - rates.exits)
    # The open group is empty, so its rates need no limit.
    if (staying[..., :-1] < 0).any():
        highest = rates.exits[..., :-1].max()
        fault = f"at a rate of {highest:.3g}, Rogers's formula loses more people than there are"
        raise refuse("[projection]", fault, _REMEDY)
    arriving = rates.moves.arriving(people) + rates.arrivals
    return staying * people + years * arriving, years * people


def _step_implicitly(people: Floats, rates: Rates, years: float) -> tuple[Floats, Floats]:
    """Euler's backward step: the people after `years`, and their person-years."""
    if (years * (rates.admission - rates.mortality - rates.emigration) >= 1).any():
        raise refuse("[projection]", "Rogers's formula fails at such admission rates", _REMEDY)
    final = _solve(rates, 1, years, people + years * rates.arrivals)
    return final, years * final


def _solve(rates: Rates, identity: float, years: float, people: Floats) -> Floats:
    """Solve (identity * I + years * M) x = people.

    M has the rates of exit on its diagonal, and minus the rates of moving off it.
    """
    regions = people.shape[1]
    units = np.eye(regions)[:, None, :, None, None] * np.ones(people.shape)
    diagonal = identity + years * (rates.exits - rates.admission)
    columns = np.array([diagonal * unit - years * rates.moves.arriving(unit) for unit in units])
    solution = np.linalg.solve(
        columns.transpose(1, 3, 4, 2, 0), np.moveaxis(people, 1, -1)[..., None]
    )
    return np.ascontiguousarray(np.moveaxis(solution[..., 0], -1, 1))
