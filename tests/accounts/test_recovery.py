"""The account recovers what was hidden from a synthetic register, or planted in it."""

import numpy as np
import polars as pl
import pytest

from register_country import (
    AGE,
    FIRST,
    FIVE_YEARS,
    MOVES,
    REGIONS,
    by_region,
    grouped,
    inputs_of,
    past,
    past_net,
    register,
    tabulate,
)

pytestmark = pytest.mark.slow


def net_error(inputs):
    """The error of mean net migration by region, sex and age, over its size."""
    found = past_net(inputs)
    labels = inputs.account.figures["past_net_migration"]["age"].unique(maintain_order=True)
    starts = labels.str.extract(r"(\d+)").cast(int)
    truth = grouped(register().net[-len(found) :], starts).mean(axis=0)
    return np.abs(found.mean(axis=0) - truth).sum() / np.abs(truth).sum()


def recovered(inputs, item, country=None):
    found = past(inputs, item)
    return found.sum() / (country or register()).events[item][-len(found) :].sum()


def test_a_register_that_balances_is_left_as_it_is():
    inputs = inputs_of(register().tables(*MOVES))
    for name, events in inputs.recorded.tables.items():
        np.testing.assert_allclose(inputs.history.events(name).counts, events.counts)
        np.testing.assert_array_equal(inputs.history.events(name).exposure, events.exposure)
    assert np.abs(past(inputs, "unexplained")).max() < 1
    assert inputs.account.figures["stock_breaks"].is_empty()


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ((), {}),
        (MOVES, {"ages": None}),
        (MOVES, {"ages": None, "sexes": False}),
        (MOVES, {"ages": (0, 15, 30, 45, 65)}),
        (MOVES, {"sexes": False}),
        (MOVES[:2], {}),
        (MOVES[2:], {}),
        (MOVES[:1], {}),
    ],
)
def test_net_migration_by_age_is_recovered_and_totals_are_kept(names, options):
    inputs = inputs_of(register().tables(*names, **options))
    assert net_error(inputs) < 0.02
    for name in names:
        np.testing.assert_allclose(past(inputs, name), past(inputs, name, "recorded"), rtol=1e-3)
    signs = {"immigration": 1, "emigration": -1, "internal_in": 1, "internal_out": -1}
    in_tables = sum(
        sign * inputs.history.events(name).counts[-5:].sum(axis=0).reshape(len(REGIONS), -1).sum(1)
        for name, sign in signs.items()
    )
    np.testing.assert_allclose(in_tables, register().net[-5:].sum(axis=(0, 2, 3)), atol=100)


def test_flows_without_ages_get_the_students_and_keep_their_pairs():
    country = register()
    year, origin, destination = (index.ravel() for index in np.indices(country.pairs.shape))
    names = np.array(REGIONS)
    flows = pl.DataFrame(
        {"year": FIRST + year, "origin": names[origin], "destination": names[destination]}
    ).with_columns(count=country.pairs.ravel())
    data = country.tables(*MOVES[:2]) | {"internal_migration": flows}
    counts = np.nan_to_num(inputs_of(data).history.events("internal_migration").counts)
    np.testing.assert_allclose(counts.sum(axis=(0, 3, 4)), country.pairs[1:].sum(0), rtol=0.05)
    net = (counts.sum(axis=1) - counts.sum(axis=2)).sum(axis=(0, 2))
    truth = (country.events["internal_in"] - country.events["internal_out"])[1:].sum(axis=(0, 2))
    np.testing.assert_allclose(net[:, 17:22], truth[:, 17:22], atol=0.02 * truth.max())


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("immigration", 0.7),
        ("immigration", 1.25),
        ("emigration", 0.6),
        ("immigration", by_region(0.7, 1, 1, 1, 1)),
    ],
)
def test_a_planted_bias_is_recovered(name, times):
    data = register().tables(*MOVES) | {name: register().table(name, times=times)}
    inputs = inputs_of(data)
    for flow in MOVES:
        truth = register().events[flow].sum(axis=(0, 2, 3))
        np.testing.assert_allclose(inputs.history.events(flow).counts.sum((0, 2, 3)), truth, 0.02)
    assert inputs.bases[name].name == "corrected"
    untouched = inputs_of(data, reconcile=False).history.events(name).counts
    assert untouched.sum() == pytest.approx((register().events[name] * times).sum())


def test_a_bias_that_ended_at_a_declared_break_is_not_carried_on():
    times = np.where(np.arange(16) < 8, 0.5, 1)[:, None, None, None]
    entry = register().table("immigration", times=times) | {"breaks": [FIRST + 8]}
    inputs = inputs_of(register().tables(*MOVES) | {"immigration": entry})
    assert inputs.bases["immigration"].name == "recorded"


@pytest.mark.parametrize(("names", "ages"), [((), AGE), (MOVES, AGE), ((), FIVE_YEARS)])
def test_a_planted_rebasing_is_found_and_kept_out_of_migration(names, ages):
    country, shares = register(), np.array([0.03, -0.02, 0.02, -0.03, 0.015])
    stocks = country.stocks.copy()
    stocks[10:] *= 1 + shares[:, None, None]
    inputs = inputs_of(
        country.tables(*names) | {"population": country.population(ages, stocks=stocks)}
    )
    breaks = inputs.account.figures["stock_breaks"]
    assert breaks.select("year", "end_year", "region").rows() == [(2013, 2014, r) for r in REGIONS]
    np.testing.assert_allclose(breaks["share"], shares, atol=0.002)
    errors = past_net(inputs)[8].sum(axis=(1, 2)) - country.net[9].sum(axis=(1, 2))
    assert (np.abs(errors) < 0.002 * stocks[9].sum(axis=(1, 2))).all()
    assert any("break from 2013 to 2014 (5 regions" in text for text in inputs.warnings)


def test_a_change_of_boundaries_is_a_break_in_two_regions():
    stocks = register().stocks.copy()
    moved = (0.05 * stocks[7:, 3]).round()
    stocks[7:, 3] -= moved
    stocks[7:, 4] += moved
    inputs = inputs_of(register().tables() | {"population": register().population(stocks=stocks)})
    breaks = inputs.account.figures["stock_breaks"]
    assert breaks.select("year", "region").rows() == [(2010, "Hills"), (2010, "Town")]


@pytest.mark.parametrize(
    "censuses",
    [
        dict.fromkeys(range(2004, 2021), FIVE_YEARS),
        {2015: FIVE_YEARS, 2020: FIVE_YEARS},
        {2010: FIVE_YEARS, 2020: FIVE_YEARS},
        {2013: AGE, 2020: AGE},
        dict.fromkeys((2010, 2020), (0, 1, 5, 15, 25, 35, 45, 55, 65, 75)),
        {2010: (0, 5, 15, 25, 45, 65), 2020: AGE},
    ],
)
def test_stocks_alone_give_births_deaths_and_net_migration(censuses):
    people = pl.concat(register().population(ages, [year]) for year, ages in censuses.items())
    inputs = inputs_of({"population": people})
    assert recovered(inputs, "births") == pytest.approx(1, abs=0.04)
    assert recovered(inputs, "deaths") == pytest.approx(1, abs=0.04)
    assert net_error(inputs) < 0.4
    assert {basis.name for basis in inputs.bases.values()} == {"inferred"}


def test_high_mortality_is_recovered_from_two_censuses():
    country = register(1, mortality=4.0)
    inputs = inputs_of({"population": country.population(FIVE_YEARS, [2010, 2020])})
    assert recovered(inputs, "deaths", country) == pytest.approx(1, abs=0.08)


def test_deaths_without_ages_are_bent_to_the_stocks():
    data = register().tables() | {"deaths": register().table("deaths", None, sexes=False)}
    inputs = inputs_of(data)
    truth = grouped(register().events["deaths"].sum(axis=(0, 1)), (0, 60, 75, 90))

    def error(history):
        deaths = history.events("deaths")
        found = grouped(
            deaths.counts.sum(axis=(0, 1)), np.searchsorted(deaths.ages.lower, (0, 60, 75))
        )
        wanted = grouped(truth, (0, 1, 2))
        return np.abs(found / found.sum() - wanted / wanted.sum()).sum()

    assert error(inputs.history) < min(0.06, error(inputs.recorded) / 2)
    np.testing.assert_allclose(past(inputs, "deaths"), past(inputs, "deaths", "recorded"))


def test_rounded_stocks_are_not_followed_to_the_last_hundred():
    small = register().stocks / 20
    people = register().population(FIVE_YEARS, stocks=small)
    rounded = people.with_columns((pl.col("count") / 100).round() * 100)
    exact, found = (past_net(inputs_of({"population": each})) for each in (people, rounded))
    # Subtracting two rounded counts would leave an sd of 100 / sqrt(6).
    assert (found - exact).std() < 0.4 * 100 / 6**0.5


@pytest.mark.parametrize("censuses", [[2010, 2020], [2020]])
def test_totals_give_each_year_its_own_net_migration(censuses):
    country = register()
    data = country.tables() | {
        "population": country.population(years=censuses),
        "population_totals": tabulate(country.stocks, None, sexes=False),
    }
    inputs = inputs_of(data)
    found = past_net(inputs).sum(axis=(2, 3))
    np.testing.assert_allclose(found, country.net[1:].sum(axis=(2, 3)), atol=25)
    exposure = inputs.history.events("deaths").exposure[1:].sum(axis=(2, 3))
    np.testing.assert_allclose(exposure, country.stocks[1:-1].sum(axis=(2, 3)), rtol=0.01)


def test_a_census_in_spring_is_not_taken_for_one_in_january():
    country = register()
    spring = 0.75 * country.stocks[11:12] + 0.25 * country.stocks[12:13]
    people = pl.concat(
        [
            tabulate(spring, FIVE_YEARS).with_columns(year=pl.lit("2015-04-01")),
            country.population(FIVE_YEARS, [2020]).with_columns(year=pl.lit("2020-01-01")),
        ]
    )
    inputs = inputs_of(country.tables() | {"population": people})
    assert past(inputs, "population_start")[0].sum() == pytest.approx(
        country.stocks[11].sum(), abs=0.5 * (spring.sum() - country.stocks[11].sum())
    )


@pytest.mark.parametrize("ages", [AGE, None])
def test_moves_that_do_not_cancel_cross_the_border(ages):
    country = register()
    # A fifth of the immigrants come from a neighbour, and are recorded as internal arrivals.
    neighbours = 0.2 * country.events["immigration"]
    arrivals = tabulate(country.events["internal_in"] + neighbours, ages)
    data = country.tables(*MOVES, ages=ages) | {
        "immigration": country.table("immigration", ages, times=0.8),
        "internal_in": arrivals if ages is None else {"path": arrivals, "age_at": "end"},
    }
    inputs = inputs_of(data)
    totals = {name: inputs.history.events(name).counts[-15:].sum() for name in MOVES}
    assert totals["internal_in"] == pytest.approx(totals["internal_out"])
    net = totals["immigration"] - totals["emigration"]
    assert net == pytest.approx(country.net[1:].sum(), rel=0.02)
    assert any("taken to cross the border" in text for text in inputs.warnings)
