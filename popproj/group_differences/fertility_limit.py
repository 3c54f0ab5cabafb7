"""Keeps a group's fertility possible where its births and its stocks are classified differently."""

import numpy as np

from popproj.demography.history import History
from popproj.demography.indicators import total_fertility
from popproj.numerics.arrays import ratio
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, product

HIGHEST_TFR = 10.0
_RECENT_PERIODS = 5
# Fewer births than this could be many by chance.
_FEW_BIRTHS = 30


def limit_fertility(relative: Grid, everyone: Grid) -> Grid:
    """Lower the relative rates that give a total fertility above the limit and everyone's."""
    totals = _sum_over_ages(product([relative, everyone]))
    limits = np.maximum(_sum_over_ages(everyone).along(totals.labels), HIGHEST_TFR)
    return product([relative, Grid(totals.labels, limits / np.maximum(totals.values, limits))])


def find_impossible_fertility(history: History) -> dict[str, float]:
    """The regions whose recent births give a total fertility above the limit, with that figure."""
    births = history.tables["births"]
    recent = births.in_years(births.labels["year"][-_RECENT_PERIODS:])
    at_risk = recent.usable_exposure
    counts, exposure = (
        Grid(recent.labels, cells).sum_to(["region", "age"])
        for cells in (np.where(at_risk > 0, recent.counts, 0), at_risk)
    )
    totals = _sum_over_ages(Grid(counts.labels, ratio(counts.values, exposure.values))).values
    is_many = counts.sum_to(["region"]).values >= _FEW_BIRTHS
    return {
        history.regions[at]: float(totals.flat[at])
        for at in np.flatnonzero(is_many & (totals > HIGHEST_TFR))
    }


def _sum_over_ages(rates: Grid) -> Grid:
    """Total fertility. Rates without ages are that already."""
    if "age" not in rates.labels:
        return rates
    labels = {name: levels for name, levels in rates.labels.items() if name != "age"}
    ages = AgeGroups.from_labels(rates.labels["age"])
    return Grid(labels, total_fertility(rates.along((*labels, "age")), ages))
