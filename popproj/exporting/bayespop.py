"""The input files of bayesPop's `pop.predict.subnat`.

An annual stock is dated by the year that has just ended, and a five-year period by its middle.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from popproj.components.factors import Factors
from popproj.demography.base_population import BasePopulation
from popproj.exporting.cohort_events import CohortEvents
from popproj.forecasting.pooled_fit import PooledFit
from popproj.numerics.arrays import Floats, ratio
from popproj.projection.age_schedules import component_schedule
from popproj.projection.job import ProjectionJob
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
_MOTHERS, _MAX_DRAWS, _MAX_YEARS_BACK = (10, 55), 100, 30
_SCRIPT = """\
projection <- bayesPop::pop.predict.subnat(
  start.year = {start}, present.year = {present}, end.year = {end}, annual = {annual},
  locations = "locations.txt", output.dir = "bayesPop.output", nr.traj = {count},
  fixed.pasfr = TRUE,
  inputs = list(
    {inputs}
  )
)
"""


def write(job: ProjectionJob, chunks: Iterable[CohortEvents], folder: Path) -> None:
    base, total, people = job.base, np.zeros(()), np.zeros(())
    with ExitStack() as stack:
        paths = [folder / _INPUTS[name] for name in _TRAJECTORIES]
        files = [stack.enter_context(path.open("wb")) for path in paths]
        for chunk in chunks:
            net = (
                chunk.cells["immigration"] - chunk.cells["emigration"] + chunk.cells["net_internal"]
            )
            total = total + net.sum(axis=0)
            people = people + chunk.cells["start"][:, 0].sum(axis=0)
            for file, frame in zip(files, _trajectories(base, chunk, net), strict=True):
                frame.write_csv(
                    file, include_header=chunk.trajectories.start == 1, float_precision=6
                )
    starts = _starts(job)
    count = job.settings.trajectories
    for name, frame in _tables(job, starts, people / count, total / count):
        save_csv(frame, folder / f"{name}.txt", separator="\t", quote_style="non_numeric")
    shift = int(base.step == 1)
    script = _SCRIPT.format(
        start=starts[0],
        present=base.years[0] - shift,
        end=base.years[-1] + base.step - shift,
        annual=str(bool(shift)).upper(),
        count=count,
        inputs=",\n    ".join(f'{name} = "{file}"' for name, file in _INPUTS.items()),
    )
    (folder / "run.R").write_text(script, encoding="utf-8")


def _codes(base: BasePopulation) -> tuple[int, ...]:
    return tuple(range(_FIRST_CODE, _FIRST_CODE + len(base.regions)))


def _ages(ages: AgeGroups, step: int) -> tuple[Any, ...]:
    return ages.lower if step == 1 else ages.labels


def _trajectories(base: BasePopulation, chunk: CohortEvents, net: Floats) -> Iterator[pl.DataFrame]:
    years = tuple(year + 3 * (base.step == 5) for year in base.years)
    labels = {"Trajectory": tuple(chunk.trajectories), "Year": years, "LocID": _codes(base)}
    order = ("LocID", "Year", "Trajectory")
    for measure, column in (("tfr", "TF"), ("e0_female", "e0"), ("e0_male", "e0")):
        yield Grid(labels, chunk.measures[measure]).to_frame(column).select(*order, column)
    for sex in range(2):
        grid = Grid({**labels, "Age": _ages(base.ages, base.step)}, net[:, :, :, sex])
        yield grid.to_frame("Migration").select(*order, "Age", "Migration")


def _starts(job: ProjectionJob) -> range:
    """The first years of the past and future periods. bayesPop fits a Lee-Carter to the past."""
    base, deaths = job.base, job.history.tables.get("deaths")
    years = min(base.years[0] - deaths.labels["year"][0], _MAX_YEARS_BACK) if deaths else 0
    return range(
        base.years[0] - max(years // base.step, 3) * base.step, base.years[-1] + 1, base.step
    )


def _tables(
    job: ProjectionJob, starts: range, people: Floats, net: Floats
) -> Iterator[tuple[str, pl.DataFrame]]:
    base, codes, step = job.base, _codes(job.base), job.base.step
    periods = [str(year) if step == 1 else f"{year}-{year + step}" for year in starts]
    names = pl.DataFrame({"reg_code": codes, "name": base.regions}).cast({"reg_code": pl.Int32})

    def wide(values: Floats, ages: tuple[Any, ...], columns: list[str] = periods) -> pl.DataFrame:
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
    # Migrants are counted by their age at the end of the period, so they are added then.
    yield "patterns", names.with_columns(MigCode=9, ProjFirstYear=base.years[0])
    yield (
        "srb",
        wide(np.full((len(periods), len(codes)), base.sex_shares[1] / base.sex_shares[0]), ()),
    )
    fits = {fit.component: fit for fit in job.fits}
    abridged = AgeGroups(tuple(sorted({1, *base.ages.edges})))
    mortality = _mean_rates(job, fits["mortality"], abridged, starts)
    migration = np.concatenate([np.zeros((len(starts) - len(net), *net.shape[1:])), net])
    for sex, letter in enumerate("FM"):
        present = [str(base.years[0] - (step == 1))]
        yield f"pop{letter}", wide(people[None, :, sex], _ages(base.ages, step), present)
        yield f"mx{letter}", wide(mortality[:, :, sex], abridged.lower)
        yield f"mig{letter}", wide(migration[:, :, sex], _ages(base.ages, step))
    mothers = AgeGroups(tuple(range(_MOTHERS[0], _MOTHERS[1] + 1, step)))
    fertility = _mean_rates(job, fits["fertility"], mothers, starts)[:, :, 0]
    yield (
        "pasfr",
        wide(100 * ratio(fertility, fertility.sum(axis=-1, keepdims=True)), _ages(mothers, step)),
    )


def _mean_rates(job: ProjectionJob, fit: PooledFit, ages: AgeGroups, starts: range) -> Floats:
    """The mean rates, [period, region, sex, age].

    They are fitted in the past and forecast after it. Years with neither are interpolated.
    """
    base, trajectories = job.base, range(1, min(job.settings.trajectories, _MAX_DRAWS) + 1)
    stages: list[tuple[Factors, tuple[int, ...]]] = []
    if past := fit.fitted(trajectories, replicate=False):
        stages.append((past, fit.events_of(past).labels["year"]))
    stages.append(
        (
            fit.forecast(trajectories, job.settings.years, job.history.stock_date),
            job.settings.years,
        )
    )
    singles = job.draw_start(job.draw_forecasts(trajectories), trajectories).singles
    years: list[int] = []
    rates = []
    for factors, stage_years in stages:
        schedule = component_schedule(fit.component, factors, base, singles, ages)
        years += stage_years
        rates += [
            np.broadcast_to(
                np.mean(schedule(index), axis=(0, 1)), (len(base.regions), 2, len(ages))
            )
            for index in range(len(stage_years))
        ]
    weights = [
        np.interp(np.array(starts) + (base.step - 1) / 2, years, unit)
        for unit in np.eye(len(years))
    ]
    return np.tensordot(np.transpose(weights), np.array(rates), 1)
