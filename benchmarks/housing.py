"""The figures of docs/housing.md: trend and housing-led projections against what happened.

python benchmarks/housing.py DATA [CASE ...]

A case is a name and a base year, such as london-2015. Fits are saved, so a second run only
projects. Scotland's households stand in for its dwellings.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from popproj.config.loading import load_config
from popproj.evaluation.scores import score
from popproj.execution.progress import quiet
from popproj.execution.workers import start_workers
from popproj.forecasting.fit_components import fit_components
from popproj.inputs.loading import load_inputs
from popproj.projection.outputs import project_population
from popproj.workflow.preparation import PreparedProjection

# The folder, the dwellings, the observed people and the last year of each place.
PLACES = {
    "london": ("england_districts", "dwellings_london.csv", "population_totals.csv", 2019),
    "scotland": ("scotland", "households.csv", "population.csv", 2018),
}
CASES = ("london-2015", "london-2013", "scotland-2006", "scotland-2011", "scotland-2014")
TRAJECTORIES, CHUNK = 100, 10


def list_housing(place, dwellings, base_year):
    """Each way of giving the dwellings, as the section [housing]."""
    sections = {"trend": {}, "housing-led": {"dwellings": dwellings}}
    sections["no past years"] = {"dwellings": dwellings.filter(pl.col("year") >= base_year)}
    if place == "scotland":
        half = dwellings["region"].unique().sort()[::2].to_list()
        sections["half the regions"] = {"dwellings": dwellings.filter(pl.col("region").is_in(half))}
        sections["free total"] = {"dwellings": dwellings, "keep_national_total": False}
    return sections


def project_totals(file, settings, fits):
    """The regions, their totals as [trajectory, year, region], the fits, and the seconds taken."""
    prepared = PreparedProjection.of(load_inputs(load_config(file, settings), project=True))
    with tempfile.TemporaryDirectory() as scratch, start_workers(0, Path(scratch)) as workers:
        fits = fits or fit_components(prepared.ordinary, workers, Path(scratch), quiet)
        job, _ = prepared.complete_job(fits, workers)
    start = time.process_time()
    chunks = (range(first, first + CHUNK) for first in range(1, TRAJECTORIES, CHUNK))
    totals = [project_population(job, chunk).values.sum(axis=(3, 4)) for chunk in chunks]
    return job.base.regions, np.concatenate(totals), fits, time.process_time() - start


def score_case(data, case, methods=None):
    """Score the totals of the regions that have dwellings, after four years and at the end.

    `error_in_half` is that of every second region, which "half the regions" leads.
    """
    place, base_year = case.split("-")[0], int(case.split("-")[1])
    folder, dwellings_file, people_file, end_year = PLACES[place]
    dwellings = pl.read_csv(data / folder / dwellings_file, infer_schema_length=None)
    people = pl.read_csv(data / folder / people_file, infer_schema_length=None)
    people = (
        people.join(dwellings, "region", "semi").group_by("year", "region").agg(pl.sum("count"))
    )
    # Totals after the base year would carry the projection, so the settings must not name them.
    settings = {"base_year": base_year, "end_year": end_year, "sampling.method": "approximate"}
    rows, fits = [], None
    for method, housing in list_housing(place, dwellings, base_year).items():
        if method not in (methods or [method]):
            continue
        regions, totals, fits, seconds = project_totals(
            data / folder / "projection.toml", settings | {"housing": housing}, fits
        )
        for year in sorted({base_year + 4, end_year}):
            observed = people.filter(year=year).sort("region")
            truth = observed["count"].to_numpy().astype(float)
            draws = totals[:, year - base_year - 1, [*map(regions.index, observed["region"])]]
            scores = score(draws, truth, np.random.default_rng(0))
            misses = np.abs(scores["median"] - truth)
            rows.append(
                {
                    "case": case,
                    "years": year - base_year,
                    "method": method,
                    "error": 100 * misses.sum() / truth.sum(),
                    "error_in_half": 100 * misses[::2].sum() / truth[::2].sum(),
                    "mape": 100 * (misses / truth).mean(),
                    "crps": 100 * scores["crps"].sum() / truth.sum(),
                    "in_80": 100 * (np.abs(scores["pit"] - 0.5) <= 0.4).mean(),
                    "width_80": 100 * (scores["q90"] - scores["q10"]).sum() / truth.sum(),
                    "seconds": seconds,
                }
            )
    return pl.DataFrame(rows).sort("years", maintain_order=True)


if __name__ == "__main__":
    pl.Config(float_precision=2, tbl_formatting="ASCII_MARKDOWN", tbl_width_chars=250)
    pl.Config(tbl_rows=99, tbl_cols=99, tbl_hide_column_data_types=True)
    pl.Config(tbl_hide_dataframe_shape=True)
    for name in sys.argv[2:] or CASES:
        print(score_case(Path(sys.argv[1]), name), flush=True)
