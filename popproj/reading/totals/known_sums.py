"""Keeps the sums that a search has found, and decides whether to accept another."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from popproj.numerics.arrays import Floats
from popproj.reading.totals.evidence import DOUBT, PROOF, find_units, weigh_sum


@dataclass(frozen=True)
class RowSum:
    """A row that is the sum of `parts`. Its `evidence` allows for the sets that were tried."""

    total: int
    parts: frozenset[int]
    evidence: float


class KnownSums:
    """The sums found so far among the rows of [row, cell], and the rows that are left as parts.

    Rows that are `expected` to be totals need only agree with their parts. No sum is accepted with
    an error above `max_error`, in the units of `Agreement`.
    """

    def __init__(self, counts: Floats, expected: Collection[int]) -> None:
        self.counts, self.units, self.expected = counts.copy(), find_units(counts), {*expected}
        # A row without people would fit anywhere.
        self.is_part = np.asarray(np.nan_to_num(counts).any(axis=1))
        # The more digits a row has, the more evidence it can give.
        self.digits = np.log1p(np.abs(np.nan_to_num(counts)) / self.units).sum(axis=1)
        self.max_error = 1.0
        self.sums: list[RowSum] = []
        self.doubts: dict[int, RowSum] = {}

    def copy(self) -> "KnownSums":
        """A copy for a trial. Its doubts are shared."""
        other = copy.copy(self)
        other.counts, other.is_part = self.counts.copy(), self.is_part.copy()
        return other

    @property
    def sizes(self) -> Floats:
        return np.asarray(np.nansum(self.counts, axis=1))

    @property
    def covered(self) -> frozenset[int]:
        """The rows that are parts of some sum."""
        return frozenset[int]().union(*(found.parts for found in self.sums))

    @property
    def has_hierarchy(self) -> bool:
        return any(len(found.parts) > 1 for found in self.sums)

    def find_tops(self) -> dict[int, frozenset[int]]:
        """The rows that are in no sum, totals or not, each with the parts that it stands for."""
        tops: dict[int, frozenset[int]] = {}
        covered: set[int] = set()
        for found in sorted(self.sums, key=lambda found: len(found.parts))[::-1]:
            if not found.parts & covered:
                tops[found.total] = found.parts
                covered |= found.parts
        rest = (int(row) for row in np.flatnonzero(self.is_part) if row not in covered)
        return tops | {row: frozenset([row]) for row in rest}

    def list_doubts(self) -> list[RowSum]:
        """The sums that may be chance. In a table that has totals, fainter ones count too."""
        covered, least = self.covered, 0 if self.has_hierarchy else DOUBT
        return [
            found
            for found in self.doubts.values()
            if found.evidence > least
            and self.is_part[[found.total, *found.parts]].all()
            and not found.parts | {found.total} <= covered
        ]

    def try_sum(
        self,
        total: int,
        parts: Sequence[int],
        *,
        weak_error: float | None = None,
        log_choices: float = 0.0,
        is_run: bool = False,
        is_expected: bool = False,
    ) -> bool:
        """Accept a sum if it is proven, and does not contradict those that were found.

        `log_choices` is the logarithm of the number of sets from which it was picked. With
        `weak_error`, any sum is accepted on trial if its error is no larger.
        """
        if not parts or not self.is_part[total]:
            return False
        whole, rows = self.counts[total], self.counts[list(parts)]
        if (agreement := weigh_sum(whole, rows, self.units, is_run, self.max_error)) is None:
            return False
        found = RowSum(total, frozenset(map(int, parts)), agreement.evidence - log_choices)
        if any(total in other.parts and other.parts & found.parts for other in self.sums):
            return False
        is_exact, is_copy = agreement.error == 0, len(parts) == 1
        is_plain = is_exact or (agreement.evidence > DOUBT and not is_copy)
        if not is_copy and (total in self.expected or (is_expected and agreement.evidence > 0)):
            # Among all subsets some will always agree, whatever is expected.
            is_accepted = is_plain and (is_run or not log_choices or found.evidence > DOUBT)
            found = replace(found, evidence=max(found.evidence, PROOF)) if is_accepted else found
        elif weak_error is not None and (is_copy or found.evidence < PROOF):
            is_accepted = is_plain and agreement.error <= weak_error and agreement.evidence > 0
        elif is_copy:
            # Two regions can be alike, so a copy is a total only within a hierarchy.
            is_accepted = is_exact and self.has_hierarchy and found.evidence >= PROOF
        else:
            # In a table that has totals, one more is no surprise.
            is_usual = self.has_hierarchy and self.counts.shape[1] > 1 and agreement.error <= 1
            is_usual = is_usual and not found.parts | {total} <= self.covered
            is_accepted = found.evidence >= (PROOF / 2 if is_usual else PROOF)
        if is_accepted:
            self.accept(found)
        elif not is_copy and weak_error is None and found.evidence > 0:
            self.doubts[total] = max(found, self.doubts.get(total, found), key=lambda s: s.evidence)
        return is_accepted

    def accept(self, found: RowSum) -> None:
        """Record a sum, and let its total fill in what its parts leave unknown."""
        rows, total = sorted(found.parts), self.counts[found.total]
        parts = self.counts[rows]
        cells = np.flatnonzero(np.isnan(parts).any(axis=0) & ~np.isnan(total))
        first_unknown = np.isnan(parts[:, cells]).argmax(axis=0)
        parts[:, cells] = np.nan_to_num(parts[:, cells])
        parts[first_unknown, cells] = np.maximum(total[cells] - parts[:, cells].sum(axis=0), 0)
        self.counts[rows], self.is_part[found.total] = parts, False
        self.sums = [
            replace(other, parts=other.parts - {found.total} | found.parts)
            if found.total in other.parts
            else other
            for other in self.sums
        ] + [found]
