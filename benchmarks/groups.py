"""The figures of docs/groups.md: Malaysia by ethnic group, and what groups cost.

python benchmarks/groups.py DATA [BASE_YEAR | cost ...]

An error is the sum of the medians' absolute errors five years after the base, in percent of the
observed population.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import popproj

CELLS = ["region", "ethnicity", "sex", "age"]
TRAJECTORIES = 200
_RUN = """import json, sys, popproj
config, out, settings = json.loads(sys.argv[1])
popproj.run(config, out, overrides=settings)"""


def configure(folder, base_year):
    events = {"year_starts": "01-01"}
    return {
        "projection": {
            "base_year": base_year,
            "end_year": base_year + 5,
            "stock_date": "06-30",
            "trajectories": TRAJECTORIES,
        },
        "regions": {"starts": {"W.P. Putrajaya": 2010}} if base_year >= 2010 else {},
        "data": {
            "population": folder / "population.csv",
            "births": {"path": folder / "births.csv", **events},
            "deaths": {"path": folder / "deaths.csv", "schedule": "standard", **events},
        },
        "groups": {"column": "ethnicity"} if folder.name == "by_ethnicity" else {},
        "results": {"report": False},
    }


def read_stocks(file, year):
    """A year's stock, by the first age of its five-year groups."""
    age = pl.col("age").str.extract(r"(\d+)").cast(pl.Int64)
    return pl.read_csv(file).filter(year=year).with_columns(age).drop("year")


def hamilton_perry(earlier, base):
    """Five years of cohort change ratios and child-woman ratios, for each region and group."""
    cells = base.sort(CELLS)
    earlier = cells.drop("count").join(earlier, CELLS, "left", maintain_order="left").fill_null(0)
    shape = [base[name].n_unique() for name in CELLS]
    then, now = (frame["count"].to_numpy().reshape(shape) * 1.0 for frame in (earlier, cells))

    def ratio(top, bottom):
        return np.divide(
            top, bottom, out=np.ones(np.broadcast(top, bottom).shape), where=bottom > 0
        )

    def older(people):
        return np.concatenate([people[..., :-2], people[..., -2:].sum(-1, keepdims=True)], -1)

    def mothers(people):
        return people[..., :1, 3:9].sum(-1, keepdims=True)

    people = np.concatenate([now[..., :1], ratio(now[..., 1:], older(then)) * older(now)], -1)
    people[..., :1] = ratio(now[..., :1], mothers(now)) * mothers(people)
    return cells.with_columns(count=people.ravel())


def read_draws(results, year):
    group = "subgroup::VARCHAR AS ethnicity," if results.subgroups else ""
    return results.sql(f"""
        SELECT trajectory, region::VARCHAR AS region, {group} sex::VARCHAR AS sex,
            (least(age, 85) // 5 * 5)::BIGINT AS age, sum(count)::DOUBLE AS count
        FROM population WHERE year = {year} GROUP BY ALL""")


def score(draws, observed):
    """The error in the observed cells, and the share of them that are inside the 80% intervals."""
    cells, count = [name for name in CELLS if name in observed.columns], pl.col("count")
    if "trajectory" in draws.columns:
        draws = draws.group_by("trajectory", *cells).agg(count.sum())
    forecast = draws.group_by(cells).agg(
        median=count.median(), low=count.quantile(0.1), high=count.quantile(0.9)
    )
    return observed.join(forecast, cells).select(
        error=100 * (pl.col("median") - count).abs().sum() / count.sum(),
        inside_80=count.is_between("low", "high").mean(),
        # The published stocks are rounded to 100.
        with_rounding=count.is_between(pl.col("low") - 50, pl.col("high") + 50).mean(),
    )


def score_malaysia(data, base_year, overrides=None):
    folder, end = data / "malaysia", base_year + 5
    by_group = folder / "by_ethnicity"
    stocks = [read_stocks(by_group / "population.csv", end - ago) for ago in (10, 5, 0)]
    everyone = read_stocks(folder / "population.csv", end)
    grouped, plain = (
        read_draws(popproj.run(configure(each, base_year), overrides=overrides), end)
        for each in (by_group, folder)
    )
    rival = hamilton_perry(*stocks[:2])
    scores = {
        "by group: popproj": score(grouped, stocks[2]),
        "by group: Hamilton-Perry": score(rival, stocks[2]).select("error"),
        "everyone: the sum of the groups": score(grouped, everyone),
        "everyone: a run without groups": score(plain, everyone),
    }
    for (group,), observed in stocks[2].group_by("ethnicity", maintain_order=True):
        theirs = score(rival, observed)["error"]
        scores[group] = score(grouped, observed).with_columns(hamilton_perry=theirs)
    rows = (frame.select(pl.lit(name).alias("case"), pl.all()) for name, frame in scores.items())
    return pl.concat(rows, how="diagonal")


def measure_costs(data):
    """Malaysia from 2010 for 25 years, with default settings and nothing saved from before."""
    from measuring import measured

    rows = []
    for folder in (data / "malaysia", data / "malaysia" / "by_ethnicity"):
        settings = {
            "trajectories": 1000,
            "end_year": 2035,
            "results.report": True,
            "sampling.saved_fits": False,
        }
        with tempfile.TemporaryDirectory() as out:
            task = json.dumps([configure(folder.resolve(), 2010), out, settings], default=str)
            costs = measured([sys.executable, "-c", _RUN, task])
            rows.append((folder.name, *costs, Path(out, "results.duckdb").stat().st_size / 1e9))
    return pl.DataFrame(
        rows, ["tables", "seconds", "CPU seconds", "GB", "GB of disk"], orient="row"
    )


if __name__ == "__main__":
    pl.Config(tbl_rows=-1, fmt_str_lengths=40, float_precision=2)
    for task in sys.argv[2:] or ["2010"]:
        data = Path(sys.argv[1])
        print(task, measure_costs(data) if task == "cost" else score_malaysia(data, int(task)))
