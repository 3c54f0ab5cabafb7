"""Stocks whose age groups and dates differ from year to year."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import FIVE_YEAR, SEXES, SINGLE, configuration, given, problems_of, table
from popproj.config.loading import load_config
from popproj.demography.graduation import regroup
from popproj.demography.recording import move_totals
from popproj.demography.standards import SURVIVORS
from popproj.demography.stocks import recorded_stocks
from popproj.inputs.loading import load_inputs
from popproj.report.past import read_observed_counts
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap

TO_75 = [*FIVE_YEAR[:15], "75+"]
BROAD = ["0-17", "18-39", "40-64", "65+"]
GROWTH = 0.02


def stable(ages, time):
    """A stable population with standard survival, at a time in years."""
    births = 1000 * np.exp(GROWTH * (time - 2000 - np.arange(AGE_LIMIT) - 0.5))
    return overlap(AgeGroups.from_labels(ages).edges) @ (births * SURVIVORS)


def census(label, ages, time=None):
    counts = dict(zip(ages, stable(ages, time or int(label)), strict=True))
    return table(lambda age, **_: counts[age], region="AB", sex=SEXES, age=ages, year=[label])


def config_of(*censuses, base_year=2011, data=(), **settings):
    dates = {"base_year": base_year, "end_year": base_year + 1}
    return configuration(pl.concat(censuses), projection=dates | settings, data=dict(data))


def load(*censuses, **settings):
    return load_inputs(load_config(config_of(*censuses, **settings)), project=True)


def warned(inputs, text):
    return sum(text in warning for warning in inputs.warnings)


def test_each_stock_keeps_its_own_age_groups_and_time():
    inputs = load(
        census("1991", BROAD),
        census("2001-04-29", TO_75, 2001.3),
        census("2011-03-27", SINGLE, 2011.2),
        census("2021-03-21", FIVE_YEAR, 2021.2),
    )
    stocks = recorded_stocks(inputs.tables["population"], 2011)
    assert [list(stock.ages.labels) for stock in stocks] == [BROAD, TO_75, SINGLE]
    assert [stock.time for stock in stocks] == pytest.approx([1991, 2001 + 1 / 12, 2011])
    np.testing.assert_allclose(stocks[1].people[1, 0], stable(TO_75, 2001.3))


@pytest.mark.parametrize(
    ("earlier", "base", "tolerance"),
    [(SINGLE, TO_75, 1e-9), (TO_75, SINGLE, 0.03), (BROAD, FIVE_YEAR, 0.2), (TO_75, BROAD, 0.001)],
)
def test_the_history_is_in_the_base_years_age_groups(earlier, base, tolerance):
    inputs = load(census("2001", earlier), census("2011", base))
    grid = inputs.history.population
    assert list(grid.labels["age"]) == base
    assert grid.values[1, 0, 0].tolist() == stable(base, 2011).tolist()
    assert grid.values[0, 0, 0].sum() == pytest.approx(stable(earlier, 2001).sum())
    young = np.array(AgeGroups.from_labels(base).lower) < 70
    np.testing.assert_allclose(grid.values[0, 0, 0, young], stable(base, 2001)[young], tolerance)
    assert warned(inputs, "stocks of 2001 are put in") == 1


def test_a_stock_is_moved_to_the_stock_date():
    inputs = load(census("mid-2009", SINGLE, 2009.5), census("2011-01-01", SINGLE, 2011))
    np.testing.assert_allclose(
        inputs.history.population.values[0, 0, 0], stable(SINGLE, 2009), 1e-3
    )
    assert warned(inputs, "'mid-2009' are moved") == 1


def test_a_large_cohort_ages_as_its_stock_is_moved():
    ages = AgeGroups.regular(1, AGE_LIMIT - 1)
    people = SURVIVORS * (1 + (np.arange(AGE_LIMIT) == 30))
    later = regroup(people, ages, ages, 0.25) / SURVIVORS
    np.testing.assert_allclose(later[[0, 29, 30, 31, 32, 100]], [1, 1, 1.75, 1.25, 1, 1])


def test_only_groups_that_draw_on_an_unknown_count_are_unknown():
    people, groups = np.array([50, np.nan, 50, 50]), AgeGroups((5, 10, 15, 20, 25))
    found = regroup(people, groups, AgeGroups((0, 5, 8, 12, 15, 22, 30, AGE_LIMIT)))
    assert np.isnan(found).tolist() == [True, False, True, True, False, True, True]


def test_totals_move_along_the_line_to_the_nearest_known_one():
    totals = np.array([[100, 100, np.nan], [200, np.nan, 70], [400, 300, np.nan]])
    moved = move_totals(totals, np.array([0.5, 10.5, 20.5]), np.array([0, 10, 20]))
    np.testing.assert_allclose(moved, [[95, 95, np.nan], [195, np.nan, 70], [390, 295, np.nan]])


def test_stocks_without_ages_are_moved_too():
    population = pl.DataFrame({"year": ["mid-2009", "2011"], "count": [115, 130]})
    deaths = pl.DataFrame({"year": [2009], "count": [1]})
    config = config_of(population, data={"deaths": deaths})
    history = load_inputs(load_config(config), project=False).history
    np.testing.assert_allclose(history.population.values, [110, 130])


def test_totals_and_subtotals_of_age_are_checked_within_each_year():
    def with_sum(stock, label, ages):
        rows = stock.filter(pl.col("age").is_in(ages)).group_by("region", "sex", "year")
        sums = rows.agg(pl.col("count").sum(), age=pl.lit(label))
        return pl.concat([stock, sums], how="diagonal")

    earlier = with_sum(census("2001", TO_75), "Total", TO_75)
    base = with_sum(with_sum(census("2011", SINGLE), "Total", SINGLE), "0-4", SINGLE[:5])
    stocks = recorded_stocks(load(earlier, base).tables["population"], 2011)
    assert [list(stock.ages.labels) for stock in stocks] == [TO_75, SINGLE]


def test_an_age_that_one_year_lacks_is_still_unknown():
    inputs = load(census("2001", TO_75).filter(pl.col("age") != "5-9"), census("2011", TO_75))
    assert np.isnan(inputs.history.population.values[0, 0, 0]).nonzero()[0].tolist() == [1]
    assert not warned(inputs, "are put in")


def test_ages_must_adjoin_within_each_year():
    earlier = census("2001", BROAD).filter(pl.col("age") != "18-39")
    (problem,) = problems_of(config_of(earlier, census("2011", SINGLE)))
    assert problem.fault == "in 2001, age 18-39 is missing between 0-17 and 40-64"
    assert len(problem.rows) == 2


def test_a_blank_in_the_base_year_is_found_among_other_age_groups():
    (problem,) = problems_of(config_of(census("2001", BROAD), census("2011", TO_75)[1:]))
    assert "1 cells of the base population" in problem.fault


def test_the_base_stock_sets_an_unwritten_stock_date_but_not_the_years_of_events():
    deaths = table(1, region="AB", sex=SEXES, age=TO_75, year=[2009, 2010, 2011])
    inputs = load(
        census("2001-01-01", TO_75, 2001),
        census("27.3.2011", TO_75, 2011.25),
        data={"deaths": deaths},
    )
    assert inputs.config.projection.stock_date == "03-27"
    assert inputs.history.stock_date == 0.25
    events = inputs.history.events("deaths")
    assert (events.year_starts, events.labels["year"]) == (0, (2009, 2010))
    assert inputs.history.population.values[1, 0, 0].tolist() == stable(TO_75, 2011.25).tolist()
    assert warned(inputs, 'stock_date is taken to be "03-27"') == 1


def test_a_base_stock_off_the_written_stock_date_is_refused():
    (problem,) = problems_of(config_of(census("2011-03-27", TO_75, 2011), stock_date="01-01"))
    assert "'2011-03-27'" in problem.fault
    assert 'stock_date = "03-27"' in problem.remedy


def test_two_stocks_of_one_year_are_refused():
    stocks = census("2011-03-27", TO_75, 2011), census("mid-2011", TO_75, 2011)
    (problem,) = problems_of(config_of(*stocks))
    assert problem.fault == "'2011-03-27' and 'mid-2011' are two stocks of 2011"


@pytest.mark.slow
def test_a_run_stores_the_rows_as_read_and_can_be_repeated(tmp_path):
    stocks = pl.concat([census("2001-04-29", BROAD, 2001), census("2011-03-27", SINGLE, 2011)])
    stocks.write_csv(tmp_path / "population.csv")
    config = config_of(stocks, data={"population": tmp_path / "population.csv"})
    results = popproj.run(config, tmp_path / "first")
    stored = results.sql("SELECT count FROM history ORDER BY count")["count"]
    assert stored.to_list() == stocks["count"].sort().to_list()
    past = read_observed_counts(results).filter(area="A").sort("year")
    assert past["observed"].to_list() == pytest.approx(
        [2 * stable(BROAD, year).sum() for year in (2001, 2011)]
    )
    again = popproj.run(tmp_path / "first", tmp_path / "second")
    assert_frame_equal(*(run.sql("FROM population ORDER BY ALL") for run in (results, again)))


@pytest.mark.slow
def test_a_backtest_scores_later_censuses_and_learns_nothing_from_them(tmp_path):
    def backtest(name, later):
        config = config_of(
            census("1996-09-01", FIVE_YEAR, 1996 + 2 / 3),
            census("2001-05-01", SINGLE, 2001 + 1 / 3),
            later,
        ) | {"fertility": given(2)}
        return popproj.backtest(config, [2001], tmp_path / name, horizon=10)

    first = backtest("first", census("2011-11-01", TO_75, 2011 + 5 / 6))
    second = backtest("second", census("2011-02-01", BROAD, 2050))
    cells = "FROM held_out WHERE level = 'cell' AND model = 'configured' AND region = 'A' "
    cells += "AND sex = 'male' ORDER BY age"
    np.testing.assert_allclose(first.sql(cells)["observed"], stable(TO_75, 2011 + 1 / 3), 0.005)
    assert second.sql(cells)["age_group"].to_list() == ["0-39", "40-64", "65+"]
    totals = "SELECT model, region, mean FROM held_out WHERE level = 'region' ORDER BY ALL"
    assert "hamilton_perry" in first.sql(totals)["model"]
    assert_frame_equal(first.sql(totals), second.sql(totals))
    assert warned(first, "'2011-11-01' are moved") == 1
