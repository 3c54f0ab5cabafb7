"""Sizes the account's own errors, which models cannot see in the tables that it gives them."""

from typing import NamedTuple

import numpy as np

from popproj.accounts.bias import CENSUS_ERRORS, SHARED_AXES, estimate_variances
from popproj.accounts.cohort_account import CohortAccount
from popproj.accounts.cohorts import MOBILITY, pooled_rates
from popproj.accounts.gross_flows import INTERNAL, INTERNATIONAL, net_of
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups

LASTING_YEARS = 5
"""An error in migration is drawn for this long, which is the usual time between censuses."""
# Where few migrate, no believable multiple of their number makes up the whole error.
_LARGEST_SD = 0.6
# This many stocks show their own errors, in the swings of the migration that they imply.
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
    seen, errors = account.evidence, {}
    # Even annual stocks smooth out much of what a register would show.
    unseen = max(1 - len(seen.spans) / len(seen.years.labels), 0.25) ** 0.5
    if np.isnan(seen.births).all():
        errors["fertility"] = VitalErrors(level=0.03, walk=0.03 * unseen)
    if "deaths" not in seen.flows:
        errors["mortality"] = VitalErrors(0.04, 0.3, 0.01 * unseen, 0.008 * unseen)
    elif seen.is_free("deaths") and "age" in seen.flows["deaths"].lacking:
        errors["mortality"] = VitalErrors(young=0.2)
    return errors


def size_migration_errors(account: CohortAccount) -> MigrationErrors | None:
    """Expect as much again as the account leaves unexplained, breaks included.

    A flow that was fitted to the stocks has further errors, in proportion to its size.
    """
    seen, flows = account.evidence, account.migration
    if not {*INTERNATIONAL} <= flows.keys():
        return None
    is_used = account.is_evidence
    if not is_used.any() and any(map(seen.is_free, flows)):
        is_used = seen.has_stocks
    if not (years := int(is_used.any(axis=1).sum())):
        return None
    weights = is_used[..., None, None]
    length = min(LASTING_YEARS, years)

    def by_window(cells: Floats) -> Floats:
        groups = account.by_group(cells * weights)
        return np.asarray(np.lib.stride_tricks.sliding_window_view(groups, length, 0).sum(-1))

    people, net = by_window(account.exposure), net_of(flows)
    residual = by_window(account.implied + account.breaks.jumps - net)
    unexplained = estimate_variances(residual, people, by_window(_edge_noise(account)))
    lasting = pooled_rates(net * weights, account.exposure * weights, 0)
    gross = {name: by_window(counts) for name, counts in flows.items()}
    swings = estimate_variances(
        by_window(net - lasting * account.exposure), people, np.asarray(sum(gross.values()))
    )
    mobility = ratio(by_window(account.exposure * MOBILITY).sum(axis=0), people.sum(axis=0))
    are_internal = "internal_in" in flows and seen.is_free("internal_in")
    sds, turnovers = [], []
    for index, shared in enumerate(SHARED_AXES):
        names = INTERNATIONAL + INTERNAL * (are_internal and 1 not in shared)
        turnover = ratio(np.sum([gross[name] for name in names], axis=(0, 1)), people.sum(axis=0))
        variance = unexplained[index]
        # Recorded totals show the models how the totals vary.
        if any(seen.is_free(name) if 3 not in shared else name not in seen.flows for name in names):
            # A change in the net was shared between two flows, whose models each see a quarter of
            # its variance. They find half of the rest in the flows' correlation.
            unseen = swings[index] * (mobility**2 if 3 in shared else 1) / 2
            usual = (_USUAL_SWINGS[index] * mobility) ** 2
            variance = variance + np.maximum(unseen / 2, usual - unseen)
            variance = variance + _variance_from_few_stocks(account, index, usual)
        sds.append(ratio(np.sqrt(variance), turnover))
        turnovers.append(turnover)
    excess = np.maximum(np.sqrt(sum(sd**2 for sd in sds)) / _LARGEST_SD, 1)
    # The rest would add migrants of ages at which the tables record that there are few.
    rest = (1 - 1 / excess) * all(map(seen.is_free, INTERNATIONAL))
    return MigrationErrors(
        account.groups,
        tuple(sd / excess for sd in sds),
        are_internal,
        tuple(rest * sd * turnover for sd, turnover in zip(sds, turnovers, strict=True)),
    )


def _variance_from_few_stocks(account: CohortAccount, part: int, swing: Floats) -> Floats:
    """The further variance of a part's net rate, if the stocks are too few to show their errors.

    Two censuses' errors pass for migration, and so does the `swing` of the years between them.
    """
    seen = account.evidence
    count = sum(len(stock.ages) > 1 or 3 in SHARED_AXES[part] for stock in seen.stocks)
    weight = max(_ENOUGH_STOCKS - count, 0) / (_ENOUGH_STOCKS - 2)
    spans = max(len(seen.years.labels) / LASTING_YEARS, 1)
    return weight * (2 * (CENSUS_ERRORS[part] / LASTING_YEARS) ** 2 + swing / spans)


def _edge_noise(account: CohortAccount) -> Floats:
    flows = account.evidence.flows
    by_event = [
        name for name in flows if not (flows[name].events.age_shift or flows[name].is_coarse)
    ]
    return _EDGE_NOISE * sum((account.flows[name] for name in by_event), 0 * account.exposure)


def past_net_sds(account: CohortAccount) -> Floats:
    """The sd of each year's reconciled net migration, [year, region, sex, group]."""
    seen, flows = account.evidence, account.migration
    people = account.by_group(account.exposure)
    residual = account.by_group(account.implied - net_of(flows))
    # The two readings differ by this much, and either may be the wrong one.
    squares = ratio(
        (residual**2).sum(axis=(0, 2), keepdims=True), people.sum((0, 2), keepdims=True)
    )
    variance = squares * people + account.by_group(account.breaks.jumps) ** 2 / 4
    if free := [counts for name, counts in flows.items() if seen.is_free(name)]:
        deaths = account.by_group(account.flows["deaths"])
        mobile = account.by_group(account.exposure * (MOBILITY + 0.3))
        variance += (_STOCK_ERROR * mobile) ** 2 + _STRAY_RECORDS * mobile
        variance += account.by_group(_edge_noise(account)) + (seen.unit**2 - 1) / 6
        variance += (deaths + (0.1 * deaths) ** 2) * seen.is_free("deaths")
        share, relative_sd = account.unresolved
        variance += share * (account.by_group(np.asarray(sum(free))) + (relative_sd * people) ** 2)
    return np.asarray(np.sqrt(variance))
