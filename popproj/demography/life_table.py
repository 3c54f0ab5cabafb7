"""Period life tables from death rates. The last age group is open."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from popproj.numerics.arrays import Floats, ratio
from popproj.tables.ages import AgeGroups

# Reed and Merrell's allowance for mortality that rises within a group: a slope of 0.096 / 12.
_RISE = 0.008


class LifeTable(NamedTuple):
    """The columns of a life table with a radix of one. Each is [..., age group]."""

    qx: Floats
    lx: Floats
    person_years: Floats
    ex: Floats


def life_table(mx: ArrayLike, lower: Sequence[int], ax: ArrayLike | None = None) -> LifeTable:
    """Compute a period life table from death rates by age.

    The last age group is open. Its death rate is taken to be constant, so its life expectancy is
    one over that rate.

    Parameters
    ----------
    mx
        The death rates, in deaths per person-year. The last axis is the age group. Any axes before
        it, such as region or sex, give one life table for each of their cells.
    lower
        The age at which each group starts, in increasing order, such as `[0, 1, 5, 10]`.
    ax
        The mean number of years lived in each group by those who die in it. Its last axis is the
        age group, and the open group's value is not used. Without it, probabilities of dying come
        from Reed and Merrell's formula, and from typical values of `ax` for the groups 0, 1-4 and
        0-4. Either way they stay between 0 and 1, however high the rate.

    Returns
    -------
    LifeTable
        A named tuple of four arrays, each with the shape of `mx`. `qx` is the probability of dying
        in the group, and `lx` is the share who survive to its start (the radix is 1).
        `person_years` is the time lived in the group, usually written Lx. `ex` is the life
        expectancy at the group's start.

    Raises
    ------
    ValueError
        If there is not one rate for each age, if the ages do not increase, or if a rate is negative
        or NaN.

    Examples
    --------
    >>> import popproj
    >>> ages = [0, 1, 5, 15, 30, 45, 60, 70, 80]
    >>> women = [0.003, 0.0002, 0.0001, 0.0003, 0.0008, 0.003, 0.009, 0.025, 0.11]
    >>> table = popproj.life_table(women, ages)
    >>> print(f"{table.ex[0]:.1f} years; {table.lx[-1]:.0%} reach 80")
    81.8 years; 66% reach 80

    With a row of rates for each sex, each array has a row for each sex too.

    >>> men = [1.5 * rate for rate in women]
    >>> popproj.life_table([women, men], ages).ex[:, 0].round(1).tolist()
    [81.8, 77.2]
    """
    mx = np.asarray(mx, dtype=float)
    qx = probabilities_of_dying(mx, lower, ax)
    lx = np.concatenate([np.ones_like(mx[..., :1]), np.cumprod(1 - qx[..., :-1], axis=-1)], axis=-1)
    with np.errstate(all="ignore"):
        person_years = lx * np.where(mx > 0, qx / mx, np.append(np.diff(lower), np.inf))
        remaining = np.cumsum(person_years[..., ::-1], axis=-1)[..., ::-1]
        return LifeTable(qx, lx, person_years, remaining / lx)


def abridge_life_table(
    table: LifeTable, lower: Sequence[int], kept: Sequence[int]
) -> tuple[Floats, LifeTable]:
    """Merge a table's groups, which start at the ages `lower`, into those that start at `kept`.

    Survivors and life expectancy at those ages stay as they are. Returns the wider groups' death
    rates, which are NaN where nobody survives, and their table.
    """
    starts = [lower.index(age) for age in kept]
    qx = 1 - np.multiply.reduceat(1 - table.qx, starts, axis=-1)
    lx, lived = table.lx[..., starts], np.add.reduceat(table.person_years, starts, axis=-1)
    return ratio(lx * qx, lived, np.nan), LifeTable(qx, lx, lived, table.ex[..., starts])


def probabilities_of_dying(mx: Floats, lower: Sequence[int], ax: ArrayLike | None = None) -> Floats:
    """The life table's qx, [..., age group]. The arguments are those of `life_table`."""
    width = np.append(np.diff(lower), 1.0)
    if mx.shape[-1] != len(lower):
        raise ValueError(f"there are {mx.shape[-1]} rates for {len(lower)} ages")
    if (width <= 0).any() or not mx.min(initial=0) >= 0:
        raise ValueError("ages must increase, and each rate must be a number of at least 0")
    if ax is None:
        qx = -np.expm1(mx * (-width - _RISE * width**3 * mx))
        for index, lived in _years_lived_in_childhood(mx, lower):
            qx[..., index] = _probability(mx[..., index], width[index], lived)
    else:
        qx = np.empty(mx.shape)
        qx[..., :-1] = _probability(mx[..., :-1], width[:-1], np.asarray(ax)[..., :-1])
    qx[..., -1] = 1
    return np.asarray(qx)


def _probability(mx: Floats, width: Floats, ax: Floats) -> Floats:
    return np.asarray(np.minimum(width * mx / (1 + (width - ax) * mx), 1))


def _years_lived_in_childhood(mx: Floats, lower: Sequence[int]) -> list[tuple[int, Floats]]:
    """The index and `ax` of each of the youngest groups, in which deaths come early."""
    infant = np.interp(mx[..., 0], [0, 0.023, 0.08], [0.149, 0.103, 0.305])
    if tuple(lower[:3]) == (0, 1, 5):
        return [(0, infant), (1, np.array(1.55))]
    if tuple(lower[:2]) == (0, 1):
        return [(0, infant)]
    return [(0, np.array(0.7))] if tuple(lower[:2]) == (0, 5) else []


@dataclass(frozen=True)
class MortalityPattern:
    """How deaths fall within the engine's age `groups`.

    `relative` is the death rate of each of the finer `ages` over that of its group, or None if the
    ages are the groups. It stays as it is when steering scales a group's rate.
    """

    groups: AgeGroups
    ages: AgeGroups
    relative: Floats | None
    infants_die_early: bool

    def by_age(self, rates: Floats) -> Floats:
        """The groups' death rates in the finer ages."""
        if self.relative is None:
            return rates
        return np.asarray(rates[..., self.groups.containing(self.ages)] * self.relative)

    def pool_regions(self, rates: Floats, exposure: Floats) -> Floats:
        """The country's rates in the finer ages. Both arrays are [trajectory, region, ...]."""
        weights = exposure[..., self.groups.containing(self.ages)]
        return np.asarray(np.average(self.by_age(rates), axis=1, weights=weights, keepdims=True))

    def split_first_group(self, rates: Floats) -> tuple[Floats, Floats]:
        """Split the first group's mortality into a chance of dying at birth and a steady rate.

        The two give the life table's survivors, both within the group and at its end.
        """
        width = self.groups.lower[1]
        count = self.ages.lower.index(width)
        youngest = rates[..., : count + 1]
        if self.relative is not None:
            youngest = rates[..., :1] * self.relative[..., : count + 1]
        lower = self.ages.lower[: count + 1]
        table = life_table(youngest, lower)
        with np.errstate(divide="ignore"):
            hazard = np.minimum(-np.log(table.lx[..., -1]), youngest[..., :-1] @ np.diff(lower))
        # The engine has the newborn live half the group's width before they are counted.
        surviving = table.person_years[..., :-1].sum(axis=-1) / width
        steady = np.clip(2 * (hazard + np.log(surviving)), 0, hazard)
        return -np.expm1(steady - hazard), steady / width
