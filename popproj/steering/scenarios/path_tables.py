"""Gathers a scenario's paths: the country's, and those of areas, inline or in a table."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from popproj.config.steering_sections import Scenario
from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.inputs.areas import Areas
from popproj.reading.checking import read_table
from popproj.steering.scenarios.targets import MEASURES, AreaMeasure
from popproj.store.views import ALL_REGIONS
from popproj.tables.schemas import PATHS

_Paths = dict[AreaMeasure, Mapping[int, float]]


def gather_paths(scenario: Scenario, areas: Areas, section: str, log: ValidationLog) -> _Paths:
    """The scenario's own paths, each as its figures by year."""
    for name in (name for name in scenario.regions if name not in areas.names):
        fault = f"{name!r} is neither a region nor an area"
        raise refuse(section, fault, suggestion(name, areas.names))
    found = [
        (AreaMeasure(measure, area), path)
        for area, paths in ((ALL_REGIONS, scenario), *scenario.regions.items())
        for measure in MEASURES
        if (path := getattr(paths, measure))
    ]
    if scenario.paths is not None:
        found += _read_paths(scenario.paths, areas, ValidationLog(warnings=log.warnings)).items()
    gathered: _Paths = {}
    for of, path in found:
        if of in gathered:
            raise refuse(section, f"{of} has two paths", "Keep one")
        gathered[of] = path
    return gathered


def _read_paths(data: Any, areas: Areas, log: ValidationLog) -> _Paths:
    table, known = read_table(data, "paths", PATHS, log, strict=True), areas.names
    for name in table.frame["region"].unique(maintain_order=True):
        if name not in known:
            rows = table.rows_where(pl.col("region") == name)
            fault = f"{name!r} is neither a region nor an area"
            log.problem(table.source, fault, suggestion(name, known), rows)
    log.raise_problems()
    paths: _Paths = {}
    for measure in (name for name in MEASURES if name in table.frame.columns):
        figures = table.frame.select("region", "year", measure).drop_nulls()
        for area, years, values in figures.group_by("region", maintain_order=True).all().rows():
            paths[AreaMeasure(measure, area)] = dict(zip(years, values, strict=True))
    if not paths:
        raise refuse(table.source, "it has no figures", f"Give a column {listing([*MEASURES])}")
    return paths
