"""What is inferred says so wherever it appears: in SQL, the terminal, the report and exports."""

import re
from types import SimpleNamespace

import numpy as np
import openpyxl
import polars as pl
import pytest

import popproj
from helpers import scalar
from popproj import report
from popproj.cli import display
from popproj.evaluation.baselines import LastRates
from popproj.report.bases import tabulate_what_was_done
from popproj.report.figures import Figures
from popproj.store.labels import BasisLabels
from popproj.synthetic.country import synthetic_country
from popproj.tables.schemas import COMPONENTS

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("inferred")]
NAME = "<b>O'Coast</b>"


def configured(data, **sections):
    return {
        "projection": {"base_year": 2025, "end_year": 2030, "trajectories": 30, "workers": 0},
        "sampling": {"method": "approximate"},
        "results": {"report": False},
        "data": data,
        **sections,
    }


def stocks_alone(**sections):
    people = synthetic_country().tables["population"]
    censuses = people.filter(pl.col("year").is_in([2015, 2020, 2025]))
    return configured({"population": censuses}, **sections)


def unsampled(*components):
    return {component: {"model": LastRates()} for component in components}


def totals_of(name):
    table = synthetic_country().tables[name]
    return table.group_by("region", "year", maintain_order=True).agg(pl.sum("count"))


@pytest.fixture(scope="module")
def inferred(tmp_path_factory):
    return popproj.run(stocks_alone(), tmp_path_factory.mktemp("stocks"))


@pytest.fixture(scope="module")
def ageless(tmp_path_factory):
    """Totals of births and deaths, net migration, and one region whose stocks break in 2020."""
    folder, tables = tmp_path_factory.mktemp("ageless"), synthetic_country().tables
    growth = pl.when(pl.col("year") >= 2020, region="Coast").then(1.08).otherwise(1)
    frames = {
        "population": tables["population"].with_columns(pl.col("count") * growth),
        "births": totals_of("births"),
        "deaths": totals_of("deaths"),
        "net_migration": tables["immigration"].with_columns(
            pl.col("count") - tables["emigration"]["count"]
        ),
    }
    for name, frame in frames.items():
        frame.with_columns(pl.col("region").replace("Coast", NAME)).write_csv(
            folder / f"{name}.csv"
        )
    data = {name: str(folder / f"{name}.csv") for name in frames}
    models = unsampled("fertility", "mortality", "immigration", "emigration")
    return popproj.run(configured(data, **models), folder / "results")


def comment(results, table, column=None):
    if column:
        source = f"duckdb_columns WHERE table_name = '{table}' AND column_name = '{column}'"
        return scalar(results, f"SELECT comment FROM {source}")
    return scalar(
        results,
        f"""SELECT comment FROM duckdb_views WHERE view_name = '{table}'
            UNION ALL SELECT comment FROM duckdb_tables WHERE table_name = '{table}'""",
    )


def test_sql_labels_the_tables_views_and_columns(inferred):
    for table in ("accounts", "flows", "indicators", "national_indicators"):
        assert re.match("APPROXIMATE.*INFERRED", comment(inferred, table))
        assert comment(inferred, f"scenario_{table}").startswith("INFERRED")
    for table in ("growth", "pooled_rates", "rates", "flow_profiles", "past_accounts"):
        assert "INFERRED" in comment(inferred, table)
    assert comment(inferred, "accounts", "deaths") == "INFERRED. Deaths"
    assert comment(inferred, "growth", "natural_change") == "INFERRED. Births less deaths"
    assert "STANDARD SCHEDULE: tfr, e0_female, e0_male" in comment(inferred, "indicators", "value")
    assert comment(inferred, "rates", "direct").startswith("INFERRED")
    assert "INFERRED" not in comment(inferred, "accounts", "population_end")
    assert "INFERRED" not in comment(inferred, "history")
    assert scalar(inferred, "SELECT DISTINCT basis FROM rates") == "inferred"


def test_sql_tells_the_bases_apart(ageless):
    assert comment(ageless, "accounts", "births").startswith("STANDARD SCHEDULE. ")
    assert comment(ageless, "pooled_rates", "death_rate").startswith("PARTLY INFERRED. ")
    assert comment(ageless, "history").startswith("INFERRED: immigration, emigration. ")
    bases = dict(ageless.sql("SELECT DISTINCT component, basis FROM rates").rows())
    assert (bases["fertility"], bases["mortality"]) == ("schedule", "partly_inferred")


def test_the_summary_is_labelled(inferred, ageless, capsys):
    display.show_results(inferred, "Projection")
    display.show_results(ageless, "Projection")
    shown = capsys.readouterr().out
    assert "Total fertility (inferred, standard schedule)" in shown
    assert "Total fertility (standard schedule)" in shown
    assert "Life expectancy, men (partly inferred, standard schedule)" in shown
    assert "Median age (" not in shown
    labelled = inferred.summary(labelled=True)
    assert labelled.drop("basis", "label").equals(inferred.summary())
    assert set(labelled.filter(measure="tfr")["basis"]) == {"inferred"}


def test_no_inferred_past_is_drawn_as_observed(inferred, ageless):
    fans = Figures(inferred).fans
    assert set(fans.drop_nulls("observed")["measure"]) == {"population"}
    assert set(fans.drop_nulls("estimated")["measure"]) == set(fans["measure"]) - {"population"}
    births = fans.filter(measure="births", area="All regions", year=2019)["estimated"].item()
    # The simulated births are known, and were not among the inputs.
    assert births == pytest.approx(totals_of("births").filter(year=2019)["count"].sum(), rel=0.05)
    observed = Figures(ageless).fans.drop_nulls("observed")
    assert set(observed["measure"]) == {"population", "births", "deaths"}


def test_every_chart_of_an_inferred_figure_says_so(inferred):
    charts = [
        report.fan_chart(inferred, "births"),
        report.fan_chart(inferred, "e0_male"),
        report.growth_chart(inferred),
        report.uncertainty_chart(inferred),
        report.flow_chart(inferred),
        report.rate_chart(inferred, "mortality", "Coast"),
    ]
    assert all("inferred" in chart.title.subtitle[0].lower() for chart in charts)
    assert report.fan_chart(inferred).title == "Population"


def test_the_report_shows_what_was_done(ageless):
    page = report.write_report(ageless).read_text(encoding="utf-8")
    section = page.partition('<section id="bases">')[2].partition("</section>")[0]
    deaths = f"<td>{totals_of('deaths').filter(year=2024)['count'].sum():,}</td>"
    assert deaths * 2 in section
    assert "<td>&lt;b&gt;O&#39;Coast&lt;/b&gt;</td><td>2019 to 2020</td>" in section
    assert "<li>Total fertility (standard schedule) is " in page
    assert "INFERRED: deaths.csv: " in page
    assert str(ageless.path.parents[1]) not in page
    columns = tabulate_what_was_done(Figures(ageless))["totals"]["columns"]
    assert (columns["Deaths"], columns["Emigration"]) == (["recorded", "reconciled"], ["inferred"])


def test_the_section_stays_small_with_many_regions(ageless):
    def sql(query):
        frame = ageless.sql(query)
        if "region" not in frame.columns:
            return frame
        return pl.concat(frame.with_columns(pl.col("region") + str(copy)) for copy in range(75))

    many = SimpleNamespace(results=SimpleNamespace(sql=sql), labels=BasisLabels.read(sql))
    done = tabulate_what_was_done(many)
    assert done["breaks"]["count"] >= 75
    assert (len(done["breaks"]["rows"]), len(done["totals"]["rows"])) == (5, 12)


def test_exports_are_labelled(inferred, tmp_path):
    popproj.export(inferred.path, tmp_path)
    components = pl.read_csv(tmp_path / "components.csv")
    assert set(components.filter(pl.col("component") != "adjustment")["basis"]) == {"inferred"}
    assert "tfr (inferred, standard schedule)" in (tmp_path / "notes.csv").read_text()
    [path] = popproj.export(inferred.path, tmp_path, form="xlsx")
    rows = openpyxl.load_workbook(path)["indicators"].values
    assert {row[-1] for row in rows if "tfr" in row} == {"inferred, standard schedule"}


@pytest.mark.usefixtures("inferred")  # Its fits are saved, so nothing is fitted again.
@pytest.mark.parametrize("system", ["bayespop", "propop"])
def test_inferred_components_are_handed_over_with_their_labels(system, tmp_path):
    warnings = popproj.hand_over(stocks_alone(), system, tmp_path)
    assert any(warning.startswith("INFERRED") for warning in warnings)
    comments = (tmp_path / "run.R").read_text().partition(" <- ")[0].splitlines()[:-1]
    assert comments[0].startswith("# fertility (inferred): ")
    assert all(line.startswith("# ") for line in comments)
    for path in (*tmp_path.glob("*.csv"), *tmp_path.glob("*.txt")):
        frame = pl.read_csv(path, separator="," if path.suffix == ".csv" else "\t")
        assert np.isfinite(frame.select(pl.selectors.numeric()).to_numpy()).all(), path.name
    if system == "bayespop":
        assert pl.read_csv(tmp_path / "pasfr.txt", separator="\t")["2025"].sum() == pytest.approx(
            400
        )


def test_a_backtest_says_what_was_inferred(inferred, tmp_path):
    scores = popproj.backtest(stocks_alone(**unsampled(*COMPONENTS)), [2020], tmp_path)
    assert "- INFERRED: there is no table of fertility" in (tmp_path / "summary.md").read_text()
    page = report.write_report(inferred, backtest=scores).read_text(encoding="utf-8")
    assert "INFERRED: " in page.partition("<h2>Backtest</h2>")[2].partition("</section>")[0]


def test_the_page_shows_inferred_migration_only_as_the_net(inferred):
    page = report.write_report(inferred).read_text(encoding="utf-8")
    keys = re.findall(r'data-key="(\w+)"', page)
    assert [key for key in keys if re.search("migration|internal|moves|flows", key)] == [
        "net_migration"
    ]
