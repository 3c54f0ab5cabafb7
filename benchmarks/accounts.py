"""The account's figures in docs/scores.md and docs/benchmarks.md.

python benchmarks/accounts.py recovery DATA
python benchmarks/accounts.py time DATA
python benchmarks/accounts.py censuses DATA OUT [COUNTRY ...]
"""

import sys
import time
import tomllib
from pathlib import Path

import polars as pl

import popproj
from popproj.config.loading import load_config
from popproj.inputs import loading

SIGNS = {"immigration": 1, "emigration": -1, "internal_in": 1, "internal_out": -1}
CENSUSES = {
    "australia": [1996, 2006],
    "england_wales": [2003, 2008],
    "france": [1998, 2008],
    "malaysia": [1995, 2000],
    "scotland": [2002, 2012],
    "sweden": [1996, 2006],
}
CELL = ["year", "region", "sex", "age"]


def sections_of(folder):
    sections = tomllib.loads((folder / "projection.toml").read_text())
    entries = {
        name: entry if isinstance(entry, dict) else {"path": entry}
        for name, entry in sections["data"].items()
    }
    paths = {name: entry | {"path": folder / entry["path"]} for name, entry in entries.items()}
    return sections | {"data": paths}


def recorded_net(folder):
    """Net migration by five-year group at the end of the year, straight from the files."""
    parts = []
    for name, sign in SIGNS.items():
        lexis = folder / "lexis" / f"{name}.csv"
        frame = pl.read_csv(lexis if lexis.exists() else folder / f"{name}.csv", infer_schema=False)
        age = pl.col("age").str.extract(r"(\d+)").cast(int)
        age = age + (pl.col("triangle") == "upper") if lexis.exists() else age
        parts.append(
            frame.select(
                pl.col("year").cast(pl.Int32),
                "region",
                "sex",
                age=(age // 5 * 5).clip(0, 85),
                truth=sign * pl.col("count").cast(float),
            )
        )
    return pl.concat(parts).group_by(CELL).agg(pl.sum("truth"))


def recovery(data):
    rows = []
    for country in ("greenland", "england_wales"):
        sections, truth = sections_of(data / country), recorded_net(data / country)
        rest = {name: entry for name, entry in sections["data"].items() if name not in SIGNS}
        ageless = {
            name: pl.read_csv(entry["path"], schema_overrides={"age": pl.String})
            .group_by("year", "region", "sex")
            .agg(pl.sum("count"))
            for name, entry in sections["data"].items()
            if name in SIGNS
        }
        for hidden, tables in (("tables", rest), ("ages", rest | ageless)):
            config = load_config(sections | {"data": tables})
            found = loading.load_inputs(config, project=True).account.figures["past_net_migration"]
            cells = found.with_columns(pl.col("age").str.extract(r"(\d+)").cast(int)).join(
                truth, CELL
            )
            means = cells.group_by(CELL[1:]).agg(pl.mean("reconciled", "truth"))
            miss = (pl.col("reconciled") - pl.col("truth")).abs()
            error = 100 * miss.sum() / pl.col("truth").abs().sum()
            figures = cells.select(
                correlation=pl.corr("reconciled", "truth"),
                error=error,
                error_of_mean=means.select(error).item(),
                inside_80=(miss <= 1.2816 * pl.col("sd")).mean(),
                inside_95=(miss <= 1.96 * pl.col("sd")).mean(),
            )
            rows.append({"country": country, "hidden": hidden, **figures.row(0, named=True)})
    print(pl.DataFrame(rows))


def seconds_in_account(sections):
    """The CPU seconds of the account, in loading these inputs."""
    reconcile, seconds = loading.reconcile_tables, []

    def timed(*arguments):
        start = time.process_time()
        account = reconcile(*arguments)
        seconds.append(time.process_time() - start)
        return account

    loading.reconcile_tables = timed
    try:
        loading.load_inputs(load_config(sections), project=True, check_models=False)
    finally:
        loading.reconcile_tables = reconcile
    return sum(seconds)


def times(data):
    for config in sorted(data.glob("*/projection.toml")):
        print(f"{config.parent.name}: {seconds_in_account(sections_of(config.parent)):.1f} s")
    sections = sections_of(data / "france")
    people = read_population(sections).filter(pl.col("year") >= 2000)
    for copies in (1, 2, 4, 8, 16):
        copied = pl.concat(
            people.with_columns(pl.col("region") + f"-{copy}", pl.col("count") * (1 + copy / 7))
            for copy in range(copies)
        )
        seconds = seconds_in_account(sections | {"data": {"population": copied}})
        print(f"{96 * copies} regions with stocks alone: {seconds:.1f} s", flush=True)


def read_population(sections):
    path = sections["data"]["population"]["path"]
    return pl.read_csv(path, schema_overrides={"region": pl.String, "age": pl.String})


def score(sections, base_year, years, observed, folder):
    """Project from an earlier base year, and compare with the stocks observed in these years."""
    settings = {"base_year": base_year, "end_year": years[-1], "trajectories": 200}
    settings |= {"sampling.method": "approximate", "results.flows": False, "results.report": False}
    start = time.perf_counter()
    results = popproj.run(sections, folder, overrides=settings, overwrite=True)
    print(f"{folder}: {time.perf_counter() - start:.0f} s")
    group = (pl.col("age").cast(str).str.extract(r"(\d+)").cast(int) // 5).clip(0, 17)
    cell = [pl.col("year").cast(int), pl.col("region", "sex").cast(str), group]
    draws = results.sql(f"FROM population WHERE year IN {years}").group_by("trajectory", *cell)
    levels = {"low": 0.1, "median": 0.5, "high": 0.9}
    cells = (
        draws.agg(pl.col("count").cast(float).sum())
        .group_by(CELL)
        .agg(**{name: pl.quantile("count", level, "linear") for name, level in levels.items()})
        .join(observed.group_by(cell).agg(pl.sum("count")), CELL)
    )
    scores = cells.group_by("year").agg(
        error=100 * (pl.col("median") - pl.col("count")).abs().sum() / pl.sum("count"),
        inside_80=pl.col("count").is_between("low", "high").mean(),
    )
    print(scores.sort("year"), flush=True)


def censuses(data, out, *countries):
    """Project five years from two stocks, with every other table hidden."""
    for country in countries or CENSUSES:
        people, years = read_population(sections_of(data / country)), CENSUSES[country]
        sections = {"data": {"population": people.filter(pl.col("year").is_in(years))}}
        score(sections, years[-1], [years[-1] + 5], people, Path(out, f"{country}_censuses"))


if __name__ == "__main__":
    pl.Config(float_precision=2, tbl_formatting="ASCII_MARKDOWN", tbl_width_chars=200)
    pl.Config(tbl_hide_column_data_types=True, tbl_hide_dataframe_shape=True)
    commands = {"recovery": recovery, "time": times, "censuses": censuses}
    commands[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
