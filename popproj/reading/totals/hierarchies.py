"""Builds the hierarchy of one column, and names its labels."""

from collections import Counter
from collections.abc import Mapping, Sequence

from popproj.reading.labels import vocabulary as words
from popproj.reading.totals.known_sums import RowSum
from popproj.reading.totals.label_counts import LabelCounts, strip_repeat

Hierarchy = dict[str, tuple[str, ...]]
"""Each total with the labels that make it up, which may be totals too."""


def find_called_totals(table: LabelCounts) -> list[int]:
    """The rows with a word for a total in their label, or in a column beside it."""
    called = []
    for texts in (table.labels, *table.descriptions.values()):
        mentions = {text for text in {*texts} if words.mentions_total(text)}
        rows = [row for row, text in enumerate(texts) if text in mentions]
        # "Total population" beside every label says nothing of any.
        called += rows if len(rows) <= len(texts) / 2 else []
    return sorted({*called})


def nest_sums(sums: Sequence[RowSum], labels: Sequence[str]) -> Hierarchy:
    """Express each total by the largest totals within it, and the parts that those leave."""
    by_size, hierarchy = sorted(sums, key=lambda found: len(found.parts)), {}
    for index, found in enumerate(by_size):
        rest, children = found.parts, []
        for inner in reversed(by_size[:index]):
            if inner.parts <= rest:
                rest -= inner.parts
                children.append(inner.total)
        hierarchy[labels[found.total]] = tuple(labels[row] for row in sorted({*children, *rest}))
    return dict(reversed(hierarchy.items()))


def list_tops(labels: Sequence[str], hierarchy: Mapping[str, Sequence[str]]) -> list[str]:
    """The labels that are parts of no total."""
    parts = {part for parts in hierarchy.values() for part in parts}
    return [label for label in labels if label not in parts]


def name_labels(labels: Sequence[str], hierarchy: Hierarchy) -> dict[str, str] | None:
    """A distinct name for each label, or None if some that share a name cannot be told apart."""
    parent = {part: total for total, parts in hierarchy.items() for part in parts}
    parts = Counter(strip_repeat(label) for label in labels if label not in hierarchy)
    everything, numbers = Counter(map(strip_repeat, labels)), Counter[str]()
    names = {}
    for label in labels:
        name = strip_repeat(label)
        if label in hierarchy and (everything[name] > 1 or not name):
            numbers[name] += 1
            name = f"{name} (total{f' {numbers[name]}' * (numbers[name] > 1)})".strip()
        elif parts[name] > 1 and label in parent:
            name = f"{name} ({strip_repeat(parent[label])})"
        names[label] = name
    return names if len({*names.values()}) == len(names) else None
