"""Ages, probabilities, counts, chunks and factors, from rates that are given and so known."""

import math
from functools import reduce

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import FIVE_YEAR, SEXES, SINGLE, configuration, factor, given, table
from small_runs import two_regions, uncertain

MOTHERS = FIVE_YEAR[3:10]
KEYS = ["trajectory", "year", "region", "sex", "age"]


def lower(age):
    return int(age.rstrip("+").partition("-")[0])


def grouped_country(**projection):
    """Rates in five-year groups that differ by trajectory, and a population that thins with age."""
    people = table(
        lambda age, region, **_: (1 + (region == "A")) * (2000 - 20 * lower(age)),
        region="ABC",
        sex=SEXES,
        age=FIVE_YEAR,
        year=[2020],
    )
    cells = {"region": "ABC", "sex": SEXES, "age": FIVE_YEAR}
    moves = factor(lambda age, **_: 0.08 / (2 + abs(lower(age) - 20)), origin="ABC", age=FIVE_YEAR)
    pairs = factor(lambda destination, **_: ord(destination) - 64, origin="ABC", destination="ABC")
    return configuration(
        people,
        projection={"trajectories": 6, "end_year": 2025, **projection},
        fertility=given(
            factor(lambda age: 0.12 - abs(lower(age) - 28) / 200, age=MOTHERS),
            times=[uncertain(1, 6)],
        ),
        mortality=given(
            factor(lambda age, **_: 1e-4 * 1.09 ** lower(age) + 0.002 * (age == "0-4"), **cells),
            times=[uncertain(1, 6, seed=1)],
        ),
        immigration=given(factor(lambda age, **_: 30 / (5 + lower(age)), **cells), kind="count"),
        emigration=given(factor(lambda age: 0.02 / (1 + lower(age) / 20), age=FIVE_YEAR)),
        internal_migration=given(moves, times=[pairs, uncertain(1, 6, seed=2)]),
    )


def project_from_forecasts(config, **options):
    """Run again, with each component given as its forecast in single ages."""
    sections = {
        name: given(
            popproj.forecast(name, config, ages="single"),
            kind="count" if name == "immigration" else "rate",
        )
        for name in ("fertility", "mortality", "immigration", "emigration", "internal_migration")
    }
    least = {key: config[key] for key in ("projection", "data", "results")}
    return popproj.run(least | sections | options)


def population(results):
    return results.sql("FROM population ORDER BY ALL")


@pytest.mark.slow
def test_single_ages_are_the_rates_that_the_engine_uses():
    config = grouped_country()
    ours, again = population(popproj.run(config)), population(project_from_forecasts(config))
    # The base's open group is split by the rates, so the very old start a little differently.
    assert_frame_equal(*(each.filter(pl.col("age") < 80) for each in (ours, again)), rel_tol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 5])
def test_the_baselines_steering_is_in_the_forecast(step):
    changes = [
        {"component": "mortality", "scale": 0.5, "regions": ["A"], "ages": "60+"},
        {"component": "internal_migration", "scale": 2, "regions": ["B"], "destinations": ["A"]},
    ]
    scenarios = {"baseline": {"changes": changes}, "other": {"e0_male": {2025: 70.0}}}
    births = table(lambda year: 3000 + 100 * (year - 2020), year=range(2020, 2030))
    free = two_regions(step)
    steered = two_regions(step, scenarios=scenarios, control={"births": births})

    def change(component):
        now, then = (popproj.forecast(component, each, ages="single") for each in (steered, free))
        return now.with_columns(pl.col("value") / then["value"])

    is_halved = (pl.col("region") == "A") & pl.col("age").is_in(SINGLE[60:])
    expected = change("mortality").with_columns(value=pl.when(is_halved).then(0.5).otherwise(1.0))
    assert_frame_equal(change("mortality"), expected)
    moves = change("internal_migration")
    assert_frame_equal(moves, moves.with_columns(value=1.0 + (pl.col("origin") == "B")))
    tfr = popproj.forecast("fertility", steered).filter(pl.col("year") % step == 0)
    query = "SELECT trajectory, year, region, value FROM indicators WHERE indicator = 'tfr'"
    assert_frame_equal(tfr, popproj.run(steered).sql(query), check_row_order=False)


def test_steering_that_no_multiplier_can_show_is_refused():
    config = two_regions(
        scenarios={"baseline": {"changes": [{"component": "emigration", "set": 0.1}]}}
    )
    with pytest.raises(popproj.InputError, match="emigration where its forecast is 0"):
        popproj.forecast("emigration", config | {"emigration": given(0)})


def test_single_ages_keep_total_fertility_and_arrivals():
    for component, width, ages in (("fertility", 5, SINGLE[15:50]), ("immigration", 1, SINGLE)):
        fit = popproj.fit_component(component, grouped_country())
        groups, singles = fit.forecast(), fit.forecast(ages="single")
        assert singles["age"].unique(maintain_order=True).to_list() == ages
        assert singles["value"].sum() == pytest.approx(width * groups["value"].sum())


def test_probabilities_of_a_constant_rate_have_their_closed_form():
    config = configuration(emigration=given(0.2))
    chances = popproj.forecast("emigration", config, ages="single", measure="probability")
    by_age = chances.filter(region="A", sex="male")["value"]
    # The newborn are there for half of the year.
    assert by_age.to_list() == pytest.approx([1 - math.exp(-0.1), *[1 - math.exp(-0.2)] * 100])


def test_destinations_compete_for_a_cohort():
    rates = factor(
        lambda destination: {"A": 0.1, "B": 0.3, "C": 0.6}[destination], destination="ABC"
    )
    config = configuration(regions="ABC", internal_migration=given(rates))
    chances = popproj.forecast("internal_migration", config, ages="single", measure="probability")
    found = chances.filter(origin="A", sex="male", age="30")
    assert found["destination"].to_list() == ["B", "C"]
    assert found["value"].to_numpy() == pytest.approx(np.array([1, 2]) / 3 * (1 - math.exp(-0.9)))


def test_cohort_probabilities_come_back_as_they_were_given():
    chances = factor(lambda age: 0.001 + (lower(age) % 7) / 100, age=SINGLE)
    config = configuration(mortality=given(chances, kind="probability", age_at="end"))
    found = popproj.forecast("mortality", config, ages="single", measure="probability")
    assert found.filter(region="B", sex="female")["value"].to_numpy() == pytest.approx(
        chances["value"]
    )


def test_probabilities_of_dying_give_the_engines_survivors():
    config = grouped_country(end_year=2021)
    config = {key: each for key, each in config.items() if "migration" not in key}
    results = popproj.run(config)
    cohorts = results.sql("""
        WITH opening AS (
            SELECT trajectory, region, sex, least(age + 1, 100) AS age, sum(count) AS people
            FROM population WHERE year = 2020 GROUP BY ALL
            UNION ALL SELECT trajectory, region, sex, 0, births FROM accounts)
        SELECT trajectory, region, sex, age, people, count FROM opening
        JOIN population USING (trajectory, region, sex, age) WHERE year = 2021 ORDER BY ALL""")
    fit = popproj.fit_component("mortality", config)
    singles = fit.forecast(ages="single", measure="probability")["value"]
    assert (cohorts["people"] * (1 - singles)).to_numpy() == pytest.approx(
        cohorts["count"], rel=1e-9
    )
    grouped = cohorts.group_by(
        *KEYS[:1], *KEYS[2:4], (pl.col("age") // 5).clip(0, 17), maintain_order=True
    )
    expected = grouped.agg(chance=1 - pl.sum("count") / pl.sum("people")).filter(pl.col("age") > 0)
    found = fit.forecast(measure="probability").filter(pl.col("age") != "0-4")
    assert found["value"].to_numpy() == pytest.approx(expected["chance"], rel=1e-9)


def test_a_lower_max_age_pools_the_oldest_among_the_people():
    config = grouped_country(max_age=85)
    config["mortality"]["life_table"] = False
    fit = popproj.fit_component("mortality", config)
    singles, groups = (fit.forecast(ages=ages, years=2020) for ages in ("single", "table"))
    assert singles["age"].n_unique() == 86
    assert_frame_equal(singles.filter(age="85+"), groups.filter(age="85+"), rel_tol=1e-4)


def test_counts_are_rates_times_the_exposure_of_their_cells():
    exposure = table(
        lambda sex, age, year, **_: (year - 2019) * (lower(age) + 1000 * (sex == "male")),
        region="ABC",
        sex=SEXES,
        age=SINGLE,
        year=range(2020, 2030),
    )
    fit = popproj.fit_component("fertility", grouped_country())
    women = pl.col("age").map_elements(lambda age: 5 * lower(age) + 10, pl.Int64)
    expected = fit.forecast().with_columns(pl.col("value") * women * (pl.col("year") - 2019))
    assert_frame_equal(fit.forecast(exposure=exposure.to_pandas()), expected)


def test_each_trajectory_may_have_its_own_exposure_and_counts_become_rates():
    exposure = table(
        lambda trajectory, **_: 10 * trajectory,
        trajectory=range(1, 7),
        region="ABC",
        sex=SEXES,
        age=FIVE_YEAR,
    )
    fit = popproj.fit_component("immigration", grouped_country(chunk_size=4))
    expected = fit.forecast().with_columns(pl.col("value") / (10 * pl.col("trajectory")))
    assert_frame_equal(fit.forecast(exposure=exposure, measure="rate"), expected)
    with pytest.raises(popproj.InputError, match="has events and no exposure"):
        fit.forecast(exposure=exposure.with_columns(count=0), measure="rate")


def test_chance_draws_poisson_counts_that_do_not_depend_on_the_request():
    config = configuration(projection={"trajectories": 400}, emigration=given(0.01))
    fit, exposure = popproj.fit_component("emigration", config), table(2500, region="AB", sex=SEXES)
    counts = fit.forecast(exposure=exposure, chance=True, years=[2020, 2021])
    assert (counts["value"] % 1 == 0).all()
    assert counts["value"].mean() == pytest.approx(25, abs=0.3)
    assert counts["value"].var() == pytest.approx(25, abs=2)
    again = fit.forecast(exposure=exposure, chance=True, years=2021, trajectories=range(7, 8))
    assert_frame_equal(again, counts.filter(trajectory=7, year=2021))


@pytest.mark.parametrize(
    ("exposure", "fault"),
    [
        (table(1, region="AB", sex=SEXES, age=FIVE_YEAR), "no row for region 'C', sex 'female'"),
        (table(1, region="ABCD", sex=SEXES, age=FIVE_YEAR), "region 'D' is not in"),
        (table(1, region="ABC", age=FIVE_YEAR), "no column sex"),
        (table(1, region="ABC", sex=SEXES, age=["0-9", "10+"]), "age 0-9 lies across"),
        (table(1, region="ABC", sex=SEXES, age=FIVE_YEAR[:-1]), "only from 0-4 to 80-84"),
        (table(1, region="ABC", sex=SEXES, age=FIVE_YEAR, year=[2020]), "no row for year 2021"),
        (table(-1, region="ABC", sex=SEXES, age=FIVE_YEAR), "count '-1.*' is not valid"),
    ],
)
def test_an_exposure_that_does_not_fit_is_refused(exposure, fault):
    with pytest.raises(popproj.InputError, match=fault):
        popproj.forecast("mortality", grouped_country(), exposure=exposure)


@pytest.mark.parametrize("ages", ["table", "single"])
def test_chunks_and_other_requests_repeat_the_whole_to_the_last_bit(ages):
    fit = popproj.fit_component("internal_migration", grouped_country(chunk_size=3))
    whole, chunks = fit.forecast(ages=ages), list(fit.chunks(ages=ages, size=4))
    assert [chunk["trajectory"].n_unique() for chunk in chunks] == [4, 2]
    assert pl.concat(chunks).equals(whole)
    part = fit.forecast(ages=ages, years=[2024, 2021], trajectories=range(5, 6))
    assert part.equals(whole.filter(pl.col("year").is_in([2021, 2024]), trajectory=5))
    assert fit.forecast(ages=ages, years=2040, trajectories=2)["year"].unique().to_list() == [2040]


@pytest.mark.parametrize("ages", ["table", "single"])
def test_factors_multiply_to_the_forecast_and_are_smaller(ages):
    fit = popproj.fit_component("internal_migration", grouped_country(chunk_size=4))
    whole, factors = fit.forecast(ages=ages), fit.factors(ages=ages)

    def multiply(cells, factor):
        joined = cells.join(factor, on=factor.columns[:-1], maintain_order="left")
        return joined.with_columns(pl.col("value") * pl.col("value_right")).drop("value_right")

    assert_frame_equal(reduce(multiply, factors, whole.with_columns(value=1.0)), whole)
    assert not any({"origin", "destination", "age"} <= {*factor.columns} for factor in factors)
    assert whole.filter(pl.col("origin") == pl.col("destination")).is_empty()


def test_a_frame_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("popproj.trajectories.chunks.imposed_memory_limit", lambda: 1e5)
    fit = popproj.fit_component("mortality", grouped_country())
    with pytest.raises(popproj.InputError, match=r"3,240 rows need .* chunks or the factors"):
        fit.forecast()
    assert sum(chunk.height for chunk in fit.chunks(size=1)) == 3240


@pytest.mark.parametrize(
    ("component", "options", "fault"),
    [
        ("fertility", {"measure": "probability"}, "fertility has no probabilities"),
        ("fertility", {"measure": "rates"}, "nearest match is 'rate'"),
        ("fertility", {"ages": 1}, "ages: 1 is not valid"),
        ("mortality", {"measure": "count"}, "counts need the people at risk"),
        ("immigration", {"measure": "rate"}, "rates need the people at risk"),
        ("immigration", {"exposure": table(1, region="ABC")}, "it is not needed"),
        ("mortality", {"measure": "rate", "chance": True}, "only counts are drawn"),
        ("mortality", {"years": 30}, "30 is not a year"),
        ("mortality", {"years": ["2020"]}, "is not valid. Give calendar years"),
        ("mortality", {"years": []}, "there are none"),
        ("mortality", {"years": [2019]}, "2019 is before the base year, 2020"),
        ("mortality", {"years": [2500]}, "too long after the base year"),
        ("mortality", {"trajectories": 0}, "trajectories: 0 is not valid"),
        ("mortality", {"trajectories": True}, "trajectories: True is not valid"),
        ("mortality", {"trajectories": range(3)}, r"range\(0, 3\) is not valid"),
        ("mortality", {"progress": "yes"}, "progress: 'yes' is not valid"),
        ("deaths", {}, "'deaths' is not a component"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(component, options, fault):
    with pytest.raises(popproj.InputError, match=fault):
        popproj.forecast(component, grouped_country(), **options)
