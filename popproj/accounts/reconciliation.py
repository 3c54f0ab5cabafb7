"""Weighs the stocks against the events, and gives one account that agrees with both."""

from dataclasses import dataclass

import numpy as np

from popproj.accounts.bias import estimate_bias
from popproj.accounts.breaks import Breaks, find_breaks
from popproj.accounts.cohorts import (
    MOBILITY,
    cohort_exposure,
    fill_years,
    membership,
    with_national_ages,
)
from popproj.accounts.evidence import Evidence, Observations
from popproj.accounts.gross_flows import (
    INTERNAL,
    INTERNATIONAL,
    SIGNS,
    RecordedCells,
    fit_flows,
    net_multiplier,
    net_of,
)
from popproj.accounts.interpolation import StockInterpolator
from popproj.accounts.natural_change import (
    bend_to_survival,
    births_from_children,
    standard_death_rates,
    women_at_risk,
)
from popproj.demography.standards import GIRLS_SHARE
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AGE_LIMIT, AgeGroups

import os
def X(n, d): return float(os.environ.get("X_" + n, d))

_ROUNDS = 4
_OPEN_AGE = 85
# Moves a person-year where no table gives any, and the least that gross flows are of net ones.
_TURNOVER = {INTERNAL: X("TI", 0.02), INTERNATIONAL: X("TE", 0.004)}
_GROSS_TO_NET = X("G", 1.5)
# A recorded flow is not believed to be wrong by more than this factor.
_LARGEST_CORRECTION = 3.0
_PRIOR_CHILDREN = 50_000


@dataclass(frozen=True)
class CohortAccount:
    """The reconciled account. Arrays are [year, region, sex, age], or its first two axes.

    `flows` has deaths and the migration, and `first_guesses` the same before reconciling.
    `implied` is the net migration that the stocks imply, without their `breaks`. `cells` says what
    was recorded of each flow that has a table. `groups` are the ages by which errors are judged.
    """

    observations: Observations
    stocks: Floats
    exposure: Floats
    births: Floats
    sex_shares: Floats
    flows: dict[str, Floats]
    first_guesses: dict[str, Floats]
    cells: dict[str, RecordedCells]
    implied: Floats
    breaks: Breaks
    groups: AgeGroups
    is_evidence: Floats

    @property
    def migration(self) -> dict[str, Floats]:
        return {name: counts for name, counts in self.flows.items() if name in SIGNS}

    def by_group(self, cells: Floats) -> Floats:
        return np.add.reduceat(cells, self.groups.lower, axis=-1)


def reconcile(evidence: Evidence, seen: Observations, *, adjusts: bool = True) -> CohortAccount:
    """Follow the cohorts between the stocks and, if it `adjusts`, fit the migration to them."""
    account = _follow_cohorts(evidence, seen)
    if adjusts:
        _send_surplus_abroad(account)
        _fit_free_flows(account, evidence)
        _correct_bias(account)
    return account


def _estimate_sex_shares(evidence: Evidence, seen: Observations) -> Floats:
    """Each sex's share of births. If no table gives it, the youngest children do."""
    sexes, girls = evidence.history.sexes, evidence.girls_share
    if girls is None and len(sexes) > 1:
        children = seen.guess[-5:, ..., :2].sum(axis=(0, 1, 3))
        girls = (children[0] + _PRIOR_CHILDREN * GIRLS_SHARE) / (children.sum() + _PRIOR_CHILDREN)
    girls = GIRLS_SHARE if girls is None else girls
    return np.array([girls if sex == "female" else 1 - girls for sex in sexes])


def _follow_cohorts(evidence: Evidence, seen: Observations) -> CohortAccount:
    """Find the annual stocks, any births and deaths that are lacking, and the implied migration.

    Events are shared out by the stocks, which in turn follow from the events, so it takes rounds.
    """
    stocks, sex_shares = seen.guess, _estimate_sex_shares(evidence, seen)
    lacks_births = np.isnan(seen.births)
    interpolator = StockInterpolator(
        seen.stocks, stocks, lacks_births.mean(axis=1) > 0.5, (seen.unit**2 - 1) / 12
    )
    fertility = fill_years(ratio(seen.births, women_at_risk(stocks)))
    guessed = np.where(
        np.isnan(fertility), births_from_children(stocks), fertility * women_at_risk(stocks)
    )
    first_births = np.where(lacks_births, guessed, seen.births)
    inner = (age for age in seen.ages.coarsened(5).lower if age <= _OPEN_AGE)
    groups = AgeGroups((*inner, AGE_LIMIT))
    losses = None
    for _ in range(_ROUNDS):
        exposure = cohort_exposure(stocks)
        people = with_national_ages(exposure)
        flows, cells = {}, {}
        for name, flow in seen.flows.items():
            flows[name], cells[name] = flow.by_cohort(people)
        if "deaths" not in flows:
            flows["deaths"] = people * standard_death_rates(len(people), evidence.history.sexes)
        if losses is not None:
            flows["deaths"] = _infer_deaths(flows["deaths"], losses, exposure, seen, cells)
        recorded = net_of({name: flows[name] for name in flows if name in SIGNS})
        gains = recorded - flows["deaths"]
        gains[..., 0] += first_births[..., None] * sex_shares
        stocks, missing, more_births = interpolator.reconcile(gains)
        missing = _replace_unknown_years(missing, people, seen.has_stocks)
        breaks = find_breaks(missing, exposure, np.array(seen.spans), membership(groups.edges))
        missing = missing - breaks.jumps
        losses = flows["deaths"] - missing
    births = np.where(
        lacks_births, np.maximum(first_births + more_births.sum(axis=2), 0), seen.births
    )
    missing[..., 0] += more_births - (births - first_births)[..., None] * sex_shares
    is_evidence = seen.has_stocks & (np.array(seen.years.labels) >= evidence.since)[:, None]
    for name in cells.keys() & SIGNS:
        is_evidence = is_evidence & cells[name].is_known
    return CohortAccount(
        seen,
        np.maximum(stocks, 0),
        cohort_exposure(stocks),
        births,
        sex_shares,
        flows,
        dict(flows),
        cells,
        recorded + missing,
        breaks,
        groups,
        is_evidence,
    )


def _replace_unknown_years(gains: Floats, people: Floats, has_stocks: Floats) -> Floats:
    """Where a region's stocks are unknown, take its own rates of other years or the country's."""
    if has_stocks.all():
        return gains
    known = has_stocks[..., None, None]
    regional, national = (
        [(cells * known).sum(axis=axis, keepdims=True) for cells in (gains, people)]
        for axis in (0, 1)
    )
    rates = np.where(regional[1] > 0, ratio(*regional), ratio(*national))
    return np.where(known, gains, rates * people)


def _infer_deaths(
    guess: Floats,
    losses: Floats,
    exposure: Floats,
    seen: Observations,
    cells: dict[str, RecordedCells],
) -> Floats:
    """Bend the deaths to the cohorts' losses, as far as no table gives them."""
    recorded = cells.get("deaths")
    if recorded and not seen.flows["deaths"].is_coarse and recorded.is_known.all():
        return guess
    ages = seen.ages.coarsened(5)
    bent = bend_to_survival(guess, losses, exposure, ages, has_totals=recorded is not None)
    if recorded is None:
        return bent
    if not seen.flows["deaths"].is_coarse:
        return np.where(recorded.is_known[..., None, None], guess, bent)
    return bent * recorded.scale(bent, recorded.totals(guess))


def _shift_net_abroad(account: CohortAccount, gains: Floats, *, by_year: bool) -> None:
    """Add `gains` to net international migration, by scaling the two recorded flows.

    The factor goes by year and region, or else by region, sex and age group.
    """
    names = [name for name in INTERNATIONAL if name in account.cells]

    def add_up(cells: Floats) -> Floats:
        if by_year:
            return np.asarray(cells.sum(axis=(2, 3), keepdims=True))
        return account.by_group(cells.sum(axis=0, keepdims=True))

    arrivals, departures = (
        add_up(account.flows[name] if name in names else np.zeros(gains.shape))
        for name in INTERNATIONAL
    )
    factors = net_multiplier(arrivals, departures, arrivals - departures + add_up(gains))
    factors = factors.clip(1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION)
    if not by_year:
        factors = factors @ membership(account.groups.edges)
    for name in names:
        account.flows[name] = account.flows[name] * factors ** SIGNS[name]


def _send_surplus_abroad(account: CohortAccount) -> None:
    """Make the moves between regions cancel. What they then lose has crossed the border."""
    if "internal_in" not in account.flows:
        return
    cells, arrivals = account.cells["internal_in"], account.flows["internal_in"]
    flows = account.observations.flows
    if not flows["internal_in"].is_coarse:
        cells = cells._replace(starts=np.array(account.groups.lower))
    leaving, arriving = (
        cells.totals(counts).sum(axis=1, keepdims=True)
        for counts in (account.flows["internal_out"], arrivals)
    )
    balanced = arrivals * cells.by_age(ratio(leaving, arriving, 1.0), arrivals.shape[-1])
    account.flows["internal_in"] = balanced
    by_year = all(flows[name].is_coarse for name in INTERNATIONAL if name in flows)
    _shift_net_abroad(account, arrivals - balanced, by_year=by_year)


def _fit_free_flows(account: CohortAccount, evidence: Evidence) -> None:
    """Fit to the implied migration the flows that have no table, or a coarse one."""
    seen, flows = account.observations, account.flows
    people = with_national_ages(account.exposure)
    national = ratio(*(cells.sum(axis=1, keepdims=True) for cells in (account.implied, people)))
    nets = {INTERNATIONAL: account.implied}
    if people.shape[1] > 1 and not evidence.is_mixed:
        nets = {INTERNATIONAL: national * people, INTERNAL: account.implied - national * people}
    guesses, totals = {}, {}
    for names, net in nets.items():
        least = _GROSS_TO_NET * _typical_net_rates(net, people)
        for name in names:
            if name not in seen.flows:
                guesses[name] = people * np.hypot(_TURNOVER[names] * MOBILITY, least)
            elif seen.flows[name].is_coarse:
                totals[name] = account.cells[name], account.cells[name].totals(flows[name])
                rates = ratio(flows[name].sum(axis=(0, 1, 2)), people.sum(axis=(0, 1, 2)))
                guesses[name] = flows[name] * np.hypot(1, ratio(least, rates))
    if guesses:
        fixed = {name: counts for name, counts in account.migration.items() if name not in guesses}
        pairs = _annual_pairs(seen) if "internal_in" in guesses else None
        flows |= fit_flows(guesses, account.implied - net_of(fixed), totals, pairs)


def _typical_net_rates(net: Floats, people: Floats) -> Floats:
    """The root mean square of the regions' lasting net rates, by age."""
    gained, lived = (cells.sum(axis=(0, 2)) for cells in (net, people))
    # The few very old say little, and borrow from the ages below.
    squares, lived = ratio(gained**2, lived).sum(axis=0), lived.sum(axis=0)
    return np.asarray(np.sqrt(squares / (lived + 0.05 * lived.mean())))


def _annual_pairs(seen: Observations) -> Floats | None:
    """The recorded moves of all ages, [year, origin, destination], if there are any."""
    flow = seen.flows.get("internal_out")
    if flow is None or "destination" not in flow.events.labels:
        return None
    counts = flow.events.counts.reshape(*flow.events.counts.shape[:3], -1)
    counts = np.where(np.isnan(counts).all(axis=-1), np.nan, np.nansum(counts, axis=-1))
    return np.nan_to_num(fill_years(seen.years.annual(flow.events, counts)))


def _correct_bias(account: CohortAccount) -> None:
    """Move the recorded international flows by the lasting part of what is still unexplained."""
    if not account.is_evidence.any() or not account.cells.keys() & {*INTERNATIONAL}:
        return
    residual = account.implied - net_of(account.migration)
    # Errors of recording grow with the flows, and those of the stocks with the people.
    sizes = sum(account.migration.values()) + 0.01 * account.exposure
    weights = account.is_evidence[..., None, None]
    starts = _merge_spans(account.observations.spans, len(residual))
    bias = estimate_bias(
        *(np.add.reduceat(account.by_group(cells * weights), starts) for cells in (residual, sizes))
    )
    _shift_net_abroad(
        account, X("B", 1) * sizes * (bias @ membership(account.groups.edges)), by_year=False
    )


def _merge_spans(spans: list[int], years: int) -> list[int]:
    """Join spans until their errors are about independent: five years, or a third of all."""
    length, starts = min(5, max(years // 3, 1)), [years]
    for start in reversed(spans):
        if starts[-1] - start >= length:
            starts.append(start)
    return [0, *starts[-2:0:-1]]
