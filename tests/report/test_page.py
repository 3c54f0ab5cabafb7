"""The report's maps, table of regions, pyramids and assumptions."""

import io

import polars as pl
import pytest

import popproj
from browsing import choose, visited
from helpers import FIVE_YEAR, SEXES, command, factor, given, project, scalar, table
from outlines import feature, save_features
from popproj import report
from popproj.report.assumptions import state_assumptions
from popproj.report.figures import Figures
from popproj.report.findings import describe_findings
from popproj.report.settings import describe_method, describe_scenarios
from small_runs import uncertain

pytestmark = pytest.mark.xdist_group("page")
MARKUP = "</script><img src=x onerror=alert(1)>"
SIZES = {"=1+1": 300, MARKUP: 100, 'Évora, "old"': 200}
REGIONS = list(SIZES)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    features = [feature(name, x, name=f"{MARKUP}{x}") for x, name in enumerate(REGIONS)]
    path = save_features(folder, *features, feature(f"{MARKUP}nowhere", 9))
    by_region = factor(lambda region: 0.8 + SIZES[region] / 1000, region=REGIONS)
    people = table(
        lambda region, age, **_: SIZES[region] + (age == "85+") * SIZES[region] ** 2 / 100,
        region=REGIONS,
        sex=SEXES,
        age=FIVE_YEAR,
        year=[2020],
    )
    return project(
        folder / "out",
        population=people,
        projection={"end_year": 2026, "trajectories": 40, "chance": True},
        fertility=given(uncertain(1.8, 40), times=[by_region]),
        mortality=given(0.012, times=[by_region]),
        immigration=given(0.002),
        internal_migration=given(0.004),
        scenarios={MARKUP: {"changes": [{"component": "fertility", "scale": 1.2}]}},
        results={"boundaries": {"path": path, "key": "code"}, "title": MARKUP, "note": MARKUP},
    )


@pytest.fixture(scope="module")
def page_file(results):
    return report.write_report(results)


def drawings(page):
    shown = page.locator("figure:not([hidden]):not([data-section=flows])").all()
    return {each.locator(".chart").get_attribute("id"): each.inner_html() for each in shown}


@pytest.mark.slow
def test_a_click_on_a_map_changes_every_chart_and_a_second_goes_back(page_file):
    with visited(page_file) as page:
        outline = page.locator("#maps .chart").first.locator(".mark-shape path").first
        before = drawings(page)
        outline.hover()
        assert f"{MARKUP} {MARKUP}1" in page.text_content("#vg-tooltip-element")
        outline.click()
        page.wait_for_selector('body[data-shown="1"]')
        after = drawings(page)
        assert page.text_content("#place") == f"{MARKUP} {MARKUP}1"
        assert len(after) > 10
        assert [name for name in after if after[name] == before.get(name)] == []
        assert page.locator("#flows").is_hidden()
        outline.click()
        page.wait_for_selector('body[data-shown="0"]')


@pytest.mark.slow
def test_the_users_texts_stay_text(page_file):
    with visited(page_file) as page:
        assert page.title() == page.text_content("h1") == page.text_content(".note") == MARKUP
        assert f"match no region: '{MARKUP}nowhere'" in page.text_content("#maps .caveat")
        assert MARKUP in page.text_content("#differences")
        assert page.locator("img").count() == 0
        assert page.locator("#settings table").is_hidden()


@pytest.mark.slow
def test_the_table_is_sorted_searched_and_saved(page_file, results):
    def save():
        with page.expect_download() as download:
            page.click("#save")
        return pl.read_csv(io.BytesIO(download.value.path().read_bytes()))

    with visited(page_file) as page:
        page.click("#regions th >> text=People in 2020")
        saved = save()
        assert saved["Region"].to_list() == ["All regions", "'=1+1", REGIONS[2], MARKUP]
        query = "SELECT q90 FROM population_fan() WHERE year = 2026"
        assert saved["80% interval, to"][0] == pytest.approx(scalar(results, query), abs=0.5)
        page.click("#regions th >> text=People in 2020")
        assert page.locator("#regions tbody button").all_text_contents()[1:] == [
            MARKUP,
            REGIONS[2],
            "=1+1",
        ]
        page.fill("#search", "evor")
        assert save()["Region"].to_list() == [REGIONS[2]]
        page.click("#regions tbody tr:visible")
        page.wait_for_selector('body[data-shown="3"]')


@pytest.mark.slow
def test_the_pyramid_keeps_its_year_and_the_country_has_one_chart_of_moves(page_file):
    def moves():
        shown = page.locator("[data-section=fans]:not([hidden])").all()
        return [key for each in shown if "move" in (key := each.text_content().lower())]

    with visited(page_file) as page:
        assert len(moves()) == 1
        page.fill("#year", "3")
        choose(page, f"=1+1 {MARKUP}0")
        assert "Ages in 2023" in page.text_content("[data-key=pyramid]")
        assert len(moves()) == 2


@pytest.mark.slow
def test_in_print_the_charts_fit_the_paper_and_the_controls_are_gone(page_file):
    with visited(page_file) as page:
        page.emulate_media(media="print")
        page.evaluate("document.body.style.width = '640px'")
        edges = "[...document.querySelectorAll('svg, table')].map(e => e.getBoundingClientRect())"
        paper = page.locator("body").bounding_box()
        assert max(box["right"] for box in page.evaluate(edges)) <= paper["x"] + 641
        assert page.locator("nav:visible, input:visible, #save:visible").count() == 0


@pytest.mark.parametrize("at_a_time", [10**7, 1000])
def test_the_pyramids_and_headlines_are_those_of_plain_sql(results, monkeypatch, at_a_time):
    monkeypatch.setattr("popproj.store.population_sums._SUMS_AT_A_TIME", at_a_time)
    monkeypatch.setattr("popproj.store.results._ROWS_IN_A_BATCH", at_a_time)
    figures = Figures(results)
    pyramids = results.sql(
        """SELECT area, year, sex, age, quantile_cont(people, 0.9) AS expected FROM (
               SELECT area, year, sex, age // 5 * 5 AS age, trajectory, sum(count) AS people
               FROM population JOIN areas USING (region) GROUP BY ALL) GROUP BY ALL"""
    ).join(figures.ages.pyramids, ["area", "year", "sex", "age"])
    assert pyramids.height == 4 * 7 * 2 * 21
    assert pyramids["q90"].to_list() == pytest.approx(pyramids["expected"].to_list())
    expected = results.sql(
        """SELECT 100 * avg((last < first)::INT) AS decline, median(100 * old / last) AS old_end,
                  100 * (median(last) / median(first) - 1) AS growth
           FROM (SELECT area, sum(count) FILTER (year = 2020) AS first,
                        sum(count) FILTER (year = 2026) AS last,
                        sum(count) FILTER (year = 2026 AND age >= 65) AS old
                 FROM population JOIN areas USING (region) GROUP BY area, trajectory)
           GROUP BY area ORDER BY area"""
    )
    assert 0 < expected["decline"].mean() < 100
    assert figures.headlines.sort("area")[expected.columns].to_numpy() == pytest.approx(
        expected.to_numpy()
    )


def test_net_migration_is_summed_within_each_trajectory(results):
    expected = results.sql(
        """SELECT quantile_cont(net_internal + net_international, 0.1) FROM growth
           WHERE scenario = 'baseline' AND year = 2023 AND area = ?""",
        [MARKUP],
    ).item()
    rows = report.fan_chart(results, "net_migration", MARKUP).data.values
    assert [row["q10"] for row in rows if row["year"] == 2023] == [pytest.approx(expected)]


def test_a_pyramid_is_drawn_for_any_stored_year(results):
    assert {row["year"] for row in report.pyramid_chart(results, year=2022).data.values} == {2022}
    with pytest.raises(popproj.InputError, match="no population of 2027"):
        report.pyramid_chart(results, year=2027)


def test_the_assumptions_are_stated_in_words_and_figures(tmp_path):
    results = project(
        tmp_path,
        population=table(1000, region="A", sex=SEXES, age=FIVE_YEAR, year=[2020]),
        projection={"end_year": 2030, "step": 5, "stock_date": "06-30"},
        fertility=given(factor(lambda year: 1.5 + (year >= 2025) / 2, year=range(2020, 2030))),
        mortality=given(0.0125),
        immigration=given(0.01),
        scenarios={
            "low": {"changes": [{"component": "fertility", "scale": 0.9, "from_year": 2025}]},
            "shut": {"zero_migration": True, "tfr": {2022: 1.2, 2027: 1.3}},
        },
    )
    stated = state_assumptions(Figures(results))["A"]
    assert stated.sentences[0] == (
        "Total fertility is 1.50 children per woman in 2020\u20132024, "
        "and goes to 2.00 in 2025\u20132029."
    )
    assert stated.rows[1] == ("women's life expectancy", [("80.0", "")] * 2)
    assert describe_method(results.configuration) == [
        "The projection starts from the population of 30 June 2020, and goes to 2030 in five-year "
        "steps.",
        "The figures for fertility, mortality and immigration are assumed, not forecast.",
    ]
    assert describe_scenarios(results.configuration) == {
        "low": "fertility multiplied by 0.9 from 2025",
        "shut": "no migration; total fertility is 1.2 in 2022 and 1.3 in 2027",
    }


@pytest.mark.slow
def test_maps_and_a_title_can_be_added_to_finished_results(tmp_path):
    results = project(tmp_path)
    with pytest.raises(popproj.InputError, match="Give boundaries"):
        report.map_chart(results)
    path = save_features(tmp_path, feature("A", 0), feature("Z", 1))
    done = command("report", tmp_path, "--boundaries", path, "--key", "code", "--title", "Ours")
    assert "outlines that match no region: 'Z'" in done.stderr
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h1>Ours</h1>" in page
    assert page.count('data-section="maps"') == 3


def test_the_findings_explain_a_mean_that_is_far_above_the_median(tmp_path):
    rates = pl.DataFrame({"trajectory": [1, 2, 3], "value": [0.0, 0.0, 0.5]})
    results = project(tmp_path, projection={"trajectories": 3}, immigration=given(rates))
    mean = scalar(results, "SELECT avg(people) FROM people() WHERE year = 2021")
    assert (
        f"a mean of {round(mean, -3):,.0f},"
        in describe_findings(Figures(results))["All regions"][2]
    )
