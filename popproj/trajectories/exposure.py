"""Reads the caller's future person-years, and adds them up to the cells of a forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from popproj.demography.recording import labels_of
from popproj.errors import ValidationLog, listing, refuse
from popproj.numerics.arrays import Floats, ratio
from popproj.reading.checking import read_table
from popproj.reading.regions import check_groups_are_known, check_regions_are_known
from popproj.tables.ages import AgeGroups, overlap
from popproj.tables.grid import Grid, Labels, describe_cell, shape_of
from popproj.tables.schemas import FUTURE_EXPOSURE, with_groups


@dataclass(frozen=True)
class Exposure:
    """Person-years in a forecast's cells. Without trajectories or years, they hold in each."""

    source: str
    grid: Grid

    @classmethod
    def read(
        cls,
        data: Any,
        component: str,
        cells: Labels,
        edges: Floats | None,
        group_column: str | None,
        log: ValidationLog,
    ) -> "Exposure":
        """Read a table, and add it up to `cells`, whose ages at the event lie between `edges`."""
        schema = with_groups(FUTURE_EXPOSURE, group_column)
        table = read_table(data, "future exposure", schema, log, strict=True)
        frame, source = table.frame, table.source
        wanted = {
            "region" if name == "origin" else name: levels
            for name, levels in cells.items()
            if name not in ("destination", "new_subgroup")
        }
        if "subgroup" in wanted:
            check_groups_are_known(table, wanted["subgroup"], log)
        if "region" in wanted:
            check_regions_are_known(table, wanted["region"], "[data]", log)
        log.raise_problems()
        if absent := [
            name
            for name in ("region", "subgroup", "sex", "age")
            if name in wanted.keys() - frame.columns
        ]:
            remedy = "Give the person-years of each cell of the forecast"
            raise refuse(source, f"there is no column {listing(absent)}", remedy)
        if component == "fertility":
            wanted["sex"] = ("female",)
        labels = labels_of(frame)
        for name in wanted.keys() & labels.keys() - {"age"}:
            frame, labels[name] = frame.filter(pl.col(name).is_in(wanted[name])), wanted[name]
        grid = Grid.from_frame(frame, labels, "count", np.nan)
        if edges is None:
            _check_complete(grid, source)
        else:
            grid = _sum_to_ages(grid, edges, wanted["age"], source)
        grid = grid.rename(region="origin") if "origin" in cells else grid
        return cls(source, grid.sum_to(cells))

    def count_events(self, rates: Grid) -> Grid:
        return Grid(rates.labels, rates.values * self._along(rates))

    def divide_events(self, counts: Grid) -> Grid:
        people = self._along(counts)
        is_impossible = np.broadcast_to(people == 0, shape_of(counts.labels)) & (counts.values > 0)
        if is_impossible.any():
            cell = describe_cell(counts.labels, int(is_impossible.argmax()))
            remedy = "Give every cell some person-years, or ask for counts"
            raise refuse(self.source, f"{cell} has events and no exposure, so no rate", remedy)
        return Grid(counts.labels, ratio(counts.values, people))

    def _along(self, forecast: Grid) -> Floats:
        grid = self.grid
        if "trajectory" in grid.labels:
            grid = grid.select("trajectory", forecast.labels["trajectory"])
        return grid.along(forecast.labels)


def _check_complete(grid: Grid, source: str) -> None:
    if np.isnan(grid.values).any():
        cell = describe_cell(grid.labels, int(np.isnan(grid.values).argmax()))
        raise refuse(source, f"there is no row for {cell}", "Add it, with 0 if nobody is there")


def _sum_to_ages(grid: Grid, edges: Floats, names: tuple[str, ...], source: str) -> Grid:
    """Add person-years up to the forecast's age groups. Ages outside those may lack rows."""
    shares = _share_ages(AgeGroups.from_labels(grid.labels["age"]), edges, names, source)
    is_used = shares.any(axis=0)
    grid = grid.select("age", np.array(grid.labels["age"])[is_used].tolist())
    _check_complete(grid, source)
    return Grid({**grid.labels, "age": names}, grid.values @ shares[:, is_used].T)


def _share_ages(given: AgeGroups, edges: Floats, names: tuple[str, ...], source: str) -> Floats:
    """The share of each given group in each of the forecast's, [forecast's, given].

    Only a single year of age may be divided.
    """
    widths = np.diff(given.edges)
    shares = overlap(edges) @ overlap(given.edges).T / widths
    remedy = f"Give single ages, or groups that add up to the forecast's: {listing(names)}"
    if (is_split := (widths > 1) & ((shares > 1e-9) & (shares < 1 - 1e-9)).any(axis=0)).any():
        fault = f"age {given.labels[is_split.argmax()]} lies across the forecast's age groups"
        raise refuse(source, fault, remedy)
    if edges[0] < given.edges[0] or edges[-1] > given.edges[-1]:
        fault = f"ages run only from {given.labels[0]} to {given.labels[-1]}"
        raise refuse(source, fault, f"Give every age of the forecast, {names[0]} to {names[-1]}")
    return np.asarray(shares)
