"""Goes between tables of flows, [year, origin, destination, ...], and their totals."""

from dataclasses import replace

import numpy as np

from popproj.numerics.arrays import Floats
from popproj.tables.events import Events


def sum_known(counts: Floats, axis: int) -> Floats:
    """Add up the known counts along an axis. The sum is NaN only if all of them are."""
    return np.where(np.isnan(counts).all(axis=axis), np.nan, np.nansum(counts, axis=axis))


def sum_moves(counts: Floats, axis: int) -> Floats:
    """Add up flows over origins (axis 1) or destinations (2), without moves within a region.

    The sum is NaN if any other flow is.
    """
    is_within = np.eye(counts.shape[1], dtype=bool)
    is_within = is_within.reshape(*is_within.shape, *[1] * (counts.ndim - 3))
    return np.asarray(np.where(is_within, 0, counts).sum(axis=axis))


def sum_by_pair(counts: Floats) -> Floats:
    """The known moves of all sexes and ages, [year, origin, destination]."""
    return sum_known(counts.reshape(*counts.shape[:3], -1), -1)


def build_flow_table(counts: Floats, leaving: Events, regions: tuple[str, ...]) -> Events:
    """Make a table of flows with the periods, cells and exposure of the departures `leaving`.

    Moves within a region become unknown, in `counts` itself.
    """
    counts[:, range(len(regions)), range(len(regions))] = np.nan
    labels = {"year": leaving.labels["year"], "origin": regions, "destination": regions}
    labels |= {name: levels for name, levels in leaving.labels.items() if name in ("sex", "age")}
    exposure = None if leaving.exposure is None else leaving.exposure[:, :, None]
    return replace(
        leaving,
        name="internal_migration",
        labels=labels,
        counts=counts,
        exposure=exposure,
        doubts=None,
    )
