"""One change of a scenario, which scales or sets a component's rates in some cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from popproj.config.steering_sections import Change
from popproj.demography.base_population import BasePopulation
from popproj.engine.rates import HalfStepRates, Rates
from popproj.errors import listing, refuse, suggestion
from popproj.numerics.arrays import Floats, ratio
from popproj.steering.paths import YearPath, describe_share
from popproj.steering.protocols import StepContext
from popproj.tables.ages import parse_age


@dataclass(frozen=True)
class RateAdjustment:
    """One change of a scenario, as arrays.

    `cells` is one where it applies, [region, stratum, age]. `destinations` is one for the chosen
    regions, or for the chosen new groups.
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

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        amount, share = self.amounts[step.index], self.path.shares[step.index]
        is_blended = self.change.scale is None and share < 1

        def change(half: Rates) -> Rates:
            changed = self._apply(half, step.people, amount)
            return half.blended(changed, share) if is_blended else changed

        return rates if np.isnan(amount) else rates.map(change)

    def describe(self) -> str:
        texts = []
        for amount, share in zip(self.amounts, self.path.shares, strict=True):
            part = describe_share(share) if self.change.scale is None else ""
            texts.append(f"{amount:,.6g}{part}" if share else "no change")
        return f"{self.name} is {self.path.describe(texts)}"

    @property
    def name(self) -> str:
        return f"the {'level' if self.change.scale is None else 'scale'} of {self.change.component}"

    def _apply(self, rates: Rates, people: Floats, amount: float) -> Rates:
        component, moves = self.change.component, rates.moves
        if component == "subgroup_change":
            return self._change_groups(rates, amount)
        if self.destinations is not None:
            origins, pair = self.cells.any(axis=(1, 2)), np.asarray(moves.pair)
            if self.change.sex is None and self.change.ages is None and not self.change.subgroups:
                factor = np.where(np.outer(origins, self.destinations), amount, 1)
                factor = factor.reshape(*factor.shape, *[1] * (pair.ndim - 3))
                return replace(rates, moves=replace(moves, pair=pair * factor))
            factor = np.where(self.cells[:, None] * self.destinations[:, None, None], amount, 1)
            pair = pair if pair.ndim > 3 else pair[..., None, None]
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

    def _change_groups(self, rates: Rates, amount: float) -> Rates:
        """Scale the rates of the chosen pairs of groups, or set their sum for each old group."""
        is_scale = self.change.scale is not None
        if (changes := rates.changes) is None:
            raise refuse("[scenarios]", "nobody changes group", "Give rates in [subgroup_change]")
        chosen = changes.of_old_group(self.cells)
        if self.destinations is not None:
            chosen = chosen * self.destinations[changes.pairs[:, 1], None, None]
        if is_scale:
            changed = changes.rates * amount
        else:
            # A pair with a rate of zero counts only if all do.
            weights = (changes.rates + 1e-300) * chosen
            totals = changes.sum_by_group(weights, 0)
            if amount and not totals.any():
                fault = "set gives people no group to join"
                raise refuse("[scenarios]", fault, "Give these groups a rate in [subgroup_change]")
            changed = amount * ratio(weights, changes.of_old_group(totals))
        changes = replace(changes, rates=np.where(chosen, changed, changes.rates))
        return replace(rates, changes=changes)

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


def resolve_change(
    change: Change, outer: tuple[int, int], base: BasePopulation, section: str
) -> RateAdjustment:
    """Turn a change into arrays. It acts only within the `outer` years of its scenario."""
    for name in set(change.regions + change.destinations) - set(base.regions):
        raise refuse(section, f"there is no region {name!r}", suggestion(name, base.regions))
    for name in (*change.subgroups, *change.new_subgroups):
        check_group(name, base, section)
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
        base.strata.select(sex, change.subgroups),
        np.isin(base.ages.lower, range(*bounds)),
    )
    destinations = None
    if ends := change.destinations or change.new_subgroups:
        destinations = np.isin(base.groups if change.new_subgroups else base.regions, ends).astype(
            float
        )
    return RateAdjustment(change, path, cells, destinations)


def check_group(name: str, base: BasePopulation, section: str) -> None:
    """Refuse the name of a group that the population lacks."""
    if name not in base.groups:
        remedy = suggestion(name, base.groups) if base.groups else "Add the section [groups]"
        raise refuse(section, f"there is no group {name!r}", remedy)
