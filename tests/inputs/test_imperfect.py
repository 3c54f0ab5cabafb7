"""Boundary changes, coarse counts, triangles, totals without ages and net migration."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import popproj
from helpers import DATA, FIVE_YEAR, SEXES, configuration, needs_data, table
from popproj.bayes import Model, Normal, sample
from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs
from popproj.plugin import Sampling
from popproj_internal_migration.margins import split_margins


def inputs_of(component, base_year=2020, regions=(), project=False, **data):
    settings = {"base_year": base_year, "end_year": base_year + 1}
    config = {"projection": settings, "data": data, "regions": dict(regions)}
    return load_inputs(load_config(config), project=project, only=component)


def posterior_rate(deaths, **entry):
    exposure = table(1.0, region=[str(number) for number in range(len(deaths))], year=[2019])
    entry["path"] = exposure.with_columns(count=pl.Series(deaths))
    events = inputs_of("mortality", exposure=exposure, deaths=entry).history.events("deaths")
    fit = sample(Model([], sd_cell=0, intercept=Normal(0, 2)), events, Sampling(target_ess=1500))
    return fit.coefficients[:, 0]


def exact_posterior(likelihood):
    grid = np.linspace(-8, 4, 3000)
    weights = stats.norm.pdf(grid, 0, 2) * likelihood(np.exp(grid))
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.slow
def test_a_published_zero_may_be_0_1_or_2():
    def likelihood(rate):
        chance = [stats.poisson.pmf(count, rate) for count in range(6)]
        return np.dot([3, 2, 1, 0, 0, 0], chance) ** 5 * np.dot([0, 1, 2, 3, 2, 1], chance)

    draws, (mean, sd) = posterior_rate([0, 0, 0, 0, 0, 3], rounding=3), exact_posterior(likelihood)
    assert draws.mean() == pytest.approx(mean, abs=0.1 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.1)
    assert sd > 1.3 * exact_posterior(lambda rate: rate**3 * np.exp(-6 * rate))[1]


@pytest.mark.slow
def test_a_suppressed_count_is_somewhere_in_its_range():
    def likelihood(rate):
        hidden = stats.poisson.cdf(9, rate) - stats.poisson.cdf(0, rate)
        return hidden**2 * stats.poisson.pmf(0, rate) ** 4

    draws = posterior_rate(["x", "x", "0", "0", "0", "0"], suppressed={"x": [1, 9]})
    mean, sd = exact_posterior(likelihood)
    assert draws.mean() == pytest.approx(mean, abs=0.1 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.1)


def test_suppressed_flows_are_not_taken_at_the_middle_of_their_range():
    rng = np.random.default_rng(0)

    def moves(origin, age, **_):
        return rng.poisson((2 + 2 * "ABCD".index(origin)) * 0.8 ** FIVE_YEAR.index(age))

    flows = table(moves, origin="ABCD", destination="ABCD", age=FIVE_YEAR, year=range(2010, 2020))
    flows = flows.filter(pl.col("origin") != pl.col("destination"))
    count = pl.col("count")
    hidden = flows.with_columns(count=pl.when(count < 5).then(pl.lit("<5")).otherwise(count))
    history = inputs_of("internal_migration", internal_migration=hidden).history
    assert np.nansum(history.events("internal_migration").counts) > 1.4 * flows["count"].sum()
    assert split_margins(history).leaving.counts.sum() == pytest.approx(
        flows["count"].sum(), rel=0.05
    )


def links(*rows):
    return pl.DataFrame(rows, ["region", "new_region", "weight"], orient="row")


def test_a_concordance_merges_and_splits_and_loses_nobody():
    deaths = table(100, region=["A", "B", "C"], year=[2019])
    concordance = links(("A", "X", 1.0), ("B", "X", 0.25), ("B", "Y", 0.75))
    events = inputs_of(
        "mortality", regions={"concordance": concordance}, deaths=deaths
    ).history.events("deaths")
    assert dict(zip(events.labels["region"], events.counts[0], strict=True)) == {
        "C": 100,
        "X": 125,
        "Y": 75,
    }
    with pytest.raises(popproj.InputError, match=r"add up to 0\.8"):
        inputs_of("mortality", regions={"concordance": links(("A", "X", 0.8))}, deaths=deaths)


def test_moves_between_the_halves_of_a_split_region_are_unknown():
    flows = table(100, origin="AB", destination="AB", year=[2019]).filter(
        pl.col("origin") != pl.col("destination")
    )
    regions = {"concordance": links(("B", "X", 0.25), ("B", "Y", 0.75))}
    counts = (
        inputs_of("internal_migration", regions=regions, internal_migration=flows)
        .history.events("internal_migration")
        .counts[0]
    )
    np.testing.assert_array_equal(
        counts, [[np.nan, 25, 75], [25, np.nan, np.nan], [75, np.nan, np.nan]]
    )


@pytest.mark.slow
@needs_data
def test_auckland_as_published_becomes_the_tidy_table():
    old = ["Rodney District", "North Shore City", "Waitakere City", "Auckland City"]
    old += ["Manukau City", "Papakura District", "Franklin District"]
    folder = DATA / "nz_ta"
    entry = {
        "path": folder / "as_published" / "emigration.csv",
        "exclude": {"region": "Not stated"},
    }
    regions = {"concordance": links(*((name, "Auckland", 1.0) for name in old))}
    merged, tidy = (
        inputs_of("emigration", 2016, regions, emigration=source).history.events("emigration")
        for source in (entry, folder / "emigration.csv")
    )
    assert merged.labels == tidy.labels
    np.testing.assert_array_equal(merged.counts, tidy.counts)


@pytest.mark.slow
@needs_data
def test_koreas_late_regions_are_unknown_before_they_start():
    flows = DATA / "korea" / "internal_migration.csv"
    assert any(
        "'Sejong' (2012)" in warning
        for warning in inputs_of("internal_migration", internal_migration=flows).warnings
    )
    inputs = inputs_of(
        "internal_migration", regions={"starts": {"Sejong": 2012}}, internal_migration=flows
    )
    sejong = (
        inputs.history.events("internal_migration")
        .to_frame()
        .filter(origin="Seoul", destination="Sejong")
    )
    assert sejong.drop_nulls()["year"].min() == 2012


@needs_data
@pytest.mark.parametrize("name", ["deaths", "births"])
def test_triangles_add_up_to_squares(name):
    component = {"deaths": "mortality", "births": "fertility"}[name]
    triangles, squares = (
        inputs_of(component, **{name: DATA / "greenland" / folder / f"{name}.csv"}).history.events(
            name
        )
        for folder in ("lexis", "")
    )
    np.testing.assert_array_equal(triangles.counts, squares.counts)


def test_triangles_give_cohorts_exactly():
    deaths = table(
        lambda age, triangle, **_: 10 * int(age[0]) + 1 + (triangle == "upper"),
        age=["0", "1", "2+"],
        triangle=["lower", "upper"],
        year=[2019],
    )
    events = inputs_of("mortality", deaths={"path": deaths, "age_at": "end"}).history.events(
        "deaths"
    )
    assert events.counts[0].tolist() == [1, 2 + 11, 12 + 21 + 22]


PEOPLE = table(
    lambda region, **_: {"A": 1000, "B": 3000}[region],
    region="AB",
    sex=SEXES,
    age=FIVE_YEAR,
    year=range(2012, 2021),
)


def test_totals_take_the_ages_of_a_given_schedule():
    entry = {
        "path": table(90, region="AB", year=[2019]),
        "schedule": pl.DataFrame({"age": ["0-44", "45+"], "value": [2.0, 1.0]}),
    }
    events = inputs_of("emigration", population=PEOPLE, emigration=entry).history.events(
        "emigration"
    )
    np.testing.assert_allclose(events.counts[0, 0], [[30, 15], [30, 15]])


def test_ages_without_sexes_are_shared_out_for_a_projection_or_on_request():
    deaths = table(17, region="AB", age=[*FIVE_YEAR[:-1], "85-89", "90+"], year=[2019])
    alone = inputs_of("mortality", population=PEOPLE, deaths=deaths).history.events("deaths")
    assert "sex" not in alone.labels
    projected = inputs_of("mortality", project=True, population=PEOPLE, deaths=deaths)
    np.testing.assert_allclose(projected.recorded.events("deaths").counts[0, 0, :, 0], [7, 10])
    entry = {"path": deaths, "schedule": "standard"}
    inputs = inputs_of("mortality", population=PEOPLE, deaths=entry)
    counts = inputs.history.events("deaths").counts
    np.testing.assert_allclose(counts[0, 0, :, -2:], [[7, 14], [10, 20]])
    assert any("there are no sexes" in text for text in inputs.warnings)


@pytest.mark.parametrize(
    ("unit", "entry", "advice"),
    [(1, {}, None), (10, {"rounding": 10}, None), (10, {}, "rounding = 10"), (100, {}, "wider")],
)
def test_counts_that_look_rounded_are_pointed_out(unit, entry, advice):
    deaths = table(0, region="AB", sex=SEXES, age=FIVE_YEAR, year=[2019])
    entry = {"path": deaths.with_columns(count=np.arange(72) % 20 * unit), **entry}
    warnings = inputs_of("mortality", deaths=entry).warnings
    assert [advice in text for text in warnings if "multiple" in text] == [True] * bool(advice)


@pytest.mark.slow
def test_a_short_history_is_pointed_out_and_a_fit_has_its_fan(tmp_path):
    config = configuration(
        PEOPLE,
        projection={"trajectories": 20},
        data={"emigration": table(50, region="AB", year=[2018, 2019])},
        sampling={"method": "approximate"},
    )
    results = popproj.fit(config, "emigration", tmp_path)
    assert any("fitted to only 2 of the 4" in text for text in results.warnings)
    median = results.sql("SELECT (fan(count)).median FROM predicted_counts WHERE year = 2019")
    assert median.item() == pytest.approx(50, rel=0.2)


@pytest.mark.slow
def test_net_migration_alone_is_projected_at_its_level(tmp_path):
    rng = np.random.default_rng(0)
    net = table(
        lambda region, **_: {"A": -300, "B": 900}[region] + rng.normal(0, 20),
        region="AB",
        year=range(2012, 2020),
    )
    config = configuration(
        PEOPLE,
        projection={"trajectories": 100},
        data={"net_migration": net},
        sampling={"method": "approximate"},
    )
    results = popproj.run(config, tmp_path)
    found = results.sql(
        "SELECT median(net_international) FROM growth WHERE area IN ('A', 'B') GROUP BY area "
        "ORDER BY area"
    )
    np.testing.assert_allclose(found.to_series(), [-300, 900], atol=60)
    assert any("made up from net migration" in warning for warning in results.warnings)


def test_flows_that_mix_internal_and_international_moves_say_so():
    flows = table(5, region="AB", sex=SEXES, age=FIVE_YEAR, year=[2019])
    report = popproj.check(configuration(PEOPLE, data={"total_in": flows, "total_out": flows}))
    assert {"immigration", "emigration"} <= set(report.tables["table"])
    assert any("include moves between regions" in warning for warning in report.warnings)


def test_a_nation_among_its_regions_is_set_aside():
    people = table(
        lambda region, age, **_: {"A": 10, "B": len(age), "Utopia": 10 + len(age)}[region],
        region=["A", "B", "Utopia"],
        sex=SEXES,
        age=FIVE_YEAR,
        year=[2020],
    )
    assert inputs_of(
        "mortality", population=people, deaths=people.with_columns(year=2019)
    ).history.regions == ("A", "B")


def test_a_grid_past_the_limit_is_refused_before_it_is_made():
    flows = pl.DataFrame({"origin": [f"R{number}" for number in range(20_000)]}).with_columns(
        destination=pl.lit("R0"), year=2019, count=1
    )
    with pytest.raises(popproj.InputError, match="the limit is"):
        inputs_of("internal_migration", internal_migration={"path": flows, "kind": "transitions"})
