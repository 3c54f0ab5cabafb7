"""Fits the migration to the stocks, as far as they are better evidence than its tables."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from popproj.accounts.bias import estimate_bias, share_of_arrivals
from popproj.accounts.cohort_account import CohortAccount
from popproj.accounts.cohorts import MOBILITY, membership, pooled_rates, with_national_ages
from popproj.accounts.gross_flows import INTERNAL, SIGNS, fit_flows, net_of
from popproj.demography.history import INTERNATIONAL
from popproj.numerics.arrays import Floats, ratio

# The moves per person-year that are assumed without a table. They rise where the net is large.
_TURNOVER = {INTERNAL: 0.012, INTERNATIONAL: 0.003}
# Gross flows are at least this many times the typical net, so that neither comes near zero.
_GROSS_TO_NET = 1.2
# A recorded flow is not believed to be further out than this.
_CORRECTION_RANGE = (0.25, 4.0)
_EQUAL_WEIGHTS = dict.fromkeys(INTERNATIONAL, 0.5)
# Under a good register, at least this much of the regions' age patterns recurs five years later.
_USUAL_RECURRENCE, _MOST_LEFT_OUT = 0.85, 0.5


def reconcile(account: CohortAccount, *, is_mixed: bool) -> CohortAccount:
    """Fit the flows to the stocks. With `is_mixed`, there are no moves between regions to infer."""
    account = replace(account, flows=dict(account.flows))
    _send_surplus_abroad(account)
    account = _fit_free_flows(account, is_mixed)
    _correct_bias(account)
    return account


def _shift_net_abroad(
    account: CohortAccount, gains: Floats, weights: Mapping[str, float], *, by_year: bool
) -> None:
    """Add `gains` to net international migration, by scaling the recorded flows.

    They share it by their sizes times their `weights`. The factors go by year and region, or else
    by region, sex and age group.
    """
    names = [name for name in INTERNATIONAL if name in account.cells]

    def add_up(cells: Floats) -> Floats:
        if by_year:
            return np.asarray(cells.sum(axis=(2, 3), keepdims=True))
        return account.by_group(cells.sum(axis=0, keepdims=True))

    sizes = sum((weights[name] * account.flows[name] for name in names), np.zeros(gains.shape))
    shares = ratio(add_up(gains), add_up(sizes))
    shares = shares if by_year else shares @ membership(account.groups.edges)
    for name in names:
        factors = 1 + SIGNS[name] * weights[name] * shares
        account.flows[name] = account.flows[name] * factors.clip(*_CORRECTION_RANGE)


def _send_surplus_abroad(account: CohortAccount) -> None:
    """Scale internal arrivals to the departures, and move the difference to the flows abroad."""
    if "internal_in" not in account.flows:
        return
    cells, arrivals = account.cells["internal_in"], account.flows["internal_in"]
    flows = account.evidence.flows
    if not flows["internal_in"].is_coarse:
        cells = cells._replace(starts=np.array(account.groups.lower))
    leaving, arriving = (
        cells.totals(counts).sum(axis=1, keepdims=True)
        for counts in (account.flows["internal_out"], arrivals)
    )
    balanced = arrivals * cells.by_age(ratio(leaving, arriving, 1.0), arrivals.shape[-1])
    account.flows["internal_in"] = balanced
    by_year = all(flows[name].is_coarse for name in INTERNATIONAL if name in flows)
    _shift_net_abroad(account, arrivals - balanced, _EQUAL_WEIGHTS, by_year=by_year)


def _fit_free_flows(account: CohortAccount, is_mixed: bool) -> CohortAccount:
    """Fit to the implied migration the flows that have no table, or a coarse one."""
    evidence, flows = account.evidence, account.flows
    people = with_national_ages(account.exposure)
    national = pooled_rates(account.implied, people, 1)
    nets = {INTERNATIONAL: account.implied}
    if people.shape[1] > 1 and not is_mixed:
        nets = {INTERNATIONAL: national * people, INTERNAL: account.implied - national * people}
    guesses, totals = {}, {}
    for names, net in nets.items():
        least = _GROSS_TO_NET * _typical_net_rates(net, people)
        for name in names:
            if name not in evidence.flows:
                guesses[name] = people * np.hypot(_TURNOVER[names] * MOBILITY, least)
            elif evidence.flows[name].is_coarse:
                # A group's share of everyone's table is only a guess, so its totals are not kept.
                if "subgroup" not in evidence.flows[name].lacking:
                    totals[name] = account.cells[name], account.cells[name].totals(flows[name])
                rates = ratio(flows[name].sum(axis=(0, 1, 2)), people.sum(axis=(0, 1, 2)))
                guesses[name] = flows[name] * np.hypot(1, ratio(least, rates))
    if not guesses:
        return account
    fixed = {name: counts for name, counts in account.migration.items() if name not in guesses}
    pattern, error_share = _judge_age_patterns(account, guesses | fixed, people)
    left_out = min(error_share, _MOST_LEFT_OUT)
    wanted = account.implied - left_out * pattern
    flows |= fit_flows(guesses, wanted - net_of(fixed), totals, evidence.pairs)
    # The stocks' error has `error_share` of the pattern's variance. That is doubled, since ageing
    # spreads a cohort's error over two groups. The part left out is already among the residuals.
    return replace(account, hidden_errors=pattern * (2 * error_share - left_out**2) ** 0.5)


def _judge_age_patterns(
    account: CohortAccount, guesses: dict[str, Floats], people: Floats
) -> tuple[Floats, float]:
    """The regions' implied age patterns, and the share of their variance that is the stocks' error.

    Migration keeps its ages for decades, while a census's errors are reversed by the next. So the
    patterns are trusted as far as they recur from one span to the next.
    """
    pattern = account.implied - net_of(guesses)
    for shared, sizes in (((1,), people), ((2, 3), people * MOBILITY)):
        pattern = pattern - pooled_rates(pattern, sizes, shared) * sizes
    gained, lived, moves = (
        _sum_by_span(account, cells)
        for cells in (pattern, people, sum(guesses.values(), 0 * people))
    )
    rates, weights = ratio(gained, lived), np.minimum(lived[1:], lived[:-1])
    squares = rates**2 - ratio(moves, lived**2)
    variance = (weights * (squares[1:] + squares[:-1])).sum() / 2
    # In small regions the pattern is mostly chance, which is real and which models allow for.
    if variance <= 0.8 * (weights * (rates[1:] ** 2 + rates[:-1] ** 2)).sum() / 2:
        return pattern, 0.0
    recurrence = (weights * rates[1:] * rates[:-1]).sum() / variance
    return pattern, float(np.clip(1 - recurrence / _USUAL_RECURRENCE, 0, 1))


def _typical_net_rates(net: Floats, people: Floats) -> Floats:
    """The root mean square of the regions' lasting net rates, by age."""
    gained, lived = (cells.sum(axis=(0, 2)) for cells in (net, people))
    # The very old are few, so their noisy rates are shrunk towards zero.
    squares, lived = ratio(gained**2, lived).sum(axis=0), lived.sum(axis=0)
    return np.asarray(np.sqrt(squares / (lived + 0.05 * lived.mean())))


def _correct_bias(account: CohortAccount) -> None:
    """Move the recorded international flows by the lasting part of what is still unexplained.

    Without a table of deaths, that may as well be an error in the inferred ones.
    """
    recorded = account.cells.keys()
    if not (account.is_evidence.any() and "deaths" in recorded and recorded & {*INTERNATIONAL}):
        return
    by_span = partial(_sum_by_span, account)
    residual = by_span(account.implied - net_of(account.migration))
    people = by_span(account.exposure)
    weights = _EQUAL_WEIGHTS
    if all(name in account.cells for name in INTERNATIONAL):
        arrivals, departures = (by_span(account.flows[name]) for name in INTERNATIONAL)
        share = share_of_arrivals(residual, arrivals, departures, people)
        weights = dict(zip(INTERNATIONAL, (share, 1 - share), strict=True))
    # Errors of recording grow with the flows.
    sizes = sum((weights[name] * account.flows[name] for name in weights), 1e-4 * account.exposure)
    years = int(account.is_evidence.any(axis=1).sum())
    bias = estimate_bias(residual, by_span(sizes), people, years) @ membership(account.groups.edges)
    _shift_net_abroad(account, sizes * bias, weights, by_year=False)


def _sum_by_span(account: CohortAccount, cells: Floats) -> Floats:
    """Add up the years that are evidence into [span, region, sex, group].

    Spans are joined until their errors are about independent: five years, or a third of all.
    """
    length, ends = min(5, max(len(cells) // 3, 1)), [len(cells)]
    for start in reversed(account.evidence.spans):
        if ends[-1] - start >= length:
            ends.append(start)
    known = cells * account.is_evidence[..., None, None]
    return np.add.reduceat(account.by_group(known), [0, *ends[-2:0:-1]])
