"""The harder baselines of a backtest, and projections that the user supplies."""

import polars as pl
import pytest

import popproj
from helpers import FIVE_YEAR, SEXES, command, given, table
from popproj.evaluation.rivals import parse_rival_options

CELLS = {"region": ["A", "B"], "sex": SEXES, "age": FIVE_YEAR}
ERRORS = "SELECT level::VARCHAR, wape FROM scores WHERE model = 'office' AND target = 'population'"


def backtest(folder, rivals, origins=(2015,), **options):
    config = {
        "projection": {"base_year": 2020, "end_year": 2025, "trajectories": 2, "workers": 0},
        "data": {"population": table(1000, **CELLS, year=range(2010, 2021))},
        "fertility": given(2),
        "mortality": given(0.01),
    }
    return popproj.backtest(config, origins, folder, horizon=2, rivals=rivals, **options)


def office(years=(2015, 2016, 2017), **cells):
    return table(lambda region, **_: 1100 if region == "A" else 900, **CELLS | cells, year=years)


def test_a_table_is_scored_by_hand_and_on_the_figures_that_it_has(tmp_path):
    results = backtest(tmp_path, {"office": office([2015, 2017])})
    assert dict(results.sql(ERRORS).rows()) == pytest.approx(
        {"cell": 0.1, "region": 0.1, "age": 0, "total": 0}
    )
    assert any("'office' lacks some" in text for text in results.warnings)
    ours = """SELECT wape FROM scores_by_horizon
              WHERE model = 'configured' AND level = 'cell' AND horizon = 2"""
    row = f"| office | cell | {round(100 * results.sql(ours).item(), 2)} | 10.0 |"
    assert row in results.path.with_name("summary.md").read_text()


def test_each_origin_has_its_own_table_and_totals_alone_are_scored_as_totals(tmp_path):
    totals = table(36 * 1.05, region=["A", "B"], year=[2018, 2019])
    tables = [office(), {2017: {"path": totals, "multiply": 1000}}]
    results = backtest(tmp_path, {"office": tables}, origins=(2015, 2017))
    rows = results.sql(ERRORS.replace("scores", "scores_by_base_year") + " AND base_year = 2017")
    assert dict(rows.rows()) == pytest.approx({"region": 0.05, "total": 0.05})


@pytest.mark.parametrize(
    ("rivals", "words"),
    [
        ({"office": office([2016, 2017])}, "base year 2016 is not an origin"),
        ({"office": office([2015, 2030])}, "none of the years"),
        ({"office": office(region=["A"])}, "no region 'B'"),
        ({"office": office(region=["A", "B", "Bb"])}, "'Bb' is not in the population"),
        ({"office": office().head(-1)}, "no count for year 2017, region 'B'"),
        ({"office": office(age=FIVE_YEAR[3:])}, "ages run from 15-19"),
        ({"office": [office(), office()]}, "two projections from 2015"),
        ({"pooled_rates": office()}, "is taken"),
    ],
)
def test_a_table_that_cannot_be_compared_is_refused(tmp_path, rivals, words):
    with pytest.raises(popproj.InputError, match=words):
        backtest(tmp_path, rivals)


def test_options_give_labels_and_origins():
    texts = ["a.csv", "nrs=b.csv", "nrs:2016=c=1.csv", r"C:\d.csv"]
    assert parse_rival_options(texts) == {
        "a.csv": ["a.csv"],
        "nrs": ["b.csv", {2016: "c=1.csv"}],
        r"C:\d.csv": [r"C:\d.csv"],
    }


def test_pooled_rates_are_the_last_five_years_events_over_their_exposure(tmp_path):
    cells = CELLS | {"year": range(2010, 2021)}
    config = {
        "projection": {"base_year": 2020, "end_year": 2022, "trajectories": 20, "workers": 0},
        "data": {
            "exposure": table(lambda year, **_: 2e6 if year == 2017 else 1e6, **cells),
            "deaths": table(lambda year, **_: 1000 * (year - 2000), **cells),
        },
        "mortality": given(0.01),
    }
    query = "SELECT avg(mean) FROM held_out WHERE model = 'pooled_rates' AND level = 'cell'"
    found = popproj.backtest(config, [2018], tmp_path).sql(query).item()
    assert found == pytest.approx(1000 * (13 + 14 + 15 + 16 + 17) / 6, rel=0.002)


@pytest.mark.slow
def test_every_rival_is_scored_from_stocks_alone(tmp_path):
    stocks = table(
        lambda age, **_: 5000 - 250 * FIVE_YEAR.index(age), **CELLS, year=[2005, 2010, 2015, 2020]
    )
    stocks.write_csv(tmp_path / "population.csv")
    stocks.filter(pl.col("year") > 2010).write_csv(tmp_path / "office.csv")
    (tmp_path / "c.toml").write_text(
        "[projection]\nbase_year = 2020\nend_year = 2025\ntrajectories = 10\nworkers = 0\n"
        '[sampling]\nmethod = "approximate"\n[data]\npopulation = "population.csv"'
    )
    options = ["--origin", 2015, "--rival", f"office={tmp_path / 'office.csv'}"]
    done = command("backtest", tmp_path / "c.toml", "--out", tmp_path / "out", *options)
    assert done.returncode == 0, done.stderr
    query = "SELECT model, wape FROM scores WHERE level = 'cell'"
    errors = dict(popproj.Results(tmp_path / "out").sql(query).rows())
    exact = ("office", "hamilton_perry", "constrained_hamilton_perry")
    assert [errors.pop(name) for name in exact] == pytest.approx([0, 0, 0], abs=1e-6)
    assert errors.keys() == {"configured", "last_rates", "pooled_rates"}
    assert max(errors.values()) < 0.05
