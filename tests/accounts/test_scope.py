"""What the account adds to a run, what it leaves alone, and what the user is told."""

import numpy as np
import polars as pl
import pytest
from threadpoolctl import threadpool_limits

import popproj
from helpers import FIVE_YEAR, SEXES, given, problems_of, table
from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs
from register_country import FIVE_YEARS, MOVES, config_of, inputs_of, past, register

VITAL = {"fertility", "mortality"}


def censuses(*names, **options):
    people = register().population(FIVE_YEARS, [2015, 2020])
    tables = register().tables(*names, **options)
    return tables | {"population": people, "deaths": register().table("deaths", FIVE_YEARS)}


def test_absent_migration_is_inferred_with_the_line_that_closes_the_population():
    inputs = inputs_of(censuses())
    assert inputs.specs.keys() - VITAL == {"internal_migration", "immigration", "emigration"}
    [warning] = [text for text in inputs.warnings if text.startswith("INFERRED")]
    assert "infer_migration = false" in warning
    for setting in ("infer_migration", "reconcile"):
        closed = inputs_of(censuses(), **{setting: False})
        assert closed.specs.keys() == VITAL
        assert closed.history.tables.keys() == {"births", "deaths"}


def test_one_stock_infers_nothing():
    people = register().population(FIVE_YEARS, [2020])
    assert inputs_of(censuses() | {"population": people}).specs.keys() == VITAL
    problems = problems_of(config_of({"population": people}) | {"fertility": {}, "mortality": {}})
    assert "no births table" in str(problems)
    with pytest.raises(popproj.InputError, match="add an earlier population"):
        inputs_of({"population": people})


def test_a_run_of_given_components_stays_as_it_is():
    inputs = inputs_of(censuses(), {name: given(0.01) for name in VITAL})
    assert inputs.account is None
    assert inputs.specs.keys() == VITAL


def test_nothing_is_inferred_to_offset_a_given_flow():
    inputs = inputs_of(censuses(), {"emigration": given(0.01)})
    assert inputs.specs.keys() == {*VITAL, "emigration"}


def test_given_components_and_fits_alone_see_the_tables_as_recorded():
    data = censuses(*MOVES, ages=FIVE_YEARS) | {
        "immigration": register().table("immigration", FIVE_YEARS, times=0.3)
    }
    recorded = 0.3 * register().events["immigration"].sum()
    inputs = inputs_of(data, {"emigration": given(0.01)})
    alone = load_inputs(load_config(config_of(data)), project=False, only="immigration")
    for history in (*inputs.histories_for("emigration"), alone.history):
        assert history.events("immigration").counts.sum() == pytest.approx(recorded)
    [reconciled] = inputs.histories_for("immigration")
    assert reconciled.events("immigration").counts.sum() > 1.5 * recorded


def test_the_reconciled_items_balance():
    inputs = inputs_of(censuses(*MOVES, ages=None))
    gains = ("population_start", "births", "immigration", "internal_in", "break", "unexplained")
    losses = ("deaths", "emigration", "internal_out", "population_end")
    np.testing.assert_allclose(
        *(sum(past(inputs, item) for item in side) for side in (gains, losses))
    )
    stocks = register().stocks.sum(axis=(2, 3))
    np.testing.assert_allclose(past(inputs, "population_end"), stocks[-5:], rtol=2e-3)
    np.testing.assert_allclose(past(inputs, "population_end")[-1], stocks[-1], atol=1)
    assert np.isnan(past(inputs, "population_end", "recorded")[:-1]).all()


def test_a_skewed_sex_ratio_at_birth_is_learnt_from_the_children():
    is_boy = (pl.col("sex") == "male") & pl.col("age").is_in(["0-4", "5-9"])
    people = register().population(FIVE_YEARS, [2015, 2020])
    people = people.with_columns(pl.col("count") * (1 + 0.1 * is_boy))
    share = inputs_of({"population": people}).girls_share
    assert (1 - share) / share == pytest.approx(1.05 * 1.1, abs=0.03)


@pytest.mark.parametrize("regions", ["A", "AB", "ABCDEFG"])
@pytest.mark.parametrize("seed", range(3))
def test_tiny_and_empty_places_give_finite_tables(regions, seed):
    rng = np.random.default_rng(seed)

    def people(region, year, **_):
        is_empty = region == "B" and year == (2010, 2015, 2020)[seed]
        return 0 if is_empty else rng.poisson(0.7 if region == "C" else 20)

    stocks = table(people, region=regions, sex=SEXES, age=FIVE_YEAR, year=[2010, 2015, 2020])
    inputs = inputs_of({"population": stocks})
    assert ("internal_migration" in inputs.specs) == (len(regions) > 1)
    for events in inputs.history.tables.values():
        assert (events.counts >= 0).all()
        assert (events.exposure >= 0).all()
        assert events.counts.max() < 1000


def test_check_gives_a_verdict_and_not_a_row_for_each_region(capsys):
    from popproj.cli.display import show_check_report

    def people(region, year, age, **_):
        return 1000 + len(age) + (year == 2020) * 3 * int(region)

    cells = {"region": [f"{number:03}" for number in range(60)], "sex": SEXES}
    data = {
        "population": table(people, **cells, age=FIVE_YEAR, year=[2019, 2020]),
        "births": table(200, **cells, year=[2019]),
        "deaths": table(200, **cells, year=[2019]),
    }
    report = popproj.check(config_of(data, infer_migration=False))
    assert report.balance.height == 60
    assert report.verdict.startswith("Stocks and events agree badly")
    show_check_report(report)
    printed = capsys.readouterr().out
    assert [number for number in range(60) if f" {number:03} " in printed] == [55, 56, 57, 58, 59]


def test_steering_an_assumed_flow_is_warned_of():
    change = {"component": "immigration", "scale": 1.2}
    config = config_of(censuses()) | {"scenarios": {"more": {"changes": [change]}}}
    assert any("rests on assumed gross flows" in text for text in popproj.check(config).warnings)


def test_the_account_is_the_same_with_any_number_of_threads():
    def deaths(threads):
        with threadpool_limits(threads):
            inputs = inputs_of({"population": register().population(FIVE_YEARS)})
        return inputs.history.events("deaths").counts

    np.testing.assert_array_equal(deaths(1), deaths(2))


def test_women_alone_have_the_births_of_both_sexes():
    people = register().population(FIVE_YEARS, [2015, 2020])
    both, women = (
        inputs_of({"population": each}) for each in (people, people.filter(sex="female"))
    )
    assert past(women, "births").sum() == pytest.approx(past(both, "births").sum(), rel=0.02)


def test_check_says_why_stocks_cannot_make_up_for_a_table():
    people = register().population(FIVE_YEARS, [2015, 2020])
    data = {"population": people, "deaths": register().table("deaths", None).filter(region="City")}
    data["deaths"] = data["deaths"].drop("region")
    assert "needs the column region" in popproj.check(config_of(data)).warnings[-1]
