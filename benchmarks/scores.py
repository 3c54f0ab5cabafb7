"""The figures of docs/scores.md: python benchmarks/scores.py DATA OUT [KEY=VALUE ...]"""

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
# bage 0.10.8 with age * sex + age * region + region * time and its default priors.
BAGE = pl.DataFrame(
    [
        ("emigration", 2006, 4.135, 87.3),
        ("emigration", 2011, 5.213, 134.9),
        ("immigration", 2006, 4.449, 72.2),
        ("immigration", 2011, 6.727, 130.8),
    ],
    schema=["target", "base_year", "cell", "region"],
    orient="row",
).unpivot(index=["target", "base_year"], variable_name="level", value_name="bage")
POPULATION = """
    SELECT base_year, horizon, count(*) FILTER (model = 'configured') AS cells,
           100 * sum(abs(median - observed)) FILTER (model = 'configured')
               / sum(observed) FILTER (model = 'configured') AS popproj,
           100 * sum(abs(median - observed)) FILTER (model = 'last_rates')
               / sum(observed) FILTER (model = 'configured') AS last_rates,
           100 * sum(abs(median - observed)) FILTER (model = 'hamilton_perry')
               / sum(observed) FILTER (model = 'configured') AS hamilton_perry,
           avg((abs(pit - 0.5) <= 0.4)::INT) FILTER (model = 'configured') AS coverage_80,
           avg((abs(pit - 0.5) <= 0.475)::INT) FILTER (model = 'configured') AS coverage_95
    FROM held_out WHERE target = 'population' AND level = 'cell' AND horizon % 5 = 0
    GROUP BY ALL ORDER BY ALL
"""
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


def main(data, out, *settings):
    pl.Config(tbl_rows=99, tbl_cols=20, tbl_width_chars=200, float_precision=3)
    pl.Config(tbl_formatting="ASCII_MARKDOWN", tbl_hide_column_data_types=True)
    overrides, population = dict(setting.split("=") for setting in settings), []
    for name, (config, origins, horizon) in BACKTESTS.items():
        results = popproj.backtest(
            Path(data, config),
            origins,
            Path(out, name),
            horizon=horizon,
            overrides=overrides,
            overwrite=True,
        )
        words = ("NOT CONVERGED", "divergent", "dispersed")
        print(name, *(text for text in results.warnings if any(w in text for w in words)), sep="\n")
        misses = results.sql(MISSES)
        print(results.sql(EVENTS).join(misses, "target", "left", maintain_order="left"), flush=True)
        if name == "New Zealand":
            ours = results.sql("FROM scores_by_base_year WHERE model = 'configured'")
            ours = BAGE.join(ours, on=["target", "base_year", "level"], maintain_order="left")
            ratio = (pl.col("crps") / pl.col("bage")).alias("ratio")
            ours = ours.select(*BAGE.columns, "crps", ratio, "coverage_80", "coverage_95")
            print(
                ours, ours.group_by("level").agg(pl.col("ratio", "^coverage.*$").mean()), sep="\n"
            )
        else:
            population.append(
                results.sql(POPULATION).select(pl.lit(name).alias("country"), pl.all())
            )
            print(population[-1], flush=True)
    five = pl.concat(population).filter(pl.col("country") != "England and Wales")
    pooled = (pl.col("^coverage.*$") * pl.col("cells")).sum() / pl.col("cells").sum()
    print(five.select((pl.col("popproj") / pl.col("hamilton_perry")).mean().alias("ratio"), pooled))


if __name__ == "__main__":
    main(*sys.argv[1:])
