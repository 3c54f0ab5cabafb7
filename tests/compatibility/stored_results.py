"""Small synthetic results of every kind, as a release stores them.

`python tests/compatibility/stored_results.py` writes them into `releases/`, named by the format,
with a record of their contents. Run it once, when a new format is released.
"""

import gzip
import json
import math
import tempfile
from itertools import product
from pathlib import Path

import polars as pl

import popproj

RELEASES = Path(__file__).parent / "releases"
AGES = ["0-14", "15-49", "50-64", "65+"]
SETTINGS = {"base_year": 2020, "end_year": 2023, "trajectories": 4, "max_age": 65, "workers": 0}


def cells(count, years):
    rows = product(["North", "Suðurnes"], ["female", "male"], AGES, years)
    frame = pl.DataFrame(list(rows), ["region", "sex", "age", "year"], orient="row")
    return frame.with_columns(count=count + pl.int_range(pl.len()) % 7)


def monthly_moves():
    counts = [900 + month + 60 * math.sin(month) + month * 7 % 11 for month in range(60)]
    months = pl.int_range(60)
    return pl.select(year=2015 + months // 12, month=months % 12 + 1, count=pl.Series(counts))


def configuration():
    def given(value):
        return {"model": "given", "values": value}

    return {
        "projection": SETTINGS,
        "data": {
            "population": cells(5000, range(2012, 2021)),
            "deaths": cells(40, range(2012, 2020)),
        },
        "sampling": {"method": "approximate"},
        "fertility": given(1.7),
        "emigration": given(0.01),
        "internal_migration": given(0.2),
        "nowcast": {"internal_migration": {"path": monthly_moves()}},
        "scenarios": {"high": {"changes": [{"component": "fertility", "scale": 1.2}]}},
        "results": {
            "report": False,
            "hierarchy": pl.DataFrame({"region": ["North"], "parent": ["Mainland"]}),
            "headship": pl.DataFrame({"age": ["20+"], "value": [0.5]}),
        },
    }


def backtest(folder):
    config = {name: configuration()[name] for name in ("projection", "data", "sampling")}
    return popproj.backtest(config, [2018], folder, component="mortality")


COMMANDS = {
    "run": lambda folder: popproj.run(configuration(), folder),
    "fit": lambda folder: popproj.fit(configuration(), "mortality", folder),
    "backtest": backtest,
    "nowcast": lambda folder: popproj.nowcast(monthly_moves(), folder, trajectories=4),
}


def columns_of(results):
    """The columns and their types, of each table and view that users query."""
    names = [name for name in results.sql("SHOW TABLES")["name"] if not name.startswith("_")]
    return {
        name: dict(results.sql(f"DESCRIBE {name}").select("column_name", "column_type").rows())
        for name in names
    }


def contents_of(results):
    """Each table's number of rows, and the sum of all its numbers."""
    frames = {name: results.sql(f"FROM {name}") for name in columns_of(results)}
    numbers = pl.selectors.numeric().cast(pl.Float64).fill_nan(None).sum()
    return {
        name: [
            frame.height,
            sum(frame.select(numbers).row(0)) if frame.select(numbers).width else 0,
        ]
        for name, frame in frames.items()
    }


if __name__ == "__main__":
    contents = {}
    for command, store in COMMANDS.items():
        with tempfile.TemporaryDirectory() as scratch:
            results = store(scratch)
            version, contents[command] = results.record["format_version"], contents_of(results)
            suffix = "" if command == "run" else f"-{command}"
            packed = gzip.compress(results.path.read_bytes(), mtime=0)
        (RELEASES / f"results-{version}{suffix}.duckdb.gz").write_bytes(packed)
    (RELEASES / f"contents-{version}.json").write_text(json.dumps(contents, indent=1) + "\n")
