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

_ORDER = 3
_SWEEPS = 30
# Imagined records in each group, so that a region with none of its own can still receive some.
_PRIOR_RECORDS = 0.5


@dataclass(frozen=True)
class Incomplete:
    """A table's rows with their regions, and those in which one or both are null."""

    stated: Table
    unstated: list[Table]

    def up_to(self, last_year: int) -> "Incomplete":
        stated, *unstated = (
            replace(table, frame=table.frame.filter(pl.col("year") <= last_year))
            for table in (self.stated, *self.unstated)
        )
        return Incomplete(stated, unstated)

    @property
    def records(self) -> float:
        return float(sum(table.frame["count"].sum() for table in self.unstated))


def fill_in(
    table: Incomplete, closed: Grid | None, generators: list[np.random.Generator]
) -> Iterator[pl.DataFrame]:
    """One complete table for each generator, each with all the records.

    `closed` is positive in cells that nobody could come from, because nobody lives there.
    """
    frame = table.stated.frame
    labels = _labels(frame)
    counts = Grid.from_frame(frame, labels, "count", absent=0.0).values
    is_open = ~np.isnan(counts)
    if "origin" in labels:
        is_open &= ~np.eye(len(labels["origin"]), dtype=bool).reshape(
            *counts.shape[:2], *[1] * (counts.ndim - 2)
        )
    if closed is not None:
        for name in closed.labels:
            closed = closed.select(name, labels[name])
        is_open &= closed.along(labels) == 0
    groups = [
        group
        for part in table.unstated
        for group in _groups(part, labels, is_open, table.stated.source)
    ]
    known = np.where(is_open, counts, 0)
    for rng in generators:
        # A Bayesian bootstrap, so that each table has its own draw of the model's parameters.
        means = _log_linear(rng.gamma(known) + _prior(known, is_open, labels), is_open)
        filled = counts + sum(_allocate(records, means, axes, rng) for records, axes in groups)
        yield key_frame(labels).with_columns(
            pl.col(pl.Enum).cast(pl.String), count=pl.Series(filled.ravel()).fill_nan(None)
        )


def _labels(frame: pl.DataFrame) -> Labels:
    """The places come first."""
    places = [name for name in PLACES if name in frame.columns]
    regions = tuple(sorted({region for name in places for region in frame[name].unique()}))
    others = sorted(set(frame.columns) - {ROW, "count", *places})
    return dict.fromkeys(places, regions) | {
        name: tuple(sorted(frame[name].unique())) for name in others
    }


def _groups(
    table: Table, labels: Labels, is_open: Floats, owner: str
) -> Iterator[tuple[Floats, tuple[int, ...]]]:
    """For each set of places that can be missing: its records, and the axes that they lack."""
    places = [name for name in labels if name in PLACES]
    frame = table.frame.filter(pl.col("count") > 0)
    for name, levels in labels.items():
        strangers = frame.filter(~pl.col(name).is_in(levels))
        if not strangers.is_empty():
            values = listing(strangers[name].unique().sort().to_list())
            fault = f"{name} {values} has no rows with a region in {owner}"
            raise refuse(
                table.source, fault, "Add such rows there, with 0 if need be", strangers[ROW]
            )
    for nulls, rows in frame.group_by(
        [pl.col(name).is_null() for name in places], maintain_order=True
    ):
        axes = tuple(axis for axis, is_null in enumerate(nulls) if is_null)
        own = {
            name: levels for axis, (name, levels) in enumerate(labels.items()) if axis not in axes
        }
        records = Grid.from_frame(rows, own, "count", absent=0.0).along(labels)
        if (stranded := records[~is_open.any(axis=axes, keepdims=True)].sum()) > 0:
            fault = f"{stranded:,.0f} records fit no region that has people and a known count"
            raise refuse(
                table.source, fault, f"Fill in the blank counts of {owner}, or its exposure"
            )
        yield records, axes


def _prior(known: Floats, is_open: Floats, labels: Labels) -> Floats:
    places = tuple(axis for axis, name in enumerate(labels) if name in PLACES)
    sizes = known.sum(axis=tuple(range(len(places), known.ndim)), keepdims=True) + 0.5
    return np.asarray(_PRIOR_RECORDS * is_open * sizes / sizes.sum())


def _log_linear(counts: Floats, is_open: Floats) -> Floats:
    """The fit with every interaction of up to three dimensions, by proportional fitting."""
    if counts.ndim <= _ORDER:
        return counts
    margins = {
        axes: counts.sum(axis=axes, keepdims=True)
        for axes in combinations(range(counts.ndim), counts.ndim - _ORDER)
    }
    means = is_open.astype(float)
    for _ in range(_SWEEPS):
        previous = means
        for axes, margin in margins.items():
            means = means * ratio(margin, means.sum(axis=axes, keepdims=True))
        if np.abs(means - previous).sum() < 1e-5 * counts.sum():
            break
    return means


def _allocate(
    records: Floats, means: Floats, axes: tuple[int, ...], rng: np.random.Generator
) -> Floats:
    """Whole records are drawn. A fraction of one is shared in proportion."""
    last = tuple(range(-len(axes), 0))
    shares = np.moveaxis(ratio(means, means.sum(axis=axes, keepdims=True)), axes, last)
    flat = shares.reshape(records.size, -1)
    whole, fraction = np.divmod(records.ravel(), 1)
    drawn = rng.multinomial(whole.astype(np.int64), flat) + fraction[:, None] * flat
    return np.moveaxis(drawn.reshape(shares.shape), last, axes)
