"""Summary measures of rates and populations. Age is the last axis of every array."""

from collections.abc import Sequence

import numpy as np

from popproj.demography.life_table import probabilities_of_dying
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups

_WORKING_AGES = (15, 65)
_LIFETIME = 80


def total_fertility(rates: Floats, groups: AgeGroups) -> Floats:
    return np.asarray(np.vecdot(rates, np.diff(groups.of_mothers().edges).astype(float)))


def mean_age_of_mothers(rates: Floats, groups: AgeGroups) -> Floats:
    """The mean age of the fertility `rates`, each at the middle of its group. NaN if all are 0."""
    edges = np.array(groups.of_mothers().edges)
    middles = (edges[:-1] + edges[1:]) / 2
    return ratio(total_fertility(rates * middles, groups), total_fertility(rates, groups), np.nan)


def life_expectancy(rates: Floats, groups: AgeGroups, age_shift: float = 0.0) -> Floats:
    """Life expectancy at birth. It is NaN if the death rate of the open group is zero.

    People die, on average, `age_shift` years older than the labels of `groups` say.
    """
    lower = groups.at_event(age_shift)[:-1].tolist() if age_shift else groups.lower
    qx = probabilities_of_dying(rates, lower)
    lived = np.empty(qx.shape)
    lived[...] = np.append(np.diff(lower), np.nan)
    np.divide(qx, rates, out=lived, where=rates > 0)
    survivors = np.cumprod(1 - qx[..., :-1], axis=-1)
    return np.asarray(lived[..., 0] + np.vecdot(survivors, lived[..., 1:]))


def median_age(people: Floats, groups: AgeGroups) -> Floats:
    """The median age. It is NaN if there is nobody, or if it lies in the open group."""
    cumulative = people.cumsum(axis=-1)
    half = cumulative[..., -1:] / 2
    index = (cumulative < half).sum(axis=-1, keepdims=True)
    excess = np.take_along_axis(cumulative, index, axis=-1) - half
    share_above = ratio(excess, np.take_along_axis(people, index, axis=-1), np.nan)
    age = np.array(groups.edges[1:])[index] - share_above * np.diff(groups.edges)[index]
    return np.where(index < len(groups) - 1, age, np.nan)[..., 0]


def dependency_ratios(people: Floats, groups: AgeGroups) -> tuple[Floats, Floats]:
    """The young and old dependency ratios: people under 15, and 65 or over, per person between."""
    cuts = np.searchsorted(groups.lower, _WORKING_AGES)
    young, working, old = (part.sum(axis=-1) for part in np.split(people, cuts, axis=-1))
    return ratio(young, working, np.nan), ratio(old, working, np.nan)


def by_sex(name: str, values: Floats, sexes: Sequence[str]) -> dict[str, Floats]:
    """Split values [..., sex] into one indicator for each sex, such as `e0_female`."""
    return {f"{name}_{sex}": values[..., index] for index, sex in enumerate(sexes)}


def total_migration_rates(
    name: str, rates: Floats, groups: AgeGroups, sexes: Sequence[str]
) -> dict[str, Floats]:
    """The expected moves in a life of 80 years, for each sex and as the mean of the sexes.

    `rates` are [..., sex, age].
    """
    moves = np.vecdot(rates, np.diff(np.minimum(groups.edges, _LIFETIME)).astype(float))
    return {name: moves.mean(axis=-1), **by_sex(name, moves, sexes)}
