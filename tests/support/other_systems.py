"""Runs exports in the real bayesPop and propop, and sets their populations beside ours."""

import shutil
import subprocess
from functools import cache

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import DATA
from popproj.synthetic.country import synthetic_country
from popproj.synthetic.demo import _CONFIG

# What every export assumes, so what our own run needs to be comparable.
COMPARABLE = {"chance": False, "max_age": 100, "results.report": False}
QUICK_FITS = {"sampling.method": "approximate", "workers": 1}
PACKAGES = {"bayespop": "bayesPop", "propop": "propop"}
CELL = ["trajectory", "step", "region", "sex", "age"]

# Each turns `projection` into a data frame `cells`. A step of 1 is the end of the first.
_CELLS = {
    "bayespop": """
        cells <- NULL
        for (row in seq_len(nrow(projection$countries))) {
          code <- projection$countries$code[row]
          file <- paste0("totpop_country", code, ".rda")
          load(file.path(projection$base.directory, "predictions", file))
          cells <- rbind(cells, data.frame(
            region = projection$countries$name[row],
            expand.grid(age = projection$ages, step = seq_len(nrow(totp)) - 1,
                        trajectory = seq_len(ncol(totp)), sex = c("female", "male")),
            theirs = c(totpf, totpm)
          ))
        }""",
    "propop": """
        cells <- with(projection, data.frame(
          region = spatial_unit, age, step = year - min(year) + 1, trajectory = 0,
          sex = ifelse(sex == "f", "female", "male"), theirs = n_dec
        ))""",
}
# write.csv would spell accents in the locale's way.
_SAVE = """
    cells$region <- paste0('"', gsub('"', '""', cells$region), '"')
    lines <- c(paste(names(cells), collapse = ","), do.call(paste, c(cells, sep = ",")))
    writeLines(lines, file.path(commandArgs(TRUE), "cells.csv"), useBytes = TRUE)
"""


@cache
def has_package(name):
    if shutil.which("Rscript") is None:
        return False
    return run_r("-e", f"cat(nzchar(system.file(package = '{name}')))") == "TRUE"


def require_packages(*names):
    """Skip a test unless R has these packages. Call it before anything is fitted."""
    for name in names:
        if not has_package(name):
            pytest.skip(f"R's package {name} is not installed")


def run_r(*arguments, cwd=None):
    """Run Rscript, and return what it prints. A failure raises, with R's message."""
    done = subprocess.run(
        ["Rscript", *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        cwd=cwd,
        check=False,
    )
    if done.returncode:
        raise RuntimeError(f"R failed: {done.stderr[-2000:]}")
    return done.stdout


def find_config(name, folder):
    """The configuration of "australia", or of the "demo", whose tables are written to `folder`."""
    if name != "demo":
        return DATA / name / "projection.toml"
    folder.mkdir(parents=True, exist_ok=True)
    for table, frame in synthetic_country().tables.items():
        frame.write_csv(folder / f"{table}.csv")
    (folder / "projection.toml").write_text(_CONFIG, encoding="utf-8")
    return folder / "projection.toml"


def project_in_r(system, export):
    """Run an export's run.R unchanged, from the folder above, and read its population by cell."""
    script = export.with_suffix(".R")
    script.write_text(f"source(file.path(commandArgs(TRUE), 'run.R'))\n{_CELLS[system]}\n{_SAVE}")
    run_r(script.name, export.name, cwd=export.parent)
    types = dict.fromkeys(CELL, pl.Int32) | {"region": pl.String, "sex": pl.String}
    cells = pl.read_csv(export / "cells.csv", schema_overrides=types | {"theirs": pl.Float64})
    open_group = pl.col("age").clip(upper_bound=100)
    return cells.filter(pl.col("step") > 0).group_by(*CELL[:-1], open_group).agg(pl.sum("theirs"))


def project_in_popproj(config, system, folder, overrides):
    """Our population by cell. For propop it is the mean of the trajectories, numbered 0."""
    results = popproj.run(config, folder, overrides=overrides | COMPARABLE, overwrite=True)
    cells = results.sql(
        f"""SELECT {"0" if system == "propop" else "trajectory"}::INT AS trajectory,
                   year, region::TEXT AS region, sex::TEXT AS sex, age::INT AS age,
                   avg(count) AS ours
            FROM population GROUP BY ALL"""
    )
    step = pl.col("year").rank("dense").cast(pl.Int32) - 1
    return cells.with_columns(step=step).filter(pl.col("step") > 0)


def pair_cells(ours, theirs):
    """Both populations by cell. Every cell must be in both, with a number."""
    cells = ours.join(theirs, CELL, how="full", coalesce=True)
    assert np.isfinite(cells.select("ours", "theirs").to_numpy()).all()
    return cells


def compare(config, system, folder, **overrides):
    """Project here and in the other system. Returns both by cell, and the export's warnings."""
    export = folder / system
    warnings = popproj.hand_over(config, system, export, overrides=overrides, overwrite=True)
    ours = project_in_popproj(config, system, folder / "results", overrides)
    return pair_cells(ours, project_in_r(system, export)), warnings


def compute_differences(cells, *keys):
    """By how many percent their sums by these keys exceed ours."""
    sums = cells.group_by(*keys).agg(pl.sum("ours", "theirs")).sort(pl.exclude("ours", "theirs"))
    return sums.with_columns(percent=100 * (pl.col("theirs") / pl.col("ours") - 1))


def find_largest_difference(cells, *keys):
    """The largest difference, in percent, of the sums by step and these keys."""
    return compute_differences(cells, "step", *keys)["percent"].abs().max()
