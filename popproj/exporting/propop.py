"""propop's `population` and `parameters`. It is deterministic, so it gets the mean trajectory."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl

from popproj.exporting.cohort_events import CohortEvents
from popproj.numerics.arrays import Floats, ratio
from popproj.projection.job import ProjectionJob
from popproj.tables.grid import key_frame
from popproj.tables.saving import save_csv

FILES = ("population.csv", "parameters.csv", "run.R")
_SCRIPT = """\
read <- function(file) read.csv(file, colClasses = c(spatial_unit = "character", sex = "character"),
                                na.strings = "", encoding = "UTF-8")
projection <- propop::propop(
  parameters = read("parameters.csv"), population = read("population.csv"),
  year_first = {first}, year_last = {last}, fert_first = {youngest}, fert_last = {oldest},
  share_born_female = {girls:.6f}, subregional = "net", binational = FALSE
)
"""


def write(job: ProjectionJob, chunks: Iterable[CohortEvents], folder: Path) -> None:
    means: dict[str, Floats] = {}
    for chunk in chunks:
        for name, values in chunk.cells.items():
            means[name] = means.get(name, 0) + values.sum(axis=0) / job.settings.trajectories
    base, opening = job.base, means["opening"]
    cells = {
        "spatial_unit": base.regions,
        "sex": tuple(sex[0] for sex in base.sexes),
        "age": base.ages.lower,
    }
    # Deaths and departures include those of newcomers, so they can exceed a tiny opening count.
    at_risk = np.maximum(opening, means["deaths"] + means["emigration"])
    columns = {
        "birthrate": ratio(means["births"], (opening + means["closing"]) / 2),
        "mor": ratio(means["deaths"], at_risk),
        "emi_int": ratio(means["emigration"], at_risk),
        "emi_nat": 0 * opening,
        "imm_int_n": means["immigration"],
        "imm_nat_n": 0 * opening,
        "mig_sub": means["net_internal"],
    }
    parameters = key_frame({"year": base.years, **cells}).insert_column(
        2, pl.lit("reference").alias("scen")
    )
    tables = (
        key_frame({"year": (base.years[0] - 1,), **cells}).with_columns(
            n=means["start"][0].ravel()
        ),
        parameters.with_columns(**{name: values.ravel() for name, values in columns.items()}),
    )
    for name, frame in zip(FILES, tables, strict=False):
        save_csv(frame, folder / name)
    mothers = np.flatnonzero(means["births"].sum(axis=(0, 1, 2)) > 0).tolist() or [15, 49]
    figures = {"first": base.years[0], "last": base.years[-1], "girls": base.sex_shares[0]}
    script = _SCRIPT.format(youngest=mothers[0], oldest=mothers[-1], **figures)
    (folder / "run.R").write_text(script, encoding="utf-8")
