"""Turns the reconciled account back into the tables to which models are fitted."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from popproj.accounts.cohort_account import CohortAccount
from popproj.accounts.cohorts import COHORTS, event_membership, merge_oldest_groups
from popproj.accounts.gross_flows import INTERNAL
from popproj.accounts.natural_change import women_at_risk
from popproj.demography.flow_tables import build_flow_table
from popproj.demography.history import ARRIVAL_TABLES, INTERNATIONAL, History
from popproj.demography.proportional import fit_margins
from popproj.demography.risk import Denominator
from popproj.numerics.arrays import Booleans, ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import Grid

# Migration changes quickly between these ages, so five-year groups would blur it.
_YOUNG_ADULT_EDGES = (18, 20, 22, 25, 27)
_MAX_FLOW_CELLS = 30_000_000


def rebuild_tables(
    account: CohortAccount, history: History, fixed_exposure: Collection[str]
) -> dict[str, Events]:
    """Give every table of the account, by its name in `[data]`.

    A table that was recorded in the stocks' detail keeps its own years and cells. Unless it is
    in `fixed_exposure`, the account's stocks give its exposure in years with no stock by age.
    """
    evidence, tables = account.evidence, dict(history.tables)
    if not evidence.is_annual:
        for name in tables.keys() - fixed_exposure:
            tables[name] = _renew_exposure(account, history, tables[name])
    if "births" not in tables:
        labels = {"year": evidence.years.labels, "region": history.regions}
        births = np.where(_mark_usable_years(account), account.births, np.nan)
        exposure = women_at_risk(account.stocks)
        tables["births"] = Events("births", labels, births, exposure, history.stock_date)
    for name in account.flows:
        if evidence.is_free(name):
            tables[name] = _tabulate_flow(account, history, name)
        elif name in INTERNATIONAL:
            tables[name] = _apply_correction(account, tables[name])
    if "internal_migration" in tables and "internal_in" in tables:
        totals = [tables[name] for name in INTERNAL]
        for name in ("internal_migration", *INTERNAL):
            del tables[name]
        tables |= _join_by_pairs(account, *totals)
    elif "internal_in" in history.tables and not evidence.flows["internal_in"].is_coarse:
        tables["internal_in"] = _scale_to_departures(tables["internal_in"], tables["internal_out"])
    return tables


def _mark_usable_years(account: CohortAccount) -> Booleans:
    """Mark each [year, region] that has known stocks, and all years of a region with none."""
    has_stocks = account.evidence.has_stocks
    return np.asarray(has_stocks | ~has_stocks.any(axis=0))


def _renew_exposure(account: CohortAccount, history: History, events: Events) -> Events:
    """Take the exposure from annual stocks that follow the cohorts, in the years that have them."""
    years = account.evidence.years
    labels = {
        "year": (*years.labels, history.base_year),
        "region": history.regions,
        "sex": history.sexes,
        "age": COHORTS.labels,
    }
    stocks = np.where(
        np.pad(_mark_usable_years(account), ((0, 1), (0, 0)), "edge")[..., None, None],
        account.stocks,
        np.nan,
    )
    renewed = Denominator("", Grid(labels, stocks), history.stock_date).exposure(events)
    is_inside = years.shares_of(events).sum(axis=0) > 0.99 * events.interval
    is_inside = is_inside.reshape(-1, *[1] * (renewed.ndim - 1)) & (renewed > 1e-6)
    assert events.exposure is not None
    return replace(events, exposure=np.where(is_inside, renewed, events.exposure))


def _choose_ages(stock_ages: AgeGroups, name: str) -> AgeGroups:
    """The age groups of a rebuilt table."""
    open_age = stock_ages.lower[-1]
    if name != "deaths" and len(stock_ages) > 0.6 * open_age:
        return AgeGroups.regular(1, open_age)
    inner = {*range(0, open_age, 5), *((1,) if name == "deaths" else _YOUNG_ADULT_EDGES)}
    return AgeGroups((*sorted(age for age in inner if age < open_age), open_age, AGE_LIMIT))


def _tabulate_flow(account: CohortAccount, history: History, name: str) -> Events:
    """A flow as a table of the account's years. Migration goes by age at the end of the year."""
    evidence = account.evidence
    ages = _choose_ages(evidence.ages, name)
    shift = 0.0 if name == "deaths" else -0.5
    within = event_membership(ages.at_event(shift)).T
    counts, exposure = account.flows[name] @ within, account.exposure @ within
    is_known = _mark_usable_years(account)
    if (cells := account.cells.get(name)) is not None:
        is_known = is_known | cells.is_known
        if name == "deaths":
            is_known = cells.is_known | ~cells.is_known.any(axis=0) & is_known
    labels = {
        "year": evidence.years.labels,
        "region": history.regions,
        "sex": history.sexes,
        "age": ages.labels,
    }
    counts = np.where(is_known[..., None, None], counts, np.nan)
    # Someone who enters and leaves within a year has lived there for part of it.
    exposure = np.maximum(exposure, np.nan_to_num(counts) / 3 * (name not in ARRIVAL_TABLES))
    events = Events(name, labels, counts, exposure, history.stock_date, 1, shift)
    return events.in_years(evidence.years.labels[int(is_known.any(axis=1).argmax()) :])


def _apply_correction(account: CohortAccount, events: Events) -> Events:
    """Apply a flow's lasting correction to every year of its table."""
    edges = events.age_edges
    within = event_membership(merge_oldest_groups(np.zeros(len(edges) - 1), edges)[1]).T
    new, old = (
        flows[events.name].sum(axis=0) @ within for flows in (account.flows, account.first_guesses)
    )
    # Rounded, so that a table with no correction keeps its whole numbers.
    factors = ratio(new, old, 1.0).round(9)
    factors = factors[..., np.minimum(np.arange(len(edges) - 1), factors.shape[-1] - 1)]
    doubts = events.doubts and (events.doubts[0] * factors**2, events.doubts[1] * factors**2)
    return replace(events, counts=events.counts * factors, doubts=doubts)


def _scale_to_departures(arriving: Events, leaving: Events) -> Events:
    """Scale the arrivals of each year, sex and age so that the moves cancel."""
    out, into = (events.counts.sum(axis=1, keepdims=True) for events in (leaving, arriving))
    return replace(arriving, counts=arriving.counts * np.nan_to_num(ratio(out, into, 1.0), nan=1.0))


def _join_by_pairs(account: CohortAccount, arriving: Events, leaving: Events) -> dict[str, Events]:
    """Give rebuilt totals the recorded pattern of pairs, unless that would be too many cells."""
    regions = leaving.labels["region"]
    pairs = account.evidence.pairs
    assert pairs is not None
    if leaving.counts.size * len(regions) > _MAX_FLOW_CELLS:
        return {"internal_in": arriving, "internal_out": leaving}
    counts = np.empty((*leaving.counts.shape[:2], *leaving.counts.shape[1:]))
    for year, seed in enumerate(pairs[-len(counts) :]):
        out, into = (
            table.counts[year].reshape(len(regions), -1).T for table in (leaving, arriving)
        )
        flows = fit_margins(seed, np.nan_to_num(out), np.nan_to_num(into), 60, 1e-6)
        flows[np.isnan(out[:, :, None] + into[:, None])] = np.nan
        counts[year] = np.moveaxis(flows, 0, -1).reshape(counts.shape[1:])
    return {"internal_migration": build_flow_table(counts, leaving, regions)}
