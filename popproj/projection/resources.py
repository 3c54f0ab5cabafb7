"""Estimates a run's memory and disk, and refuses at once what would not fit."""

import json
import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import psutil

from popproj.config.sections import Config, ProjectionSettings
from popproj.config.steering_sections import BASELINE
from popproj.demography.base_population import MIN_OPEN_AGE, BasePopulation
from popproj.demography.history import History
from popproj.engine.cohorts import MOST_DENSE_REGIONS
from popproj.errors import ValidationLog, refuse
from popproj.execution.memory import imposed_memory_limit
from popproj.execution.workers import worker_count
from popproj.forecasting.rate_samples import count_rates, count_sampled
from popproj.inputs.areas import read_areas
from popproj.inputs.loading import Inputs
from popproj.projection.area_rates import list_life_table_sexes
from popproj.tables.ages import AgeGroups
from popproj.tables.detail_schemas import (
    ACCOUNT_COUNTS,
    AREA_INDICATORS,
    DETAIL,
    for_run,
    list_figures,
    list_formulas,
)
from popproj.tables.saving import writing_to

_GB = 1e9
# Measured, and rounded up: see benchmarks/production.py.
_MAIN_BYTES, _WORKER_BYTES = 0.8e9, 0.8e9
_BYTES_AN_INPUT_CELL, _BYTES_A_CHUNK_CELL = 170, 100
# For each row of one trajectory. Its labels and the fits' draws grow with these rows.
_MAIN_BYTES_A_ROW, _WORKER_BYTES_A_ROW = 300, 130
_CELL_YEARS_PER_CHUNK = 2_000_000
_DISK_BYTES_A_WHOLE_NUMBER, _DISK_BYTES_A_FRACTION = 3.5, 9
# A process holds a chunk's detail beside the one before it, or beside a copy that is passed on.
_BYTES_A_DETAIL_FIGURE = 20
# A generous share of the people who move between regions in a year.
_MOVING_SHARE = 0.06
# The writer keeps the labels of every row of a trajectory, and queues figures of several chunks.
_BYTES_A_DETAIL_ROW, _MOST_QUEUED_BYTES = 100, 0.3e9


@dataclass(frozen=True)
class ResourceEstimate:
    """The memory and the disk that a run needs, in gigabytes."""

    memory: float
    disk: float


class _DetailSize(NamedTuple):
    """The size of one trajectory's detail, in all scenarios. `memory` and `disk` are in bytes."""

    rows: int
    memory: int
    disk: float


class _RunSize(NamedTuple):
    """The cells of the input tables, and the rows that a scenario stores of one trajectory."""

    input_cells: int
    stock_rows: int
    flow_rows: int
    detail: _DetailSize


def split_into_chunks(config: Config, cell_years: int, first: int = 1) -> list[range]:
    """Split the trajectories from `first` on, so that memory does not grow with their number.

    `cell_years` is the size of one trajectory.
    """
    stop = config.projection.trajectories + 1
    size = choose_chunk_size(config.projection, cell_years)
    return [range(start, min(start + size, stop)) for start in range(first, stop, size)]


def choose_chunk_size(settings: ProjectionSettings, cell_years: int) -> int:
    """How many trajectories of this size to work on at once."""
    return settings.chunk_size or min(math.ceil(_CELL_YEARS_PER_CHUNK / cell_years), 50)


def cell_years(config: Config, base: BasePopulation, history: History) -> int:
    """The size of one trajectory, in cells times years. Its detail counts as further cells."""
    # Without the areas of a hierarchy, this is near enough to choose the size of a chunk.
    detail = _measure_detail(config, base, len(base.regions) + 1)
    return _count_projected_cells(config, base, history) + detail.memory // _BYTES_A_CHUNK_CELL


def _count_projected_cells(config: Config, base: BasePopulation, history: History) -> int:
    regions = len(base.regions)
    # A long step may hold its rates for every pair of regions.
    cells = base.people.size * (regions if base.step > 1 else 1)
    cells += _count_stored_pairs(history) * base.strata.group_count
    return cells * len(config.projection.years) * (1 + len(config.scenarios) // 2)


def _count_stored_pairs(history: History) -> int:
    """About how many pairs of regions have a row of `flows` in a step."""
    regions = len(history.regions)
    if regions > MOST_DENSE_REGIONS and history.pairs:
        return int(len(history.pairs.pairs.rows) * 1.5)
    return regions * (regions - 1)


def _measure_detail(config: Config, base: BasePopulation, areas: int) -> _DetailSize:
    stored, steps = config.results, len(base.years)
    by_age = steps * len(base.regions) * len(base.strata) * len(base.stored_ages(stored.age_width))
    # Death rates without ages may give a life table fewer groups than this.
    ages = stored.life_table_ages(base, AgeGroups.regular(1, max(base.max_age, MIN_OPEN_AGE)))
    life_tables = len(stored.life_table_years(base)) * len(list_life_table_sexes(base.sexes))
    rows_of = {
        "life_tables": areas * life_tables * len(ages),
        "area_indicators": areas * steps * len(AREA_INDICATORS),
    }
    rows_of = {table: count * (1 + len(base.groups)) for table, count in rows_of.items()}
    rows, figures, disk = 0, 0, 0.0
    for table in stored.detail_tables:
        count = rows_of.get(table, by_age) * len({BASELINE, *config.scenarios})
        rows += count
        for column in (
            set(list_figures(for_run(DETAIL[table], bool(base.groups))))
            - list_formulas(DETAIL[table]).keys()
        ):
            is_whole = config.projection.chance and column in ACCOUNT_COUNTS
            figures += count
            disk += count * (_DISK_BYTES_A_WHOLE_NUMBER if is_whole else _DISK_BYTES_A_FRACTION)
    return _DetailSize(rows, _BYTES_A_DETAIL_FIGURE * figures, disk)


def estimate_resources(
    inputs: Inputs, base: BasePopulation, config: Config | None = None
) -> ResourceEstimate:
    """Estimate what a run of these inputs needs, under their own configuration or `config`."""
    config = config or inputs.config
    size = _measure_run(config, base, inputs.history)
    memory = _estimate_memory(config, base, inputs.history, size)
    return ResourceEstimate(memory / _GB, _estimate_disk(config, base, inputs.history, size) / _GB)


def _measure_run(config: Config, base: BasePopulation, history: History) -> _RunSize:
    stored, histories = config.results, (history, *history.subgroups.values())
    cells = sum(events.counts.size for each in histories for events in each.tables.values())
    hierarchy = stored.hierarchy if stored.needs_areas else None
    areas = len(read_areas(hierarchy, base.regions, ValidationLog()).names)
    ages = base.stored_ages(stored.age_width)
    stocks = len(stored.years(base)) * len(base.regions) * len(base.strata) * len(ages)
    flows = len(base.years) * _count_stored_pairs(history) * base.strata.group_count * stored.flows
    return _RunSize(cells, stocks, flows, _measure_detail(config, base, areas))


def _estimate_memory(
    config: Config, base: BasePopulation, history: History, size: _RunSize
) -> float:
    """The bytes of the main process and of all workers."""
    settings, (cells, stocks, flows, detail) = config.projection, size
    chunk = len(split_into_chunks(config, cell_years(config, base, history))[0])
    worker = _WORKER_BYTES + 40 * cells + chunk * detail.memory
    worker += _BYTES_A_CHUNK_CELL * chunk * _count_projected_cells(config, base, history)
    worker += _WORKER_BYTES_A_ROW * (stocks + flows)
    main = _MAIN_BYTES + _BYTES_AN_INPUT_CELL * cells + chunk * detail.memory
    main += _BYTES_A_DETAIL_ROW * detail.rows
    main += min(settings.trajectories * detail.memory, _MOST_QUEUED_BYTES)
    main += _MAIN_BYTES_A_ROW * (stocks + flows)
    return main + max(worker_count(settings.workers), 1) * worker


def _estimate_disk(config: Config, base: BasePopulation, history: History, size: _RunSize) -> float:
    """The most bytes that the results and the samples of rates take at any time."""
    settings, (cells, stocks, flows, detail) = config.projection, size
    summaries = len(base.years) * (len(base.regions) + 1) * (1 + len(base.groups))
    if settings.chance:
        people = float(base.people.sum())
        moves = _MOVING_SHARE * people * len(settings.years)
        trajectory = stocks * _measure_counts(people / stocks * len(config.results.years(base)))
        trajectory += flows * _measure_counts(moves / max(flows, 1)) + 170 * summaries
    else:
        trajectory = (stocks + flows) * _DISK_BYTES_A_FRACTION + 280 * summaries
    each = trajectory * len({BASELINE, *config.scenarios}) + detail.disk
    rates = count_rates(history, len(settings.years))
    sampled = min(settings.trajectories, count_sampled(history, len(settings.years)))
    # The samples of rates are deleted once their quantiles are known.
    disk = max(each * settings.trajectories + 60 * rates, (each + 4 * rates) * sampled + 60 * rates)
    return disk + 10 * detail.rows + 6 * cells + 1e7


def _measure_counts(mean: float) -> float:
    """The bytes on disk of a whole number, among others with about this mean."""
    # Blocks are not quite full.
    return 1.15 * (math.log2(mean + 1) + 3) / 8


def check_limits(inputs: Inputs, base: BasePopulation, folder: Path, written: float = 0.0) -> None:
    """Refuse a run that would not fit, and name the settings with which it would.

    `written` is the gigabytes that an unfinished run already holds.
    """
    config, wanted = inputs.config, estimate_resources(inputs, base)
    with writing_to(folder):
        places = (folder.resolve(), *folder.resolve().parents)
        existing = next((path for path in places if path.exists()), folder)
        free = shutil.disk_usage(existing).free / _GB + written
    imposed = imposed_memory_limit() / _GB
    limits = {
        "memory": min(config.limits.memory_gb or psutil.virtual_memory().total / _GB, imposed),
        "disk": min(config.limits.disk_gb or free, free),
    }
    for resource, limit in limits.items():
        if getattr(wanted, resource) > limit:
            fitting = [
                setting
                for setting, changed in _list_smaller_settings(
                    config, base, resource, limit, inputs
                )
                if getattr(estimate_resources(inputs, base, changed), resource) <= limit
            ]
            size = getattr(wanted, resource)
            fault = f"the run needs about {size:.3g} GB of {resource}, and has {limit:.3g}"
            remedy = f"Set {', or '.join(fitting)}" if fitting else "Give fewer regions or years"
            more = f"allow more by {resource}_gb"
            if (resource, limit) == ("memory", imposed):
                more = "give the container or the SLURM job more memory"
            raise refuse(f"{config.source} [limits]", fault, f"{remedy}; or {more}")


def _list_smaller_settings(
    config: Config, base: BasePopulation, resource: str, limit: float, inputs: Inputs
) -> list[tuple[str, Config]]:
    """Settings that save this resource, each as text and as the changed configuration."""

    def projection(**changes: int) -> tuple[str, Config]:
        text = " and ".join(f"{key} = {value}" for key, value in changes.items())
        return text, replace(config, projection=replace(config.projection, **changes))  # type: ignore[arg-type]

    def without(*kinds: str) -> tuple[str, Config]:
        kept = [kind for kind in config.results.detail if kind not in kinds]
        changed = replace(config, results=replace(config.results, detail=kept))
        return f"results.detail = {json.dumps(kept)}", changed

    kinds = config.results.detail
    less_detail = [*map(without, kinds), *[without(*kinds)] * (len(kinds) > 1)]
    if resource == "memory":
        return [
            projection(workers=1),
            projection(chunk_size=1),
            projection(workers=1, chunk_size=1),
            *less_detail,
        ]
    # Bisection finds the most trajectories that fit on the disk.
    low, high = 1, config.projection.trajectories
    while low < high:
        middle = (low + high + 1) // 2
        is_within = (
            estimate_resources(inputs, base, projection(trajectories=middle)[1]).disk <= limit
        )
        low, high = (middle, high) if is_within else (low, middle - 1)
    return [
        ("results.age_width = 5", replace(config, results=replace(config.results, age_width=5))),
        ("results.year_step = 5", replace(config, results=replace(config.results, year_step=5))),
        ("results.flows = false", replace(config, results=replace(config.results, flows=False))),
        *less_detail,
        projection(trajectories=low),
    ]
