"""Trajectories of total fertility and life expectancy from bayesTFR and bayesLife.

They set each trajectory's level. The models still give the age patterns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from popproj.config.sections import ProjectionSettings, year_fraction
from popproj.demography import indicators
from popproj.demography.base_population import BasePopulation
from popproj.demography.life_table import MortalityPattern
from popproj.engine.rates import HalfStepRates
from popproj.errors import ValidationLog, listing, refuse
from popproj.numerics.arrays import Floats, interpolation_weights, ratio
from popproj.reading.checking import read_table
from popproj.reading.recipes import format_setting
from popproj.reading.settings import as_file
from popproj.steering.protocols import StepContext
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, describe_cell
from popproj.tables.schemas import AREA, DRIVERS, LOCATIONS
from popproj.tables.table import Table

# Five-year series are dated by the middle of each period.
_YEARS_FROM_MIDDLE = 3
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Driver:
    """Scales each trajectory's rates to its given total fertility or life expectancy.

    `values` is [trajectory, step, region], with one column if it is for the whole country.
    """

    source: str
    measure: str
    values: Floats

    @classmethod
    def read(
        cls,
        measure: str,
        data: Any,
        codes: Mapping[str, str],
        base: BasePopulation,
        settings: ProjectionSettings,
        log: ValidationLog,
    ) -> "Driver":
        count = settings.trajectories
        column = "tf" if measure == "tfr" else "e0"
        table = read_table(data, measure, DRIVERS[column], log)
        log.raise_problems()
        frame = table.frame.select(
            pl.col("trajectory").rank("dense"),
            "year",
            column,
            region=pl.col("locid").replace(codes),
        )
        places = _choose_places(table, measure, data, codes, base.regions)
        if (available := frame["trajectory"].n_unique()) < count:
            fault = f"it has {available} trajectories, and {count} are asked for"
            raise refuse(table.source, fault, f"Set trajectories = {available}, or add more")
        frame = frame.filter(pl.col("region").is_in(places), pl.col("trajectory") <= count)
        years = tuple(frame["year"].unique().sort())
        labels = {"trajectory": tuple(range(1, count + 1)), "year": years, "region": places}
        values = Grid.from_frame(frame, labels, column, np.nan).values
        if np.isnan(values).any():
            fault = f"there is no row for {describe_cell(labels, int(np.isnan(values).argmax()))}"
            raise refuse(table.source, fault, "Give every trajectory, year and place")
        weights = _weigh_years(years, base, settings, table.source)
        return cls(table.source, measure, weights @ values)

    def change_rates(self, rates: HalfStepRates, step: StepContext) -> HalfStepRates:
        base = step.base
        wanted = self.values[np.array(step.trajectories) - 1, step.index]
        component = "fertility" if self.measure == "tfr" else "mortality"
        is_driven_sex = np.array(base.sexes) == ("male" if self.measure == "e0_male" else "female")
        is_national = wanted.shape[1] < len(base.regions)
        pattern = step.mortality_pattern
        if self.measure == "tfr":
            pattern = MortalityPattern(base.ages, base.ages, None, False)
        # Pooled rates are weighted by exposure, which itself changes a little with them.
        is_pooled = is_national or bool(base.groups)
        for _ in range(1 + 2 * is_pooled):
            schedule = pattern.by_age(rates.of(component))
            if is_pooled:
                exposure = step.project(rates).exposure + 1e-12
                exposure = exposure[..., pattern.groups.containing(pattern.ages)]
                schedule = base.strata.pool_groups(schedule, exposure)
            if is_national:
                schedule = np.average(schedule, 1, base.strata.sum_groups(exposure), keepdims=True)
            factor = self._solve_multiplier(
                schedule[:, :, is_driven_sex][:, :, 0], wanted, pattern.ages
            )
            is_driven = np.tile(is_driven_sex, base.strata.group_count)[:, None]
            rates = rates.scaled(component, np.where(is_driven, factor[..., None, None], 1))
        return rates

    def _solve_multiplier(self, rates: Floats, wanted: Floats, ages: AgeGroups) -> Floats:
        """Find the multiplier of `rates` that gives the wanted value, or refuse if none does."""
        is_tfr = self.measure == "tfr"
        measure = indicators.total_fertility if is_tfr else indicators.life_expectancy
        with np.errstate(all="ignore"):
            if is_tfr:
                factor = ratio(wanted, measure(rates, ages))
            else:
                factor = _solve_life_expectancy(rates, wanted, ages)
            errors = np.abs(measure(np.nan_to_num(rates * factor[..., None]), ages) - wanted)
        if not (errors < 1e-5).all():
            value = wanted[~(errors < 1e-5)][0]
            fault = f"no multiple of the model's rates gives {self.measure} = {value:g}"
            raise refuse(
                self.source, fault, "Check its values, and give a model with rates above 0"
            )
        return factor


def _solve_life_expectancy(rates: Floats, wanted: Floats, ages: AgeGroups) -> Floats:
    """Find the multiplier of death rates by Newton's method on its log."""
    factor = wanted * 0 + 1
    for _ in range(_NEWTON_STEPS):
        current, nudged = (
            indicators.life_expectancy(rates * factor[..., None] * nudge, ages)
            for nudge in (1, np.exp(1e-4))
        )
        factor = factor * np.exp(np.clip(1e-4 * (wanted - current) / (nudged - current), -1, 1))
    return factor


def _weigh_years(
    years: tuple[int, ...], base: BasePopulation, settings: ProjectionSettings, source: str
) -> Floats:
    """The weights that interpolate a table's `years` to the steps, [step, year]."""
    is_annual = len(years) > 1 and years[1] - years[0] == 1
    wanted = base.forecast_years
    if is_annual:
        first = find_calendar_year(settings.base_year, year_fraction(settings.stock_date))
        wanted = wanted + (first - settings.base_year)
    else:
        wanted = wanted.mean(axis=1, keepdims=True) + 1
    slack = 1 if is_annual else _YEARS_FROM_MIDDLE
    if wanted[0].mean() < years[0] - slack or wanted[-1].mean() > years[-1] + slack:
        fault = f"it covers {years[0]} to {years[-1]}, and not all steps from {base.years[0]}"
        raise refuse(source, fault, f"Give years up to {base.years[-1]}, or end sooner")
    weights = interpolation_weights(wanted, years)
    return np.asarray(weights.mean(axis=-1).T)


def _choose_places(
    table: Table, measure: str, data: Any, codes: Mapping[str, str], regions: tuple[str, ...]
) -> tuple[str, ...]:
    """The places to take from a table: every region, or else its only place, as the country."""
    given = table.frame["locid"].unique(maintain_order=True).to_list()
    places = {codes.get(code, code) for code in given}
    absent = [repr(name) for name in regions if name not in places]
    if not absent:
        return regions
    if len(places) == 1 and places.isdisjoint(regions):
        return tuple(places)
    remedy = "Give every region or one country, and match the regions' codes by locations"
    others = [code for code in given if codes.get(code, code) not in regions]
    if len(others) > 1:
        # We do not pick the country: the one in a file of locations may only supply defaults.
        code, path = next((code for code in others if code in codes), others[0]), as_file(data).path
        entries = (
            format_setting(
                "path", path.absolute().as_posix() if isinstance(path, Path) else "FILE"
            ),
            format_setting("filter", "LocID", code),
        )
        remedy += (
            f". If its {len(given):,} places are countries, keep yours, with its code in place of "
            f"{code} in the line {measure} = {{ {', '.join(entries)} }}"
        )
    raise refuse(table.source, f"no LocID stands for {listing(absent)}", remedy)


def find_calendar_year(start: int, stock_date: float) -> int:
    """The calendar year that holds most of the annual step from `start`; in a tie, the earlier.

    `stock_date` is the fraction of the year that has passed when the step starts.
    """
    return start + (stock_date > 0.5)


def read_location_codes(data: Any, regions: Sequence[str], log: ValidationLog) -> dict[str, str]:
    """Read bayesPop's file of locations, and give the regions' names by their codes."""
    if data is None:
        return {}
    table = read_table(data, "locations", LOCATIONS, log, further=AREA)
    # A file of several countries may use a code in each. Our regions come last, and so keep it.
    rows = table.frame.select("reg_code", "name").iter_rows()
    return dict(sorted(rows, key=lambda row: row[1] in regions))
