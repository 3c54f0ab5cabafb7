"""Times whole commands, from files to results, with no saved fits and nothing compiled.

Usage: python benchmarks/commands.py DATA_FOLDER [PART ...]

Memory is the peak of all the command's processes together. Run it on an idle Unix machine.
"""

import os
import sys
import tempfile
from pathlib import Path

from measuring import measured

BILINEAR = "internal_migration.model=bilinear"
ITALY = "fit {data}/italy/m3.toml internal_migration"
PARTS = {
    "demo": "demo",
    "greenland": "run {data}/greenland/projection.toml",
    "australia": "run {data}/australia/projection.toml",
    "nz": "fit {data}/nz_ta/emigration.toml emigration",
    "nz-quick": "fit {data}/nz_ta/emigration.toml emigration --set sampling.method=approximate",
    **{
        f"italy-{variant}": f"{ITALY} --set internal_migration.variant={variant}"
        for variant in ("M1", "M2", "M3")
    },
    "iceland": "fit {out}/iceland.toml internal_migration",
    "iceland-M3": "fit {out}/iceland.toml internal_migration --set " + BILINEAR,
}
ICELAND = """
[projection]
base_year = 2018
end_year = 2043
[data]
population = '{data}/iceland/population.csv'
internal_migration = '{data}/iceland/internal_migration.csv.gz'
"""


def measure(arguments, out):
    cold = {"POPPROJ_CACHE": f"{out}/cache", "NUMBA_CACHE_DIR": f"{out}/numba"}
    command = [sys.executable, "-m", "popproj", *arguments, "--out", out]
    seconds, cpu, memory = measured(command, os.environ | cold)
    size = Path(out, "results.duckdb").stat().st_size
    return (
        f"{seconds:.0f} s, {cpu:.0f} CPU s, {memory:.1f} GB of memory, {size / 1e6:.0f} MB on disk"
    )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(f"{__doc__}\nParts: {' '.join(PARTS)}")
    for part in sys.argv[2:] or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            data = Path(sys.argv[1]).resolve()
            Path(folder, "iceland.toml").write_text(ICELAND.format(data=data))
            words = [word.format(data=data, out=folder) for word in PARTS[part].split()]
            print(f"{part:<15}", measure(words, folder), flush=True)
