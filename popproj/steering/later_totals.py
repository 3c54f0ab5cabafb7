"""Regions' totals that were observed after the base year, and that carry the projection."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from popproj.demography.base_population import BasePopulation
from popproj.demography.standards import SURVIVORS, standard_migration
from popproj.demography.stocks import counted_totals, recorded_totals
from popproj.errors import ValidationLog, listing
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.rounding import round_systematically
from popproj.numerics.sampling import random_stream
from popproj.steering.protocols import StepContext, Stocks
from popproj.steering.special_population import SpecialPopulation
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.table import Table

_MAX_ITERATIONS, _TOLERANCE = 100, 1e-12


@dataclass(frozen=True)
class LaterTotals:
    """Brings each region to its observed total, at the end of each step that has one.

    `totals` is [step, region]: the latest in each step, or NaN. `remaining` is the share of the
    step that was left when it was counted. That share of the projected change is added to it.
    """

    source: str
    totals: Floats
    remaining: Floats
    special: SpecialPopulation | None

    @classmethod
    def of(
        cls,
        table: Table,
        base: BasePopulation,
        special: SpecialPopulation | None,
        log: ValidationLog,
    ) -> "LaterTotals | None":
        """Take the totals that fall in a projected step. None if there are none."""
        counted = counted_totals(table, base.regions)
        totals, remaining = np.full((2, len(base.years), len(base.regions)), np.nan)
        used, beyond = [], []
        for year, counts in zip(counted.labels["year"], counted.values, strict=True):
            steps = (table.time_of(year) - base.years[0]) / base.step
            index, is_known = int(np.ceil(steps)) - 1, np.isfinite(counts)
            if index >= len(base.years) and is_known.any():
                beyond.append(year)
            elif index >= 0 and is_known.any():
                used.append(year)
                totals[index, is_known] = counts[is_known]
                remaining[index, is_known] = index + 1 - steps
                if special:
                    _check_holds_special(table, year, counts, base, special, log)
        if beyond:
            log.note(table.source, f"the totals of {listing(beyond)} are after the projection")
        if not used:
            return None
        message = (
            f"the projection is carried by these totals up to {used[-1]}, in every scenario. "
            "The difference is shared over ages as migration would be, and shows as adjustment"
        )
        if (remaining > 0).any():
            message += (
                ". Where a step does not end on a total, it takes its latest, and the projected "
                "change since then"
            ) + ". Set step = 1 to use every year's" * (base.step > 1)
        last = totals[np.isfinite(totals).any(axis=1)][-1]
        if free := [repr(base.regions[index]) for index in np.flatnonzero(np.isnan(last))]:
            message += f". {listing(free)} has no total in that step, and is free"
        log.warn(table.source, message)
        return cls(table.source, totals, remaining, special)

    def change_stocks(self, stocks: Stocks, step: StepContext) -> Stocks:
        if step.index < 0 or not (is_known := np.isfinite(self.totals[step.index])).any():
            return stocks
        base, people = step.base, stocks.ordinary[:, is_known]
        special = np.broadcast_to(stocks.special, base.people.shape)[is_known].sum(axis=(1, 2))
        opening = step.people + (self.special.in_year(step.year, base.ages) if self.special else 0)
        change = _sum_cells(people) + special - _sum_cells(opening[:, is_known])
        totals = self.totals[step.index, is_known] + self.remaining[step.index, is_known] * change
        wanted = np.maximum(totals - special, 0)
        if step.has_whole_people:
            streams = (
                random_stream(step.seed, "totals", number, step.year)
                for number in step.trajectories
            )
            offsets = np.array([rng.random(1 + len(base.regions)) for rng in streams])
            wanted = round_systematically(wanted, offsets[:, -1])
        people = share_as_migration(people, wanted, base.ages)
        if step.has_whole_people:
            rows = people.reshape(*wanted.shape, -1)
            people = round_systematically(rows, offsets[:, :-1][:, is_known]).reshape(people.shape)
        ordinary = stocks.ordinary.copy()
        ordinary[:, is_known] = people
        return stocks._replace(ordinary=ordinary)


def share_as_migration(people: Floats, totals: Floats, ages: AgeGroups) -> Floats:
    """Bring people, [..., sex, age], to totals, [...], by changing most the ages that move most.

    Each age is multiplied by exp(theta * its standard rate of moving), so none becomes negative.
    """
    rates = standard_migration(np.array(ages.edges, dtype=float))
    # An empty region has no ages to go by, so it gets those of a standard population's migrants.
    migrants = rates * (overlap(ages.edges) @ SURVIVORS)
    is_empty, has_people = _sum_cells(people) == 0, totals > 0
    goals = np.where(has_people, totals, 1)
    filled = goals[..., None, None] * migrants / (migrants.sum() * people.shape[-2])
    people = np.where(is_empty[..., None, None], filled, people)
    by_age = people.sum(axis=-2)
    with np.errstate(divide="ignore"):
        logs = np.log(by_age) - np.log(goals)[..., None]
    # The log of the total is convex in theta, so Newton's method converges from anywhere.
    theta = np.zeros((*totals.shape, 1))
    for _ in range(_MAX_ITERATIONS):
        tilted = logs + theta * rates
        peak = tilted.max(axis=-1, keepdims=True)
        shares = np.exp(tilted - peak)
        size = shares.sum(axis=-1, keepdims=True)
        shares, gaps = shares / size, peak + np.log(size)
        # A row that is solved stays as it is, whatever else is in its chunk.
        if not (is_unsolved := np.abs(gaps) > _TOLERANCE).any():
            break
        theta -= is_unsolved * gaps / (shares * rates).sum(axis=-1, keepdims=True)
    sex_shares = ratio(people, by_age[..., None, :])
    return np.asarray(sex_shares * (shares * totals[..., None])[..., None, :])


def _sum_cells(people: Floats) -> Floats:
    """Add up over sex and age, in an order that does not depend on the array's layout."""
    return np.asarray(np.ascontiguousarray(people).sum(axis=-1).sum(axis=-1))


def warn_of_revised_base(table: Table, base: BasePopulation, log: ValidationLog) -> None:
    """Warn if the totals of the base year differ from the base population, which is kept."""
    year, recorded = base.years[0], recorded_totals(table, base.regions, base.years[0])
    if year not in recorded.labels["year"]:
        return
    people = base.singles.sum(axis=(1, 2))
    gaps = np.nan_to_num(recorded.values[-1] - people)
    if (differs := np.abs(gaps) > 0.5).any():
        shares = gaps * differs / np.maximum(people, 1)
        most = int(np.abs(shares).argmax())
        message = (
            f"the totals of {year} differ from the base population in {differs.sum():,} of "
            f"{len(gaps):,} regions: by {gaps.sum():+z,.0f} in all, and most in "
            f"{base.regions[most]!r} ({gaps[most]:+,.0f}, {shares[most]:+.1%}). The base "
            "population is kept, so the first adjustment to any later total includes this"
        )
        log.warn(table.source, message)


def _check_holds_special(
    table: Table,
    year: int,
    totals: Floats,
    base: BasePopulation,
    special: SpecialPopulation,
    log: ValidationLog,
) -> None:
    held = special.in_year(year).sum(axis=(1, 2))
    for index in np.flatnonzero(totals < held - 1e-6):
        region = base.regions[index]
        fault = (
            f"{region!r} has {totals[index]:,.0f} people in {year}, but {special.source} gives it "
            f"{held[index]:,.0f} special people"
        )
        rows = table.rows_where((pl.col("region") == region) & (pl.col("year") == year))
        log.problem(table.source, fault, "Give a total that includes them", rows)
