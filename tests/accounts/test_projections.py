"""Whole runs and backtests on the reconciled history."""

import numpy as np
import polars as pl
import pytest

import popproj
from popproj.plugin import Forecast
from register_country import FIVE_YEARS, MOVES, by_region, config_of, grouped, register, tabulate

pytestmark = pytest.mark.slow


def project_to_2020(people, folder, sections=(), **settings):
    """The population, [trajectory, region, sex, five-year group], from stocks up to 2015."""
    config = config_of({"population": people}, base_year=2015, end_year=2020, trajectories=100)
    config["projection"] |= settings
    cells = popproj.run(config | dict(sections), folder).sql(
        """SELECT sum(count)::DOUBLE FROM population WHERE year = 2020
           GROUP BY trajectory, region, sex, least(age // 5, 17)
           ORDER BY trajectory, region, sex, least(age // 5, 17)"""
    )
    return cells.to_numpy().reshape(100, -1, 2, len(FIVE_YEARS))


def test_two_censuses_alone_forecast_the_third(tmp_path):
    country = register()
    draws = project_to_2020(country.population(FIVE_YEARS, [2005, 2015]), tmp_path)
    truth = grouped(country.stocks[-1])
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    closed = grouped(country.stocks[-1] - country.net[-5:].sum(axis=0))
    assert np.abs(median - truth).sum() < 0.6 * np.abs(closed - truth).sum()
    assert ((low <= truth) & (truth <= high)).mean() > 0.9


def share_inside_80(draws, truth):
    low, high = np.quantile(draws, [0.1, 0.9], axis=0)
    return ((low <= truth) & (truth <= high)).mean()


def as_published(censuses, years):
    """The table of five-year groups, [year, region, sex, group], in these years."""
    stocks = np.zeros(register().stocks.shape)
    stocks[..., list(FIVE_YEARS)] = censuses.round()
    return register().population(FIVE_YEARS, years, stocks)


@pytest.mark.parametrize(
    ("years", "cell_error"), [([2010, 2015], 0.015), ([2005, 2010, 2015], 0.04)]
)
def test_intervals_allow_for_the_errors_of_censuses(tmp_path, years, cell_error):
    """Each census is also out by 1% in an age group. Few move at the ages that are scored."""
    truth, rng = grouped(register().stocks), np.random.default_rng(0)
    censuses = truth * rng.lognormal(0, 0.01, truth[:, :1].shape)
    censuses *= rng.lognormal(0, cell_error, truth.shape)
    draws = project_to_2020(as_published(censuses, years), tmp_path)
    assert 0.65 < share_inside_80(draws[..., 8:15], truth[-1, ..., 8:15]) < 0.95


def test_intervals_allow_for_a_rounded_base(tmp_path):
    truth = grouped(register().stocks) * by_region(1, 1, 1, 0.02, 1)
    people = as_published((truth / 100).round() * 100, range(2005, 2016))
    draws = project_to_2020(people, tmp_path, chance=False)
    assert share_inside_80(draws[:, 3, :, 8:], truth[-1, 3, :, 8:]) > 0.6


def test_a_region_without_a_past_may_differ_as_much_as_the_others_do(tmp_path):
    people = register().population(FIVE_YEARS, range(2005, 2016))
    people = people.filter((pl.col("region") != "Farms") | (pl.col("year") == 2015))
    draws = project_to_2020(people, tmp_path, {"regions": {"starts": {"Farms": 2015}}})
    assert share_inside_80(draws[:, 2], grouped(register().stocks[-1])[2]) > 0.7


class MeanRates:
    """Forecasts the mean of every year of its table, so that any leak would show."""

    def __init__(self, forecast=None):
        self._forecast = forecast

    def fit(self, history, component, sampling):
        name = {"fertility": "births", "mortality": "deaths", "internal_migration": "internal_out"}
        events = history.events(name.get(component, component))
        rows = events.to_frame().drop_nulls()
        rates = rows.group_by(pl.exclude("year", "count", "exposure")).agg(
            value=pl.sum("count") / pl.sum("exposure")
        )
        if component == "internal_migration":
            rates = rates.rename({"region": "origin"}).with_columns(pl.col("value") / 4)
        return MeanRates(Forecast([rates], age_shift=events.age_shift))

    def forecast(self, request):
        return self._forecast


def test_nothing_after_the_origin_reaches_the_forecast(tmp_path):
    country, origin = register(), 2014

    def held_out(later):
        def changed(frame, first):
            count = pl.when(pl.col("year") >= first).then(later(pl.col("count")))
            return frame.with_columns(count=count.otherwise("count"))

        stocks = {
            "population": country.population(FIVE_YEARS, [2004, 2009, 2014, 2015, 2019, 2020]),
            "population_totals": tabulate(country.stocks, None, sexes=False),
        }
        events = {name: country.table(name, None) for name in ("deaths", *MOVES[:2])}
        data = {name: changed(frame, origin + 1) for name, frame in stocks.items()}
        data |= {name: changed(frame, origin) for name, frame in events.items()}
        config = config_of(data, trajectories=5)
        names = ("fertility", "mortality", "internal_migration", "immigration", "emigration")
        config |= {name: {"model": MeanRates()} for name in names}
        results = popproj.backtest(config, [origin], tmp_path, horizon=5, overwrite=True)
        ageless = "SELECT count(age) FROM held_out WHERE target IN ('deaths', 'immigration')"
        assert results.sql(ageless).item() == 0
        return results.sql(
            """SELECT model, level, year, region, sex, age, mean, q10, q90, observed FROM held_out
               WHERE target = 'population' ORDER BY ALL"""
        )

    first, second = held_out(lambda count: count), held_out(lambda count: (count // 70) * 100)
    assert set(first["model"]) > {"configured", "pooled_rates", "hamilton_perry"}
    assert first.drop("observed").equals(second.drop("observed"))
    assert not first["observed"].equals(second["observed"])
