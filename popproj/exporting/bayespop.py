"""The input files of bayesPop's `pop.predict.subnat`.

An annual step is dated by its calendar year, and a five-year period by its middle.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from popproj.config.sections import Config
from popproj.demography.base_population import BasePopulation
from popproj.errors import ValidationLog, refuse
from popproj.exporting.bayespop_rates import MeanRates
from popproj.exporting.bayespop_trajectories import BayesPopChunk, project_bayespop_chunk
from popproj.exporting.chunk_mapping import MapChunks
from popproj.exporting.mothers_ages import fold_ages, warn_of_folded_ages
from popproj.numerics.arrays import Floats, ratio
from popproj.projection.job import ProjectionJob
from popproj.steering.drivers import find_calendar_year
from popproj.steering.sex_ratio import find_sex_shares
from popproj.tables.ages import AgeGroups
from popproj.tables.grid import Grid, key_frame
from popproj.tables.saving import save_csv

_TABLES = ("popF", "popM", "mxF", "mxM", "srb", "pasfr", "patterns", "migF", "migM")
_TRAJECTORIES = ("tfr.file", "e0F.file", "e0M.file", "migFtraj", "migMtraj")
_INPUTS = {name: f"{name}.txt" for name in _TABLES} | {
    name: f"{name.removesuffix('.file')}.csv" for name in _TRAJECTORIES
}
FILES = (*_INPUTS.values(), "locations.txt", "run.R")
_FIRST_CODE = 10_001
# bayesPop takes the settings that no file gives from a country of the UN's list. This is Canada.
_COUNTRY = 124
# The indices of the age groups in which bayesPop has mothers, by the length of a step.
_MOTHERS = {1: range(10, 55), 5: range(3, 10)}
# bayesPop meets a life expectancy only to within this many years.
_SAME_EXPECTANCY = 0.01
_CALL = """\
library(bayesPop)  # It finds its own data only when it is attached.
locations <- read.delim(
  path("locations.txt"), colClasses = c(name = "character"), na.strings = character(),
  encoding = "UTF-8"
)
# bayesPop's population of {present} is popproj's of {base_date}.
pop.predict.subnat(
  start.year = {start}, present.year = {present}, end.year = {end}, annual = {annual},
  locations = locations, nr.traj = {count}, fixed.pasfr = TRUE,
  fixed.mx = {fixed},  # TRUE takes the future from mxF and mxM, and FALSE from e0F and e0M.
  output.dir = path("bayesPop.output"), replace.output = TRUE,
  inputs = list(
    {inputs}
  )
)
"""


def check_settings(config: Config) -> None:
    """Refuse, before anything is fitted, what bayesPop cannot run."""
    settings = config.projection
    if (least := settings.base_year + 2 * settings.step) > settings.end_year:
        fault = "bayesPop cannot project a single step"
        raise refuse(config.source, fault, f"Set end_year to {least} or later")


def write(job: ProjectionJob, map_chunks: MapChunks, folder: Path, log: ValidationLog) -> str:
    """Write the input files into `folder`, and return the R code that projects them."""
    base, count, step = job.base, job.settings.trajectories, job.base.step
    if base.groups:
        log.warn("bayesPop", "it has no groups, so it gets their sums and their pooled rates")
    rates = MeanRates.of(job, map_chunks)
    future = slice(-len(base.years), None)
    warn_of_folded_ages(rates.fertility[future], _MOTHERS[step], step, "bayesPop", log)
    fertility = fold_ages(rates.fertility, _MOTHERS[step])
    shares = ratio(fertility, fertility.sum(axis=-1, keepdims=True))
    # Mortality `is_fixed` if every trajectory has the life expectancy of the `first`.
    people, net, first, is_fixed = np.zeros(()), np.zeros(()), None, True
    with ExitStack() as stack:
        paths = [folder / _INPUTS[name] for name in _TRAJECTORIES]
        files = [stack.enter_context(path.open("wb")) for path in paths]
        for chunk in map_chunks(partial(project_bayespop_chunk, shares=shares[future]), count):
            people = people + chunk.people.sum(axis=0) / count
            net = net + chunk.migration.sum(axis=0) / count
            expectancy = np.hstack([chunk.measures["e0_female"], chunk.measures["e0_male"]])
            first = expectancy[0] if first is None else first
            is_fixed &= np.allclose(expectancy, first, rtol=0, atol=_SAME_EXPECTANCY)
            for file, frame in zip(files, _tabulate_trajectories(job, chunk), strict=True):
                frame.write_csv(
                    file, include_header=chunk.trajectories.start == 1, float_precision=6
                )
    rates.check_mortality(job, is_fixed)
    for name, frame in _tabulate_inputs(job, rates, shares, people, net):
        save_csv(frame, folder / f"{name}.txt", separator="\t", quote_style="non_numeric")
    present = _date_base_stock(job)
    return _CALL.format(
        start=_date_period(job, rates.starts[0]),
        present=present,
        base_date=f"{base.years[0]}-{job.settings.stock_date}",
        end=present + len(base.years) * step,
        annual=str(step == 1).upper(),
        count=count,
        fixed=str(is_fixed).upper(),
        inputs=",\n    ".join(f'{name} = path("{file}")' for name, file in _INPUTS.items()),
    )


def _date_period(job: ProjectionJob, start: int) -> int:
    """The first year in bayesPop's name for the step that starts in the year `start`."""
    return find_calendar_year(start, job.history.stock_date) if job.base.step == 1 else start


def _date_base_stock(job: ProjectionJob) -> int:
    """An annual stock is dated by the year that has just ended."""
    return _date_period(job, job.base.years[0]) - (job.base.step == 1)


def _number_regions(base: BasePopulation) -> tuple[int, ...]:
    return tuple(range(_FIRST_CODE, _FIRST_CODE + len(base.regions)))


def _label_ages(ages: AgeGroups, step: int) -> tuple[Any, ...]:
    return ages.lower if step == 1 else ages.labels


def _tabulate_trajectories(job: ProjectionJob, chunk: BayesPopChunk) -> Iterator[pl.DataFrame]:
    """Yield a chunk's rows for each file of trajectories, in the order of `_TRAJECTORIES`."""
    base = job.base
    years = tuple(_date_period(job, year) + 3 * (base.step == 5) for year in base.years)
    labels = {
        "Trajectory": tuple(chunk.trajectories),
        "Year": years,
        "LocID": _number_regions(base),
    }
    order = ("LocID", "Year", "Trajectory")
    for measure, column in (("tfr", "TF"), ("e0_female", "e0"), ("e0_male", "e0")):
        yield Grid(labels, chunk.measures[measure]).to_frame(column).select(*order, column)
    for sex in range(2):
        grid = Grid(
            {**labels, "Age": _label_ages(base.ages, base.step)}, chunk.migration[:, :, :, sex]
        )
        yield grid.to_frame("Migration").select(*order, "Age", "Migration")


def _tabulate_inputs(
    job: ProjectionJob, rates: MeanRates, shares: Floats, people: Floats, net: Floats
) -> Iterator[tuple[str, pl.DataFrame]]:
    """Yield the tables that all trajectories share, each with the name of its file.

    `shares` is the age pattern of fertility. `people` and `net` are the mean base population and
    net migration.
    """
    base, codes, step = job.base, _number_regions(job.base), job.base.step
    starts = [_date_period(job, year) for year in rates.starts]
    periods = [str(year) if step == 1 else f"{year}-{year + step}" for year in starts]
    names = pl.DataFrame({"reg_code": codes, "name": base.regions}).cast({"reg_code": pl.Int32})

    def widen(values: Floats, ages: tuple[Any, ...], columns: list[str] = periods) -> pl.DataFrame:
        keys = (
            names.join(key_frame({"age": ages}), how="cross", maintain_order="left_right")
            if ages
            else names
        )
        return keys.with_columns(
            pl.col(pl.Enum).cast(pl.String),
            **{name: column.ravel() for name, column in zip(columns, values, strict=True)},
        )

    places = {
        "country_code": _COUNTRY,
        "name": ["Country", *base.regions],
        "reg_code": [_COUNTRY, *codes],
    }
    yield "locations", pl.DataFrame(places | {"location_type": [0, *[4] * len(codes)]})
    patterns = {
        # Migrants are counted by their age at the end of the period, so they are added then.
        "MigCode": 9,
        "ProjFirstYear": _date_period(job, base.years[0]),
        # Death rates start from those of the latest period, which our fit has already smoothed.
        "LatestAgeMortalityPattern": 1,
        "SmoothLatestAgeMortalityPattern": 0,
    }
    yield "patterns", names.with_columns(**patterns)
    future = find_sex_shares(job.settings, base)
    past = np.tile(base.sex_shares, (len(starts) - len(future), 1))
    girls, boys = np.vstack([past, future]).T[:2]
    yield "srb", widen(np.outer(boys / girls, np.ones(len(codes))), ())
    migration = np.concatenate([np.zeros((len(starts) - len(net), *net.shape[1:])), net])
    ages = _label_ages(base.ages, step)
    for sex, letter in enumerate("FM"):
        yield f"pop{letter}", widen(people[None, :, sex], ages, [str(_date_base_stock(job))])
        yield f"mx{letter}", widen(rates.mortality[:, :, sex], rates.life_table_ages.lower)
        yield f"mig{letter}", widen(migration[:, :, sex], ages)
    yield (
        "pasfr",
        widen(100 * shares[..., _MOTHERS[step]], tuple(ages[index] for index in _MOTHERS[step])),
    )
