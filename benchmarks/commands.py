"""Times whole commands, from files to results, with no compilation cache.

Usage: python benchmarks/commands.py DATA_FOLDER [PART ...]

Memory is the peak of all the command's processes together. Run it on an idle Unix machine.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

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


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(arguments, out):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    start, cpu, peak = time.perf_counter(), cpu_seconds(), 0
    command = [sys.executable, "-m", "popproj", *arguments, "--out", out]
    with tempfile.TemporaryFile() as log:
        process = psutil.Popen(command, env=environment, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.2)
        log.seek(0)
        if b"NOT CONVERGED" in (output := log.read()) or process.returncode:
            sys.exit(output.decode())
    size = Path(out, "results.duckdb").stat().st_size
    times = f"{time.perf_counter() - start:.0f} s, {cpu_seconds() - cpu:.0f} CPU s"
    return f"{times}, {peak / 1e9:.1f} GB of memory, {size / 1e6:.0f} MB on disk"


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(f"{__doc__}\nParts: {' '.join(PARTS)}")
    for part in sys.argv[2:] or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            data = Path(sys.argv[1]).resolve()
            Path(folder, "iceland.toml").write_text(ICELAND.format(data=data))
            words = [word.format(data=data, out=folder) for word in PARTS[part].split()]
            print(f"{part:<15}", measure(words, folder), flush=True)
