"""Shares the forecast of everyone's net migration among the groups."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from popproj.demography.history import TABLES_OF, History
from popproj.net_migration.model import NetMigrationFit
from popproj.net_migration.past_rates import past_rates
from popproj.numerics.arrays import Floats, ratio
from popproj.numerics.sampling import random_stream


@dataclass(frozen=True)
class GroupNetMigration:
    """Each group's own fit, or None for a group whose past is unknown."""

    fits: tuple[NetMigrationFit | None, ...]

    @classmethod
    def of(cls, history: History, components: Collection[str]) -> "GroupNetMigration":
        fits = []
        for group in history.subgroups.values():
            is_known = all(group.tables.keys() & TABLES_OF[name] for name in components)
            fits.append(NetMigrationFit.of(past_rates(group, components)) if is_known else None)
        return cls(tuple(fits))

    def draw(self, trajectories: range, years: int, seed: int, regions: int) -> Floats:
        """Draw each group's own net rates, [trajectory, year, region, group]. Unknown is NaN."""
        paths = np.full((len(trajectories), years, regions, len(self.fits)), np.nan)
        for index, fit in enumerate(self.fits):
            if fit:
                group_seed = int(
                    random_stream(seed, "net migration of group", index).integers(2**62)
                )
                paths[..., index] = fit.draw(trajectories, years, group_seed)
        return paths

    def share(self, total: Floats, parts: Floats, lived: Floats) -> Floats:
        """Adjust the groups' net migrants to add up to `total`. The least certain change most.

        Arrays are [trajectory, region, group], and `lived` has the person-years.
        """
        sds = np.zeros(lived.shape[1:])
        for index, fit in enumerate(self.fits):
            sds[:, index] = fit.usual_swings if fit else 0
        variances = (lived * sds) ** 2
        gap = total - parts.sum(axis=-1, keepdims=True)
        return np.asarray(parts + gap * ratio(variances, variances.sum(axis=-1, keepdims=True)))
