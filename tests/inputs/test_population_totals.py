"""Reading the table of regions' totals."""

import numpy as np
import polars as pl
import pytest

from helpers import FIVE_YEAR, SEXES, configuration, problems_of, table
from popproj.config.loading import load_config
from popproj.demography.stocks import recorded_totals
from popproj.inputs.loading import load_inputs

NAN = np.nan
POPULATION = table(10, region="ABC", sex=SEXES, age=FIVE_YEAR, year=[2020])


def totals(*rows):
    return pl.DataFrame(rows, schema=["region", "year", "count"], orient="row")


def config_of(entry, **sections):
    return configuration(POPULATION, data={"population_totals": entry}) | sections


def read(entry, last_year=2020, **sections):
    inputs = load_inputs(load_config(config_of(entry, **sections)), project=True)
    assert not inputs.history.tables
    grid = recorded_totals(inputs.tables["population_totals"], inputs.history.regions, last_year)
    return grid, " ".join(inputs.warnings)


def test_absent_and_blank_totals_are_unknown_and_later_ones_are_left_out():
    grid, _ = read(totals(("B", 2019, 5), ("A", 2019, None), ("A", 2010, 7), ("A", 2021, 9)))
    assert grid.labels == {"year": (2010, 2019), "region": ("A", "B", "C")}
    np.testing.assert_equal(grid.values, [[7, NAN, NAN], [NAN, 5, NAN]])


def test_there_may_be_no_total_up_to_the_base_year():
    assert read(totals(("A", 2021, 9)))[0].values.shape == (0, 3)


def test_totals_of_other_days_are_moved_without_the_help_of_later_ones():
    dated = totals(("A", "mid-2018", 100), ("A", "mid-2019", 110), ("A", "mid-2020", 999))
    grid, warnings = read(dated)
    assert grid.values[:, 0].tolist() == [95, 105]
    assert "are moved to the stock date" in warnings


def test_an_unknown_region_is_refused():
    (problem,) = problems_of(config_of(totals(("A", 2019, 5), ("Bb", 2019, 5))))
    assert "'Bb' is not in" in problem.fault
    assert len(problem.rows) == 1


def test_a_setting_of_events_is_refused():
    (problem,) = problems_of(config_of({"path": totals(("A", 2019, 5)), "interval": 5}))
    assert problem.fault == "'interval' is not a known key"


@pytest.mark.parametrize("nation", ["Total", "Ruritania"])
def test_a_national_row_is_set_aside(nation):
    rows = ("A", 2019, 5), ("B", 2019, 7), ("C", 2019, 11), (nation, 2019, 23)
    grid, warnings = read(totals(*rows))
    assert grid.values.tolist() == [[5, 7, 11]]
    assert f"{nation!r} agrees with its parts" in warnings


def test_a_merged_region_has_a_total_only_if_all_its_parts_do():
    links = pl.DataFrame({"region": ["X", "Y"], "new_region": "A"})
    rows = totals(("X", 2017, 1), ("X", 2018, 2), ("Y", 2018, 3), ("A", 2019, 6))
    grid, warnings = read({"path": rows, "concordance": links, "multiply": 10})
    np.testing.assert_equal(grid.values[:, 0], [NAN, 50, 60])
    assert "'Y' has no total in 2017" in warnings


def test_starts_may_name_a_region_that_the_totals_lack():
    rows = totals(("A", 2018, 0), ("A", 2019, 6))
    grid, _ = read(rows, regions={"starts": {"A": 2019, "C": 2019}})
    np.testing.assert_equal(grid.values[:, 0], [NAN, 6])
