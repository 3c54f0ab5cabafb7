"""Exports in the real bayesPop and propop. Each test is skipped unless R has the package."""

import polars as pl
import pytest

import popproj
import two_groups
from helpers import needs_data
from odd_countries import ODD_COUNTRIES, build_country
from other_systems import (
    PACKAGES,
    QUICK_FITS,
    compare,
    find_config,
    find_largest_difference,
    require_packages,
    run_r,
)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("r")]
RUNS = [("bayespop", 1), ("bayespop", 5), ("propop", 1)]


def check_agreement(cells, system, step):
    """Hold the differences to their limits, in percent. docs/other-systems.md has the causes."""
    limit = 0.2 if step == 1 else 0.5
    assert find_largest_difference(cells, "trajectory") < limit
    assert find_largest_difference(cells, "region") < limit
    # A trajectory's own age pattern of mortality does not reach bayesPop.
    assert find_largest_difference(cells, "trajectory", "region") < limit + 0.3
    groups = cells.with_columns(pl.col("age") // 5 * 5)
    below = 65 if system == "bayespop" else 101
    assert find_largest_difference(groups.filter(pl.col("age") < below), "sex", "age") < 1
    assert find_largest_difference(groups.filter(age=0), "sex", "region") < 0.5


@pytest.mark.parametrize(("system", "step"), RUNS)
@pytest.mark.parametrize("name", ["demo", pytest.param("australia", marks=needs_data)])
def test_the_real_package_projects_our_population(tmp_path, name, system, step):
    require_packages(PACKAGES[system])
    config = find_config(name, tmp_path)
    cells, _ = compare(config, system, tmp_path, **QUICK_FITS, trajectories=5, step=step)
    check_agreement(cells, system, step)


@pytest.mark.parametrize(("system", "step"), RUNS)
@pytest.mark.parametrize("name", ODD_COUNTRIES)
def test_the_real_package_projects_an_odd_country(tmp_path, name, system, step):
    require_packages(PACKAGES[system])
    cells, _ = compare(build_country(**ODD_COUNTRIES[name]()), system, tmp_path, step=step)
    check_agreement(cells, system, step)


@pytest.mark.parametrize("system", PACKAGES)
def test_the_script_runs_again_and_from_anywhere(tmp_path, system):
    require_packages(PACKAGES[system])
    export = tmp_path / "exports" / "our region's"
    popproj.hand_over(build_country(projection={"end_year": 2022}), system, export)
    run_r("run.R", cwd=export)
    run_r("exports/our region's/run.R", cwd=tmp_path)
    code = "path <- 'mine'; source(commandArgs(TRUE), chdir=TRUE); cat('', path, class(projection))"
    kept = run_r("-e", code, "exports/our region's/run.R", cwd=tmp_path)
    kind = "bayesPop.prediction" if system == "bayespop" else "data.frame"
    assert {"mine", kind} <= {*kept.splitlines()[-1].split()}
    assert [path.name for path in tmp_path.iterdir()] == ["exports"]


@pytest.mark.parametrize("formula", ["linear", "exponential"])
def test_propop_projects_our_two_groups(tmp_path, formula):
    require_packages("propop")
    config = two_groups.configure({"formula": formula})
    popproj.hand_over(config, "propop", tmp_path)
    totals = "with(subset(projection, year == 2024), cat('\\n', tapply(n_dec, nat, sum)))"
    printed = run_r("-e", f"source('run.R'); {totals}", cwd=tmp_path).splitlines()[-1]
    ours = popproj.run(config).sql(
        "SELECT sum(count) FROM population WHERE year = 2025 GROUP BY subgroup ORDER BY subgroup"
    )
    assert [*map(float, printed.split())] == pytest.approx(ours.to_series().to_list(), rel=3e-4)
