"""Finds the migration at which regions end a step with given numbers of people.

Each led region has a factor k for its arrivals, and the country has one for its immigrants. So
people who are gained have the ages and origins of the in-migrants. Departures rise only as k falls
well below 1, since fewer arrivals alone cannot empty a region.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popproj.engine.cohorts import ExpectedStep
from popproj.engine.rates import HalfStepRates, Rates
from popproj.numerics.arrays import Booleans, Floats, Integers, ratio
from popproj.steering.net_shifts import Migrants, scale_moves
from popproj.steering.protocols import StepContext

_ROUNDS = 80
# A target is met to within this many people, or this share of them.
_MISS, _RELATIVE_MISS = 1e-3, 1e-6
# The largest log of k, and the largest change to it in one round.
_LARGEST_LOG, _LARGEST_STEP = 25.0, 1.0
# No rate of departure is raised beyond this, a person-year.
_HIGHEST_RATE = 50.0
# The share of the border's flows that may go to make up for a change in births and deaths.
_BORDER_SHARE = 0.25


class HousingTargets(NamedTuple):
    """The people wanted after a step: `led` is [trajectory, led region], and `nation` [trajectory].

    `border` is the net international migration that would give the nation's total if births and
    deaths stayed the same. It is None if the total is free. If the nation falls short of its total,
    the led regions bear `led_share` of that.
    """

    led: Floats
    nation: Floats
    border: Floats | None
    led_share: Floats


class MigrationSolution(NamedTuple):
    """The new rates, their step, and the logs of k: of each led region, and then of the country.

    `gaps` are the people that each of them still lacks.
    """

    rates: HalfStepRates
    expected: ExpectedStep
    logs: Floats
    gaps: Floats


@dataclass(frozen=True)
class _MigrationResponse:
    """How arrivals and departures follow the logs of k, [trajectory, led region and country].

    Where nobody arrives, k divides the departures. They are never multiplied by more than `most`,
    and `largest_logs` limit the rates at which other regions are drawn on in the same way.
    """

    indices: Integers
    regions: int
    has_arrivals: Booleans
    most: Floats
    largest_logs: Floats

    @classmethod
    def of(cls, indices: Integers, trend: ExpectedStep) -> "_MigrationResponse":
        migrants, rates = Migrants.of(trend), trend.rates
        arrivals = (migrants.immigrants + migrants.moves.sum(axis=1))[:, indices]
        arrivals = np.column_stack([arrivals, migrants.immigrants.sum(axis=1)])
        leaving = (rates.of("emigration") + rates.of("internal_migration")).max(axis=(2, 3))
        highest = np.column_stack([leaving[:, indices], rates.of("emigration").max(axis=(1, 2, 3))])
        most = np.maximum(ratio(np.array(_HIGHEST_RATE), highest, 1.0), 1)
        moves = rates.late.moves
        pairs = np.asarray(moves.pair)
        pairs = pairs if pairs.ndim == 3 else pairs.max(axis=(3, 4))
        drawing = (moves.origin.max(axis=(2, 3))[..., None] * pairs).max(axis=1)
        drawing = (drawing * moves.destination.max(axis=(2, 3)))[:, indices]
        largest = np.full(most.shape, _LARGEST_LOG)
        largest[:, :-1] = np.log(_HIGHEST_RATE / (drawing + 1e-300)).clip(0, _LARGEST_LOG)
        return cls(indices, leaving.shape[1], arrivals > 0, most, largest)

    def find_departures(self, logs: Floats) -> tuple[Floats, Floats]:
        """The multiplier of departures, and the slope of its log."""
        falls = np.minimum(logs, 0)
        factors = np.where(self.has_arrivals, 2 * np.cosh(falls) - 1, np.exp(-logs))
        slopes = np.where(self.has_arrivals, 2 * np.sinh(falls) / factors, -1)
        return np.minimum(factors, self.most), slopes * (factors < self.most)

    def spread(self, values: Floats, otherwise: float) -> Floats:
        """The led regions' values, [trajectory, region], with `otherwise` for the rest."""
        spread = np.full((len(values), self.regions), otherwise)
        spread[:, self.indices] = values[:, :-1]
        return spread

    def scale(self, rates: HalfStepRates, logs: Floats) -> HalfStepRates:
        factors = np.exp(logs), self.find_departures(logs)[0]
        arriving, leaving = (self.spread(each, 1.0)[..., None, None] for each in factors)
        entering, exiting = (each[:, -1, None, None, None] for each in factors)

        def change(half: Rates) -> Rates:
            half = scale_moves(half, arriving, leaving)
            half = half.scaled("immigration", arriving * entering)
            return half.scaled("emigration", leaving * exiting)

        return rates.map(change)

    def find_slopes(self, migrants: Migrants, logs: Floats, damping: Floats) -> Floats:
        """How each net migration changes with each log, [trajectory, net, log].

        `damping` is the share of a rise in each region's rates of departure that has an effect.
        """
        led, slopes = self.indices, self.find_departures(logs)[1]
        leaving, exiting = self.spread(slopes, 0.0) * damping, slopes[:, -1:]
        immigrants, emigrants, moves = migrants
        abroad, country = immigrants - leaving * emigrants, immigrants - exiting * emigrants
        net = moves.mT * leaving[:, None] - moves
        diagonal = abroad + moves.sum(axis=1) - leaving * moves.sum(axis=2)
        matrix = np.empty((len(logs), len(led) + 1, len(led) + 1))
        matrix[:, :-1, :-1] = net[:, led][:, :, led] + diagonal[:, led, None] * np.eye(len(led))
        matrix[:, :-1, -1], matrix[:, -1, :-1] = country[:, led], abroad[:, led]
        matrix[:, -1, -1] = country.sum(axis=1)
        return matrix


def solve_migration(
    targets: HousingTargets, indices: Integers, trend: ExpectedStep, logs: Floats, step: StepContext
) -> MigrationSolution:
    """Scale the trend's rates until the regions at `indices` meet their targets, from these logs.

    A trajectory stops once it is solved, so is the same in any chunk.
    """
    response = _MigrationResponse.of(indices, trend)
    flows = sum(trend.events(name).sum(axis=(1, 2)) for name in ("immigration", "emigration"))
    allowed = np.maximum(
        _MISS, _RELATIVE_MISS * np.column_stack([targets.led, targets.nation / 10])
    )
    logs = np.minimum(logs, response.largest_logs)
    for _ in range(_ROUNDS):
        rates = response.scale(trend.rates, logs)
        expected = step.project(rates)
        migrants = Migrants.of(expected)
        gaps = _find_gaps(targets, indices, expected, migrants, _BORDER_SHARE * np.asarray(flows))
        solution = MigrationSolution(rates, expected, logs, gaps)
        if not (is_open := (np.abs(gaps) > allowed).any(axis=1, keepdims=True)).any():
            break
        staying, damping = _estimate_retention(expected, migrants)
        wanted = _convert_to_migrants(gaps, indices, staying, migrants)
        steps = _solve_least_change(response.find_slopes(migrants, logs, damping), wanted)
        # Far from the target, a step in k itself is safer than the same step in its log.
        steps = np.sign(steps) * np.minimum(np.log1p(np.abs(steps)), _LARGEST_STEP)
        logs = (logs + is_open * steps).clip(-_LARGEST_LOG, response.largest_logs)
    return solution


def _find_gaps(
    targets: HousingTargets,
    indices: Integers,
    expected: ExpectedStep,
    migrants: Migrants,
    leeway: Floats,
) -> Floats:
    """The people that each led region lacks, and those that the border is to bring the country."""
    people = expected.end.sum(axis=(2, 3))
    national = lacking = targets.nation - people.sum(axis=1)
    if targets.border is not None:
        change = (migrants.immigrants - migrants.emigrants).sum(axis=1) - targets.border
        national = (change + lacking).clip(-leeway, leeway) - change
    shares = ratio(targets.led, targets.led.sum(axis=1, keepdims=True))
    led = targets.led - shares * (targets.led_share * (lacking - national))[:, None]
    return np.column_stack([led - people[:, indices], national])


def _estimate_retention(expected: ExpectedStep, migrants: Migrants) -> tuple[Floats, Floats]:
    """The share of each region's arrivals who stay all the step, and the damping of departures.

    Both are as if all ages left at one rate. They affect only the speed of convergence.
    """
    arriving = migrants.immigrants + migrants.moves.sum(axis=1)
    leaving = migrants.emigrants + migrants.moves.sum(axis=2)
    exits = np.maximum(ratio(leaving, expected.exposure.sum(axis=(2, 3))) * expected.years, 1e-6)
    staying = -np.expm1(-exits) / exits
    residents = np.maximum(expected.end.sum(axis=(2, 3)) - arriving * staying, 0)
    effect = exits * residents + arriving * (staying - np.exp(-exits))
    return staying, ratio(effect, leaving * staying, 1.0).clip(1e-9, 1)


def _convert_to_migrants(
    gaps: Floats, indices: Integers, staying: Floats, migrants: Migrants
) -> Floats:
    """The net migrants that would close the gaps, given that some leave again within the step."""
    wanted = gaps[:, :-1] / staying[:, indices]
    # Moves between regions must still cancel, or the regions that are not led would take the rest.
    turnover = (
        migrants.immigrants + migrants.emigrants + (migrants.moves + migrants.moves.mT).sum(axis=2)
    )
    shares = ratio(turnover, turnover.sum(axis=1, keepdims=True))[:, indices]
    excess = (wanted - gaps[:, :-1]).sum(axis=1, keepdims=True)
    return np.column_stack([wanted - shares * excess, gaps[:, -1]])


def _solve_least_change(slopes: Floats, wanted: Floats) -> Floats:
    """The least change that solves the equations, some of which may repeat others or be empty."""
    sizes = np.abs(slopes).max(axis=2)
    slopes, wanted = ratio(slopes, sizes[..., None]), ratio(wanted, sizes)
    normal = slopes @ slopes.mT + 1e-9 * np.eye(slopes.shape[1])
    return np.asarray((slopes.mT @ np.linalg.solve(normal, wanted[..., None]))[..., 0])
