"""The default models recover the groups of a synthetic country, and so does an unaware plugin."""

import polars as pl
import pytest

import grouped_register as country
import popproj
from helpers import scalar
from popproj.plugin import Forecast
from two_groups import largest_imbalance

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("groups"),
    pytest.mark.filterwarnings("ignore::popproj.ForecastWarning"),
]


@pytest.fixture(scope="module")
def results():
    return popproj.run(country.configure(results={"detail": ["area_indicators"]}))


def indicator(results, name, group):
    call = f"area_indicator('{name}', of_subgroup := '{group}')"
    return results.sql(f"SELECT value FROM {call} WHERE year = 2020")["value"]


def yearly(results, figure, group):
    where = f"year = 2020 AND subgroup = '{group}'"
    return scalar(results, f"SELECT sum({figure}) / max(trajectory) FROM accounts WHERE {where}")


def test_a_large_group_keeps_its_own_level_and_ages(results):
    for group, tfr, age in (("citizen", 1.5, 32), ("foreign", 2.4, 26)):
        assert indicator(results, "tfr", group).median() == pytest.approx(tfr, rel=0.03)
        assert indicator(results, "mean_age_of_mothers", group).median() == pytest.approx(
            age, abs=0.5
        )
    gap = indicator(results, "e0_female", "foreign") - indicator(results, "e0_female", "citizen")
    # Mortality doubles in 7.1 years of age, so 0.7 of it is worth 3.7 years.
    assert gap.median() == pytest.approx(3.7, abs=0.6)


def test_a_small_group_borrows_its_ages_and_is_less_certain(results):
    few, citizens = (indicator(results, "e0_female", group) for group in ("few", "citizen"))
    assert few.median() == pytest.approx(citizens.median(), abs=2)
    assert few.std() > 3 * citizens.std()
    # It had no deaths at most ages, where direct rates would be zero.
    rates = results.sql(
        """SELECT median(median) FILTER (subgroup = 'few')
            / median(median) FILTER (subgroup = 'citizen')
        FROM subgroup_rates WHERE component = 'mortality' GROUP BY sex, age"""
    ).to_series()
    assert rates.is_between(0.6, 1.7).all()


def test_changes_of_group_and_children_s_groups_are_recovered(results):
    rate = yearly(results, "subgroup_out", "foreign") / yearly(results, "person_years", "foreign")
    assert rate == pytest.approx(country.NATURALISATION, rel=0.04)
    assert yearly(results, "subgroup_out", "citizen") == yearly(results, "subgroup_in", "few") == 0
    shares = "SELECT avg(median) FROM subgroup_rates WHERE component = 'child_subgroup'"
    share = scalar(results, f"{shares} AND subgroup = 'foreign' AND stage = 'forecast'")
    assert share == pytest.approx(country.CITIZEN_CHILDREN, abs=0.01)
    assert largest_imbalance(results) == 0


def test_each_group_s_past_account_is_explained(results):
    unexplained = results.sql(
        """SELECT sum(abs(reconciled)) FILTER (item = 'unexplained')
            / sum(reconciled) FILTER (item = 'population_end')
        FROM subgroup_past_accounts WHERE subgroup <> 'few' GROUP BY subgroup"""
    ).to_series()
    assert len(unexplained) == 2
    assert unexplained.max() < 5e-4


def test_tables_without_groups_are_shared_out_by_the_account(results):
    shared = popproj.run(country.configure(country.tables("births", "immigration", "emigration")))
    for group in ("citizen", "foreign"):
        for figure, tolerance in (("immigration - emigration", 500), ("births", 150)):
            expected = yearly(results, figure, group)
            assert yearly(shared, figure, group) == pytest.approx(expected, abs=tolerance)
    assert sum("is not recorded by nationality" in warning for warning in shared.warnings) == 2


class CrudeRate:
    """It knows nothing of groups."""

    def fit(self, history, component, sampling):
        events = history.events(component).in_years([country.BASE - 1])
        self.rate = events.counts.sum() / events.exposure.sum()
        return self

    def forecast(self, request):
        return Forecast([pl.DataFrame({"value": [self.rate]})])


def test_a_plugin_that_knows_no_groups_sets_the_level_and_the_groups_still_differ():
    model = CrudeRate()
    rates = popproj.forecast("emigration", country.configure(), model=model, alone=True, years=2020)
    means = rates.group_by("region", "subgroup").agg(pl.mean("value"))
    people = country.tables()["population"].filter(year=2020).rename({"nationality": "subgroup"})
    both = people.join(means, ["region", "subgroup"])
    assert (both["count"] * both["value"]).sum() / both["count"].sum() == pytest.approx(model.rate)
    citizen, foreign = (
        means.filter(subgroup=group)["value"].mean() for group in ("citizen", "foreign")
    )
    assert foreign / citizen == pytest.approx(10, rel=0.25)


@pytest.mark.parametrize("component", ["emigration", "subgroup_change"])
def test_a_forecast_has_the_rates_that_the_run_used(component):
    changes = [{"component": component, "scale": 2, "subgroups": ["foreign"], "ages": "20-39"}]
    config = country.configure(
        projection={"chance": False, "trajectories": 2, "end_year": 2021},
        scenarios={"baseline": {"changes": changes}},
        results={"detail": ["components"]},
    )
    event = "subgroup_out" if component == "subgroup_change" else component
    used = popproj.run(config).sql(
        f"""SELECT sum({event}) / sum(person_years) FROM events_by_age WHERE subgroup = 'foreign'
        AND region = 'East' AND sex = 'male' AND trajectory = 2 AND age = 27"""
    )
    # Changes of group have no single ages, and hardly vary by age here.
    ages, age, tolerance = (
        ("single", "27", 1e-3) if component == event else ("table", "25-29", 0.03)
    )
    rates = popproj.forecast(component, config, ages=ages).filter(
        subgroup="foreign", region="East", sex="male", trajectory=2, age=age
    )
    assert rates["value"].sum() == pytest.approx(used.item(), rel=tolerance)


@pytest.mark.parametrize("alone", [True, False])
def test_single_ages_and_exposure_go_by_group(alone):
    options = {"years": 2020, "trajectories": 5, "ages": "single", "alone": alone}
    rates = popproj.forecast("fertility", country.configure(), **options)
    tfr = rates.group_by("subgroup").agg(pl.sum("value") / 15).sort("subgroup")["value"]
    assert [tfr[0], tfr[2]] == pytest.approx([1.5, 2.4], rel=0.04)
    women = rates.filter(trajectory=1).select(
        "region",
        "age",
        nationality="subgroup",
        count=1 + (pl.col("subgroup") == "foreign"),
        sex=pl.lit("female"),
    )
    counts = popproj.forecast("fertility", country.configure(), exposure=women, **options)
    assert counts["value"].sum() == pytest.approx(15 * (tfr.sum() + tfr[2]))


def test_a_backtest_scores_everyone():
    scores = popproj.backtest(country.configure(), [2018]).sql(
        "SELECT max(wape) FROM scores WHERE target = 'population' AND model = 'configured'"
    )
    assert 0 < scores.item() < 0.01


class CrudeRateOfEachGroup:
    knows_groups = True

    def fit(self, history, component, sampling):
        rates = [
            CrudeRate().fit(each, component, sampling).rate for each in history.subgroups.values()
        ]
        self.rates = pl.DataFrame({"subgroup": history.groups, "value": rates})
        return self

    def forecast(self, request):
        return Forecast([self.rates])


def test_a_plugin_that_knows_the_groups_is_taken_as_it_stands():
    fit = popproj.fit_component(
        "emigration", country.configure(), model=CrudeRateOfEachGroup(), alone=True
    )
    rates = (
        fit.forecast(years=2020, trajectories=3).group_by("subgroup").agg("value").sort("subgroup")
    )
    assert fit.diagnostics.is_empty()
    assert rates["value"].list.n_unique().to_list() == [1, 1, 1]
    assert rates["value"][2][0] / rates["value"][0][0] == pytest.approx(10, rel=0.3)


def forecast_tfr(factor):
    """From births without ages, with the small group's multiplied by the factor."""
    tables = country.tables()
    births = tables["births"]["path"].group_by("year", "region", "nationality").agg(pl.sum("count"))
    births = births.with_columns(
        pl.col("count") * pl.when(nationality="few").then(factor).otherwise(1)
    )
    tables = {"births": births, "population": tables["population"]}
    fit = popproj.fit_component("fertility", country.configure(tables), alone=True)
    return fit, fit.forecast(years=2020, trajectories=200)


def test_a_small_group_s_erratic_counts_make_that_group_alone_uncertain():
    is_high = (pl.col("year") + pl.col("region").rank("dense")) % 2
    _, rates = forecast_tfr(0.5 + 10 * is_high)
    spreads = rates.group_by("region", "subgroup").agg(pl.col("value").log().std())
    assert spreads.filter(pl.col("subgroup") != "few")["value"].max() < 0.06
    assert spreads.filter(subgroup="few")["value"].min() > 0.12


def test_fertility_that_cannot_be_is_reported_and_limited():
    fit, rates = forecast_tfr(20)
    [warning] = [text for text in fit.warnings if "total fertility of" in text]
    assert "'few' in East" in warning
    assert "foreign" not in warning
    medians = rates.group_by("subgroup").agg(pl.median("value")).sort("subgroup")["value"]
    assert medians.to_list() == pytest.approx([1.5, 10, 2.4], rel=0.15)
