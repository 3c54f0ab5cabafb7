"""Turns a caller's tables, years and trajectories into a configuration."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

from popproj.config.loading import load_config
from popproj.config.sections import Config
from popproj.demography.history import TABLES_OF
from popproj.errors import ValidationLog, refuse
from popproj.inputs.loading import TableMemo, load_inputs, read_once

Years = int | Iterable[int]
Trajectories = int | range

# Tables are read before their base year is known, and reading does not depend on it.
_ANY_DATES = {"base_year": 2000, "end_year": 2005}
_MAX_TRAJECTORY = 1_000_000


def parse_years(years: Years) -> tuple[int, ...]:
    """The years in order, each once."""
    remedy = "Give calendar years, as in range(2025, 2050)"
    try:
        each = years if isinstance(years, Iterable) else [years]
        parsed = tuple(sorted({operator.index(year) for year in each}))
    except TypeError:
        raise refuse("years", f"{years!r} is not valid", remedy) from None
    if not parsed:
        raise refuse("years", "there are none", remedy)
    if wrong := [year for year in parsed if not 1000 <= year < 2999]:
        raise refuse("years", f"{wrong[0]} is not a year", remedy)
    return parsed


def parse_trajectories(trajectories: Trajectories) -> range:
    """The numbers of the trajectories, from how many there are or from their range."""
    numbers = trajectories if isinstance(trajectories, range) else range(0)
    if hasattr(trajectories, "__index__") and not isinstance(trajectories, bool):
        numbers = range(1, operator.index(trajectories) + 1)
    if not numbers or numbers.step != 1 or numbers[0] < 1 or numbers[-1] > _MAX_TRAJECTORY:
        remedy = f"Give how many, from 1 to {_MAX_TRAJECTORY:,}, or their numbers: range(101, 201)"
        raise refuse("trajectories", f"{trajectories!r} is not valid", remedy)
    return numbers


def is_configuration(data: Any) -> bool:
    """Whether `data` is a whole configuration, and not just the tables of its `[data]`."""
    if isinstance(data, Mapping):
        return "projection" in data
    if not isinstance(data, str | PathLike):
        remedy = 'Name the tables, as in {"births": births, "population": population}'
        raise refuse("data", f"it is a {type(data).__name__}", remedy)
    return True


def configure_tables(
    component: str,
    tables: Mapping[str, Any],
    overrides: Mapping[str, Any],
    first_year: int | None,
    memo: TableMemo,
    log: ValidationLog,
) -> Config:
    """A configuration of these tables, for one step and one trajectory.

    Unless it is overridden, the base year is where the tables end, or `first_year` if that is
    earlier. The tables that were read to find it go into `memo`.
    """
    sections = tables if "data" in tables else {"data": tables}

    def configure(dates: Mapping[str, Any], changes: Mapping[str, Any]) -> Config:
        return load_config({**sections, "projection": {**dates, "trajectories": 1}}, changes)

    undated = {key: value for key, value in overrides.items() if key not in _ANY_DATES}
    config = configure(_ANY_DATES, undated)
    if (base_year := overrides.get("base_year")) is None:
        base_year = _choose_base_year(component, config, first_year, memo, log)
    end_year = (base_year if isinstance(base_year, int) else 2000) + config.projection.step
    return configure({"base_year": base_year, "end_year": end_year}, overrides)


def _choose_base_year(
    component: str, config: Config, first_year: int | None, memo: TableMemo, log: ValidationLog
) -> int:
    def find_last_year(name: str) -> int:
        # The table's faults are reported when it is taken from the memo.
        frame = read_once(name, config, ValidationLog(), memo).frame
        return int(frame.drop_nulls("count").select("year").max().item() or 0)

    stock = find_last_year("population") if "population" in config.data else 0
    ends = {
        name: year + config.timing(name).interval
        for name in TABLES_OF[component]
        if name in config.data and (year := find_last_year(name))
    }
    end = max(ends.values(), default=0)
    if not (stock or end or first_year):
        load_inputs(config, project=False, only=component, memo=memo)
        raise refuse("data", "no table shows where the past ends", "Set base_year")
    base_year = min(filter(None, (stock or end, first_year)))
    latest = min(end, first_year or end)
    # The events of the last stock's own year are often there, and no run uses them.
    if base_year < latest and base_year < end - 1:
        message = (
            f"the base year is that of the last stock, {base_year}, so later years are not used. "
            f"To use them, add later stocks or set base_year={latest}"
        )
        log.warn(memo[max(ends, key=ends.__getitem__)][0].source, message)
    return base_year


def extend_config(config: Config, years: tuple[int, ...], trajectories: int = 1) -> Config:
    """The configuration, with a later end or more trajectories if these need them."""
    settings = config.projection
    base_year, end_year = settings.base_year, years[-1] + 1
    if years[0] < base_year:
        fault = f"{years[0]} is before the base year, {base_year}"
        raise refuse("years", fault, f"Start in {base_year} or later, or set an earlier base_year")
    try:
        settings = replace(
            settings,
            end_year=max(end_year + (base_year - end_year) % settings.step, settings.end_year),
            trajectories=max(trajectories, settings.trajectories),
        )
    except ValueError:
        fault = f"{years[-1]} is too long after the base year, {base_year}"
        raise refuse("years", fault, "Give years within three centuries of it") from None
    return replace(config, projection=settings)
