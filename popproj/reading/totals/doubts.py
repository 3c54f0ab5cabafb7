"""Tells the user of labels that may be totals, and of labels that still count people twice."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from popproj.errors import Problem, ValidationLog, listing
from popproj.reading.recipes import format_setting
from popproj.reading.totals.label_counts import LabelCounts
from popproj.reading.totals.sums import FoundSums

MAX_LABELS_IN_REMEDY = 40
_MAX_KINDS, _MAX_REMAINDER = 50, 0.06


@dataclass(frozen=True)
class SumReporter:
    """Describes what a search of one column left open. `key` is the column's name in settings."""

    table: LabelCounts
    found: FoundSums
    key: str
    source: str

    def describe_doubtful_sums(self) -> Problem | None:
        """The sums that may be chance, with a line for each reading."""
        if not (doubtful := sorted(self.found.doubtful, key=lambda found: -len(found.parts))):
            return None
        first, *others = doubtful
        fault = f"{self._name(first.total)} is the sum of {self._list(sorted(first.parts))}"
        fault += f", and {self._list(found.total for found in others)} of others" * bool(others)
        proven = [self.table.name(found.total) for found in self.found.proven]
        totals = [*proven, *(self.table.name(found.total) for found in doubtful)]
        lines = [
            format_setting("totals", self.key, [*dict.fromkeys(names)])
            for names in (totals, proven)
        ]
        remedy = f"If it is a total, set {lines[0]}; and if not, set {lines[1]}"
        return Problem(self.source, f"{fault}, but so few figures may agree by chance", remedy)

    def describe_overlap(self) -> Problem | None:
        """The labels that still hold people twice, with a line for each set that does not."""
        if (overlap := self.found.overlap) is None:
            return None
        ways = [overlap.parts, *(s.parts for s in self.found.proven if s.total == overlap.total)]
        lines = self._list_whole_kinds(overlap.total)
        relation = "is held several times by the others"
        if len(ways) > 1:
            relation = "is the sum of " + ", and also of ".join(
                self._list(sorted(way)) for way in ways
            )
            lines += [
                format_setting("filter", self.key, [self.table.name(row) for row in sorted(way)])
                for way in ways
                if len(way) <= MAX_LABELS_IN_REMEDY
            ]
        fault = f"people are counted more than once: {self._name(overlap.total)} {relation}"
        remedy = (
            f"List the larger ones in totals.{self.key}, or keep one level by filter or exclude"
        )
        return Problem(
            self.source, fault, f"Keep one set, by {' or '.join(lines[:3])}" if lines else remedy
        )

    def warn_of_parts_outside(self, totals: list[int], log: ValidationLog) -> None:
        """Warn of labels that the overall total does not hold, such as "of which" rows."""
        if totals and (outside := self.found.outside):
            names = [self.table.name(row) for row in outside[:MAX_LABELS_IN_REMEDY]]
            message = (
                f"{self._name(totals[0])} is the sum of the others without {self._list(outside)}"
            )
            line = format_setting("exclude", self.key, names)
            log.warn(self.source, f"{message}. If that is a part of another, set {line}")

    def warn_of_places(self, called: list[int], log: ValidationLog) -> None:
        """Warn of places that are `called` totals or look like one, or that lie in no total."""
        sizes, outside = np.nansum(self.table.counts, axis=1), self.found.outside
        if called:
            names = [self.table.name(row) for row in called[:MAX_LABELS_IN_REMEDY]]
            message = (
                f"{self.key} {self._list(called)} sounds like a total, but is no sum of others"
            )
            log.warn(
                self.source,
                f"{message}. To leave it out, set {format_setting('exclude', self.key, names)}",
            )
        elif self.found.proven and outside:
            message = f"{self.key} {self._list(outside)} is in none of the totals that were found"
            log.warn(self.source, f"{message}. If it holds others too, leave it out by exclude")
        elif len(outside) > 3 and not self.found.doubtful:
            largest = max(outside, key=sizes.__getitem__)
            remainder = 2 * self.table.counts[largest] - np.nansum(
                self.table.counts[outside], axis=0
            )
            if (
                not (remainder < 0).any()
                and 0 < np.nansum(remainder) < _MAX_REMAINDER * sizes[largest]
            ):
                line = format_setting("totals", self.key, [self.table.name(largest)])
                message = f"{self._name(largest)} is only a little above the sum of the others"
                log.warn(self.source, f"{message}. If it is their total, set {line}")

    def _list_whole_kinds(self, total: int) -> list[str]:
        """Filters on a further column, such as one of types of area, that keep everyone once."""
        sizes, lines = np.nansum(self.table.counts, axis=1), []
        for name, texts in self.table.descriptions.items():
            kinds = [*filter(None, dict.fromkeys(texts))]
            for kind in (
                sorted(kinds, key=lambda kind: -texts.count(kind))
                if len(kinds) < _MAX_KINDS
                else ()
            ):
                members = sizes[[text == kind for text in texts]]
                if len(members) > 1 and math.isclose(members.sum(), sizes[total], rel_tol=0.005):
                    lines.append(format_setting("filter", name, kind))
        return lines

    def _name(self, row: int) -> str:
        return f"{self.key} {self.table.name(row)!r}"

    def _list(self, rows: Iterable[int]) -> str:
        return listing([repr(self.table.name(row)) for row in rows])
