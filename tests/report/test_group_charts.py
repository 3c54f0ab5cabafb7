"""The report and the charts of a run with groups."""

import polars as pl
import pytest

import popproj
from browsing import choose, visited
from helpers import scalar
from popproj import report
from popproj.report.figures import Figures
from two_groups import POPULATION, SAME_RATES, project

pytestmark = pytest.mark.xdist_group("group report")


@pytest.fixture(scope="module")
def results():
    return project(scenarios={"open": {"subgroup_change": {"times": [2]}}})


def test_a_group_s_figures_are_its_own(results):
    figures = Figures(results).of_group("foreign")
    query = "SELECT people FROM people(of_subgroup := 'foreign', in_area := 'A') WHERE year = "
    start, end = (scalar(results, f"{query}{year}") for year in (2020, 2025))
    fan = figures.fans.filter(area="A", measure="population")
    assert (fan["observed"].max(), fan["median"][-1]) == pytest.approx((start, end))
    assert figures.ages.pyramids.filter(area="A", year=2025)["median"].sum() == pytest.approx(end)
    assert figures.growth.filter(area="A")["value"].sum() == pytest.approx(end - start, rel=1e-5)
    assert figures.fans.filter(measure="tfr")["median"].mean() == pytest.approx(2.34)


def test_the_groups_shares_add_up(results):
    shares = Figures(results).subgroups.filter(measure="share")
    totals = shares.group_by("area", "year").agg(pl.sum("median"))["median"]
    assert totals.to_list() == pytest.approx([100] * 4 * 6)


@pytest.mark.parametrize("name", ["fan", "pyramid", "growth", "scenario"])
def test_a_chart_of_one_group_says_so(results, name):
    draw = getattr(report, f"{name}_chart")
    assert "Group: foreign" in draw(results, subgroup="foreign").title.subtitle
    with pytest.raises(popproj.InputError, match="The nearest match is 'foreign'"):
        draw(results, subgroup="foreing")


def test_the_rates_of_a_group_are_those_of_the_first_forecast_year(results):
    chart = report.rate_chart(results, "fertility", subgroup="foreign")
    assert chart.title.text == "Fertility, 2020"
    assert [row["median"] for row in chart.data.values] == pytest.approx([0.06 * 1.3] * 30)


@pytest.mark.slow
def test_the_report_follows_the_chosen_group_whose_name_stays_text():
    name = "<img src=x onerror=alert(1)>'"
    population = POPULATION.with_columns(
        pl.col("nationality").replace("foreign", name),
        count=pl.col("count") * ((pl.col("region") != "C") | (pl.col("nationality") == "citizen")),
    )
    results = project(population=population, rates=SAME_RATES)
    with visited(report.write_report(results)) as page:
        choose(page, "A")
        before = page.locator(".chart svg").first.inner_html()
        [number] = page.select_option("#group", label=name)
        page.wait_for_selector(f'body[data-group="{number}"]')
        people = population.filter(region="A", nationality=name)["count"].sum()
        assert page.text_content("#place") == f"A, {name}"
        assert f"from {people:,.0f} in 2020" in page.text_content("#findings")
        assert page.locator(".chart svg").first.inner_html() != before
