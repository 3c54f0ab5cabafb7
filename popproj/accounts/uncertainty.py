"""Sizes the errors in future net migration that the models cannot see in the reconciled tables."""

from typing import NamedTuple

import numpy as np

from popproj.accounts.bias import estimate_variances
from popproj.accounts.gross_flows import INTERNAL, INTERNATIONAL, net_of
from popproj.accounts.reconciliation import CohortAccount, X
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups

LASTING_YEARS = 5
"""An error is taken to last this long, which is the usual time between censuses."""
# Where few migrate, no believable error in their number explains the whole residual.
_LARGEST_SD = 0.6
# The variance, per event, from not knowing on which side of a group's edge its cohort is.
_EDGE_NOISE = 0.1


class MigrationErrors(NamedTuple):
    """The sds of errors that multiply arrivals and divide departures, on a log scale.

    There is one array, [region, sex, group], for each part of `popproj.accounts.bias`. The parts
    that differ between regions apply to internal migration too if `are_internal`.
    """

    groups: AgeGroups
    sds: tuple[Floats, ...]
    are_internal: bool


def _sum_windows(cells: Floats, length: int) -> Floats:
    return np.asarray(np.lib.stride_tricks.sliding_window_view(cells, length, axis=0).sum(axis=-1))


def size_migration_errors(account: CohortAccount) -> MigrationErrors | None:
    """Expect as much again as the account leaves unexplained, breaks included."""
    seen, flows = account.observations, account.migration
    if not account.is_evidence.any() or not {*INTERNATIONAL} <= flows.keys():
        return None
    weights = account.is_evidence[..., None, None]
    years = int(account.is_evidence.any(axis=1).sum())
    length = min(LASTING_YEARS, years)
    is_free = {name: name not in seen.flows or seen.flows[name].is_coarse for name in flows}

    def by_window(cells: Floats) -> Floats:
        return _sum_windows(account.by_group(cells * weights), length)

    people, net = by_window(account.exposure), net_of(flows)
    uncertain = sum(
        account.flows[name] for name, flow in seen.flows.items() if not flow.events.age_shift
    )
    residual = account.implied + X("J", 1) * account.breaks.jumps - net
    variances = estimate_variances(
        by_window(residual), people, _EDGE_NOISE * by_window(uncertain + 0 * net)
    )
    # The bias was fitted to these same years, so later ones will stray further from it.
    variances = [part * (1 + 2 * length / years) for part in variances]
    if any(is_free.values()):
        lasting = ratio(*((cells * weights).sum(axis=0) for cells in (net, account.exposure)))
        swings = by_window(net - lasting * account.exposure)
        chance = by_window(sum(flows.values()) + 0 * net)
        variances = [
            part + X("H", 0.5) * more
            for part, more in zip(variances, estimate_variances(swings, people, chance), strict=True)
        ]
    are_internal = is_free.get("internal_in", False)
    sds = []
    for index, variance in enumerate(variances):
        names = INTERNATIONAL + INTERNAL * (are_internal and index % 2)
        turnover = ratio(by_window(sum(flows[name] for name in names) + 0 * net).sum(0), people.sum(0))
        sds.append(ratio(np.sqrt(variance) + 0 * turnover, turnover))
    total = np.sqrt(sum(sd**2 for sd in sds))
    return MigrationErrors(
        account.groups, tuple(sd / np.maximum(total / _LARGEST_SD, 1) for sd in sds), are_internal
    )
