"""The tables of docs/other-systems.md: python benchmarks/exports.py OUT [TRAJECTORIES]

It needs R with bayesPop and propop, and the reference data in the folder that POPPROJ_SHARED names.
"""

import shutil
import sys
from pathlib import Path

import polars as pl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from other_systems import (
    QUICK_FITS,
    compare,
    compute_differences,
    find_config,
    find_largest_difference,
    pair_cells,
    project_in_r,
)

RUNS = {"bayesPop, annual": ("bayespop", 1), "bayesPop, five-year": ("bayespop", 5)}
RUNS |= {"propop": ("propop", 1)}
TOTALS = {
    "Country": (),
    "Region": ("region",),
    "Country, one trajectory": ("trajectory",),
    "Region, one trajectory": ("trajectory", "region"),
}
AGES = {0: "0-4", 5: "5-39", 40: "40-64", 65: "65-79", 80: "80-89", 90: "90-99", 100: "100+"}


def tabulate_totals(cells):
    return {name: find_largest_difference(cells, *keys) for name, keys in TOTALS.items()}


def tabulate_ages(cells):
    last = cells.filter(pl.col("step") == pl.max("step"))
    groups = last.with_columns(age=pl.Series(list(AGES)).search_sorted(last["age"], "right"))
    return dict(zip(AGES.values(), compute_differences(groups, "age")["percent"], strict=True))


def project_with_our_death_rates(cells, folder):
    """Have bayesPop take our mean future death rates, in place of deriving its own."""
    export = shutil.copytree(folder / "bayespop", folder / "fixed", dirs_exist_ok=True)
    script = export / "run.R"
    script.write_text(script.read_text().replace("fixed.mx = FALSE", "fixed.mx = TRUE"))
    return pair_cells(cells.drop("theirs"), project_in_r("bayespop", export))


def main(out, trajectories=50):
    totals, ages = [], []
    for name in ("demo", "australia"):
        config = find_config(name, Path(out, name))
        for label, (system, step) in RUNS.items():
            folder = Path(out, name, f"{system}-{step}")
            settings = QUICK_FITS | {"trajectories": int(trajectories), "step": step}
            cells, _ = compare(config, system, folder, **settings)
            row = {"Data": name, "System": label}
            totals.append(row | tabulate_totals(cells))
            ages.append(row | tabulate_ages(cells))
            if system == "bayespop":
                fixed = project_with_our_death_rates(cells, folder)
                ages.append(row | {"System": f"{label}, our death rates"} | tabulate_ages(fixed))
    pl.Config(tbl_rows=99, tbl_cols=20, tbl_width_chars=200, fmt_str_lengths=50, float_precision=3)
    pl.Config(tbl_formatting="ASCII_MARKDOWN", tbl_hide_column_data_types=True)
    print("The largest differences of totals, in percent", pl.DataFrame(totals), sep="\n")
    print("The differences in the last year, in percent", pl.DataFrame(ages), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
