"""An expert's paths for a measure, and the shifts of the rates by which they are met."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popproj.engine.rates import HalfStepRates, Rates
from popproj.numerics.arrays import Floats, ratio
from popproj.steering.net_shifts import Migrants, scale_migration, solve_net_shifts
from popproj.steering.paths import YearPath, describe_share
from popproj.steering.protocols import StepContext
from popproj.store.layout import ALL_REGIONS

MEASURES = {
    "tfr": ("fertility",),
    "e0_female": ("mortality",),
    "e0_male": ("mortality",),
    "net_migration": ("immigration", "emigration"),
}
"""The measures that can be given a path, with the components that a national one changes."""
# A fall in net migration comes out of immigration up to this share, and is emigration beyond it.
_MAX_SHARE_OF_ARRIVALS = 0.8


class AreaMeasure(NamedTuple):
    """The key of a path: one of the `MEASURES`, in an area, for everyone or for one group."""

    measure: str
    area: str
    subgroup: str | None = None

    def __str__(self) -> str:
        group = f" of group {self.subgroup!r}" if self.subgroup else ""
        return self.measure + group + f" in {self.area!r}" * (self.area != ALL_REGIONS)


@dataclass(frozen=True)
class Target:
    """An expert's path for a measure of an area.

    `weights` is each region's share in the area, and `groups` is one for the groups that count.
    """

    key: AreaMeasure
    weights: Floats
    groups: Floats
    path: YearPath

    @property
    def places(self) -> Floats:
        """The weight of each region's groups in turn."""
        return np.outer(self.weights, self.groups).ravel()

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
            texts.append(text + describe_share(share) if share else "not steered")
        return f"{self.key} is {self.path.describe(texts)}"


def apply_shifts(
    rates: HalfStepRates,
    targets: Mapping[AreaMeasure, Target],
    shifts: Mapping[AreaMeasure, Floats],
    step: StepContext,
) -> HalfStepRates:
    """Apply each target's shift: the log of a multiplier, or for net migration people a year.

    A region that lies in several areas gets the multipliers of them all.
    """
    for measure, (component, *_) in MEASURES.items():
        chosen = {key: shift[step.index] for key, shift in shifts.items() if key.measure == measure}
        if measure == "net_migration":
            rates = _shift_net_migration(rates, targets, chosen, step)
        elif chosen:
            logs = np.sum([shift * targets[key].places for key, shift in chosen.items()], axis=0)
            sex = measure.removeprefix("e0_")
            is_steered = np.isin(step.base.sexes, step.base.sexes if measure == "tfr" else sex)
            factors = np.exp(np.outer(logs, is_steered))
            rates = rates.scaled(component, factors.reshape(len(step.base.regions), -1, 1))
    return rates


def _shift_net_migration(
    rates: HalfStepRates,
    targets: Mapping[AreaMeasure, Target],
    changes: Mapping[AreaMeasure, float],
    step: StepContext,
) -> HalfStepRates:
    """Add the same number of net migrants to every trajectory, which keeps their spread.

    The country's change comes first. If the country has a path, the areas' changes leave its net as
    it is. A group with its own path gets its change, and the other groups the rest of everyone's.
    """
    steered = {
        key: change
        for key, change in changes.items()
        if change or targets[key].path.shares[step.index]
    }
    named = list(dict.fromkeys(key.subgroup for key in steered if key.subgroup))
    for group in (*named, None):
        chosen = {key: change for key, change in steered.items() if key.subgroup == group}
        for key in chosen if group is None else ():
            chosen[key] -= sum(steered.get(key._replace(subgroup=name), 0) for name in named)
        others = [name for name in step.base.groups if name not in named]
        strata = step.base.strata.select(groups=[group] if group else others)[:, None]
        rates = _shift_strata(rates, strata, targets, chosen, step)
    return rates


def _shift_strata(
    rates: HalfStepRates,
    strata: Floats,
    targets: Mapping[AreaMeasure, Target],
    changes: Mapping[AreaMeasure, float],
    step: StepContext,
) -> HalfStepRates:
    """Change the net migration of the country and its areas, where `strata` is 1."""
    local = {}
    for key, change in changes.items():
        if key.area == ALL_REGIONS:
            rates = _shift_across_border(rates, step.people, strata, change)
        local[key] = change * step.base.step * (key.area != ALL_REGIONS)
    if not any(local.values()):
        return rates
    weights = np.array([targets[key].weights for key in local])
    wanted = np.tile(list(local.values()), (len(step.people), 1))
    migrants = Migrants.of(step.project(rates), strata)
    return scale_migration(rates, solve_net_shifts(migrants, weights, wanted), strata)


def _shift_across_border(
    rates: HalfStepRates, people: Floats, strata: Floats, change: float
) -> HalfStepRates:
    """Add `change` net migrants a year to the country, where `strata` is 1."""

    def add_up(cells: Floats) -> Floats:
        return np.asarray((cells * strata).sum(axis=(1, 2, 3), keepdims=True))

    def shift(half: Rates) -> Rates:
        arrivals = add_up(half.arrivals + half.admission * people)
        departures = add_up(half.emigration * people)
        gained = np.maximum(change, -_MAX_SHARE_OF_ARRIVALS * arrivals)
        half = half.scaled("immigration", 1 + strata * ratio(gained, arrivals))
        return half.scaled("emigration", 1 + strata * ratio(gained - change, departures))

    return rates.map(shift)
