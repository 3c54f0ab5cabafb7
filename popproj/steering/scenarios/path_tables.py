"""Gathers a scenario's paths: those of the country, areas and groups, inline or in a table."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from popproj.config.steering_sections import Paths, Scenario
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.inputs.areas import Areas
from popproj.reading.checking import read_table
from popproj.reading.regions import check_groups_are_known
from popproj.steering.scenarios.changes import check_group
from popproj.steering.scenarios.targets import MEASURES, AreaMeasure
from popproj.store.layout import ALL_REGIONS
from popproj.tables.schemas import PATHS, with_groups

_Paths = dict[AreaMeasure, Mapping[int, float]]


def gather_paths(
    scenario: Scenario, base: BasePopulation, areas: Areas, section: str, log: ValidationLog
) -> _Paths:
    """The scenario's own paths, each as its figures by year."""
    for name in (name for name in scenario.regions if name not in areas.names):
        fault = f"{name!r} is neither a region nor an area"
        raise refuse(section, fault, suggestion(name, areas.names))
    for name in scenario.subgroups:
        check_group(name, base, section)
    parts: list[tuple[str, str | None, Paths]] = [(ALL_REGIONS, None, scenario)]
    parts += [(area, None, paths) for area, paths in scenario.regions.items()]
    parts += [(ALL_REGIONS, group, paths) for group, paths in scenario.subgroups.items()]
    found = [
        (AreaMeasure(measure, area, group), path)
        for area, group, paths in parts
        for measure in MEASURES
        if (path := getattr(paths, measure))
    ]
    if scenario.paths is not None:
        found += _read_paths(
            scenario.paths, base, areas, ValidationLog(warnings=log.warnings)
        ).items()
    gathered: _Paths = {}
    for key, path in found:
        if key in gathered:
            raise refuse(section, f"{key} has two paths", "Keep one")
        gathered[key] = path
    return gathered


def _read_paths(data: Any, base: BasePopulation, areas: Areas, log: ValidationLog) -> _Paths:
    schema = with_groups(PATHS, base.group_column)
    table, known = read_table(data, "paths", schema, log, strict=True), areas.names
    check_groups_are_known(table, base.groups, log)
    for name in table.frame["region"].unique(maintain_order=True):
        if name not in known:
            rows = table.rows_where(pl.col("region") == name)
            fault = f"{name!r} is neither a region nor an area"
            log.problem(table.source, fault, suggestion(name, known), rows)
    log.raise_problems()
    paths: _Paths = {}
    for measure in (name for name in MEASURES if name in table.frame.columns):
        keys = [name for name in ("region", "subgroup") if name in table.frame.columns]
        figures = table.frame.select(*keys, "year", measure).drop_nulls()
        for *whose, years, values in figures.group_by(keys, maintain_order=True).all().rows():
            paths[AreaMeasure(measure, *whose)] = dict(zip(years, values, strict=True))
    if not paths:
        raise refuse(table.source, "it has no figures", f"Give a column {listing([*MEASURES])}")
    return paths
