"""The report and its charts."""

import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from browsing import choose, count_charts, visited
from helpers import FIVE_YEAR, SEXES, given, project, scalar, table
from popproj import report
from popproj.report.figures import Figures

pytestmark = pytest.mark.xdist_group("report")
NAMES = ["<script>alert(1)</script>", "O'Brien\"; DROP TABLE population", "Suðurnes"]


def draws(median, spread, seed):
    values = median * np.random.default_rng(seed).lognormal(0, spread, 200)
    return pl.DataFrame({"trajectory": range(1, 201), "value": values})


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    people = table(
        lambda region, **_: 100 * len(region), region=NAMES, sex=SEXES, age=FIVE_YEAR, year=[2020]
    )
    return project(
        tmp_path_factory.mktemp("report"),
        population=people,
        projection={"end_year": 2026, "trajectories": 200},
        fertility=given(draws(1.8, 0.02, 0)),
        mortality=given(0.012),
        emigration=given(draws(0.01, 0.3, 1)),
        internal_migration=given(0.01),
        scenarios={"<b>high</b>": {"changes": [{"component": "fertility", "scale": 1.2}]}},
    )


@pytest.mark.slow
def test_every_chart_is_drawn_and_follows_the_chosen_region(results):
    with visited(report.write_report(results)) as page:
        charts = page.locator(".chart svg")
        assert count_charts(page) >= 12
        assert page.locator("option").all_text_contents()[1:] == NAMES
        assert "<b>high</b>" in page.text_content("main")
        for name in NAMES:
            before = charts.first.inner_html()
            choose(page, name)
            assert page.text_content("#place") == name
            assert f"from {3600 * len(name):,} in 2020" in page.text_content("#findings")
            assert charts.first.inner_html() != before


@pytest.mark.slow
def test_names_stay_text_in_sql_and_exports(results, tmp_path):
    assert (
        results.sql("SELECT DISTINCT region FROM population ORDER BY 1")["region"].to_list()
        == NAMES
    )
    for form in ("csv", "parquet", "xlsx"):
        path = popproj.export(results.path.parent, tmp_path / form, form=form)[0]
        if form == "xlsx":
            cells = {
                cell for row in openpyxl.load_workbook(path).worksheets[0].values for cell in row
            }
        else:
            cells = {cell for row in getattr(pl, f"read_{form}")(path).rows() for cell in row}
        assert set(NAMES) <= cells


def test_a_fan_holds_quantiles_of_sums_within_trajectories(results):
    expected = scalar(
        results,
        """SELECT quantile_cont(total, 0.9) FROM (
               SELECT sum(count) AS total FROM population WHERE year = 2026 GROUP BY trajectory)""",
    )
    figures = Figures(results)
    last = figures.fans.filter(measure="population", area=figures.areas[0], year=2026)
    assert last["q90"].item() == pytest.approx(expected)


def test_the_uncertainty_goes_to_the_component_that_has_it(results):
    shares = Figures(results).uncertainty.filter(part="International migration")
    assert shares["value"].min() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fan", "pyramid", "growth", "uncertainty", "scenario", "flow"])
def test_a_chart_is_saved_alone(results, name, tmp_path):
    chart = getattr(report, f"{name}_chart")(results)
    for suffix, start in ((".svg", b"<svg"), (".png", b"\x89PNG")):
        chart.save(tmp_path / f"chart{suffix}")
        assert (tmp_path / f"chart{suffix}").read_bytes().startswith(start)


def test_a_chart_without_figures_is_refused(results):
    with pytest.raises(popproj.InputError, match="Suðurnes"):
        report.fan_chart(results, area="Sudurnes")
    with pytest.raises(popproj.InputError, match="no figures"):
        report.backtest_chart(results)


def test_figures_are_the_same_when_areas_are_taken_one_at_a_time(results, monkeypatch):
    together = Figures(results).summaries
    monkeypatch.setattr("popproj.report.account_summaries._ROWS_AT_A_TIME", 1)
    for frame, expected in zip(Figures(results).summaries, together, strict=True):
        assert frame["area"].n_unique() == len(NAMES) + 1
        assert_frame_equal(frame, expected, check_row_order=False)
