"""From frames to trajectories: the tables, the models, the warnings, and agreement with a run."""

import subprocess
import sys
import warnings
from dataclasses import dataclass

import duckdb
import numpy as np
import pandera.errors
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import DATA, FIVE_YEAR, SEXES, given, needs_data, problems_of, table
from popproj.plugin import Forecast, Grid, random_stream
from popproj.synthetic.country import BASE_YEAR, synthetic_country

pytestmark = pytest.mark.filterwarnings("ignore::popproj.ForecastWarning")
YEARS = range(2020, 2023)
HERE = {"workers": 0}


@dataclass(frozen=True)
class LastRates:
    """The rates of the table's last year, each trajectory's scaled at random."""

    rhat: float = 1.0

    def fit(self, history, component, sampling):
        [events] = (each for name, each in history.tables.items() if name == TABLES[component])
        counts = events.counts[-1]
        values = counts if events.exposure is None else counts / events.exposure[-1]
        cells = {name: levels for name, levels in events.labels.items() if name != "year"}
        return LastRatesFit(Grid(cells, values), events.exposure is None, self.rhat)


@dataclass(frozen=True)
class LastRatesFit:
    last: Grid
    are_counts: bool
    rhat: float

    @property
    def diagnostics(self):
        row = {"parameter": "level", "mean": 0.0, "sd": 1.0, "rhat": self.rhat}
        return pl.DataFrame([row | {"ess_bulk": 500.0, "ess_tail": 500.0}])

    def forecast(self, request):
        scales = [
            random_stream(request.seed, each).lognormal(0, 0.1) for each in request.trajectories
        ]
        noise = pl.DataFrame({"trajectory": request.trajectories, "value": scales})
        return Forecast([self.last.to_frame(), noise], "count" if self.are_counts else "rate")


TABLES = {"fertility": "births", "mortality": "deaths", "emigration": "emigration"}


def tables(last_stock=2020):
    cells = {"region": ["North", "=South"], "year": range(2014, 2020)}
    return {
        "population": table(
            1000, **cells | {"year": range(2014, last_stock + 1)}, sex=SEXES, age=FIVE_YEAR
        ),
        "births": table(lambda year, **_: year - 1970, **cells, age=FIVE_YEAR[3:10]),
        "deaths": table(5, **cells, sex=SEXES, age=FIVE_YEAR),
        "emigration": table(3, **cells, sex=SEXES, age=FIVE_YEAR),
    }


def only(*names, **options):
    return {name: tables(**options)[name] for name in names}


def draw(component, data, **options):
    settings = {"years": YEARS, "trajectories": 4, "model": LastRates(), "overrides": HERE}
    return popproj.forecast(component, data, **settings | options)


def warnings_of(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        draw(*arguments, **options)
    assert all(each.category is popproj.ForecastWarning for each in caught)
    assert all(each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


def test_the_frame_has_the_tables_cells_and_follows_the_published_schema(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = draw("fertility", only("births", "population"), seed=np.int64(5))
    assert frame.columns == ["trajectory", "year", "region", "age", "value"]
    assert frame.height == 4 * 3 * 2 * 7
    scales = [random_stream(5, number).lognormal(0, 0.1) for number in frame["trajectory"]]
    assert frame["value"].to_numpy() == pytest.approx(0.049 * np.array(scales))
    assert frame.join(tables()["births"], on=["region", "age"]).height == 6 * frame.height
    popproj.FORECAST_SCHEMA.validate(frame)
    with pytest.raises(pandera.errors.SchemaError):
        popproj.FORECAST_SCHEMA.validate(frame.with_columns(-pl.col("value")))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "convert",
    [
        pl.DataFrame.lazy,
        pl.DataFrame.to_pandas,
        lambda frame: frame.to_pandas().set_index(["region", "year"]),
        pl.DataFrame.to_arrow,
        lambda frame: duckdb.from_arrow(frame.to_arrow()),
        lambda frame: {"path": frame.rename({"count": "n"}), "columns": {"n": "count"}},
    ],
)
def test_every_kind_of_table_gives_the_same_forecast(convert):
    data = only("deaths", "population")
    converted = {name: convert(frame) for name, frame in data.items()}
    assert draw("mortality", converted).equals(draw("mortality", data))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda frame: frame.with_columns(
            count=pl.when(pl.int_range(pl.len()) != 3).then("count").otherwise(-2)
        ),
        lambda frame: frame.with_columns(pl.col("region").replace("North", "Nord")),
        lambda frame: frame.with_columns(pl.col("sex").replace("male", "7")),
        lambda frame: frame.filter(pl.col("age") != "20-24"),
        lambda frame: pl.concat([frame, frame.head(1)]),
        lambda frame: frame.drop("count"),
    ],
)
def test_a_wrong_frame_gets_the_error_of_its_file(tmp_path, spoil):
    data = only("population", "births") | {"deaths": spoil(tables()["deaths"])}
    with pytest.raises(popproj.InputError) as caught:
        draw("mortality", data)
    data["deaths"].write_csv(tmp_path / "deaths.csv")
    config = {
        "projection": {"base_year": 2020, "end_year": 2023},
        "data": data | {"deaths": tmp_path / "deaths.csv"},
    }
    for ours, files in zip(caught.value.problems, problems_of(config), strict=True):
        assert ours.source == "the deaths frame"
        # A file's first row is its header.
        assert [row + 1 for row in ours.rows] == list(files.rows)
        assert (ours.fault, ours.remedy) == (files.fault, files.remedy)


@pytest.mark.parametrize(
    ("data", "options", "fault"),
    [
        (tables()["births"], {}, "data: it is a DataFrame. Name the tables"),
        ({"birth": tables()["births"]}, {}, "nearest match is 'births'"),
        (only("deaths"), {"model": None}, "there is no births table to fit"),
        (only("births"), {"model": "lee_carte"}, "nearest match is 'lee_carter'"),
        (only("births"), {"model": LastRates}, r"Give one of its objects: LastRates\(\)"),
        (only("births"), {"years": None}, "years: there are none"),
        (only("births"), {"ages": "single"}, "cannot be split by single age"),
        (only("births"), {"alone": False}, "a projection needs population"),
    ],
)
def test_wrong_arguments_are_refused(data, options, fault):
    with pytest.raises(popproj.InputError, match=fault):
        draw("fertility", data, **options)


def test_the_model_sees_nothing_from_the_first_year_on():
    data = only("births", "population")

    def last_births(**options):
        return (
            draw("fertility", data, **options)["value"][0]
            / draw("fertility", data)["value"][0]
            * 49
        )

    assert last_births(years=[2018]) == pytest.approx(47)
    assert last_births(years=[2030]) == pytest.approx(49)
    assert last_births(years=[2030], base_year=2019) == pytest.approx(48)


def test_what_a_frame_cannot_carry_is_warned_of():
    data = only("births", "population")
    assert warnings_of("fertility", data) == []
    [warning] = warnings_of("fertility", data, model=LastRates(rhat=1.3))
    assert warning.startswith("NOT CONVERGED: fertility has an R-hat of 1.300")
    [warning] = warnings_of("fertility", only("births"))
    assert "the values are counts a year" in warning
    [warning] = warnings_of("fertility", only("births", "population", last_stock=2018))
    assert "later years are not used" in warning
    assert "base_year=2020" in warning
    ageless = data["births"].group_by("region", "year").agg(pl.sum("count"))
    [warning] = warnings_of("fertility", data | {"births": ageless})
    assert "no age of mother" in warning


def test_a_component_that_differs_from_a_runs_says_so():
    data = only("emigration", "population")
    [warning] = warnings_of("emigration", data)
    assert "emigration is fitted alone. A run would also" in warning
    assert warnings_of("emigration", data, alone=True) == []
    women = {
        name: frame.filter(sex="female").drop("sex")
        for name, frame in only("deaths", "population").items()
    }
    [warning] = warnings_of("fertility", only("births") | women)
    assert (
        "a run would be refused (the population frame: a projection needs the column sex" in warning
    )
    scenario = HERE | {"scenarios.baseline.tfr": {2022: 2.0}}
    [warning] = warnings_of(
        "fertility", only("births", "population"), alone=True, overrides=scenario
    )
    assert "[scenarios.baseline] is not used" in warning


def test_a_fit_keeps_its_warnings_and_prints_them():
    with pytest.warns(popproj.ForecastWarning, match="NOT CONVERGED"):
        fit = popproj.fit_component(
            "emigration",
            only("emigration", "population"),
            model=LastRates(1.3),
            alone=True,
            overrides=HERE,
        )
    assert (fit.base_year, fit.diagnostics["rhat"].item()) == (2020, 1.3)
    assert fit.forecast(years=2050)["trajectory"].n_unique() == 1000
    text = repr(fit)
    assert "the worst R-hat is 1.300" in text
    assert f"Warning: {fit.warnings[0]}" in text
    # Each region has 36 cells of 3 emigrants.
    [median] = (
        line.split()[-3] for line in text.splitlines() if "events" in line and "North" in line
    )
    assert float(median) == pytest.approx(108, rel=0.05)
    with pytest.raises(popproj.InputError, match="no posterior draws"):
        fit.to_arviz()


def test_a_fit_that_joins_others_gets_them():
    @dataclass(frozen=True)
    class Doubling(LastRatesFit):
        def joined(self, others):
            last = Grid(self.last.labels, self.last.values * (1 + ("mortality" in others)))
            return Doubling(last, False, 1.0)

    class Joining(LastRates):
        def fit(self, *arguments):
            return Doubling(**vars(super().fit(*arguments)))

    data = only("births", "deaths", "population")
    overrides = HERE | {"mortality.model": LastRates(), "infer_migration": False}
    joined = draw("fertility", data, model=Joining(), overrides=overrides)
    assert_frame_equal(joined, draw("fertility", data).with_columns(pl.col("value") * 2))


def test_progress_shows_only_when_it_is_asked_for(capsys):
    draw("fertility", only("births", "population"))
    assert capsys.readouterr() == ("", "")
    draw("fertility", only("births", "population"), progress=True)
    assert capsys.readouterr() == ("", "Fitting: 0/1\nFitting: 1/1\nDrawing: 0/4\nDrawing: 4/4\n")


@pytest.mark.slow
def test_importing_the_package_loads_no_large_library():
    code = "import sys, popproj; print({'numpy', 'polars', 'pandera', 'jax'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.slow
@needs_data
def test_australias_fertility_is_that_of_its_run():
    folder, quick = DATA / "australia", {"sampling.method": "approximate"}
    births, people = (pl.read_csv(folder / f"{name}.csv") for name in ("births", "population"))
    data = {"births": {"path": births, "year_starts": "01-01"}, "population": people}
    options = {"years": range(2016, 2019), "seed": 7, "stock_date": "06-30", "overrides": quick}
    rates = popproj.forecast("fertility", data, trajectories=1000, **options)
    assert rates.shape == (1000 * 3 * 8 * 7, 5)
    # The other components' tables are read and reconciled, but need not be fitted.
    others = {
        name: given(0.01)
        for name in ("mortality", "emigration", "internal_migration", "immigration")
    }
    overrides = quick | others | {"seed": 7, "end_year": 2019, "trajectories": 20}
    results = popproj.run(folder / "projection.toml", overrides=overrides)
    tfr = rates.filter(pl.col("trajectory") <= 20).group_by("trajectory", "year", "region")
    assert_frame_equal(
        tfr.agg(pl.sum("value") * 5),
        results.table("indicators").filter(indicator="tfr").drop("indicator").collect(),
        check_row_order=False,
        rel_tol=1e-12,
        abs_tol=0,
    )


@pytest.mark.slow
def test_a_run_of_the_forecasts_repeats_the_run_of_the_models():
    """With net migration and the account's errors, which a run applies as it goes."""
    data = {
        name: frame.filter(pl.col("year") >= BASE_YEAR - 5)
        for name, frame in synthetic_country().tables.items()
    }
    # Arrivals that the stocks do not bear out give the account something to doubt.
    data["immigration"] = data["immigration"].with_columns((1.2 * pl.col("count")).round())
    dates = {"base_year": BASE_YEAR, "end_year": BASE_YEAR + 7, "trajectories": 5, "chance": False}
    config = {"projection": dates | HERE, "data": data, "sampling": {"method": "approximate"}}
    components = ("fertility", "mortality", "immigration", "emigration", "internal_migration")
    fits = {name: popproj.fit_component(name, config) for name in components}
    sections = {
        name: given(fit.forecast(ages="single"), kind="count" if name == "immigration" else "rate")
        for name, fit in fits.items()
    }
    results = popproj.run(config)
    again = popproj.run(
        config | sections, overrides={"sex_ratio_at_birth": find_sex_ratio(results)}
    )
    query = "FROM population WHERE age < 80 ORDER BY ALL"
    assert_frame_equal(again.sql(query), results.sql(query), rel_tol=1e-3)
    keys = ["trajectory", "year", "region", "sex"]
    arrivals = fits["immigration"].forecast().group_by(keys).agg(immigration=pl.sum("value"))
    accounts = results.table("accounts").select(*keys, "immigration").collect()
    assert_frame_equal(arrivals, accounts, check_row_order=False, rel_tol=1e-9)
    without = fits["emigration"].forecast(years=BASE_YEAR + 6)
    alone = popproj.forecast("emigration", config, years=BASE_YEAR + 6, alone=True)
    assert (without["value"] / alone["value"]).log().abs().mean() > 0.02
    # Five pieces go to other processes, and a longer horizon changes only rounding.
    shared = popproj.forecast(
        "emigration",
        config,
        years=[BASE_YEAR + 6, BASE_YEAR + 9],
        overrides={"workers": 1, "chunk_size": 1, "sampling.saved_fits": True},
    )
    assert_frame_equal(shared.filter(year=BASE_YEAR + 6), without, rel_tol=1e-6)
    assert "leaving.sd_cell" in fits["internal_migration"].to_arviz()["posterior"]


def find_sex_ratio(results):
    query = "SELECT sum(births) FILTER (sex = 'male') / sum(births) FILTER (sex = 'female')"
    return results.sql(f"{query} FROM accounts").item()
