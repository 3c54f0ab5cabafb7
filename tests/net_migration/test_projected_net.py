"""What the default models of migration give in a projection of a synthetic country."""

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import DATA, FIVE_YEAR, SEXES, factor, given, needs_data, table
from register_country import BASE, MOVES, config_of, register

pytestmark = pytest.mark.slow
NET = """SELECT region, year, median(net) AS net FROM (
    SELECT region::VARCHAR AS region, year, trajectory,
           1000 * sum(immigration - emigration + internal_in - internal_out)
               / sum(person_years) AS net
    FROM accounts GROUP BY ALL) GROUP BY ALL ORDER BY ALL"""


def steady_country(flows, projection=(), fertility=3.5, **sections):
    """Ten years in which each region has these flows, a person-year, at every age."""
    regions = list(next(iter(flows.values())))
    cells = {"region": regions, "sex": SEXES, "age": FIVE_YEAR}
    data = {"population": table(50_000, **cells, year=range(2010, 2021))}
    for name, rates in flows.items():
        data[name] = table(
            lambda region, r=rates, **_: 50_000 * r[region], **cells, year=range(2010, 2020)
        )
    settings = {"base_year": 2020, "end_year": 2050, "trajectories": 20, "chance": False}
    return {
        "projection": settings
        | {"workers": 0, "reconcile": False, "residual_doubt": False, **dict(projection)},
        "data": data,
        "fertility": given(fertility),
        "mortality": given(factor(lambda age: 1e-4 * 1.5 ** FIVE_YEAR.index(age), age=FIVE_YEAR)),
        "sampling": {"method": "approximate"},
        "results": {"report": False},
        **sections,
    }


ABROAD = {"immigration": {"A": 0.015}, "emigration": {"A": 0.01}}


@pytest.mark.parametrize(("fertility", "step"), [(4.5, 1), (1.0, 1), (4.5, 5)])
def test_a_steady_net_stays_steady_however_the_population_changes(tmp_path, fertility, step):
    results = popproj.run(steady_country(ABROAD, {"step": step}, fertility), tmp_path)
    assert results.sql(NET)["net"].to_numpy() == pytest.approx(5, abs=0.1 + 0.02 * step)


def test_without_it_the_net_drifts(tmp_path):
    results = popproj.run(steady_country(ABROAD, {"forecast_net": False}, 4.5), tmp_path)
    assert results.sql(NET)["net"][-1] < 3


def test_a_shrinking_region_of_a_closed_country_goes_on_losing(tmp_path):
    flows = {
        "internal_out": {"A": 0.1, "B": 0.1, "C": 0.1},
        "internal_in": {"A": 0.085, "B": 0.105, "C": 0.11},
    }
    net = popproj.run(steady_country(flows), tmp_path).sql(NET).filter(region="A")["net"]
    assert net[0] == pytest.approx(-15, abs=0.7)
    assert -12 < net[19] < -8


def test_scenarios_share_the_multipliers_and_rates_show_them(tmp_path):
    scenarios = {"more": {"changes": [{"component": "fertility", "scale": 1.5}]}}
    results = popproj.run(steady_country(ABROAD, scenarios=scenarios), tmp_path)
    last = results.sql(
        """SELECT scenario::VARCHAR, sum(immigration) / 20, sum(emigration) / 20
           FROM scenario_accounts WHERE year = 2049 GROUP BY ALL ORDER BY ALL"""
    ).rows()
    assert last[1][1] == pytest.approx(last[0][1])
    assert last[1][2] > 1.1 * last[0][2]
    shown = "SELECT sum(median) FROM rates WHERE component = 'immigration' AND year = 2049"
    assert results.sql(shown).item() == pytest.approx(last[0][1], rel=0.05)


def test_an_unmarked_year_of_triple_immigration_does_not_set_the_level(tmp_path):
    country = register()
    extra = 2 * country.events["immigration"][-1]
    stocks = country.stocks.copy()
    stocks[-1] += extra
    data = country.tables(*MOVES, ages=range(0, 86, 5))
    data["population"] = country.population(stocks=stocks)
    is_last = pl.col("year") == BASE - 1
    data["immigration"]["path"] = data["immigration"]["path"].with_columns(
        pl.col("count") * (1 + 2 * is_last)
    )
    query = f"SELECT median(people) FROM people() WHERE year = {BASE + 5}"
    unmarked, marked = (
        popproj.run(config_of(data, exceptional_years=years), tmp_path / str(len(years)))
        for years in ([], [BASE - 1])
    )
    change = unmarked.sql(query).item() / marked.sql(query).item() - 1
    print(f"{extra.sum() / stocks[-1].sum():.1%} more people move the median by {change:.2%}")
    assert abs(change) < 0.005
    assert any(f"{BASE - 1} is far from the years around it" in text for text in unmarked.warnings)


def test_a_region_that_draws_men_gets_as_many_girls_as_boys(tmp_path):
    def arrivals(region, sex, age, **_):
        return 10 * (1 + 9 * (region == "A" and sex == "male" and FIVE_YEAR.index(age) > 3))

    config = steady_country({"emigration": {"A": 0.001, "B": 0.001}}, {"end_year": 2021})
    config["data"]["immigration"] = table(
        arrivals, region="AB", sex=SEXES, age=FIVE_YEAR, year=range(2010, 2020)
    )
    query = """SELECT sum(median) FILTER (age < 15), sum(median) FILTER (age >= 20) FROM rates
               WHERE component = 'immigration' AND stage = 'forecast' AND region = 'A'
               GROUP BY sex ORDER BY sex"""
    (girls, women), (boys, men) = popproj.run(config, tmp_path).sql(query).rows()
    assert boys == pytest.approx(girls, rel=0.02)
    assert men > 7 * women


@needs_data
def test_greenland_goes_on_losing_people(tmp_path):
    settings = {"trajectories": 100, "sampling.method": "approximate", "results.report": False}
    settings["workers"] = 0
    results = popproj.run(DATA / "greenland/projection.toml", tmp_path, overrides=settings)
    query = """SELECT median(net) FROM (SELECT sum(immigration - emigration) / 10 AS net
               FROM accounts WHERE year BETWEEN 2040 AND 2049 GROUP BY trajectory)"""
    assert -440 < results.sql(query).item() < -150
    assert np.all(
        results.sql(NET).filter(pl.col("region").str.contains("Kujalleq"))["net"].to_numpy() < 0
    )
