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
    """The regions, strata and possible cells that all the tables of one problem share.

    Any column beyond the places and counts, such as sex, defines strata. `strata` has one row for
    each combination of those columns, or is None. `is_possible` is [origin, destination], and is 0
    for a structural zero and 1 otherwise.
    """

    source: str
    regions: tuple[str, ...]
    strata: pl.DataFrame | None
    is_possible: Floats

    @classmethod
    def of(cls, table: Table, diagonal: bool, zeros: Pairs) -> "Layout":
        """Take the layout from a table. Regions keep the order in which they first occur."""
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

    def arrange_flows(self, table: Table, log: ValidationLog, absent: float = 0.0) -> Floats:
        """Arrange a table's counts as [stratum, origin, destination].

        NaN means unknown. A cell with no row gets the value `absent`.
        """
        frame = self._number_strata(table, log)
        values = Grid.from_frame(frame, self.labels, "count", absent=-1.0).values
        if missing := int(((values < 0) & (self.is_possible > 0)).sum()):
            meaning = "zero" if absent == 0 else "unknown"
            log.warn(table.source, f"{missing:,} absent rows are taken as {meaning}")
        return np.where(values < 0, absent, values)

    def arrange_margins(self, table: Table, log: ValidationLog) -> Floats:
        """Arrange totals as [stratum, each region's departures and then each one's arrivals]."""
        frame, labels = (
            self._number_strata(table, log),
            {ROW: self.labels[ROW], "region": self.regions},
        )
        return np.hstack([Grid.from_frame(frame, labels, side, np.nan).values for side in _SIDES])

    def read_covariates(self, data: Any, log: ValidationLog) -> dict[str, Floats]:
        """Read each covariate as [origin, destination]. A pair given one way holds both ways."""
        table = read_table(data, "covariates", PAIRS, log, further=COVARIATE)
        log.raise_problems()
        frame = table.frame.filter(
            pl.all_horizontal(pl.col("origin", "destination").is_in(self.regions))
        )
        labels, covariates = dict.fromkeys(("origin", "destination"), self.regions), {}
        for name in _strata_columns(table):
            values = Grid.from_frame(frame, labels, name, np.nan).values
            values = np.where(self.is_possible, np.where(np.isnan(values), values.T, values), 0)
            if np.isnan(values).any():
                pair = [self.regions[index] for index in np.argwhere(np.isnan(values))[0]]
                fault = f"there is no {name} from {pair[0]!r} to {pair[1]!r}"
                raise refuse(table.source, fault, "Give a number for every pair")
            covariates[name] = values
        return covariates

    def to_frame(self, **columns: Floats) -> pl.DataFrame:
        """Turn arrays [stratum, origin, destination] into one row for each possible cell."""
        keys = key_frame(self.labels).with_columns(pl.col(pl.Enum).cast(pl.String))
        cells = keys.drop(ROW).with_columns(
            **{name: values.ravel() for name, values in columns.items()}
        )
        if self.strata is not None:
            cells = self.strata[keys[ROW]].hstack(cells)
        is_possible = np.tile(self.is_possible.ravel() > 0, len(self.labels[ROW]))
        return cells.filter(is_possible).fill_nan(None)

    def describe_stratum(self, index: int) -> str:
        """Name a stratum for a message, as in " for sex 'female'"."""
        row = {} if self.strata is None else self.strata.row(index, named=True)
        return "".join(f" for {name} {label!r}" for name, label in row.items())

    def _number_strata(self, table: Table, log: ValidationLog) -> pl.DataFrame:
        """Check a table's regions and strata, and put each row's stratum number in `ROW`."""
        check_regions_are_known(table, self.regions, self.source, log)
        log.raise_problems()
        table_columns, layout_columns = (
            _strata_columns(table),
            [] if self.strata is None else self.strata.columns,
        )
        # A column with only one value, such as an earlier table's year, need not match.
        unshared = [
            name
            for name in table_columns
            if name not in layout_columns and table.frame[name].n_unique() > 1
        ]
        layout_columns = [name for name in layout_columns if _varies(self.strata, name)]
        if differing := unshared + [name for name in layout_columns if name not in table_columns]:
            fault = f"it and {self.source} are not both split by {listing(differing)}"
            raise refuse(table.source, fault, "Give both the same strata")
        if self.strata is None or not layout_columns:
            return table.frame.with_columns(pl.lit(0).alias(ROW))
        numbers = self.strata.select(layout_columns).with_row_index("__stratum__")
        joined = replace(table, frame=table.frame.join(numbers, on=layout_columns, how="left"))
        if rows := joined.rows_where(pl.col("__stratum__").is_null()):
            fault = f"its {listing(layout_columns)} is not in {self.source}"
            raise refuse(table.source, fault, "Give both the same strata", sorted(rows))
        return joined.frame.with_columns(pl.col("__stratum__").alias(ROW))


def _varies(strata: pl.DataFrame | None, name: str) -> bool:
    return strata is not None and strata[name].n_unique() > 1


def _strata_columns(table: Table) -> Sequence[str]:
    return [name for name in table.frame.columns if name not in (ROW, "count", *PLACES, *_SIDES)]


def reconcile_margins(margins: Floats, layout: Layout, log: ValidationLog) -> Floats:
    """Scale each stratum's departures and arrivals to the mean of their two sums."""
    sides = margins.reshape(len(margins), 2, -1)
    sums = sides.sum(axis=2)
    for index, (outflow, inflow) in enumerate(sums):
        if abs(outflow - inflow) > 1e-9 * (outflow + inflow):
            if not outflow * inflow:
                fault = f"departures add up to {outflow:,.0f} and arrivals to {inflow:,.0f}"
                raise refuse(
                    layout.source, fault + layout.describe_stratum(index), "Correct the totals"
                )
            log.warn(
                layout.source,
                f"departures add up to {outflow:,.1f} and arrivals to {inflow:,.1f}"
                f"{layout.describe_stratum(index)}, so they are scaled by "
                f"{(inflow - outflow) / outflow / 2:+.2%} "
                f"and {(outflow - inflow) / inflow / 2:+.2%} to meet",
            )
    scales = np.divide(
        sums.mean(axis=1, keepdims=True), sums, where=sums > 0, out=np.ones_like(sums)
    )
    return np.asarray(sides * np.nan_to_num(scales, nan=1)[..., None]).reshape(margins.shape)
