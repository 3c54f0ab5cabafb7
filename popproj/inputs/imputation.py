"""Shares out records whose region is not stated, by multiple imputation from a log-linear model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import polars as pl

from popproj.errors import listing, refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.tables.grid import PLACES, Grid, Labels, key_frame
from popproj.tables.table import ROW, Table

_INTERACTION_ORDER = 3
_MAX_ROUNDS = 30
# Pseudo-records in each group, so that a region with no stated records can still receive some.
_PRIOR_RECORDS = 0.5


@dataclass(frozen=True)
class IncompleteTable:
    """A table in which some records have no region.

    `stated` has the rows whose region, or origin and destination, are known. `unstated` has the
    rest, with nulls.
    """

    stated: Table
    unstated: list[Table]

    def up_to(self, last_year: int) -> "IncompleteTable":
        stated, *unstated = (
            replace(table, frame=table.frame.filter(pl.col("year") <= last_year))
            for table in (self.stated, *self.unstated)
        )
        return IncompleteTable(stated, unstated)

    @property
    def records(self) -> float:
        """The number of records with no region."""
        return float(sum(table.frame["count"].sum() for table in self.unstated))


def impute_regions(
    table: IncompleteTable, impossible: Grid | None, generators: list[np.random.Generator]
) -> Iterator[pl.DataFrame]:
    """Yield one imputed table for each generator, with every record in a region.

    `impossible` is positive in cells that no record could come from, because nobody lives there.
    """
    frame = table.stated.frame
    labels = _labels_with_places_first(frame)
    counts = Grid.from_frame(frame, labels, "count", absent=0.0).values
    is_possible = ~np.isnan(counts)
    if "origin" in labels:
        is_possible &= ~np.eye(len(labels["origin"]), dtype=bool).reshape(
            *counts.shape[:2], *[1] * (counts.ndim - 2)
        )
    if impossible is not None:
        for name in impossible.labels:
            impossible = impossible.select(name, labels[name])
        is_possible &= impossible.along(labels) == 0
    groups = [
        group
        for part in table.unstated
        for group in _group_by_missing_places(part, labels, is_possible, table.stated.source)
    ]
    known = np.where(is_possible, counts, 0)
    for rng in generators:
        # A Bayesian bootstrap, so that each table has its own draw of the model's parameters.
        means = _fit_log_linear(
            rng.gamma(known) + _prior_counts(known, is_possible, labels), is_possible
        )
        filled = counts + sum(_allocate(records, means, axes, rng) for records, axes in groups)
        yield key_frame(labels).with_columns(
            pl.col(pl.Enum).cast(pl.String), count=pl.Series(filled.ravel()).fill_nan(None)
        )


def _labels_with_places_first(frame: pl.DataFrame) -> Labels:
    """The levels of each column, starting with the region or the origin and destination."""
    places = [name for name in PLACES if name in frame.columns]
    regions = tuple(sorted({region for name in places for region in frame[name].unique()}))
    others = sorted(set(frame.columns) - {ROW, "count", *places})
    return dict.fromkeys(places, regions) | {
        name: tuple(sorted(frame[name].unique())) for name in others
    }


def _group_by_missing_places(
    table: Table, labels: Labels, is_possible: Floats, stated_source: str
) -> Iterator[tuple[Floats, tuple[int, ...]]]:
    """Yield the records that lack the same places, with the axes of those places.

    `stated_source` names the table of stated records in messages.
    """
    places = [name for name in labels if name in PLACES]
    frame = table.frame.filter(pl.col("count") > 0)
    for name, levels in labels.items():
        unmatched = frame.filter(~pl.col(name).is_in(levels))
        if not unmatched.is_empty():
            values = listing(unmatched[name].unique().sort().to_list())
            fault = f"{name} {values} has no rows with a region in {stated_source}"
            raise refuse(
                table.source, fault, "Add such rows there, with 0 if need be", unmatched[ROW]
            )
    for nulls, rows in frame.group_by(
        [pl.col(name).is_null() for name in places], maintain_order=True
    ):
        axes = tuple(axis for axis, is_null in enumerate(nulls) if is_null)
        stated_labels = {
            name: levels for axis, (name, levels) in enumerate(labels.items()) if axis not in axes
        }
        records = Grid.from_frame(rows, stated_labels, "count", absent=0.0).along(labels)
        if (unplaceable := records[~is_possible.any(axis=axes, keepdims=True)].sum()) > 0:
            fault = f"{unplaceable:,.0f} records fit no region that has people and a known count"
            raise refuse(
                table.source, fault, f"Fill in the blank counts of {stated_source}, or its exposure"
            )
        yield records, axes


def _prior_counts(known: Floats, is_possible: Floats, labels: Labels) -> Floats:
    """Pseudo-counts for the possible cells, shared among places in proportion to their records."""
    places = tuple(axis for axis, name in enumerate(labels) if name in PLACES)
    sizes = known.sum(axis=tuple(range(len(places), known.ndim)), keepdims=True) + 0.5
    return np.asarray(_PRIOR_RECORDS * is_possible * sizes / sizes.sum())


def _fit_log_linear(counts: Floats, is_possible: Floats) -> Floats:
    """Fit every interaction of up to three dimensions, by iterative proportional fitting."""
    if counts.ndim <= _INTERACTION_ORDER:
        return counts
    margins = {
        axes: counts.sum(axis=axes, keepdims=True)
        for axes in combinations(range(counts.ndim), counts.ndim - _INTERACTION_ORDER)
    }
    means = is_possible.astype(float)
    for _ in range(_MAX_ROUNDS):
        previous = means
        for axes, margin in margins.items():
            means = means * ratio(margin, means.sum(axis=axes, keepdims=True))
        if np.abs(means - previous).sum() < 1e-5 * counts.sum():
            break
    return means


def _allocate(
    records: Floats, means: Floats, axes: tuple[int, ...], rng: np.random.Generator
) -> Floats:
    """Allocate records along `axes` in proportion to `means`.

    Whole records are drawn from a multinomial. A fraction of a record is shared in proportion.
    """
    last = tuple(range(-len(axes), 0))
    shares = np.moveaxis(ratio(means, means.sum(axis=axes, keepdims=True)), axes, last)
    flat = shares.reshape(records.size, -1)
    whole, fraction = np.divmod(records.ravel(), 1)
    drawn = rng.multinomial(whole.astype(np.int64), flat) + fraction[:, None] * flat
    return np.moveaxis(drawn.reshape(shares.shape), last, axes)
