"""Builds the history from checked tables."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from popproj.demography import risk
from popproj.demography.annual_flows import estimate_annual_flows
from popproj.demography.history import History
from popproj.demography.recording import Timing, build_events, stock_grid
from popproj.demography.transitions import quasi_independent
from popproj.errors import ValidationLog, listing, refuse
from popproj.numerics.arrays import Floats
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid
from popproj.tables.schemas import SEXES
from popproj.tables.table import Table

STOCKS = ("population", "exposure", "population_totals")
_FERTILE_AGES = (10, 55)


def build_history(
    tables: Mapping[str, Table],
    timings: Mapping[str, Timing],
    base_year: int,
    stock_date: float,
    log: ValidationLog,
    complete: Callable[[Events, risk.Denominator | None], Events],
    at_risk: Callable[[Grid], Grid],
) -> History:
    """Turn checked tables into grids of events with their exposure, up to the base date.

    `complete` may split a table before it gets its exposure, and `at_risk` may add years to the
    stocks that give it. Raises an InputError with every problem in `log`, if there are any.
    """
    sources = {name: table.source for name, table in tables.items()}
    population, denominator = None, None
    if "population" in tables:
        population = stock_grid(tables["population"], base_year)
        denominator = risk.Denominator(sources["population"], at_risk(population), stock_date)
    if "exposure" in tables:
        # Later years stay in the grid, but no period that ends by the base date reaches them.
        denominator = risk.Denominator(sources["exposure"], stock_grid(tables["exposure"]), None)

    events = {}
    for name, table in tables.items():
        if name in STOCKS:
            continue
        with log.catching():
            recorded = build_events(name, table, timings[name], base_year + stock_date, log)
            events[name] = _sum_births_by_mother(recorded, table) if name == "births" else recorded
    grids = [*([population] if population else []), *([denominator.grid] if denominator else [])]
    all_labels = [grid.labels for grid in grids] + [table.labels for table in events.values()]
    regions = next(
        (labels[key] for labels in all_labels for key in ("region", "origin") if key in labels), ()
    )
    sexes = next((labels["sex"] for labels in all_labels if "sex" in labels), SEXES)
    for name, table_events in events.items():
        _check_regions_occur(table_events, regions, sources[name], log)
    log.raise_problems()

    # Only an older table's pattern is used, so it needs no population at risk.
    older = events.pop("internal_migration", None) if "internal_out" in events else None
    for name, table_events in events.items():
        with log.catching():
            events[name] = complete(table_events, denominator)
    log.raise_problems()
    if denominator:
        events = _add_exposures(events, denominator, timings, sources, log)
    log.raise_problems()
    affinity_uncertainty = None
    if "internal_out" in events and "internal_in" in events:
        _check_totals_agree(events, timings, sources, log)
        if older:
            totals = events.pop("internal_out"), events.pop("internal_in")
            events["internal_migration"], affinity_uncertainty = estimate_annual_flows(
                older, *totals
            )
            message = "it gives the pattern of annual flows, whose sizes are the in and out totals"
            log.warn(sources["internal_migration"], message)
    return History(base_year, stock_date, regions, sexes, events, population, affinity_uncertainty)


def _check_totals_agree(
    events: Mapping[str, Events],
    timings: Mapping[str, Timing],
    sources: Mapping[str, str],
    log: ValidationLog,
) -> None:
    """Refuse in and out totals that have different cells, and warn if their sums differ."""
    leaving, arriving = events["internal_out"], events["internal_in"]
    if leaving.labels != arriving.labels or timings["internal_in"] != timings["internal_out"]:
        fault = f"its years, ages, columns or timing differ from {sources['internal_out']}"
        raise refuse(sources["internal_in"], fault, "Give both tables the same ones")
    if "region" in leaving.labels:
        _warn_of_unequal_totals(leaving, arriving, sources["internal_in"], log)


def _warn_of_unequal_totals(
    leaving: Events, arriving: Events, source: str, log: ValidationLog
) -> None:
    """Warn if total arrivals differ from total departures, which count the same moves."""
    is_known = np.isfinite(leaving.counts + arriving.counts).all(axis=1, keepdims=True)
    out, into = (
        np.where(is_known, table.counts, 0).reshape(len(table.counts), -1).sum(axis=1)
        for table in (leaving, arriving)
    )
    gaps = into - out
    if np.abs(gaps).max() > 0.5:
        worst = int(np.abs(gaps).argmax())
        log.warn(
            source,
            f"arrivals are scaled to add up to departures. They differ by {gaps.sum():+,.0f} "
            f"({gaps.sum() / max(out.sum(), 1):+.2%}) in all, and most in "
            f"{leaving.labels['year'][worst]}, by {gaps[worst]:+,.0f}",
        )


def _check_regions_occur(
    events: Events, regions: tuple[str, ...], source: str, log: ValidationLog
) -> None:
    """Report regions that the table lacks, and regions that it has beyond `regions`."""
    table_regions = events.labels.get("region", events.labels.get("origin", regions))
    if absent := [repr(region) for region in regions if region not in table_regions]:
        fault = f"there are no rows for {listing(absent)} up to the base date"
        log.problem(source, fault, "Add rows with 0, or with a blank if the count is unknown")
    if unknown := [repr(region) for region in table_regions if region not in regions]:
        fault = f"{listing(unknown)} has no population up to the base date"
        log.problem(source, fault, "Give every table the same regions")


def _sum_births_by_mother(births: Events, table: Table) -> Events:
    """Add up births over the child's sex, and keep only the ages of childbearing."""
    grid = Grid(births.labels, births.counts).sum_to(births.labels.keys() - {"sex"})
    if ages := grid.labels.get("age"):
        edges = np.array(AgeGroups.from_labels(ages).edges)
        has_births = np.nan_to_num(grid.values).reshape(-1, len(ages)).any(axis=0)
        is_child = edges[1:] <= _FERTILE_AGES[0]
        if impossible := np.array(ages)[is_child & has_births].tolist():
            rows = table.rows_where(pl.col("age").is_in(impossible) & (pl.col("count") > 0))
            fault = f"mothers are aged {listing(impossible)}"
            raise refuse(table.source, fault, "Give the mother's age, or no column age", rows)
        kept = np.flatnonzero(~is_child & (has_births | (edges[:-1] < _FERTILE_AGES[1])))
        grid = grid.select("age", ages[kept[0] : kept[-1] + 1] if len(kept) else ages)

    def sum_by_mother(counts: Floats) -> Floats:
        summed = Grid(births.labels, counts).sum_to(grid.labels)
        return summed.select("age", grid.labels["age"]).values if ages else summed.values

    return births.with_counts(grid.labels, sum_by_mother)


def _add_exposures(
    tables: dict[str, Events],
    denominator: risk.Denominator,
    timings: Mapping[str, Timing],
    sources: Mapping[str, str],
    log: ValidationLog,
) -> dict[str, Events]:
    """Give each table its exposure, and convert census transitions to moves."""
    exposed = {}
    for name, events in tables.items():
        if timings[name].kind == "transitions" and events.interval > 1 and name != "internal_in":
            message = (
                f"transitions over {events.interval} years miss most return and repeat moves. Net "
                "migration is right, but a register may count twice the gross moves in the results"
            )
            log.warn(sources[name], message)
        with log.catching():
            events = risk.match_denominator(events, denominator, sources[name], log)
            if timings[name].kind == "moves":
                events = risk.add_exposure(events, denominator, sources[name], log)
            elif name == "internal_migration":
                moves, exposure = risk.convert_to_moves(
                    events.counts, events, denominator, sources[name], log
                )
                events = replace(events, counts=moves, exposure=exposure, doubts=None)
            exposed[name] = events
    log.raise_problems()
    if "internal_out" in exposed and "internal_in" in exposed:
        leaving, arriving = exposed["internal_out"], exposed["internal_in"]
        if timings["internal_out"].kind == "transitions" and leaving.labels == arriving.labels:
            exposed |= _convert_totals_to_moves(
                leaving, arriving, denominator, sources["internal_out"], log
            )
    for name, events in exposed.items():
        with log.catching():
            risk.review_exposure(events, denominator, sources[name], log)
    return exposed


def _convert_totals_to_moves(
    leaving: Events,
    arriving: Events,
    denominator: risk.Denominator,
    source: str,
    log: ValidationLog,
) -> dict[str, Events]:
    """Convert in and out totals of census transitions to moves, under quasi-independence."""
    margins = (np.moveaxis(np.nan_to_num(table.counts), 1, -1) for table in (leaving, arriving))
    flows = np.moveaxis(quasi_independent(*margins), (-2, -1), (1, 2))
    moves, exposure = risk.convert_to_moves(flows, leaving, denominator, source, log)
    # Adding the moves that the census missed keeps each table's own totals, and its blanks.
    missed = moves - flows
    return {
        table.name: replace(
            table,
            counts=np.maximum(table.counts + missed.sum(axis=axis), 0),
            exposure=exposure[:, :, 0],
            doubts=None,
        )
        for table, axis in ((leaving, 2), (arriving, 1))
    }
