"""Projects two synthetic regions from frames in memory and your own rates. Nothing is fitted.

Usage: python examples/given_rates.py OUT_FOLDER
"""

import sys

import polars as pl

import popproj

ages = pl.DataFrame(
    {
        "age": ["0-19", "20-39", "40-59", "60-79", "80+"],
        "share": [0.24, 0.26, 0.26, 0.19, 0.05],
        "value": [0.0004, 0.0007, 0.003, 0.018, 0.11],
    }
)
population = (
    pl.DataFrame({"region": ["Town", "Country"], "people": [80_000, 20_000]})
    .join(pl.DataFrame({"sex": ["female", "male"]}), how="cross")
    .join(ages, how="cross")
    .select(
        "region", "sex", "age", year=2025, count=(pl.col("people") * pl.col("share") / 2).round()
    )
)
moves = pl.DataFrame(
    {"origin": ["Town", "Country"], "destination": ["Country", "Town"], "value": [0.005, 0.03]}
)

results = popproj.run(
    {
        "projection": {"base_year": 2025, "end_year": 2045, "trajectories": 200},
        "data": {"population": population},
        "fertility": {"model": "given", "values": 1.7},
        "mortality": {"model": "given", "values": ages.select("age", "value")},
        "internal_migration": {"model": "given", "values": moves},
    },
    sys.argv[1],
)
print(results.summary().filter(measure="population"))
