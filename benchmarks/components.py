"""The components' scores in docs/scores.md: python benchmarks/components.py DATA OUT"""

import sys
from pathlib import Path

import polars as pl

import popproj

BACKTESTS = {
    "New Zealand": ("nz_ta/defaults.toml", [2006, 2011], 5),
    "Greenland": ("greenland/projection.toml", [2016], 5),
    "Australia": ("australia/projection.toml", [2001, 2006], 10),
    "England and Wales": ("england_wales/projection.toml", [2008], 5),
}
EVENTS = """
    SELECT target, ours.crps / other.crps AS crps_over_last_rates,
           ours.wape / other.wape AS error_over_last_rates, ours.coverage_80, ours.coverage_95
    FROM scores ours JOIN scores other USING (target, level)
    WHERE ours.model = 'configured' AND other.model = 'last_rates'
      AND level = CASE WHEN target = 'net_migration' THEN 'region' ELSE 'cell' END
    ORDER BY target
"""
MISSES = """
    SELECT target, avg((pit < 0.1)::INT) AS below_80, avg((pit > 0.9)::INT) AS above_80,
           sum(observed) / sum(mean) AS observed_over_forecast
    FROM held_out WHERE model = 'configured' AND level = 'cell' GROUP BY ALL
"""


def main(data, out):
    pl.Config(tbl_rows=99, tbl_cols=20, tbl_width_chars=200, float_precision=2)
    pl.Config(tbl_formatting="ASCII_MARKDOWN", tbl_hide_column_data_types=True)
    settings = {"sampling.method": "approximate", "trajectories": 200}
    for name, (config, origins, horizon) in BACKTESTS.items():
        results = popproj.backtest(
            Path(data, config),
            origins,
            Path(out, name),
            horizon=horizon,
            overrides=settings,
            overwrite=True,
        )
        print(name, *(text for text in results.warnings if "dispersed" in text), sep="\n")
        misses = results.sql(MISSES)
        print(results.sql(EVENTS).join(misses, "target", "left", maintain_order="left"), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
