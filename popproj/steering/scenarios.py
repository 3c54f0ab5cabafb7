"""A scenario's changes to the rates of each step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from popproj.config.steering_sections import BASELINE, Change, Scenario
from popproj.demography.base_population import BasePopulation
from popproj.engine.rates import HalfStepRates, Rates
from popproj.errors import listing, refuse, suggestion
from popproj.numerics.arrays import Floats, ratio
from popproj.steering.protocols import StepContext
from popproj.tables.ages import parse_age

MEASURES = ("tfr", "e0_female", "e0_male", "net_migration")
# A fall in net migration comes out of immigration up to this share, and is emigration beyond it.
_MAX_SHARE_OF_ARRIVALS = 0.8


@dataclass(frozen=True)
class RateAdjustment:
    """One change of a scenario, as arrays.

    `amounts` goes by step, and is NaN in the steps that it leaves alone. `cells` is one where it
    applies, [region, sex, age].
    """

    change: Change
    amounts: Floats
    cells: Floats
    destinations: Floats | None

    def apply(self, rates: Rates, step: int) -> Rates:
        amount, component, moves = self.amounts[step], self.change.component, rates.moves
        if np.isnan(amount):
            return rates
        if self.destinations is not None:
            origins = self.cells.any(axis=(1, 2))
            if self.change.sex is None and self.change.ages is None:
                factor = np.where(np.outer(origins, self.destinations), amount, 1)
                factor = factor.reshape(*factor.shape, *[1] * (moves.pair.ndim - 3))
                return replace(rates, moves=replace(moves, pair=moves.pair * factor))
            factor = np.where(self.cells[:, None] * self.destinations[:, None, None], amount, 1)
            pair = moves.pair if moves.pair.ndim > 3 else moves.pair[..., None, None]
            return replace(rates, moves=replace(moves, pair=pair * factor))
        if self.change.scale is not None:
            return rates.scaled(component, np.where(self.cells, amount, 1))
        if component == "immigration":
            return self._set_arrivals(rates, amount)
        if component == "internal_migration":
            factor = ratio(np.array(amount), moves.leaving, np.nan if amount else 0)
            if np.isnan(factor[:, self.cells > 0]).any():
                raise refuse("[scenarios]", "set gives movers no destination", "Give flows first")
            return rates.scaled(component, np.where(self.cells, factor, 1))
        return rates.with_rate(component, np.where(self.cells, amount, rates.of(component)))

    def _set_arrivals(self, rates: Rates, people: float) -> Rates:
        """Set the immigrants a year in all chosen cells together, keeping their proportions."""
        pattern = (rates.arrivals + rates.admission + 1e-12) * self.cells
        arrivals = people * pattern / pattern.sum(axis=(1, 2, 3), keepdims=True)
        return replace(
            rates,
            arrivals=np.where(self.cells, arrivals, rates.arrivals),
            admission=np.where(self.cells, 0, rates.admission),
        )


@dataclass(frozen=True)
class ResolvedScenario:
    """A scenario's changes and expert paths, as arrays by step.

    `targets` has each measure's wanted median, or NaN. `shifts` are what meets them: the log of a
    multiplier, or for net migration people a year.
    """

    name: str
    changes: tuple[RateAdjustment, ...] = ()
    targets: Mapping[str, Floats] = field(default_factory=dict)
    is_controlled: bool = True
    shifts: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def scaled_components(self) -> set[str]:
        """The components that need a forecast, because the scenario multiplies it."""
        changes = [adjustment.change for adjustment in self.changes]
        scaled: set[str] = {change.component for change in changes if change.scale is not None}
        return scaled | ({"immigration"} if "net_migration" in self.targets else set())

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        if not (self.changes or self.shifts):
            return rates
        return rates.map(lambda half: self._apply(half, step.people, step.index, step.base.sexes))

    def _apply(self, rates: Rates, people: Floats, step: int, sexes: tuple[str, ...]) -> Rates:
        for change in self.changes:
            rates = change.apply(rates, step)
        for measure, shifts in self.shifts.items():
            if measure == "tfr":
                rates = rates.scaled("fertility", np.exp(shifts[step]))
            elif measure == "net_migration":
                rates = _shift_net_migration(rates, people, shifts[step])
            else:
                is_steered_sex = np.array(sexes)[:, None] == measure.removeprefix("e0_")
                rates = rates.scaled("mortality", np.exp(shifts[step] * is_steered_sex))
        return rates


def _shift_net_migration(rates: Rates, people: Floats, change: float) -> Rates:
    """Add the same number of net migrants to every trajectory, which keeps their spread."""
    arrivals = (rates.arrivals + rates.admission * people).sum(axis=(1, 2, 3), keepdims=True)
    departures = (rates.emigration * people).sum(axis=(1, 2, 3), keepdims=True)
    gained = np.maximum(change, -_MAX_SHARE_OF_ARRIVALS * arrivals)
    rates = rates.scaled("immigration", 1 + ratio(gained, arrivals))
    return rates.scaled("emigration", 1 + ratio(gained - change, departures))


def resolve_scenarios(
    scenarios: Mapping[str, Scenario], base: BasePopulation, source: str
) -> list[ResolvedScenario]:
    """Turn the configured scenarios into arrays.

    The baseline comes first. Every other scenario starts from its changes and paths.
    """
    common = scenarios.get(BASELINE, Scenario())
    resolved = []
    for name, scenario in {BASELINE: common, **scenarios}.items():
        section = f"{source} [scenarios.{name}]"
        changes = common.changes + (scenario.changes if name != BASELINE else ())
        paths = {
            measure: getattr(scenario, measure) or getattr(common, measure) for measure in MEASURES
        }
        resolved.append(
            ResolvedScenario(
                name,
                tuple(_resolve_change(change, base, section) for change in changes),
                {
                    measure: _resolve_target(measure, path, base, section)
                    for measure, path in paths.items()
                    if path
                },
                scenario.control,
            )
        )
    return resolved


def _interpolate(path: float | Mapping[int, float], years: Floats) -> Floats:
    points = sorted(path.items()) if isinstance(path, Mapping) else [(0, path)]
    return np.asarray(np.interp(years, *np.transpose(points)))


def _resolve_target(
    measure: str, path: Mapping[int, float], base: BasePopulation, section: str
) -> Floats:
    years = np.array(base.years, dtype=float)
    # The end year has no rates of its own, so a path that starts there means the last step.
    is_inside = (years >= min(*path, years[-1])) & (years <= max(path))
    if not is_inside.any() or min(path) > years[-1] + base.step:
        fault = f"no step of the projection starts within the years of {measure}"
        raise refuse(section, fault, f"Give years from {listing(base.years)}")
    return np.where(is_inside, _interpolate(path, years), np.nan)


def _resolve_change(change: Change, base: BasePopulation, section: str) -> RateAdjustment:
    for name in set(change.regions + change.destinations) - set(base.regions):
        raise refuse(section, f"there is no region {name!r}", suggestion(name, base.regions))
    years = np.array(base.years, dtype=float)
    is_inside = (years >= change.from_year) & (years <= change.to_year)
    if not is_inside.any():
        fault = f"no step starts from {change.from_year} to {change.to_year}"
        raise refuse(section, fault, f"Give years from {listing(base.years)}")
    bounds = parse_age("0+" if change.ages is None else str(change.ages))
    if bounds is None or not set(bounds) <= set(base.ages.edges):
        remedy = (
            f'Write ages such as "15-29" or "65+", in whole groups of {listing(base.ages.labels)}'
        )
        raise refuse(section, f"ages = {change.ages!r} is not valid", remedy)
    if change.component == "fertility" and (
        change.sex == "male" or (change.set and bounds[0] < 10)
    ):
        remedy = 'Give the ages of mothers, such as "20-24"; or steer total fertility with tfr'
        raise refuse(section, "the change gives children to men or to small girls", remedy)
    sex = "female" if change.component == "fertility" else change.sex
    cells = np.einsum(
        "r,s,a->rsa",
        np.isin(base.regions, change.regions or base.regions).astype(float),
        np.isin(base.sexes, sex or base.sexes),
        np.isin(base.ages.lower, range(*bounds)),
    )
    amount = change.scale if change.scale is not None else change.set
    assert amount is not None
    destinations = (
        np.isin(base.regions, change.destinations).astype(float) if change.destinations else None
    )
    return RateAdjustment(
        change, np.where(is_inside, _interpolate(amount, years), np.nan), cells, destinations
    )
