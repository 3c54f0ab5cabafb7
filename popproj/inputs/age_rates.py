"""Reads tables of rates by age, and scales headship rates to observed households."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from popproj.components.contract import Request
from popproj.components.factor_checks import factor_grid
from popproj.demography.base_population import BasePopulation
from popproj.demography.graduation import graduate
from popproj.demography.spreading import SINGLE_AGES
from popproj.demography.subgroups import stack_stocks
from popproj.errors import ValidationLog, listing, refuse
from popproj.inputs.housing_counts import read_housing_counts
from popproj.inputs.loading import Inputs
from popproj.numerics.arrays import Floats, interpolation_weights
from popproj.reading.checking import read_table
from popproj.reading.regions import check_groups_are_known, check_regions_are_known
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import GROUPS
from popproj.tables.schemas import FACTOR, with_groups
from popproj.tables.strata import Strata
from popproj.tables.table import ROW, Table

# Headship rates that miss the observed households by more than this factor are suspect.
_USUAL_SCALE = 1.25
# Rates that reach this far may well be percentages.
_PERCENT_RANGE = (10, 100)


@dataclass(frozen=True)
class AgeRates:
    """Rates per person. `values` is [year of `years`, region, stratum, age group of `groups`]."""

    years: tuple[int, ...]
    groups: AgeGroups
    values: Floats

    def select(self, years: Sequence[int], ages: AgeGroups) -> Floats:
        """The rates, [year, region, stratum, age], for ages that each lie within one group.

        Years between those given are interpolated. Ages outside the groups have a rate of zero.
        """
        by_year = interpolation_weights(years, self.years)
        by_age = np.diff(np.array(self.groups.edges)[:, None] > np.array(ages.lower), axis=0)
        return np.asarray(np.tensordot(by_year.T, self.values, 1) @ by_age)


def read_participation_rates(
    name: str, inputs: Inputs, base: BasePopulation, log: ValidationLog
) -> AgeRates:
    """Read the table that has this name in [results] rates."""
    table = _read_rates(inputs.config.results.rates[name], f"rates.{name}", base, log)
    if _PERCENT_RANGE[0] < (highest := table.frame["value"].to_numpy().max()) <= _PERCENT_RANGE[1]:
        message = f"its rates reach {highest:g}, and are taken to be per person"
        log.warn(table.source, f"{message}. If they are percentages, divide them by 100")
    return _arrange_rates(table, inputs, base)


def read_headship(inputs: Inputs, base: BasePopulation, log: ValidationLog) -> AgeRates | None:
    """Read any headship rates, scaled to any households. `inputs` lack the special population."""
    config = inputs.config
    if config.results.headship is None:
        if config.housing.households is not None:
            fault = "households are given, but no headship rates to scale to them"
            raise refuse(f"{config.source} [housing]", fault, 'Add headship = "FILE" to [results]')
        return None
    table = _read_rates(config.results.headship, "headship", base, log)
    if rows := table.rows_where(pl.col("value") > 1):
        raise refuse(table.source, "a rate is above 1", "Give heads per person", rows)
    rates = _arrange_rates(table, inputs, base)
    if config.housing.households is None:
        return rates
    households = read_housing_counts("households", config, base.regions, log)
    scales = _find_scales(rates, households, inputs, log)
    return replace(rates, values=rates.values * scales[:, None, None])


def _read_rates(data: Any, name: str, base: BasePopulation, log: ValidationLog) -> Table:
    log = ValidationLog(warnings=log.warnings, notes=log.notes)
    schema = FACTOR.remove_columns(["trajectory", "origin", "destination", *GROUPS])
    schema = with_groups(schema, base.group_column)
    table = read_table(data, name, schema, log, strict=True)
    check_regions_are_known(table, base.regions, "the population", log)
    check_groups_are_known(table, base.groups, log)
    log.raise_problems()
    return table


def _arrange_rates(table: Table, inputs: Inputs, base: BasePopulation) -> AgeRates:
    frame, ages = table.frame.drop(ROW), base.stored_ages(inputs.config.results.age_width)
    years = tuple(frame["year"].unique().sort()) if "year" in frame.columns else (0,)
    request = Request("a table of rates", range(1, 2), years, 0)
    grid = factor_grid(frame, request, inputs.history, table.source)
    groups = AgeGroups.from_labels(grid.labels.get("age", ["0+"]))
    if not set(groups.edges) <= set(ages.edges):
        fault = "its age groups cut through those that are stored"
        raise refuse(table.source, fault, f"Use whole groups of {listing(ages.labels)}")
    shape = (len(years), len(base.regions), len(base.strata), len(groups))
    values = np.broadcast_to(base.strata.lay_out(grid, ("year", "region")), shape)
    return AgeRates(years, groups, values)


def count_past_people(inputs: Inputs, rates: AgeRates) -> tuple[Floats, Floats, Floats]:
    """The years of the stocks, and their people and heads, [year, region]. NaN is unknown."""
    history = inputs.history
    stocks = stack_stocks(history) if history.groups else history.population
    assert stocks is not None
    cells = Strata(history.groups, history.sexes).lay_out(stocks, ("year", "region"))
    years, groups = stocks.labels["year"], AgeGroups.from_labels(stocks.labels["age"])
    people = cells.sum(axis=(2, 3))
    singles = graduate(np.nan_to_num(cells), groups)
    heads = (singles * rates.select(years, SINGLE_AGES)).sum(axis=(2, 3))
    return np.array(years, dtype=float), people, np.where(np.isnan(people), np.nan, heads)


def _find_scales(rates: AgeRates, households: Table, inputs: Inputs, log: ValidationLog) -> Floats:
    """Each region's observed households over those that the rates give, at its latest count."""
    regions, source = inputs.history.regions, households.source
    years, _, heads = count_past_people(inputs, rates)
    scales, used, problems = np.ones(len(regions)), set(), ValidationLog()
    for (region,), rows in households.frame.group_by("region", maintain_order=True):
        index = regions.index(region)
        known = np.isfinite(heads[:, index])
        first, last = int(years[known][0]), int(years[-1])
        usable = rows.filter(pl.col("year").is_between(first, last))
        if usable.is_empty():
            fault = f"{region!r} has no count in a year whose population is known"
            remedy = f"Give one for {last}" + f", or for a year since {first}" * (first < last)
            problems.problem(source, fault, remedy, rows[ROW])
            continue
        row, year, count = usable.select(ROW, "year", "count").row(-1)
        used.add(year)
        expected = np.interp(households.time_of(year), years[known], heads[known, index])
        if count == expected == 0:
            continue
        if not count or count * rates.values[:, index].max() > expected:
            fault = (
                f"{region!r} has {count:,.0f} households in {year}, but the headship rates give "
                f"{expected:,.0f}, and would have to {'pass 1' if count else 'be 0'}"
            )
            problems.problem(source, fault, "Correct the count or the rates", [row])
        else:
            scales[index] = count / expected
    problems.raise_problems()
    message = f"headship rates are scaled by {scales.min():.3f} to {scales.max():.3f}"
    log.note(source, f"{message}, to the households of {listing(sorted(used))}")
    if far := np.flatnonzero(np.abs(np.log(scales)) > np.log(_USUAL_SCALE)).tolist():
        names = [f"{regions[index]!r} ({scales[index]:.3g})" for index in far]
        log.warn(source, f"headship rates are scaled far in {listing(names)}. Check both tables")
    listed = {*households.frame["region"]}
    if absent := [repr(region) for region in regions if region not in listed]:
        log.warn(source, f"{listing(absent)} has no count, so its headship rates are not scaled")
    return scales
