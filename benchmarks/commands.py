"""Times whole commands, from files to results, with no saved fits and nothing compiled.

Usage: python benchmarks/commands.py DATA_FOLDER [PART ...] [--beside CHECKOUT]

With `--beside`, each command is also timed with the code of another checkout of popproj.
Memory is the peak of all the command's processes together. Run it on an idle Unix machine.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import duckdb
from measuring import checkout_environment, measured

BILINEAR = "internal_migration.model=bilinear"
ITALY = "fit {data}/italy/m3.toml internal_migration"
PARTS = {
    "demo": "demo",
    "greenland": "run {data}/greenland/projection.toml",
    "australia": "run {data}/australia/projection.toml",
    "nz": "fit {data}/nz_ta/emigration.toml emigration",
    "nz-10": "fit {data}/nz_ta/emigration.toml emigration --trajectories 10",
    "nz-quick": "fit {data}/nz_ta/emigration.toml emigration --set sampling.method=approximate",
    **{
        f"italy-{variant}": f"{ITALY} --set internal_migration.variant={variant}"
        for variant in ("M1", "M2", "M3")
    },
    "iceland": "fit {out}/iceland.toml internal_migration",
    "iceland-M3": "fit {out}/iceland.toml internal_migration --set " + BILINEAR,
    "england": "run {data}/england_districts/projection.toml",
}
ICELAND = """
[projection]
base_year = 2018
end_year = 2043
[data]
population = '{data}/iceland/population.csv'
internal_migration = '{data}/iceland/internal_migration.csv.gz'
"""


def time_fan(path):
    """The seconds for the fan of a run's last region."""
    with duckdb.connect(path, read_only=True) as connection:
        [(region,)] = connection.sql("SELECT max(region) FROM areas").fetchall()
        start = time.perf_counter()
        connection.execute("FROM population_fan(in_area := ?)", [region]).fetchall()
        return time.perf_counter() - start


def measure(arguments, out, checkout):
    cold = {"POPPROJ_CACHE": f"{out}/cache", "NUMBA_CACHE_DIR": f"{out}/numba"}
    command = [sys.executable, "-P", "-m", "popproj", *arguments, "--out", out]
    seconds, cpu, memory = measured(command, os.environ | cold | checkout_environment(checkout))
    path = Path(out, "results.duckdb")
    size, fan = (
        path.stat().st_size / 1e6,
        f", fan {time_fan(path):.2f} s" if "run" in arguments else "",
    )
    return (
        f"{seconds:.0f} s, {cpu:.0f} CPU s, {memory:.1f} GB of memory, {size:.0f} MB on disk{fan}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=" ".join(PARTS))
    parser.add_argument("--beside", type=Path)
    options = parser.parse_args()
    data = options.data.resolve()
    for part in options.parts or PARTS:
        for checkout in dict.fromkeys([None, options.beside]):
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "iceland.toml").write_text(ICELAND.format(data=data))
                words = [word.format(data=data, out=folder) for word in PARTS[part].split()]
                label = "  beside" if checkout else part
                print(f"{label:<15}", measure(words, folder, checkout), flush=True)
