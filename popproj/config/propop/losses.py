"""Turns propop's negative counts of arrivals into shares of the opening cohort.

A component is either counts or shares, and emigration is already shares. So the cohorts are
followed here, by propop's bookkeeping, to find what share each loss is.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from popproj.engine.cohorts import one_group_older
from popproj.engine.linear import weigh_migrants
from popproj.numerics.arrays import Floats, ratio

SEX_RATIO = 1.05
_SEX_SHARES = np.array([1, SEX_RATIO]) / (1 + SEX_RATIO)


class Migration(NamedTuple):
    """Counts of `arrivals` and shares `leaving`. `unmet` losses are of people who are absent."""

    arrivals: Floats
    leaving: Floats
    unmet: Floats


def convert_losses(
    people: Floats, columns: Mapping[str, Floats], gains: Floats, losses: Floats
) -> Migration:
    """Give one scenario's migration. Arrays are [year, region, nationality, sex, age].

    `people` has no years. A loss beyond its cohort is taken from that year's gains.
    """
    years = []
    for year, (gained, lost) in enumerate(zip(gains, losses, strict=True)):
        rates = {name: values[year] for name, values in columns.items()}
        opening = one_group_older(people)
        women = (opening + _close(opening, rates, gained, lost)[0])[:, :, 0] / 2
        born = women * rates["birthrate"][:, :, 0]
        children = born.sum(axis=-1)
        if "acq" in rates:
            children += np.vecdot(born, rates["int_mothers"][:, :, 0])[:, 1:] * [1, -1]
        opening[..., 0] = children[..., None] * _SEX_SHARES
        people, migration = _close(opening, rates, gained, lost)
        years.append(migration)
    return Migration(*map(np.array, zip(*years, strict=True)))


def _close(
    opening: Floats, rates: Mapping[str, Floats], gains: Floats, losses: Floats
) -> tuple[Floats, Migration]:
    naturalised, movers = (opening * rates.get(name, 0) for name in ("acq", "emi_sub"))
    leaving = rates["emi_int"] + rates["emi_nat"]
    staying = np.maximum(opening * (1 - leaving) - naturalised - movers, 0)
    taken = np.minimum(losses, staying)
    arrivals = gains - (losses - taken)
    migration = Migration(
        np.maximum(arrivals, 0), leaving + ratio(taken, opening), np.maximum(-arrivals, 0)
    )
    shares = rates.get("imm_sub", 0 * movers)
    # Movers whom no region takes stay where they are.
    moved = shares * movers.sum(axis=0) - movers * shares.sum(axis=0)
    net = (
        migration.arrivals
        - opening * migration.leaving
        + naturalised[:, ::-1]
        - naturalised
        + moved
    )
    closing = opening + net - rates["mor"] * (opening + weigh_migrants(net.shape[-1]) * net)
    return np.maximum(closing, 0), migration
