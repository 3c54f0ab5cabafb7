"""Backtests: their baselines, and that no later data reach a forecast."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import FIVE_YEAR, SEXES, command, given, table
from popproj.synthetic.country import BASE_YEAR, synthetic_country

pytestmark = pytest.mark.xdist_group("backtest")
ORIGIN = BASE_YEAR - 3
FORECAST = "SELECT * EXCLUDE (observed, crps, pit, interval_score_50, interval_score_80, "
FORECAST += "interval_score_95) FROM held_out WHERE {} ORDER BY ALL"


@pytest.fixture(scope="module")
def tables():
    return synthetic_country().tables


def backtest(tables, folder, change=()):
    """With every count after the origin doubled in the tables to `change`."""
    data = {
        name: frame.with_columns(
            pl.col("count") * (1 + (pl.col("year") >= ORIGIN + (name == "population")))
        )
        if name in change
        else frame
        for name, frame in tables.items()
    }
    settings = {"base_year": BASE_YEAR, "end_year": BASE_YEAR + 3, "trajectories": 20, "workers": 0}
    config = {"projection": settings, "data": data, "sampling": {"method": "approximate"}}
    return popproj.backtest(config, [ORIGIN], folder)


@pytest.fixture(scope="module")
def results(tables, tmp_path_factory):
    return backtest(tables, tmp_path_factory.mktemp("backtest"))


@pytest.mark.slow
def test_later_events_reach_no_forecast(tables, results, tmp_path):
    changed = backtest(tables, tmp_path, tables.keys() - {"population"})
    assert_frame_equal(*(run.sql(FORECAST.format("true")) for run in (results, changed)))
    observed = "SELECT sum(observed) FROM held_out WHERE target = 'deaths'"
    assert changed.sql(observed).item() == 2 * results.sql(observed).item()


@pytest.mark.slow
def test_later_stocks_reach_events_only_as_their_true_exposure(tables, results, tmp_path):
    changed = backtest(tables, tmp_path, tables)
    query = FORECAST.format("target = 'population'")
    assert set(results.sql(query)["model"]) == {
        "configured",
        "last_rates",
        "pooled_rates",
        "hamilton_perry",
        "constrained_hamilton_perry",
    }
    assert_frame_equal(results.sql(query), changed.sql(query), check_exact=True)
    deaths = "SELECT sum(mean) FROM held_out WHERE target = 'deaths' AND horizon = 3"
    assert changed.sql(deaths).item() == pytest.approx(2 * results.sql(deaths).item(), rel=0.01)


@pytest.mark.slow
def test_every_target_is_scored_at_every_level_and_is_near_the_truth(results):
    scores = results.sql("FROM scores WHERE model NOT LIKE '%hamilton_perry'")
    assert set(scores["target"]) == {
        *("population", "births", "deaths", "immigration", "emigration", "net_migration"),
        *("internal_in", "internal_out", "internal_migration"),
    }
    assert set(scores.filter(target="deaths")["level"]) == {"cell", "region", "age", "total"}
    assert scores.filter(pl.col("target") != "net_migration")["wape"].max() < 0.3
    assert results.sql("SELECT max(horizon) FROM scores_by_horizon").item() == 3
    assert "hamilton_perry" in results.path.with_name("summary.md").read_text()


class Stranger:
    def fit(self, history, component, sampling):
        return self

    def forecast(self, request):
        from popproj.plugin import Forecast

        return Forecast([pl.DataFrame({"value": [0.03]})])


def test_any_models_are_compared_with_the_last_rates_by_hand(tmp_path):
    cells = {"region": "AB", "sex": SEXES, "age": FIVE_YEAR, "year": range(2015, 2021)}
    deaths = table(lambda year, **_: 10_000 if year < 2018 else 20_000, **cells)
    config = {
        "projection": {"base_year": 2020, "end_year": 2022, "trajectories": 50, "workers": 0},
        "data": {"exposure": table(1e6, **cells), "deaths": deaths},
        "mortality": given(table(0.02, "value", age=["0-49", "50+"])),
    }
    models = {"stranger": {"mortality": {"model": Stranger()}}}
    results = popproj.backtest(config, [2018], tmp_path, models=models)
    bias = dict(results.sql("SELECT model, bias FROM scores WHERE level = 'total'").iter_rows())
    assert bias["last_rates"] == pytest.approx(-0.5, abs=0.002)
    assert bias["stranger"] == pytest.approx(0.5, abs=0.002)
    assert set(bias) == {"configured", "last_rates", "pooled_rates", "stranger"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--origin", "2030"], "no year to score"),
        (["--origin", "2017", "soon"], "'soon' is not a year"),
        (["--origin", "2017", "--model", "lee_karter"], "'lee_carter'"),
    ],
)
def test_a_backtest_that_cannot_be_made_says_why(tmp_path, options, words):
    table(5, year=range(2015, 2021)).write_csv(tmp_path / "deaths.csv")
    text = '[projection]\nbase_year = 2020\nend_year = 2022\n[data]\ndeaths = "deaths.csv"'
    (tmp_path / "c.toml").write_text(text)
    done = command("backtest", tmp_path / "c.toml", "--out", tmp_path, *options)
    assert done.returncode == 2
    assert words in done.stderr
