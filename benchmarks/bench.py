"""The bench of docs/scores.md: every country from every origin, fitted approximately.

python benchmarks/bench.py scores DATA OUT [COUNTRY ...]
python benchmarks/bench.py left-out DATA OUT [COUNTRY ...]
python benchmarks/bench.py thirty-years DATA OUT [COUNTRY ...]

Fits are saved, so a second run only projects. OUT gets every case's scores as a CSV file.
"""

import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np
import polars as pl

import popproj
import popproj_fertility
from popproj.bayes import HalfNormal, Term, damped_trend, random_walk
from popproj.config.loading import load_config
from popproj.demography.recording import stock_grid
from popproj.errors import ValidationLog
from popproj.evaluation.baselines import ConstantFit, hamilton_perry
from popproj.evaluation.rivals import read_rivals
from popproj.evaluation.scores import score
from popproj.evaluation.targets import to_five_year_groups
from popproj.execution.progress import quiet
from popproj.execution.workers import start_workers
from popproj.forecasting.fit_components import fit_components
from popproj.inputs.data_entries import read_entry
from popproj.inputs.jump_off import build_base_population
from popproj.inputs.loading import load_inputs
from popproj.plugin import Forecast
from popproj.projection.job import ProjectionJob
from popproj.projection.outputs import project_population
from popproj.steering.loading import Steering
from popproj.tables.grid import Grid, product

# Origins are five years apart, from the first that has five years of data before it, so that their
# first five years do not overlap. Scotland's office adds 2016. The slowest countries come first.
ORIGINS = {
    "england_districts": [2015],
    "france": range(1983, 2014, 5),
    "sweden": range(1976, 2012, 5),
    "scotland": [2007, 2012, 2016],
    "australia": range(1996, 2012, 5),
    "malaysia": [2010, 2015],
    "england_wales": [2008],
    "greenland": [2016],
}
# The origins on which parts of the defaults are switched off.
MAIN_ORIGINS = ORIGINS | {"france": [1998, 2008], "sweden": [1996, 2006], "malaysia": [2010]}
LEVELS = {"cell": (), "region": (-2, -1), "nation": (-3, -2, -1)}
# bage 0.10.8 with age * sex + age * region + region * time and its default priors.
BAGE = pl.DataFrame(
    [
        ("emigration", 2006, 4.135, 87.3),
        ("emigration", 2011, 5.213, 134.9),
        ("immigration", 2006, 4.449, 72.2),
        ("immigration", 2011, 6.727, 130.8),
    ],
    schema=["target", "base_year", "cell", "region"],
    orient="row",
).unpivot(index=["target", "base_year"], variable_name="level", value_name="bage")
LONG_RUN = """
    WITH past AS (
        SELECT region::VARCHAR AS region, year, sum(reconciled) AS net FROM past_net_migration
        WHERE year >= {base} - 10 GROUP BY ALL),
    lasting AS (
        SELECT region, sign(median(net)) AS sign FROM past GROUP BY ALL
        HAVING abs(avg(sign(net))) >= 0.8),
    paths AS (
        SELECT trajectory, year, region::VARCHAR AS region, sum(population_end) AS people,
               sum(immigration - emigration + internal_in - internal_out) AS net
        FROM accounts GROUP BY ALL),
    medians AS (SELECT year, region, median(net) AS net FROM paths GROUP BY ALL),
    nation AS (
        SELECT trajectory, year, sum(net) AS net, sum(people) AS people FROM paths GROUP BY ALL)
    SELECT (SELECT count(*) FROM lasting) AS lasting,
           (SELECT count(DISTINCT region) FROM medians JOIN lasting USING (region)
            WHERE year < {base} + 20 AND sign * net < 0) AS reversed,
           (SELECT sum(net) / count(DISTINCT year) FROM past)::BIGINT AS past_net,
           (SELECT median(net) FROM nation WHERE year >= {base} + 20)::BIGINT AS third_decade,
           (SELECT quantile_cont(people / 1000, [0.1, 0.5, 0.9])::BIGINT[]::VARCHAR FROM nation
            WHERE year = {base} + 29) AS thousands_after_30
"""


def without_part(name):
    """The patches that switch off one part of the defaults."""
    walk = random_walk(HalfNormal(0.03)) + damped_trend(HalfNormal(0.01), 0.8)
    terms = [
        Term("time", year=walk.centred("equal")) if term.name == "time" else term
        for term in popproj_fertility.MODEL.terms
    ]
    return {
        "nothing": [],
        "net forecast": [patch("popproj.projection.job.NetMigrationFit.of", lambda _: None)],
        "age patterns": [patch("popproj.projection.job.AgePatterns.correct", lambda _, *a: a[1])],
        "cohort sizes": [patch("popproj.steering.net_migration._cohort_factors", lambda *_: 1.0)],
        "lasting signs": [patch("popproj.net_migration.model._lasting_rates", lambda net: 0.0)],
        "fertility's trend": [patch.dict(popproj_fertility.MODEL.__dict__, terms=terms)],
    }[name]


PARTS = ("net forecast", "age patterns", "cohort sizes", "lasting signs", "fertility's trend")


def project(file, settings):
    """The trajectories of the population, by five-year group."""
    inputs = load_inputs(load_config(file, settings), project=True)
    with tempfile.TemporaryDirectory() as scratch, start_workers(0, Path(scratch)) as workers:
        fits = fit_components(inputs, workers, Path(scratch), quiet)
    if not settings.get("chance", True):
        fits = [at_medians(fit, inputs) if fit.component == "fertility" else fit for fit in fits]
    job = ProjectionJob.of(inputs, build_base_population(inputs)[0], fits, Steering())
    chunks = (range(first, first + 10) for first in range(1, settings["trajectories"], 10))
    return np.concatenate(
        [to_five_year_groups(project_population(job, chunk)).values for chunk in chunks]
    )


def at_medians(fit, inputs):
    """Fix a forecast at its medians. In few trajectories, its noise would hide a small gain."""
    years, start = inputs.config.projection.years, inputs.history.stock_date
    factors = fit.forecast(range(1, 1001), years, start)
    draws = product(factors.grids)
    labels = {name: levels for name, levels in draws.labels.items() if name != "trajectory"}
    medians = Grid(labels, np.median(draws.values, axis=0)).to_frame()
    return replace(fit, fits=(ConstantFit(Forecast([medians], "rate", factors.age_shift)),))


def score_origin(task):
    """Score one origin after five and ten years, and at the end of the data if an office is."""
    folder, origin, parts, settings = task
    file, log = folder / "projection.toml", ValidationLog()
    config = load_config(file)
    stocks = stock_grid(read_entry("population", config.data["population"], config, log))
    stocks = to_five_year_groups(stocks)
    known = stocks.labels["year"]
    official = {"office": list(folder.glob(f"official/*_{origin}.csv"))}
    offices = read_rivals(official, [origin], config, log)
    years = tuple(sorted({origin + 5, origin + 10, *known[-1:] * len(offices)} & {*known}))
    rivals = {rival.label: rival.on_cells_of(stocks, years, log) for rival in offices}
    # A region that is founded later counts as empty until then.
    past = Grid(stocks.labels, np.nan_to_num(stocks.values))
    for label, is_constrained in (("hamilton_perry", False), ("constrained", True)):
        rivals[label] = hamilton_perry(past, origin, years, is_constrained=is_constrained)
    settings = settings | {"base_year": origin, "end_year": years[-1], "workers": 0}
    rows = []
    for part in parts:
        with ExitStack() as patches:
            for each in without_part(part):
                patches.enter_context(each)
            draws = project(file, settings | {"sampling.method": "approximate"})
        for year in years:
            observed = stocks.select("year", [year]).values[0]
            row = {
                "country": folder.name,
                "origin": origin,
                "years": year - origin,
                "without": part,
            }
            row |= score_draws(draws[:, year - origin - 1], observed)
            for label, people in rivals.items():
                if people and (label == "office" or (year - origin) % 5 == 0):
                    points = people.select("year", [year]).values
                    row[label] = score_draws(points, observed)["cell_error"]
            rows.append(row)
    print(folder.name, origin, *(f"{row['cell_error']:.2f}" for row in rows), file=sys.stderr)
    return rows


def score_draws(draws, observed):
    row = {"regions": len(observed)}
    for level, axes in LEVELS.items():
        truth = observed.sum(axes).ravel()
        scores = score(draws.sum(axes).reshape(len(draws), -1), truth, np.random.default_rng(0))
        row[f"{level}_error"] = 100 * np.abs(scores["median"] - truth).sum() / truth.sum()
        row[f"{level}_crps"] = 100 * scores["crps"].sum() / truth.sum()
        if len(draws) > 1:
            row[f"{level}_in_80"] = 100 * (np.abs(scores["pit"] - 0.5) <= 0.4).mean()
    return row


def run_cases(data, origins, countries, parts, settings):
    tasks = [
        (data / country, origin, parts, settings)
        for country in origins
        if country in (countries or origins)
        for origin in origins[country]
    ]
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"):
        os.environ[name] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        rows = [row for case in pool.map(score_origin, tasks) for row in case]
    return pl.DataFrame(rows, infer_schema_length=None)


def scores(data, out, *countries):
    if set(countries) != {"nz_ta"}:
        cases = run_cases(data, ORIGINS, countries, ["nothing"], {"trajectories": 200})
        cases = cases.drop("without")
        cases.write_csv(out / "scores.csv")
        print(cases.select(pl.exclude("^.*_crps$", "^nation.*$", "regions")))
        measures = pl.col("^(cell|region|nation)_.*$").mean()
        ratio = (pl.col("cell_error") / pl.col("hamilton_perry")).log().mean().exp()
        by_country = cases.group_by("country", maintain_order=True).agg(
            pl.len().alias("cases"), measures, over_hamilton_perry=ratio
        )
        whole = by_country.select(pl.lit("mean").alias("country"), pl.sum("cases"), measures)
        print(pl.concat([by_country, whole], how="diagonal"))
        inside = (pl.col("region_in_80") * pl.col("regions")).sum() / pl.sum("regions")
        print(f"Of all regions' totals, {cases.select(inside).item():.0f}% are inside.")
    if "nz_ta" in (countries or ["nz_ta"]):
        score_new_zealand(data, out)


def score_new_zealand(data, out):
    """New Zealand has no births or deaths, so only its migration is scored."""
    results = popproj.backtest(
        data / "nz_ta/defaults.toml",
        [2006, 2011],
        out / "nz_ta",
        horizon=5,
        overrides={"sampling.method": "approximate"},
        overwrite=True,
    )
    ours = results.sql("FROM scores_by_base_year WHERE model = 'configured'")
    ours = BAGE.join(ours, on=["target", "base_year", "level"], maintain_order="left")
    ratio = (pl.col("crps") / pl.col("bage")).alias("ratio")
    ours = ours.select(*BAGE.columns, "crps", ratio, "coverage_80", "coverage_95")
    print(ours, ours.group_by("level").agg(pl.col("ratio", "^coverage.*$").mean()), sep="\n")


def left_out(data, out, *countries):
    """Each part's effect on the error, in a country and in the others, which decide on it."""
    settings = {"trajectories": 20, "chance": False}
    cases = run_cases(data, MAIN_ORIGINS, countries, ["nothing", *PARTS], settings)
    cases.write_csv(out / "left_out.csv")
    full = cases.filter(without="nothing").select("country", "origin", "years", full="cell_error")
    effects = (
        cases.filter(pl.col("without") != "nothing")
        .join(full, ["country", "origin", "years"], maintain_order="left")
        .group_by("without", "country", maintain_order=True)
        .agg(effect=100 * (pl.col("full") / pl.col("cell_error")).log().mean())
        .with_columns(others=(pl.sum("effect").over("without") - pl.col("effect")))
    )
    print(effects.pivot("country", index="without", values="effect"))
    is_kept = pl.col("others") < 0
    print(
        effects.group_by("without", maintain_order=True).agg(
            kept=is_kept.sum(), left_out=(pl.col("effect") * is_kept).mean()
        )
    )


def thirty_years(data, out, *countries):
    """Project each country as configured, and count the lasting gains and losses that reverse."""
    rows = []
    for country in countries or ORIGINS:
        file = data / country / "projection.toml"
        base = load_config(file).projection.base_year
        settings = {"end_year": base + 30, "trajectories": 40 if "districts" in country else 100}
        settings |= {"sampling.method": "approximate", "results.flows": False}
        settings |= {"results.report": False, "results.age_width": 5}
        results = popproj.run(file, out / country, overrides=settings, overwrite=True)
        figures = results.sql(LONG_RUN.format(base=base))
        rows.append(figures.select(pl.lit(country).alias("country"), pl.all()))
        print(rows[-1], flush=True)
    print(pl.concat(rows))


if __name__ == "__main__":
    pl.Config(float_precision=2, tbl_formatting="ASCII_MARKDOWN", tbl_width_chars=250)
    pl.Config(tbl_rows=999, tbl_cols=99, tbl_hide_column_data_types=True)
    pl.Config(tbl_hide_dataframe_shape=True)
    start, command, folders = time.perf_counter(), sys.argv[1], list(map(Path, sys.argv[2:4]))
    folders[1].mkdir(parents=True, exist_ok=True)
    {"scores": scores, "left-out": left_out, "thirty-years": thirty_years}[command](
        *folders, *sys.argv[4:]
    )
    print(f"{(time.perf_counter() - start) / 60:.0f} minutes")
