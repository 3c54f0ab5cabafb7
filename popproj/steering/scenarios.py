"""A scenario's changes to the rates of each step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from popproj.config.steering_sections import BASELINE, Change, Scenario
from popproj.demography.base_population import BasePopulation
from popproj.engine.rates import HalfStepRates, Rates
from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.numerics.arrays import Floats, ratio
from popproj.steering.paths import YearPath, describe_years
from popproj.steering.protocols import StepContext
from popproj.tables.ages import parse_age

MEASURES = {
    "tfr": ("fertility",),
    "e0_female": ("mortality",),
    "e0_male": ("mortality",),
    "net_migration": ("immigration", "emigration"),
}
"""The measures that can be given a path, with the components that each changes."""
# A fall in net migration comes out of immigration up to this share, and is emigration beyond it.
_MAX_SHARE_OF_ARRIVALS = 0.8


@dataclass(frozen=True)
class RateAdjustment:
    """One change of a scenario, as arrays.

    `cells` is one where it applies, [region, sex, age].
    """

    change: Change
    path: YearPath
    cells: Floats
    destinations: Floats | None

    @cached_property
    def amounts(self) -> Floats:
        """The multiplier or the rate of each step, or NaN for a step that it leaves alone."""
        means = self.path.means(self.path.is_active)
        if self.change.scale is None:
            return means
        return np.where(self.path.shares < 1, 1 + self.path.shares * (means - 1), means)

    def apply(self, rates: Rates, people: Floats, step: int) -> Rates:
        if np.isnan(amount := self.amounts[step]):
            return rates
        changed, share = self._apply(rates, people, amount), self.path.shares[step]
        return rates.blended(changed, share) if self.change.scale is None and share < 1 else changed

    def describe(self) -> str:
        texts = []
        for amount, share in zip(self.amounts, self.path.shares, strict=True):
            part = _describe_share(share) if self.change.scale is None else ""
            texts.append(f"{amount:,.6g}{part}" if share else "no change")
        return f"{self.name} is {self.path.describe(texts)}"

    @property
    def name(self) -> str:
        return f"the {'level' if self.change.scale is None else 'scale'} of {self.change.component}"

    def _apply(self, rates: Rates, people: Floats, amount: float) -> Rates:
        component, moves = self.change.component, rates.moves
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
            return self._set_arrivals(rates, people, amount)
        if component == "internal_migration":
            factor = ratio(np.array(amount), moves.leaving, np.nan if amount else 0)
            if np.isnan(factor[:, self.cells > 0]).any():
                raise refuse("[scenarios]", "set gives movers no destination", "Give flows first")
            return rates.scaled(component, np.where(self.cells, factor, 1))
        return rates.with_rate(component, np.where(self.cells, amount, rates.of(component)))

    def _set_arrivals(self, rates: Rates, people: Floats, total: float) -> Rates:
        """Set the immigrants a year in all chosen cells together, keeping their proportions.

        Where no immigrants are forecast, they are shared in proportion to the people.
        """
        pattern = (rates.arrivals + (rates.admission + 1e-12) * (people + 1e-9)) * self.cells
        arrivals = total * pattern / pattern.sum(axis=(1, 2, 3), keepdims=True)
        return replace(
            rates,
            arrivals=np.where(self.cells, arrivals, rates.arrivals),
            admission=np.where(self.cells, 0, rates.admission),
        )


@dataclass(frozen=True)
class Target:
    """An expert's path for a national measure.

    Outside its bounds, a path that `replaces_baseline` leaves the baseline's in force.
    """

    measure: str
    path: YearPath
    replaces_baseline: bool

    @cached_property
    def medians(self) -> Floats:
        """The wanted median of each step, or NaN for one outside the path's years."""
        years, points = self.path.years, self.path.points
        # The end year has no rates of its own, so a path that starts there means the year before.
        is_inside = (years >= min(*points, years[-1, -1])) & (years <= max(points))
        return self.path.means(is_inside & self.path.is_active)

    def describe(self) -> str:
        first, texts = np.isfinite(self.medians).argmax(), []
        for step, (median, share) in enumerate(zip(self.medians, self.path.shares, strict=True)):
            text = (
                "moving towards the path"
                if step < first
                else "at its last distance from the forecast"
            )
            text = text if np.isnan(median) else f"{median:,.6g}"
            texts.append(text + _describe_share(share) if share else "not steered")
        return f"{self.measure} is {self.path.describe(texts)}"


@dataclass(frozen=True)
class ResolvedScenario:
    """A scenario's changes and expert paths, as arrays by step.

    `targets` and `shifts` go by measure. The shifts are what meets the targets: the log of a
    multiplier, or for net migration people a year.
    """

    name: str
    changes: tuple[RateAdjustment, ...] = ()
    targets: Mapping[str, Target] = field(default_factory=dict)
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
            rates = change.apply(rates, people, step)
        for measure, shifts in self.shifts.items():
            if measure == "tfr":
                rates = rates.scaled("fertility", np.exp(shifts[step]))
            elif measure == "net_migration":
                rates = _shift_net_migration(rates, people, shifts[step])
            else:
                is_steered_sex = np.array(sexes)[:, None] == measure.removeprefix("e0_")
                rates = rates.scaled("mortality", np.exp(shifts[step] * is_steered_sex))
        return rates


def _describe_share(share: float) -> str:
    return f" for {share:.0%} of the time" if share < 1 else ""


def _shift_net_migration(rates: Rates, people: Floats, change: float) -> Rates:
    """Add the same number of net migrants to every trajectory, which keeps their spread."""
    arrivals = (rates.arrivals + rates.admission * people).sum(axis=(1, 2, 3), keepdims=True)
    departures = (rates.emigration * people).sum(axis=(1, 2, 3), keepdims=True)
    gained = np.maximum(change, -_MAX_SHARE_OF_ARRIVALS * arrivals)
    rates = rates.scaled("immigration", 1 + ratio(gained, arrivals))
    return rates.scaled("emigration", 1 + ratio(gained - change, departures))


def resolve_scenarios(
    scenarios: Mapping[str, Scenario], base: BasePopulation, source: str, log: ValidationLog
) -> list[ResolvedScenario]:
    """Turn the configured scenarios into arrays, and note how each path will be used.

    The baseline comes first. Every other scenario starts from its changes and paths.
    """
    resolved: list[ResolvedScenario] = []
    for name, scenario in {BASELINE: Scenario(), **scenarios}.items():
        section, common = f"{source} [scenarios.{name}]", next(iter(resolved), ResolvedScenario(""))
        bounds = (scenario.from_year, scenario.to_year)
        changes = [_resolve_change(change, bounds, base, section) for change in scenario.changes]
        targets = {
            measure: _resolve_target(
                measure, path, bounds, measure in common.targets, base, section
            )
            for measure in MEASURES
            if (path := getattr(scenario, measure))
        }
        for change in changes:
            log.note(section, change.describe())
            neutral = None if change.change.scale is None else 1
            _warn_of_years_beyond(change.name, change.path.years_beyond(neutral), section, log)
        for measure, target in targets.items():
            log.note(section, target.describe())
            _warn_of_years_beyond(
                f"the path of {measure}", target.path.years_beyond(), section, log
            )
        resolved.append(
            ResolvedScenario(
                name, (*common.changes, *changes), {**common.targets, **targets}, scenario.control
            )
        )
    return resolved


def _warn_of_years_beyond(name: str, spans: list[str], section: str, log: ValidationLog) -> None:
    if spans:
        message = f"{name} also acts in {' and '.join(spans)}, outside the years that it names"
        log.warn(section, f"{message}. Give from_year and to_year to say when it acts")


def _resolve_target(
    measure: str,
    path: Mapping[int, float],
    bounds: tuple[int, int],
    replaces_baseline: bool,
    base: BasePopulation,
    section: str,
) -> Target:
    target = Target(measure, YearPath.of(path, bounds, base, section), replaces_baseline)
    if np.isnan(target.medians).all() or min(path) > base.years[-1] + base.step:
        years = describe_years(target.path.years[target.path.is_active])
        raise refuse(section, f"no year of {measure} is steered", f"Give years from {years}")
    return target


def _resolve_change(
    change: Change, outer: tuple[int, int], base: BasePopulation, section: str
) -> RateAdjustment:
    for name in set(change.regions + change.destinations) - set(base.regions):
        raise refuse(section, f"there is no region {name!r}", suggestion(name, base.regions))
    amount = change.scale if change.scale is not None else change.set
    assert amount is not None
    years = (max(change.from_year, outer[0]), min(change.to_year, outer[1]))
    path = YearPath.of(amount, years, base, section)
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
    destinations = (
        np.isin(base.regions, change.destinations).astype(float) if change.destinations else None
    )
    return RateAdjustment(change, path, cells, destinations)
