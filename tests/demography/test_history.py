"""From tables to a history of events and exposure."""

import numpy as np
import polars as pl
import pytest
from scipy.linalg import expm

import popproj
from helpers import FIVE_YEAR, SEXES, history_of, table
from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs

AGES = ["0", "1", "2", "3+"]


def stocks(fill, ages=AGES, years=(2018, 2019, 2020), regions="A"):
    return table(fill, region=regions, sex=SEXES, age=ages, year=years)


def events(fill=1, ages=AGES, years=(2018, 2019), regions="A"):
    return stocks(fill, ages, years, regions)


def test_exposure_is_the_mean_of_two_stocks():
    history, _ = history_of(
        "mortality", population=stocks(lambda year, **_: 100 * (year - 2017)), deaths=events()
    )
    np.testing.assert_allclose(history.events("deaths").exposure[:, 0, 0, 0], [150, 250])


def test_calendar_years_straddle_mid_year_stocks_and_end_by_the_base_date():
    population = stocks(lambda year, **_: {2018: 100, 2019: 200, 2020: 200}[year])
    deaths = {"path": events(years=[2019, 2020]), "year_starts": "01-01"}
    history, _ = history_of("mortality", stock_date="06-30", population=population, deaths=deaths)
    assert history.events("deaths").labels["year"] == (2019,)
    assert history.events("deaths").exposure[0, 0, 0, 0] == pytest.approx((175 + 200) / 2)


def test_a_year_from_1_july_ends_on_a_stock_of_30_june():
    deaths = {"path": events(), "year_starts": "07-01"}
    history, _ = history_of("mortality", stock_date="06-30", population=stocks(100), deaths=deaths)
    assert history.events("deaths").labels["year"] == (2018, 2019)


@pytest.mark.parametrize(
    ("age_at", "expected"), [("event", [10, 20]), ("end", [5, 15]), ("start", [20, 25])]
)
def test_exposure_follows_the_cohort_when_age_is_at_the_start_or_end(age_at, expected):
    population = stocks(lambda age, **_: 10 * (AGES.index(age) + 1))
    history, _ = history_of(
        "mortality", population=population, deaths={"path": events(), "age_at": age_at}
    )
    exposure = history.events("deaths").exposure[0, 0, 0]
    assert exposure.sum() == pytest.approx(100)
    np.testing.assert_allclose(exposure[:2], expected)


def test_nothing_after_the_base_date_reaches_the_history():
    def seen(later):
        population = stocks(
            lambda year, **_: later if year > 2020 else 100, years=range(2018, 2024)
        )
        deaths = events(lambda year, **_: later if year > 2019 else 1, years=range(2018, 2024))
        history, _ = history_of("mortality", population=population, deaths=deaths)
        return history.events("deaths").to_frame(), history.population.to_frame()

    assert all(first.equals(second) for first, second in zip(seen(5), seen(900), strict=True))


def test_births_are_exposed_to_women_of_their_own_ages():
    population = stocks(lambda sex, **_: 500 if sex == "female" else 9999, FIVE_YEAR)
    births = table(5, region="A", age=["0-19", "20-44", "45+"], year=[2019], sex=SEXES)
    history, _ = history_of("fertility", population=population, births=births)
    assert history.events("births").counts.ravel().tolist() == [10, 10, 10]
    np.testing.assert_allclose(history.events("births").exposure.ravel(), [1000, 2500, 500])


def test_ages_that_the_population_does_not_tell_apart_are_added_up():
    history, warnings = history_of(
        "mortality", population=stocks(100, ["0", "1+"]), deaths=events()
    )
    assert history.events("deaths").labels["age"] == ("0", "1+")
    assert history.events("deaths").counts[0, 0, 0].tolist() == [1, 3]
    assert "added up as 1+" in warnings[0]


def test_an_absent_row_is_zero_and_a_blank_is_unknown():
    deaths = events().with_columns(pl.when(pl.int_range(pl.len()) > 1).then("count"))[1:]
    history, warnings = history_of("mortality", population=stocks(100), deaths=deaths)
    np.testing.assert_array_equal(history.events("deaths").counts[:, 0, 0, 0], [0, np.nan])
    assert "1 absent rows are taken as zero" in warnings[0]


def test_an_event_where_the_stocks_show_nobody_is_kept_and_reported():
    history, warnings = history_of(
        "mortality", population=stocks(lambda age, **_: 100 * (age != "2")), deaths=events()
    )
    assert (history.events("deaths").usable_exposure > 0).all()
    assert "4 events fall in cells where the stocks show nobody" in warnings[0]


def test_events_with_no_stock_near_them_are_reported():
    _, warnings = history_of("mortality", population=stocks(100), deaths=events(years=[2010, 2019]))
    assert "8 events in 2010 have no exposure" in warnings[0]


def test_exposure_in_thousands_is_noticed():
    _, warnings = history_of("mortality", exposure=stocks(1.5), deaths=events(12))
    assert "implausible" in warnings[0]
    assert "thousands" in warnings[0]


def test_an_exposure_table_is_added_over_a_long_interval():
    exposure = stocks(lambda year, **_: year - 2000, years=range(2010, 2020))
    history, _ = history_of(
        "mortality", exposure=exposure, deaths={"path": events(years=[2010, 2015]), "interval": 5}
    )
    np.testing.assert_allclose(history.events("deaths").exposure[:, 0, 0, 0], [60, 85])


RATES = np.array([[0, 0.03, 0.01], [0.06, 0, 0.02], [0.09, 0.045, 0]])


def census(rates):
    """The population at the end, and the transitions, of five years at these rates."""
    found = np.array([5000, 2000, 1000])[:, None] * expm(5 * (rates - np.diag(rates.sum(axis=1))))
    population = stocks(
        lambda region, **_: found[:, "ABC".index(region)].sum(), FIVE_YEAR, [2020], "ABC"
    )
    flows = table(
        lambda origin, destination, **_: found["ABC".index(origin), "ABC".index(destination)],
        origin="ABC", destination="ABC", sex=SEXES, age=FIVE_YEAR[1:], year=[2015],
    )  # fmt: skip
    return population, flows.filter(pl.col("origin") != pl.col("destination"))


CENSUS = {"kind": "transitions", "interval": 5, "age_at": "end"}


def test_census_transitions_give_back_the_rates_that_made_them():
    population, flows = census(RATES)
    history, warnings = history_of(
        "internal_migration", population=population, internal_migration={"path": flows, **CENSUS}
    )
    assert any("miss most return and repeat moves" in warning for warning in warnings)
    moves = history.events("internal_migration")
    np.testing.assert_allclose(
        np.nan_to_num(moves.counts / moves.exposure)[0, :, :, 0, 3], RATES, atol=1e-6
    )
    assert moves.age_edges[:3].tolist() == [2.5, 7.5, 12.5]


def test_census_totals_give_nearly_the_rates_of_leaving_that_made_them():
    population, flows = census(RATES)

    def totals(place):
        frame = flows.group_by(place, "sex", "age", "year").agg(pl.col("count").sum())
        return {"path": frame.rename({place: "region"}), **CENSUS}

    history, _ = history_of(
        "internal_migration",
        population=population,
        internal_in=totals("destination"),
        internal_out=totals("origin"),
    )
    leaving = history.events("internal_out")
    np.testing.assert_allclose(
        (leaving.counts / leaving.exposure)[0, :, 0, 3], RATES.sum(axis=1), rtol=0.01
    )


def test_moves_within_a_region_are_set_aside_and_reported():
    flows = table(2, origin="AB", destination="AB", year=[2019])
    history, warnings = history_of("internal_migration", internal_migration=flows)
    assert np.nansum(history.events("internal_migration").counts) == 4
    assert "4 people whose origin is their destination" in warnings[0]


def test_a_table_that_starts_after_the_base_date_is_refused():
    with pytest.raises(popproj.InputError, match=r"up to 2019.*starts in 2021"):
        history_of("mortality", population=stocks(100), deaths=events(years=[2021]))


def test_a_table_of_births_may_list_every_age():
    births = table(lambda age, **_: 5 * (age == "25-29"), region="A", age=FIVE_YEAR, year=[2019])
    history, _ = history_of("fertility", population=stocks(100, FIVE_YEAR), births=births)
    assert history.events("births").labels["age"] == tuple(FIVE_YEAR[2:11])
    with pytest.raises(popproj.InputError, match="rows 1, 2: mothers are aged 0-4, 5-9"):
        history_of("fertility", births=births.with_columns(count=1))


def test_warnings_come_in_the_order_of_the_tables():
    """A set's order would differ from one process to the next."""
    names = ["deaths", "immigration", "emigration", "internal_in", "internal_out"]
    data = {"population": stocks(100, regions="AB")}
    data |= {name: events(regions="AB").slice(1) for name in names}
    config = load_config({"projection": {"base_year": 2020, "end_year": 2021}, "data": data})
    warnings = load_inputs(config, project=False, check_models=False).warnings
    sources = [text.split(":")[0] for text in warnings if "absent rows" in text]
    assert sources == [f"the {name} frame" for name in config.data if name in names]
