"""Age labels such as `0`, `1-4` and `85+`, and the groups that a set of them makes."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from popproj.numerics.arrays import Floats, Integers

AGE_LIMIT = 131
"""One more than the oldest age that a label may name. An open group ends here."""

_YOUNGEST_MOTHER = 10
_LABEL = re.compile(r"([0-9]{1,3})(?:\.0)?\s*(?:(\+)|[-\u2013]\s*([0-9]{1,3}))?")


@lru_cache(maxsize=4096)
def parse_age(label: str) -> tuple[int, int] | None:
    """The exact ages at which a group starts and ends, or None if the label is no age."""
    match = _LABEL.fullmatch(label)
    if match is None:
        return None
    lower = int(match[1])
    upper = AGE_LIMIT if match[2] else int(match[3] or lower) + 1
    return (lower, upper) if lower < upper <= AGE_LIMIT else None


def age_label(lower: int, upper: int) -> str:
    """The label of the group that runs from exact age `lower` to exact age `upper`."""
    if upper == AGE_LIMIT:
        return f"{lower}+"
    return str(lower) if upper == lower + 1 else f"{lower}-{upper - 1}"


def gaps_and_overlaps(groups: Iterable[tuple[int, int]]) -> list[tuple[str, str, str]]:
    """Find the neighbouring groups that do not meet, and give their labels and the fault."""
    faults = []
    ordered = sorted(groups)
    furthest = ordered[0]
    for group in ordered[1:]:
        first, second = age_label(*furthest), age_label(*group)
        if group[0] > furthest[1]:
            missing = age_label(furthest[1], group[0])
            faults.append((first, second, f"age {missing} is missing between {first} and {second}"))
        elif group[0] < furthest[1]:
            faults.append((first, second, f"ages {first} and {second} overlap"))
        furthest = max(furthest, group, key=lambda bounds: bounds[1])
    return faults


def any_overlap(labels: Iterable[str]) -> bool:
    """Whether some age is in two of the groups. Labels that are no ages are passed over."""
    groups = sorted(set(filter(None, map(parse_age, labels))))
    return any(later[0] < earlier[1] for earlier, later in pairwise(groups))


@dataclass(frozen=True)
class AgeGroups:
    """Adjoining age groups: group i runs from exact age `edges[i]` to `edges[i + 1]`."""

    edges: tuple[int, ...]

    @classmethod
    def from_labels(cls, labels: Iterable[object]) -> "AgeGroups":
        groups = set()
        for label in labels:
            if (bounds := parse_age(str(label))) is None:
                raise ValueError(f"{label!r} is not an age label such as 0, 1-4 or 85+")
            groups.add(bounds)
        if faults := gaps_and_overlaps(groups):
            raise ValueError(faults[0][2])
        return cls((*sorted(lower for lower, _ in groups), max(groups)[1]))

    @classmethod
    def regular(cls, width: int, open_age: int) -> "AgeGroups":
        """Groups of equal width from age 0, with an open group from `open_age`."""
        return cls((*range(0, open_age + 1, width), AGE_LIMIT))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(age_label(*bounds) for bounds in pairwise(self.edges))

    @property
    def lower(self) -> tuple[int, ...]:
        return self.edges[:-1]

    @property
    def is_open(self) -> bool:
        return self.edges[-1] == AGE_LIMIT

    def coarsened(self, width: int) -> "AgeGroups":
        """Merge groups, by keeping only the inner edges that are multiples of `width`."""
        inner = (age for age in self.edges[1:-1] if age % width == 0)
        return AgeGroups((self.edges[0], *inner, self.edges[-1]))

    def containing(self, finer: "AgeGroups") -> Integers:
        """The index of the group that holds each of the `finer` groups."""
        return np.searchsorted(self.lower, finer.lower, side="right") - 1

    def older_by(self, years: float) -> Floats:
        """The edges of the same cohorts `years` later.

        Children born meanwhile join the first group, if it starts at age 0.
        """
        edges = np.clip(np.array(self.edges, dtype=float) + years, 0, AGE_LIMIT)
        if self.edges[0] == 0:
            edges[0] = 0
        if self.is_open:
            edges[-1] = AGE_LIMIT
        return np.asarray(edges)

    def at_event(self, age_shift: float) -> Floats:
        """The edges at events that happen, on average, `age_shift` years after age is recorded."""
        # Children born within the period have their events, on average, at half their final age.
        return np.asarray(np.maximum(self.older_by(age_shift), np.array(self.edges) / 2))

    def of_mothers(self) -> "AgeGroups":
        """The groups limited to childbearing ages: `0-14` means 10-14, and `45+` means 45-49."""
        edges = list(self.edges)
        if edges[0] < _YOUNGEST_MOTHER < edges[1]:
            edges[0] = _YOUNGEST_MOTHER
        if self.is_open:
            width = min(edges[-2] - edges[-3], 5) if len(self) > 1 else 5
            edges[-1] = min(max(edges[-2] + width, 50), AGE_LIMIT)
        return AgeGroups(tuple(edges))


def midpoints(edges: Floats) -> Floats:
    """A typical exact age for each group. Most of an open group is near its start."""
    upper = np.where(edges[1:] == AGE_LIMIT, np.minimum(edges[:-1] + 8, AGE_LIMIT), edges[1:])
    return (edges[:-1] + upper) / 2


def overlap(edges: Floats | Sequence[int]) -> Floats:
    """The share of each single year of age that lies in each group, as [group, single age]."""
    bounds = np.asarray(edges, dtype=float)[:, None]
    age = np.arange(AGE_LIMIT)
    return np.asarray(np.maximum(np.minimum(bounds[1:], age + 1) - np.maximum(bounds[:-1], age), 0))
