"""Sizes the account's own errors, which models cannot see in the tables that it gives them."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from popproj.accounts.bias import CENSUS_ERRORS, SHARED_AXES, estimate_variances
from popproj.accounts.cohort_account import CohortAccount
from popproj.accounts.cohorts import MOBILITY, pooled_rates
from popproj.accounts.gross_flows import INTERNAL, net_of
from popproj.demography.history import INTERNATIONAL
from popproj.numerics.arrays import Booleans, Floats, ratio
from popproj.tables.ages import AgeGroups

LASTING_YEARS = 5
"""An error in migration is drawn for this long, which is the usual time between censuses."""
# Where few migrate, no believable multiple of their number makes up the whole error.
_LARGEST_SD = 0.6
# With this many stocks, their errors already show as swings in the migration that they imply.
_ENOUGH_STOCKS = 6
# The variance, per event, from not knowing on which side of a group's edge its cohort is.
_EDGE_NOISE = 0.1
# How far a five-year mean of the net migration rate commonly strays from its lasting level, by
# part. Stocks that were interpolated between censuses hide this.
_USUAL_SWINGS = (0.002, 0.002, 0.0015, 0.003)
# Even good stocks misstate a year's net migration: by a share of the people, which a census
# corrects, and by a few persons whose moves are registered late or never.
_STOCK_ERROR, _STRAY_RECORDS = 0.0015, 0.003


class MigrationErrors(NamedTuple):
    """The sds of errors that multiply arrivals and divide departures, on a log scale.

    There is one array, [region, sex, group], for each part of `popproj.accounts.bias`. The parts
    that differ between regions apply to internal migration too if `are_internal`. Where the flows
    are too small to carry an error, the rest of it is a net rate, with the sds in `net_sds`.
    """

    groups: AgeGroups
    sds: tuple[Floats, ...]
    are_internal: bool
    net_sds: tuple[Floats, ...]


class VitalErrors(NamedTuple):
    """The sds of errors in the log rates of an inferred component, for the whole country.

    They are of its `level`, of a further level for the `young`, of a year's step in a random
    `walk`, and of its yearly `drift`.
    """

    level: float = 0.0
    young: float = 0.0
    walk: float = 0.0
    drift: float = 0.0


def size_vital_errors(account: CohortAccount) -> dict[str, VitalErrors]:
    """The errors of fertility and mortality, where they were inferred."""
    evidence, errors = account.evidence, {}
    # Even annual stocks smooth out much of what a register would show.
    unseen = max(1 - len(evidence.spans) / len(evidence.years.labels), 0.25) ** 0.5
    if np.isnan(evidence.births).all():
        errors["fertility"] = VitalErrors(level=0.03, walk=0.03 * unseen)
    if "deaths" not in evidence.flows:
        errors["mortality"] = VitalErrors(0.04, 0.3, 0.01 * unseen, 0.008 * unseen)
    elif evidence.is_free("deaths") and "age" in evidence.flows["deaths"].lacking:
        errors["mortality"] = VitalErrors(young=0.2)
    return errors


def size_migration_errors(account: CohortAccount) -> MigrationErrors | None:
    """Size the future errors of net migration by what stayed unexplained, breaks included.

    A flow that was fitted to the stocks has further errors, in proportion to its size.
    """
    evidence, flows = account.evidence, account.migration
    if not {*INTERNATIONAL} <= flows.keys():
        return None
    is_used = account.is_evidence
    if not is_used.any() and any(map(evidence.is_free, flows)):
        is_used = evidence.has_stocks
    if not is_used.any():
        return None
    by_window = partial(_sum_by_window, account, is_used)
    people = by_window(account.exposure)
    residual = by_window(account.implied + account.breaks.jumps - net_of(flows))
    unexplained = estimate_variances(residual, people, by_window(_edge_noise(account)))
    of_fitting = _variances_of_fitting(account, is_used)
    are_internal = "internal_in" in flows and evidence.is_free("internal_in")
    sds, turnovers = [], []
    for variance, further, shared in zip(unexplained, of_fitting, SHARED_AXES, strict=True):
        names = INTERNATIONAL + INTERNAL * (are_internal and 1 not in shared)
        turnover = _mean_rates(account, is_used, np.sum([flows[name] for name in names], axis=0))
        # Recorded totals show the models how the totals vary.
        is_fitted = any(
            evidence.is_free(name) if 3 not in shared else name not in evidence.flows
            for name in names
        )
        sds.append(ratio(np.sqrt(variance + is_fitted * further), turnover))
        turnovers.append(turnover)
    excess = np.maximum(np.sqrt(sum(sd**2 for sd in sds)) / _LARGEST_SD, 1)
    rest = 1 - 1 / excess
    return MigrationErrors(
        account.groups,
        tuple(sd / excess for sd in sds),
        are_internal,
        tuple(rest * sd * turnover for sd, turnover in zip(sds, turnovers, strict=True)),
    )


def _sum_by_window(account: CohortAccount, is_used: Booleans, cells: Floats) -> Floats:
    """Add up every five years running, of those used, into [window, region, sex, group]."""
    length = min(LASTING_YEARS, int(is_used.any(axis=1).sum()))
    groups = account.by_group(cells * is_used[..., None, None])
    return np.asarray(np.lib.stride_tricks.sliding_window_view(groups, length, 0).sum(axis=-1))


def _mean_rates(account: CohortAccount, is_used: Booleans, cells: Floats) -> Floats:
    """Rates by [region, sex, group] in the years used, or in all years if a region has none."""
    by_window = partial(_sum_by_window, account, is_used | ~is_used.any(axis=0))
    return np.asarray(pooled_rates(by_window(cells), by_window(account.exposure), 0)[0])


def _variances_of_fitting(account: CohortAccount, is_used: Booleans) -> Iterator[Floats]:
    """For each part, the variance of the net rate that models cannot see in fitted flows."""
    by_window, flows = partial(_sum_by_window, account, is_used), account.migration
    people, net = by_window(account.exposure), net_of(flows)
    weights = is_used[..., None, None]
    lasting = pooled_rates(net * weights, account.exposure * weights, 0) * account.exposure
    gross = by_window(np.sum(list(flows.values()), axis=0))
    swings = estimate_variances(by_window(net - lasting), people, gross)
    differences, hidden = (
        estimate_variances(by_window(cells), people, 0 * people)
        for cells in (lasting, account.hidden_errors)
    )
    mobility = _mean_rates(account, is_used, account.exposure * MOBILITY)
    is_new = ~account.evidence.has_stocks[..., None, None].any(axis=0)
    base = np.maximum(account.by_group(account.stocks[-1]), account.evidence.unit)
    rounding = account.evidence.rounding_variance / (LASTING_YEARS * base) ** 2
    has_totals = any(name in account.evidence.flows for name in flows)
    for part, shared in enumerate(SHARED_AXES):
        # A change in the net was shared between two flows, whose models each see a quarter of its
        # variance. Recorded totals move the cells too, which makes up about half of the rest.
        unseen = swings[part] * (mobility**2 if 3 in shared else 1) / 2
        usual = (_USUAL_SWINGS[part] * mobility) ** 2
        variance = np.maximum(unseen / (1 + has_totals), usual - unseen) + hidden[part]
        # A region with no past has the country's rates, and may differ as much as others do.
        variance = variance + differences[part] * is_new * (1 not in shared)
        yield variance + rounding * (not shared) + _variance_from_few_stocks(account, part, usual)


def _variance_from_few_stocks(account: CohortAccount, part: int, swing: Floats) -> Floats:
    """The further variance of a part's net rate, if the stocks are too few to show their errors.

    Two censuses' errors pass for migration, and so does the `swing` of the years between them.
    """
    evidence = account.evidence
    count = sum(len(stock.ages) > 1 or 3 in SHARED_AXES[part] for stock in evidence.stocks)
    weight = max(_ENOUGH_STOCKS - count, 0) / (_ENOUGH_STOCKS - 2)
    spans = max(len(evidence.years.labels) / LASTING_YEARS, 1)
    return weight * (2 * (CENSUS_ERRORS[part] / LASTING_YEARS) ** 2 + swing / spans)


def _edge_noise(account: CohortAccount) -> Floats:
    """The variance from sharing the events of age groups among cohorts."""
    flows = account.evidence.flows
    by_event = [
        name for name in flows if not (flows[name].events.age_shift or flows[name].is_coarse)
    ]
    return _EDGE_NOISE * sum((account.flows[name] for name in by_event), 0 * account.exposure)


def past_net_sds(account: CohortAccount) -> Floats:
    """The sd of each year's reconciled net migration, [year, region, sex, group]."""
    evidence, flows = account.evidence, account.migration
    people = account.by_group(account.exposure)
    residual = account.by_group(account.implied - net_of(flows))
    # The stocks and the tables differ by this much, and either may be wrong.
    squares = ratio(
        (residual**2).sum(axis=(0, 2), keepdims=True), people.sum((0, 2), keepdims=True)
    )
    variance = squares * people + account.by_group(account.breaks.jumps) ** 2 / 4
    if free := [counts for name, counts in flows.items() if evidence.is_free(name)]:
        deaths = account.by_group(account.flows["deaths"])
        mobile = account.by_group(account.exposure * (MOBILITY + 0.3))
        variance += (_STOCK_ERROR * mobile) ** 2 + _STRAY_RECORDS * mobile
        variance += account.by_group(_edge_noise(account)) + 2 * evidence.rounding_variance
        variance += (deaths + (0.1 * deaths) ** 2) * evidence.is_free("deaths")
        share, relative_sd = account.unresolved
        variance += share * (account.by_group(np.asarray(sum(free))) + (relative_sd * people) ** 2)
    return np.asarray(np.sqrt(variance))
