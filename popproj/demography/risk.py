"""Gives each table of events its exposure, and warns where that needs an assumption."""

from dataclasses import dataclass, replace

import numpy as np

from popproj.demography import transitions
from popproj.demography.exposure import PopulationAtRisk
from popproj.demography.history import ARRIVAL_TABLES
from popproj.demography.recording import merge_oldest
from popproj.errors import ValidationLog, listing, refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid

# Someone who both enters and leaves a cell within a year stays a third of it, on average.
_YEARS_PER_VISIT = 1 / 3


@dataclass(frozen=True)
class Denominator:
    """The table from which exposure is computed.

    `grid` holds stocks counted on `stock_date`, or person-years if that is None.
    """

    source: str
    grid: Grid
    stock_date: float | None

    def exposure(self, events: Events) -> Floats:
        at_risk = PopulationAtRisk.of(events, self.grid)
        if self.stock_date is None:
            return at_risk.from_person_years()
        return at_risk.from_stocks(self.stock_date)

    def final_stock(self, events: Events) -> Floats:
        """The members of each cohort at the end of each period."""
        if self.stock_date is None:
            return self.exposure(events) / transitions.years_at_risk(events)
        return PopulationAtRisk.of(events, self.grid).stock(
            self.stock_date, events.interval, cohorts=True
        )


def match_denominator(
    events: Events, denominator: Denominator, source: str, log: ValidationLog
) -> Events:
    """Check that the denominator has the events' dimensions, and merge ages past its open age."""
    available = denominator.grid.labels
    for name, levels in events.exposure_labels.items():
        dimension = "region" if name == "origin" else name
        if dimension not in available:
            fault = f"the table has a column {name}, but {denominator.source} has no {dimension}"
            raise refuse(
                source, fault, f"Add {dimension} to that table, or add this one up over {name}"
            )
        if name == "sex" and (lacking := set(levels) - set(available["sex"])):
            fault = f"{denominator.source} has no rows for sex {lacking.pop()!r}"
            raise refuse(source, fault, "Give both tables the same sexes")
    if events.name == "births" and "female" not in available.get("sex", ("female",)):
        raise refuse(source, f"{denominator.source} has no women", "Add their rows")
    if "age" in events.labels and (groups := AgeGroups.from_labels(available["age"])).is_open:
        return merge_oldest(events, groups.lower[-1], source, log)
    return events


def add_exposure(
    events: Events, denominator: Denominator, source: str, log: ValidationLog
) -> Events:
    """Give a table of events its exposure, with warnings where the stocks fall short."""
    exposure = denominator.exposure(events)
    if denominator.stock_date is not None:
        _warn_of_extrapolated_stocks(events, exposure, denominator, source, log)
        if events.name not in ARRIVAL_TABLES:
            exposure = _floor_exposure(events, exposure, source, log)
    return replace(events, exposure=exposure)


def _warn_of_extrapolated_stocks(
    events: Events, exposure: Floats, denominator: Denominator, source: str, log: ValidationLog
) -> None:
    """Warn of periods that reach more than half a year beyond the first or last stock."""
    first = denominator.grid.labels["year"][0]
    last = denominator.grid.labels["year"][-1]
    years = np.array(events.labels["year"])
    start = years + events.year_starts - (denominator.stock_date or 0.0)
    beyond = (start < first - 0.5) | (start + events.interval > last + 0.5)
    if extrapolated := years[
        beyond & ~np.isnan(exposure).reshape(len(years), -1).all(axis=1)
    ].tolist():
        log.warn(
            source, f"the exposure of {listing(extrapolated)} rests on the nearest stock alone"
        )


def _floor_exposure(events: Events, exposure: Floats, source: str, log: ValidationLog) -> Floats:
    """Give some exposure to cells that have events although the stocks show nobody."""
    counts = np.nan_to_num(events.counts)
    if "destination" in events.labels:
        counts = counts.sum(axis=2, keepdims=True)
    minimum = counts * _YEARS_PER_VISIT
    # Graduation leaves tiny fractions of a person at ages where the stocks show nobody.
    is_unexposed = (exposure < 1e-6) & (counts > 0)
    if counts[is_unexposed].sum() >= 0.5:
        message = (
            f"{counts[is_unexposed].sum():,.0f} events fall in cells where the stocks show nobody"
        )
        log.warn(source, f"{message}; each is given a third of a year of exposure")
    return np.where(is_unexposed, minimum, exposure)


def convert_to_moves(
    flows: Floats, origins: Events, denominator: Denominator, source: str, log: ValidationLog
) -> tuple[Floats, Floats]:
    """Convert census transitions to the moves that explain them, and their exposure.

    `flows` and the moves are [year, origin, destination, ...], and the exposure is [year, origin,
    1, ...]. `origins` gives the periods and the cells of the people at risk.
    """
    migrants = np.moveaxis(np.nan_to_num(flows), (1, 2), (-2, -1))
    final_stock = denominator.final_stock(origins).reshape(flows[:, :, 0].shape)
    stayers = np.moveaxis(final_stock, 1, -1) - migrants.sum(axis=-2)
    # Survivors by where they started. Those who died or left the country are in neither part.
    survivors = np.where(stayers > 0, stayers + migrants.sum(axis=-1), np.nan)[..., None]
    shares = ratio(migrants, survivors)
    rates = transitions.moves_per_person(shares)
    misplaced = np.nansum(np.abs(transitions.transition_shares(rates) - shares) * survivors)
    if misplaced > 0.005 * migrants.sum():
        message = (
            f"no rates of moving reproduce these transitions: the nearest miss {misplaced:,.0f}"
        )
        log.warn(source, f"{message} of {migrants.sum():,.0f} people")
    moves = np.where(np.isnan(survivors), migrants, rates * survivors)
    moves, survivors = (np.moveaxis(part, (-2, -1), (1, 2)) for part in (moves, survivors))
    return np.where(np.isnan(flows), np.nan, moves), survivors * transitions.years_at_risk(origins)


def review_exposure(
    events: Events, denominator: Denominator, source: str, log: ValidationLog
) -> None:
    """Report the events that no model can use."""
    exposure = events.usable_exposure
    counts = np.nan_to_num(events.counts)
    if not exposure.any():
        fault = f"no count has a population at risk in {denominator.source}"
        remedy = "Give both tables the same years, up to the base date"
        raise refuse(source, fault, f"{remedy}. If a count covers several years, set interval")
    lost = np.where(exposure > 0, 0.0, counts)
    # An arrival needs nobody to be there before.
    if events.name in ARRIVAL_TABLES and denominator.stock_date is not None:
        lost = np.where(exposure.any(axis=tuple(range(1, lost.ndim)), keepdims=True), 0.0, lost)
    if lost.any():
        years = np.array(events.labels["year"])[lost.reshape(len(lost), -1).any(axis=1)].tolist()
        message = f"{lost.sum():,.0f} events in {listing(years)} have no exposure"
        log.warn(source, f"{message} in {denominator.source}, so a model of rates leaves them out")
