"""Speed and memory: python benchmarks/production.py [engine|trajectories|regions|sparse|reading]"""

import os
import pickle
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
from large_country import large_country
from measuring import measured
from scipy.linalg import expm

import popproj

CELL_YEARS = 21 * 2 * 101 * 25
RUN = """
import pickle, sys, popproj
popproj.run(pickle.load(open(sys.argv[1], "rb")), sys.argv[2], overwrite=True)
"""


def run(config, folder, **settings):
    """Seconds, CPU seconds and gigabytes of a whole run in a new process."""
    for name, table in config["data"].items():
        if isinstance(table, pl.DataFrame):
            table.write_parquet(folder / f"{name}.parquet")
            config["data"][name] = folder / f"{name}.parquet"
    changed = config | {"projection": config["projection"] | settings}
    (folder / "config").write_bytes(pickle.dumps(changed))
    seconds, cpu, memory = measured([sys.executable, "-c", RUN, folder / "config", folder / "out"])
    size = (folder / "out" / "results.duckdb").stat().st_size / 1e9
    print(
        settings,
        f"{seconds:.0f} s, {cpu:.0f} CPU s, {memory:.2f} GB of memory, {size:.2f} GB of disk",
        flush=True,
    )
    return cpu


def dense_numpy(years=5):
    """The plain way: one dense matrix exponential for each sex, age and half year."""
    rng, start = np.random.default_rng(0), time.process_time()
    people = rng.random((2, 101, 21, 1))
    for _ in range(years):
        moves = rng.random((2, 101, 21, 21)) * 0.002
        moves -= np.eye(21) * (moves.sum(axis=-2, keepdims=True) + 0.01)
        half = expm(moves / 2)
        people = half @ np.roll(half @ people, 1, axis=1)
    return (time.process_time() - start) / years / people.size * 1e9


def bare_writing(folder, trajectories=50):
    """One column of doubles into DuckDB, with no labels and no compression."""
    counts = pl.DataFrame({"count": np.random.default_rng(0).random(trajectories * CELL_YEARS)})
    start = time.process_time()
    with duckdb.connect(folder / "bare.duckdb", config={"threads": 1}) as connection:
        connection.register("counts", counts.to_arrow())
        connection.execute("CREATE TABLE bare (count DOUBLE USING COMPRESSION uncompressed)")
        connection.execute("INSERT INTO bare FROM counts; CHECKPOINT")
    return (time.process_time() - start) / counts.height * 1e9


def engine(folder):
    for single_ages in (False, True):
        config = large_country(21, single_ages=single_ages) | {"results": {"report": False}}
        print("Inputs by", "single ages" if single_ages else "five-year groups")
        run(config, folder, trajectories=2)
        for chance in (False, True):
            cpu = run(config, folder, chance=chance)
            print(f"  {cpu / CELL_YEARS * 1e6:.0f} ns a cell, year and trajectory")
    print(
        f"Dense NumPy step alone: {dense_numpy():.0f} ns; bare writing: "
        f"{bare_writing(folder):.0f} ns"
    )


def trajectories(folder):
    config = large_country(4)
    for count in (2, 1000, 10_000):
        run(config, folder, trajectories=count, chance=False)


def regions(folder):
    run(large_country(300, years=5), folder, trajectories=200)


def sparse(folder):
    """Regions of 20,000 people on average, moves between 2% of the pairs, and nothing cached."""
    for regions in (300, 3000):
        config = large_country(regions, people=20_000 * regions, share_of_pairs=0.02)
        os.environ.update(POPPROJ_CACHE=f"{folder}/cache", NUMBA_CACHE_DIR=f"{folder}/{regions}")
        print(f"{regions} regions, {config['data']['internal_migration'].height:,} rows of flows")
        run(config, folder, trajectories=200, end_year=config["projection"]["base_year"] + 10)


def reading(folder):
    """A CSV of flows, from the file to the checked history."""
    for regions in (42, 84, 168):
        config = large_country(regions, years=5)
        data = {name: folder / f"{name}.csv" for name in ("population", "internal_migration")}
        for name, path in data.items():
            config["data"][name].write_csv(path)
        start = time.perf_counter()
        rows = popproj.check(config | {"data": data}).tables["rows"].sum()
        print(f"{rows:,} rows in {time.perf_counter() - start:.1f} s", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("engine", "trajectories", "regions", "sparse", "reading"):
        with tempfile.TemporaryDirectory() as scratch:
            globals()[name](Path(scratch))
