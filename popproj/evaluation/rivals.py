"""Reads projections made elsewhere, such as an office's own, to score them beside the models."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from popproj.config.sections import Config, year_fraction
from popproj.demography.recording import stock_grid
from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.evaluation.targets import to_five_year_groups
from popproj.reading.checking import read_table
from popproj.reading.options import validate_options
from popproj.reading.settings import Dating, File
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, describe_cell
from popproj.tables.schemas import INPUTS
from popproj.tables.table import Table


class Rival(NamedTuple):
    """A projected population from one origin."""

    label: str
    origin: int
    table: Table

    def on_cells_of(self, observed: Grid, years: tuple[int, ...], log: ValidationLog) -> Grid:
        """The projection in those of `years` that it has, and in the cells that are scored.

        Without the scored sexes and age groups, it is added up over both.
        """
        source, grid = self.table.source, stock_grid(self.table)
        if not (shared := [year for year in years if year in grid.labels["year"]]):
            fault = f"it has none of the years that are scored from {self.origin}: {listing(years)}"
            raise refuse(source, fault, "Give it one of them, or choose a longer --horizon")
        grid = grid.select("year", shared)
        for name in {"region", "sex"} & grid.labels.keys():
            wanted = observed.labels.get(name, grid.labels[name])
            if unknown := [level for level in grid.labels[name] if level not in wanted]:
                fault = f"{name} {unknown[0]!r} is not in the population"
                raise refuse(source, fault, suggestion(unknown[0], wanted))
            if absent := [repr(level) for level in wanted if level not in grid.labels[name]]:
                raise refuse(source, f"it has no {name} {listing(absent)}", "Give every one")
            grid = grid.select(name, wanted)
        if np.isnan(grid.values).any():
            cell = describe_cell(grid.labels, int(np.isnan(grid.values).argmax()))
            raise refuse(source, f"it has no count for {cell}", "Give every cell one, or 0")
        scored = AgeGroups.from_labels(observed.labels["age"]).edges
        edges = AgeGroups.from_labels(grid.labels["age"]).edges if "age" in grid.labels else scored
        if (edges[0], edges[-1]) != (scored[0], scored[-1]):
            fault = f"its ages run from {grid.labels['age'][0]} to {grid.labels['age'][-1]}"
            raise refuse(source, fault, "Give all ages, with an open last group such as 90+")
        if {"sex", "age"} <= grid.labels.keys() and {*scored} <= {*edges}:
            return to_five_year_groups(grid, scored).sum_to(observed.labels)
        log.warn(source, "it lacks the sexes or age groups that are scored, so only totals are")
        return grid.sum_to(observed.labels.keys() - {"sex", "age"})


def parse_rival_options(texts: Iterable[str]) -> dict[str, list[Any]]:
    """Turn each `FILE`, `LABEL=FILE` or `LABEL:ORIGIN=FILE` into the argument `rivals`."""
    rivals: dict[str, list[Any]] = {}
    for text in texts:
        name, _, path = text.partition("=") if "=" in text else (text, "", text)
        label, _, year = name.rpartition(":")
        has_origin = name != path and label and year.isdecimal()
        rivals.setdefault(label if has_origin else name, []).append(
            {int(year): path} if has_origin else path
        )
    return rivals


def read_rivals(
    rivals: Mapping[str, Any], origins: Collection[int], config: Config, log: ValidationLog
) -> list[Rival]:
    """Read each label's tables. One that is not given with its origin starts in that year."""
    dating, found = Dating(True, year_fraction(config.projection.stock_date), varies=True), {}
    for label, entries in rivals.items():
        for entry in entries if isinstance(entries, list | tuple) else [entries]:
            has_origins = isinstance(entry, Mapping) and all(isinstance(key, int) for key in entry)
            for stated, data in entry.items() if has_origins else [(None, entry)]:
                if isinstance(data, Mapping):
                    known = [field.name for field in fields(File)]
                    data = validate_options(File, data, known, f"the rival {label!r}", Path())
                table = read_table(data, label, INPUTS["population"], log, dating=dating)
                log.raise_problems()
                origin = table.frame["year"].to_numpy().min() if stated is None else stated
                if origin not in origins:
                    remedy = (
                        f"Add {origin} to the origins. If it was made from another base year, "
                        f"say so: --rival {label}:YEAR=FILE"
                    )
                    raise refuse(table.source, f"its base year {origin} is not an origin", remedy)
                if (label, origin) in found:
                    fault = f"{label!r} has two projections from {origin}"
                    raise refuse(table.source, fault, "Give each its own label")
                found[label, origin] = Rival(label, int(origin), table)
    return list(found.values())
