"""The figures of docs/controls.md and docs/scenarios.md.

python benchmarks/production_round.py scotland DATA [TRAJECTORIES [METHOD]]
python benchmarks/production_round.py variants OUT [TRAJECTORIES]
"""

import sys
import time
from itertools import pairwise
from pathlib import Path

import polars as pl

import popproj

_ERRORS = """
WITH observed AS (
    SELECT region, sex, least(regexp_extract(age, '\\d+')::INT, 85) // 5 AS band, sum(count) AS seen
    FROM read_csv($observed, types = {{'age': 'VARCHAR'}}) WHERE year = 2019 GROUP BY ALL
), sums AS (
    SELECT scenario, trajectory, {keys}, sum(count) AS people
    FROM (SELECT *, least(age, 85) // 5 AS band FROM scenario_population WHERE year = 2019)
    GROUP BY ALL
), medians AS (SELECT scenario, {keys}, median(people) AS people FROM sums GROUP BY ALL)
SELECT scenario, round(100 * sum(abs(people - seen)) / sum(seen), 2) AS "{keys}"
FROM medians JOIN (SELECT {keys}, sum(seen) AS seen FROM observed GROUP BY ALL) USING ({keys})
GROUP BY ALL ORDER BY ALL
"""
_LARGEST_MISS = """
SELECT max(abs(ours - theirs)) FROM (
    SELECT trajectory, year, sex, least(age, 90) AS age, sum(count) AS ours
    FROM population GROUP BY ALL
) JOIN (
    SELECT year, sex, regexp_extract(age, '\\d+')::INT AS age, sum(count) AS theirs
    FROM read_csv($official, types = {'age': 'VARCHAR'}) GROUP BY ALL
) USING (year, sex, age)
"""


def control_scotland(data, trajectories=1000, method="exact"):
    """Councils from 2016, free and controlled to the national sum of the office's projection."""
    folder = Path(data, "scotland")
    official = folder / "official" / "nrs_2016.csv"
    councils = pl.read_csv(official, schema_overrides={"age": pl.String})
    settings = {
        "base_year": 2016,
        "end_year": 2026,
        "trajectories": int(trajectories),
        "sampling.method": method,
        "control.population": councils.group_by("year", "sex", "age").agg(pl.sum("count")),
        "scenarios.free.control": False,
    }
    results = popproj.run(folder / "projection.toml", overrides=settings)
    print("Largest miss:", results.sql(_LARGEST_MISS, {"official": str(official)}).item())
    for keys in ("region, sex, band", "region", "sex, band"):
        observed = {"observed": str(folder / "population.csv")}
        print(results.sql(_ERRORS.format(keys=keys), observed))


def cross_variants(out, trajectories=200):
    """The demo alone and with nine crossed variants, with no saved fits. One is run apart too."""
    popproj.demo(out, overrides={"trajectories": 2}, overwrite=True)
    scenarios = {
        "few": {"tfr": {2025: 1.3, 2049: 1.3}},
        "many": {"fertility": {"model": "given", "values": 2.1}},
        "closed": {"zero_migration": "international"},
        "open": {"net_migration": {2025: 5000, 2049: 5000}},
    }
    cross = {"fertility": ["few", "baseline", "many"], "migration": ["closed", "baseline", "open"]}
    apart = {"fertility": scenarios["many"]["fertility"], "scenarios.baseline": scenarios["open"]}
    runs = {"one": {}, "nine": {"scenarios": scenarios, "cross": cross}, "many+open": apart}
    results = {}
    for name, settings in runs.items():
        fitting, start = [], time.perf_counter()

        def note(stage, done, total, fitting=fitting):
            if stage == "Fitting":
                fitting.append((done, time.perf_counter()))

        settings = settings | {"trajectories": int(trajectories), "sampling.saved_fits": False}
        results[name] = popproj.run(Path(out, "projection.toml"), overrides=settings, progress=note)
        seconds = sum(at - since for (_, since), (done, at) in pairwise(fitting) if done)
        print(f"{name}: fitting {seconds:.0f} s of {time.perf_counter() - start:.0f} s")
    query = "SELECT * EXCLUDE (scenario) FROM scenario_population WHERE scenario = ? ORDER BY ALL"
    crossed = results["nine"].sql(query, ["many+open"])
    print("Equal to its own run:", crossed.equals(results["many+open"].sql(query, ["baseline"])))


if __name__ == "__main__":
    {"scotland": control_scotland, "variants": cross_variants}[sys.argv[1]](*sys.argv[2:])
