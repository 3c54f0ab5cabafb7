"""Reads tables of flows and their margins into arrays [stratum, origin, destination]."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandera.polars as pa
import polars as pl

from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.numerics.arrays import Floats
from popproj.reading.checking import read_table
from popproj.reading.regions import check_regions_are_known
from popproj.tables.grid import PLACES, Grid, key_frame
from popproj.tables.schemas import COVARIATE, FLOWS, MARGINS, PAIRS, STRATUM
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE, Table

Pairs = Iterable[tuple[str, str]]
_SIDES = ("internal_out", "internal_in")


def read_flows(data: Any, log: ValidationLog) -> Table:
    return _read(data, "flows", FLOWS, log)


def read_margins(data: Any, log: ValidationLog) -> Table:
    return _read(data, "margins", MARGINS, log)


def _read(data: Any, name: str, schema: pa.DataFrameSchema, log: ValidationLog) -> Table:
    table = read_table(data, name, schema, log, further=STRATUM)
    log.raise_problems()
    return replace(table, frame=table.frame.drop(SUPPRESSION_VARIANCE, strict=False))


@dataclass(frozen=True)
class Layout:
    """`strata` has one row for each combination of the further columns, or is None."""

    source: str
    regions: tuple[str, ...]
    strata: pl.DataFrame | None
    is_possible: Floats

    @classmethod
    def of(cls, table: Table, diagonal: bool, zeros: Pairs) -> "Layout":
        """Regions keep the order in which they first occur."""
        places = [table.frame[name] for name in PLACES if name in table.frame.columns]
        regions = tuple(pl.concat(places).unique(maintain_order=True))
        if len(regions) < 2:
            raise refuse(table.source, "there is only one region", "Give two or more")
        possible = np.ones((len(regions),) * 2) - (0 if diagonal else np.eye(len(regions)))
        for pair in zeros:
            for name in set(pair) - set(regions):
                fault = f"the structural zero names {name!r}, which is not in {table.source}"
                raise refuse("the options", fault, suggestion(name, regions))
            possible[regions.index(pair[0]), regions.index(pair[1])] = 0
        columns = _strata_columns(table)
        strata = table.frame.select(columns).unique(maintain_order=True) if columns else None
        return cls(table.source, regions, strata, possible)

    @property
    def labels(self) -> dict[str, tuple[Any, ...]]:
        count = 1 if self.strata is None else self.strata.height
        return {ROW: tuple(range(count)), "origin": self.regions, "destination": self.regions}

    def flows(self, table: Table, log: ValidationLog, absent: float = 0.0) -> Floats:
        """NaN is unknown."""
        frame = self._numbered(table, log)
        values = Grid.from_frame(frame, self.labels, "count", absent=-1.0).values
        if missing := int(((values < 0) & (self.is_possible > 0)).sum()):
            meaning = "zero" if absent == 0 else "unknown"
            log.warn(table.source, f"{missing:,} absent rows are taken as {meaning}")
        return np.where(values < 0, absent, values)

    def margins(self, table: Table, log: ValidationLog) -> Floats:
        """[stratum, departures and then arrivals of each region]."""
        frame, labels = (
            self._numbered(table, log),
            {ROW: self.labels[ROW], "region": self.regions},
        )
        return np.hstack([Grid.from_frame(frame, labels, side, np.nan).values for side in _SIDES])

    def covariates(self, data: Any, log: ValidationLog) -> dict[str, Floats]:
        """Each further column as [origin, destination]. A pair given one way holds both ways."""
        table = read_table(data, "covariates", PAIRS, log, further=COVARIATE)
        log.raise_problems()
        frame = table.frame.filter(
            pl.all_horizontal(pl.col("origin", "destination").is_in(self.regions))
        )
        labels, found = dict.fromkeys(("origin", "destination"), self.regions), {}
        for name in _strata_columns(table):
            values = Grid.from_frame(frame, labels, name, np.nan).values
            values = np.where(self.is_possible, np.where(np.isnan(values), values.T, values), 0)
            if np.isnan(values).any():
                pair = [self.regions[index] for index in np.argwhere(np.isnan(values))[0]]
                fault = f"there is no {name} from {pair[0]!r} to {pair[1]!r}"
                raise refuse(table.source, fault, "Give a number for every pair")
            found[name] = values
        return found

    def frame(self, **columns: Floats) -> pl.DataFrame:
        """One row for each possible cell."""
        keys = key_frame(self.labels).with_columns(pl.col(pl.Enum).cast(pl.String))
        cells = keys.drop(ROW).with_columns(**{name: own.ravel() for name, own in columns.items()})
        if self.strata is not None:
            cells = self.strata[keys[ROW]].hstack(cells)
        is_possible = np.tile(self.is_possible.ravel() > 0, len(self.labels[ROW]))
        return cells.filter(is_possible).fill_nan(None)

    def stratum(self, index: int) -> str:
        """For messages."""
        row = {} if self.strata is None else self.strata.row(index, named=True)
        return "".join(f" for {name} {label!r}" for name, label in row.items())

    def _numbered(self, table: Table, log: ValidationLog) -> pl.DataFrame:
        check_regions_are_known(table, self.regions, self.source, log)
        log.raise_problems()
        own, wanted = _strata_columns(table), [] if self.strata is None else self.strata.columns
        # An earlier table differs in its year, or in whatever else names it.
        unshared = [name for name in own if name not in wanted and table.frame[name].n_unique() > 1]
        wanted = [name for name in wanted if _varies(self.strata, name)]
        if differing := unshared + [name for name in wanted if name not in own]:
            fault = f"it and {self.source} are not both split by {listing(differing)}"
            raise refuse(table.source, fault, "Give both the same strata")
        if self.strata is None or not wanted:
            return table.frame.with_columns(pl.lit(0).alias(ROW))
        numbers = self.strata.select(wanted).with_row_index("__stratum__")
        joined = replace(table, frame=table.frame.join(numbers, on=wanted, how="left"))
        if rows := joined.rows_where(pl.col("__stratum__").is_null()):
            fault = f"its {listing(wanted)} is not in {self.source}"
            raise refuse(table.source, fault, "Give both the same strata", sorted(rows))
        return joined.frame.with_columns(pl.col("__stratum__").alias(ROW))


def _varies(strata: pl.DataFrame | None, name: str) -> bool:
    return strata is not None and strata[name].n_unique() > 1


def _strata_columns(table: Table) -> Sequence[str]:
    return [name for name in table.frame.columns if name not in (ROW, "count", *PLACES, *_SIDES)]


def reconciled(margins: Floats, layout: Layout, log: ValidationLog) -> Floats:
    """Departures and arrivals are scaled to the mean of their two sums."""
    sides = margins.reshape(len(margins), 2, -1)
    sums = sides.sum(axis=2)
    for index, (out, into) in enumerate(sums):
        if abs(out - into) > 1e-9 * (out + into):
            if not out * into:
                fault = f"departures add up to {out:,.0f} and arrivals to {into:,.0f}"
                raise refuse(layout.source, fault + layout.stratum(index), "Correct the totals")
            log.warn(
                layout.source,
                f"departures add up to {out:,.1f} and arrivals to {into:,.1f}"
                f"{layout.stratum(index)}, so they are scaled by {(into - out) / out / 2:+.2%} "
                f"and {(out - into) / into / 2:+.2%} to meet",
            )
    scales = np.divide(
        sums.mean(axis=1, keepdims=True), sums, where=sums > 0, out=np.ones_like(sums)
    )
    return np.asarray(sides * np.nan_to_num(scales, nan=1)[..., None]).reshape(margins.shape)
