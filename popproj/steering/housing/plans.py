"""Each region's past and planned dwellings, and how many of them are delivered."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from popproj.config.housing_section import HousingSettings
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog, listing
from popproj.numerics.arrays import Booleans, Floats, Integers
from popproj.numerics.sampling import mirrored_stream
from popproj.tables.table import ROW, Table

PAST_YEARS = 10
"""The years before the base from which the pace of building and occupancy are learnt."""
# The share of the variance of delivery that all regions have in common.
_COMMON_SHARE = 0.5
# Counts that fall or grow by these factors in a year, or lie so many years apart, are suspect.
_LARGEST_FALL, _LARGEST_RISE, _LONGEST_GAP = 0.8, 2.0, 30


@dataclass(frozen=True)
class DwellingCounts:
    """One region's stock of dwellings. `times` are in years after the base date."""

    times: Floats
    counts: Floats
    rows: tuple[int, ...]

    def at(self, times: Floats) -> Floats:
        """The stock on straight lines between the counts, and NaN outside them."""
        return np.asarray(np.interp(times, self.times, self.counts, np.nan, np.nan))

    @property
    def opening(self) -> float:
        return float(np.interp(0, self.times, self.counts))

    @property
    def past_years(self) -> float:
        return float(min(-self.times[0], PAST_YEARS))

    def extrapolate(self, times: Floats) -> Floats:
        """The stock if building went on at its past pace. A stock that shrinks never runs out."""
        earlier = np.interp(-self.past_years, self.times, self.counts)
        spans = times / max(self.past_years, 1e-9)
        if earlier > self.opening:
            return np.asarray(self.opening * (self.opening / earlier) ** spans)
        return np.asarray(self.opening + (self.opening - earlier) * spans)

    def accumulate(self, times: Floats, sign: int) -> Floats:
        """The rises since the base date, or the falls if `sign` is -1."""
        knots = np.append(0, self.times[self.times > 0])
        changes = np.diff(np.interp(knots, self.times, self.counts), prepend=self.opening)
        return np.asarray(np.interp(times, knots, np.maximum(sign * changes, 0).cumsum()))


@dataclass(frozen=True)
class DwellingPlans:
    """The dwellings of the regions at `indices`, which are those of the table.

    `added`, `removed` and `extrapolated` are [step, region], at the end of each step. `covered` is
    the share of each step that lies before the region's last count.
    """

    source: str
    indices: Integers
    counts: tuple[DwellingCounts, ...]
    opening: Floats
    added: Floats
    removed: Floats
    extrapolated: Floats
    covered: Floats

    @classmethod
    def of(cls, table: Table, base: BasePopulation, log: ValidationLog) -> "DwellingPlans":
        counts, problems = {}, ValidationLog(warnings=log.warnings)
        for (region,), rows in table.frame.group_by("region", maintain_order=True):
            times = np.array([table.time_of(year) for year in rows["year"]]) - base.years[0]
            stock = DwellingCounts(times, rows["count"].to_numpy(), tuple(rows[ROW]))
            counts[base.regions.index(region)] = stock
            # A count from earlier in the base year will do, but a later one may hold new building.
            if times[0] > 0 or times[-1] <= -1:
                side = "start after" if times[0] > 0 else "end before"
                fault = f"the counts of {region!r} {side} the base date of {base.years[0]}"
                remedy = "Give its stock of dwellings at that date, or one on each side of it"
                problems.problem(table.source, fault, remedy, stock.rows)
        problems.raise_problems()
        _warn_of_jumps(table, log)
        indices, ends = sorted(counts), base.step * np.arange(1.0, len(base.years) + 1)
        stocks = tuple(counts[index] for index in indices)
        last = np.array([stock.times[-1] for stock in stocks])
        return cls(
            table.source,
            np.array(indices),
            stocks,
            np.array([stock.opening for stock in stocks]),
            np.column_stack([stock.accumulate(ends, 1) for stock in stocks]),
            np.column_stack([stock.accumulate(ends, -1) for stock in stocks]),
            np.column_stack([stock.extrapolate(ends) for stock in stocks]),
            (1 + (last - ends[:, None]) / base.step).clip(0, 1),
        )

    @property
    def is_led(self) -> Booleans:
        """Which of the table's regions have a count after the base date, and so follow a plan."""
        return np.asarray(self.covered[0] > 0)

    @property
    def led_indices(self) -> Integers:
        """The places of those regions among all regions."""
        return self.indices[self.is_led]

    def deliver(self, step: int, shares: Floats) -> Floats:
        """The stock after a step, [trajectory, region], if these shares of additions are built."""
        return np.asarray(self.opening + shares * self.added[step] - self.removed[step]).clip(0)


def draw_delivery(
    settings: HousingSettings, regions: int, trajectories: range, seed: int
) -> Floats:
    """Draw the share of planned additions that is built, [trajectory, region]. It is lognormal."""
    streams = (mirrored_stream(seed, number, "delivery") for number in trajectories)
    normals = np.array([sign * rng.standard_normal(1 + regions) for rng, sign in streams])
    mixed = _COMMON_SHARE**0.5 * normals[:, :1] + (1 - _COMMON_SHARE) ** 0.5 * normals[:, 1:]
    variance = np.log1p((settings.delivery_sd / settings.delivery) ** 2)
    return np.asarray(settings.delivery * np.exp(variance**0.5 * mixed - variance / 2))


def _warn_of_jumps(table: Table, log: ValidationLog) -> None:
    """Warn of what a mistyped figure, or a year's completions in place of the stock, would give."""
    before, gap = pl.col("count").shift().over("region"), pl.col("year").diff().over("region")
    frame = table.frame.with_columns(before=before, gap=gap).filter(pl.col("before") > 0)
    growth = pl.col("count") / pl.col("before")
    yearly = growth ** (1 / pl.col("gap"))
    jumps = frame.filter(~yearly.is_between(_LARGEST_FALL, _LARGEST_RISE) | (growth < 0.5))
    if places := [
        f"{region!r} from {earlier:,.0f} to {count:,.0f} in {year} (row {row})"
        for row, region, year, earlier, count in jumps[
            ROW, "region", "year", "before", "count"
        ].rows()
    ]:
        message = "Each count is taken to be the whole stock, and not the year's new dwellings"
        log.warn(table.source, f"the dwellings jump in {listing(places)}. {message}")
    gaps = frame.filter(pl.col("gap") > _LONGEST_GAP)[ROW, "year", "gap"].rows()
    if years := [f"{year} (row {row}) comes {gap} years" for row, year, gap in gaps]:
        message = f"{listing(years)} after the count before it, and a straight line joins them"
        log.warn(table.source, message)
