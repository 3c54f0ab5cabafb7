"""Tables that are valid but look wrong, and sound tables that must not be taken for them."""

import re
from functools import cache

import numpy as np
import polars as pl
import pytest

import popproj
from helpers import DATA, FIVE_YEAR, SEXES, configuration, needs_data, table
from popproj.cli.display import show_check_report
from popproj.config.loading import load_config
from popproj.errors import ValidationLog
from popproj.inputs.data_entries import read_entry
from popproj.inputs.loading import load_inputs
from popproj.inputs.plausibility.nested_regions import find_nests
from popproj.report.page import _FOLDER
from popproj.synthetic.country import BASE_YEAR, synthetic_country

COUNT, YEAR, REGION = pl.col("count"), pl.col("year"), pl.col("region")
OTHER_SEX = {"male": "female", "female": "male"}


def suspects(base_year=BASE_YEAR, stock_date="01-01", **data):
    settings = {"base_year": base_year, "end_year": base_year + 1, "stock_date": stock_date}
    config = load_config({"projection": settings, "data": data})
    warnings = load_inputs(config, project=False, check_models=False).warnings
    return [text for text in warnings if text.startswith("SUSPECT: ")]


def demo(**changes):
    tables = synthetic_country().tables
    return {name: tables[name] for name in ("population", "births", "deaths")} | changes


def add_up(frame, *dropped):
    keys = [name for name in frame.columns if name not in ("count", *dropped)]
    return frame.group_by(keys, maintain_order=True).agg(COUNT.sum())


def with_totals(frame, **parts):
    totals = (
        add_up(frame.filter(REGION.is_in(regions)).with_columns(region=pl.lit(name)))
        for name, regions in parts.items()
    )
    return pl.concat([frame, *totals], how="diagonal_relaxed")


def add_remainder(frame, region):
    return frame.with_columns((COUNT * (1 + 0.03 * (region == REGION))).round())


def exchange(frame, where=True):
    return frame.with_columns(
        sex=pl.when(where).then(pl.col("sex").replace(OTHER_SEX)).otherwise("sex")
    )


def sum_years(frame, length, step):
    """Sums over `length` years, labelled by their first, that start every `step` years."""
    starts = range(frame["year"].max() - length + 1, frame["year"].min() - 1, -step)
    return pl.concat(
        add_up(frame.filter(YEAR.is_between(year, year + length - 1)).with_columns(year=year))
        for year in starts
    )


def in_thousands(frame):
    return frame.with_columns(COUNT / 1000)


def districts(regions, cells=36, seed=1):
    rng = np.random.default_rng(seed)
    shapes = np.linspace(900, 100, cells) * rng.lognormal(0, 0.05, (regions, cells))
    return rng.poisson(shapes * rng.lognormal(0, 0.7, (regions, 1))).astype(float)


def nests_in(counts, rounding=1.0):
    nests = find_nests(counts, [np.arange(len(counts))], rounding)
    return {nest.total: nest.parts.tolist() for nest in nests}


@pytest.mark.parametrize("base_year", [BASE_YEAR, BASE_YEAR - 7])
def test_the_demo_is_not_suspect(base_year):
    assert suspects(base_year, **synthetic_country().tables) == []


@pytest.mark.parametrize("scale", [0.0137, 1, 7.3])
@pytest.mark.parametrize("digits", [0, 3])
@pytest.mark.parametrize("slope", [0, 11])
def test_made_up_tables_are_not_suspect(scale, digits, slope):
    def people(region, sex, age, **_):
        size = scale * int(region) * (0.9 if sex == "male" else 1)
        return round(size * (1000 - slope * FIVE_YEAR.index(age)), digits)

    population = table(people, region="112358", sex=SEXES, age=FIVE_YEAR, year=[2020]).unique()
    assert suspects(2020, population=population) == []


def test_years_after_the_base_year_are_not_judged():
    population = exchange(demo()["population"], YEAR == BASE_YEAR)
    assert suspects(BASE_YEAR - 1, **demo(population=population)) == []


def test_a_province_with_a_remainder_is_named_with_a_remedy_that_works():
    regions = demo()["population"]["region"].unique().sort().to_list()
    data = {name: with_totals(frame, Shire=regions[1:3]) for name, frame in demo().items()}
    assert suspects(**data) == []  # An exact sum is set aside.
    data = {name: add_remainder(frame, "Shire") for name, frame in data.items()}
    [warning] = suspects(**data)
    assert re.search(f"'Shire' .* is the sum of {regions[1]!r}, {regions[2]!r}", warning)
    assert 'exclude.region = ["Shire"]' in warning
    excluded = {"exclude": {"region": ["Shire"]}}
    assert suspects(**{name: {"path": frame} | excluded for name, frame in data.items()}) == []


def test_scattered_provinces_and_their_nation_are_found():
    counts = districts(60)
    provinces = [counts[start::10].sum(axis=0) for start in range(10)]
    nests = nests_in(np.vstack([counts, *provinces, counts.sum(axis=0)]))
    assert nests.keys() == {*range(60, 71)}
    assert nests[63] == [*range(3, 60, 10)]


def test_a_province_is_found_beside_its_districts_among_many():
    counts = districts(600)
    assert nests_in(np.insert(counts, 200, counts[200:240].sum(axis=0), axis=0)) == {
        200: [*range(201, 241)]
    }


def test_a_nation_is_found_despite_rounding_and_a_remainder():
    counts = districts(40)
    rounded = np.round(np.vstack([counts[1:], counts.sum(axis=0)]), -1)
    assert nests_in(rounded, 10) == {39: [*range(39)]}


def test_a_region_listed_twice_is_found():
    counts = districts(12)
    assert nests_in(np.vstack([counts, counts[4]])) == {12: [4]}


@pytest.mark.parametrize("regions", [3, 20, 300])
def test_unrelated_regions_are_not_sums(regions):
    assert nests_in(districts(regions)) == {}


def test_exchanged_stocks_are_named_with_a_remedy_that_works():
    population = exchange(demo()["population"])
    [warning] = suspects(**demo(population=population))
    assert "the sexes look exchanged: males per 100 females are 9" in warning
    assert suspects(**demo(population={"path": population, "labels": {"sex": OTHER_SEX}})) == []


@pytest.mark.parametrize("name", ["population", "deaths"])
@pytest.mark.parametrize("year", [BASE_YEAR - 1, BASE_YEAR - 5])
def test_one_year_of_exchanged_sexes_is_named(name, year):
    [warning] = suspects(**demo(**{name: exchange(demo()[name], year == YEAR)}))
    assert f"exchanged in {year}:" in warning


def test_exchanged_deaths_are_named():
    [warning] = suspects(**demo(deaths=exchange(demo()["deaths"])))
    assert "exchanged: men's death rates are 0." in warning


def test_many_immigrant_men_are_not_an_exchange_and_hide_none():
    is_adult_man = (pl.col("sex") == "male") & pl.col("age").is_in(FIVE_YEAR[4:])
    population = demo()["population"].with_columns(COUNT * (1 + 2 * is_adult_man))
    assert suspects(population=population) == []
    assert "exchanged" in suspects(population=exchange(population))[0]


@pytest.mark.parametrize("length", [2, 3, 5])
@pytest.mark.parametrize(
    ("name", "dropped"), [("deaths", ()), ("deaths", ("age", "sex")), ("births", ())]
)
def test_sums_over_years_are_named_with_remedies_that_work(name, dropped, length):
    annual = add_up(demo()[name], *dropped)
    apart, rolling = (sum_years(annual, length, step) for step in (length, 1))
    [warning] = suspects(**demo(**{name: apart}))
    assert f"set interval = {length}" in warning
    assert suspects(**demo(**{name: {"path": apart, "interval": length}})) == []
    [warning] = suspects(**demo(**{name: rolling}))
    assert f"rolling sums over {length} years" in warning
    assert suspects(**demo(**{name: {"path": rolling, "multiply": 1 / length}})) == []


@pytest.mark.parametrize("dropped", [(), ("age", "sex")])
def test_sums_over_years_are_found_with_one_stock(dropped):
    population = demo()["population"].filter(YEAR == BASE_YEAR - 2)
    annual = add_up(demo()["deaths"], *dropped)
    [warning] = suspects(population=population, deaths=sum_years(annual, 3, 3))
    assert "set interval = 3" in warning
    assert suspects(population=population, deaths=annual.filter(YEAR % 3 == 0)) == []


def test_one_year_that_stands_out_is_named_unless_it_is_exceptional():
    year = BASE_YEAR - 2
    deaths = demo()["deaths"].with_columns(COUNT * (1 + 2 * (year == YEAR)))
    [warning] = suspects(**demo(deaths=deaths))
    assert f"in {year}, it has" in warning
    assert suspects(**demo(deaths={"path": deaths, "exceptional_years": [year]})) == []


def test_high_mortality_is_not_suspect():
    """A stable population with a life expectancy near 40."""
    ages = np.arange(100) + 0.5
    rates = 0.006 + 0.2 * np.exp(-ages) + 0.0002 * np.exp(0.085 * ages)
    people = 1e5 * np.exp(rates / 2 - rates.cumsum() - 0.02 * ages)

    def tabulate(counts, years):
        grouped = dict(zip(FIVE_YEAR, np.add.reduceat(counts, range(0, 90, 5)), strict=True))
        return table(
            lambda age, year, **_: round(grouped[age] * np.exp(0.02 * (year - 2020))),
            sex=SEXES,
            age=FIVE_YEAR,
            year=years,
        )

    deaths = tabulate(people * rates, [2009, 2014, 2019])
    for years in ([2020], [2010, 2020]):
        for recorded in (deaths, add_up(deaths, "age", "sex")):
            assert suspects(2020, population=tabulate(people, years), deaths=recorded) == []


def test_births_are_not_compared_with_girls_alone():
    women = demo()["population"].filter(sex="female")
    assert suspects(population=women, births=demo()["births"]) == []


def test_a_population_in_thousands_is_named_once_with_a_remedy_that_works():
    population = in_thousands(demo()["population"])
    [warning] = suspects(**demo(population=population))
    assert "implausible" in warning
    assert "multiply = 1000" in warning
    assert suspects(**demo(population={"path": population, "multiply": 1000})) == []


@pytest.mark.parametrize("names", [["population"], ["population", "births", "deaths"]])
def test_fractions_and_tiny_totals_show_thousands(names):
    warnings = suspects(**{name: in_thousands(demo()[name]) for name in names})
    assert ["multiply = 1000" in text and "fractions" in text for text in warnings] == [True] * len(
        names
    )


def test_deaths_in_thousands_are_not_laid_on_the_population():
    [warning] = suspects(**demo(deaths=in_thousands(demo()["deaths"])))
    assert "deaths" in warning.split(": ")[1]


def test_tiny_regions_are_not_suspect():
    rng = np.random.default_rng(1)
    tiny = {
        name: frame.with_columns(count=rng.binomial(frame["count"], 0.003))
        for name, frame in demo().items()
    }
    assert suspects(**tiny) == suspects(population=tiny["population"]) == []


def test_check_ends_with_the_number_of_tables_that_look_wrong(capsys):
    dates = {"base_year": BASE_YEAR, "end_year": BASE_YEAR + 1}
    population = exchange(in_thousands(demo()["population"]))
    report = popproj.check(configuration(population, projection=dates))
    assert sum(text.startswith("SUSPECT") for text in report.warnings) == 2
    show_check_report(report)
    assert capsys.readouterr().out.splitlines()[-1].startswith("1 table looks wrong")


@pytest.mark.parametrize("folder", ["/home/me/", "C:\\me\\"])
def test_a_report_does_not_show_the_folder_of_a_suspect_table(folder):
    assert _FOLDER.sub(r"\1", f"SUSPECT: {folder}a.csv: odd.") == "SUSPECT: a.csv: odd."


COUNTRIES = [path.parent.name for path in sorted(DATA.glob("*/projection.toml"))]


@cache
def recorded(country):
    """A country's dates, and its stocks, births and deaths as frames."""
    config = load_config(DATA / country / "projection.toml")
    frames = {
        name: read_entry(name, entry, config, ValidationLog()).frame.select(pl.exclude("^__.*$"))
        for name, entry in config.data.items()
        if name in ("population", "births", "deaths")
    }
    settings = config.projection
    return {"base_year": settings.base_year, "stock_date": settings.stock_date}, frames


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("country", COUNTRIES)
@pytest.mark.parametrize("years_earlier", [0, 5])
def test_no_real_country_is_suspect(country, years_earlier):
    dates, frames = recorded(country)
    assert suspects(**dates | {"base_year": dates["base_year"] - years_earlier}, **frames) == []


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("country", COUNTRIES)
def test_faults_planted_in_a_real_country_are_found(country):
    dates, frames = recorded(country)
    population = frames["population"].filter(dates["base_year"] == YEAR)
    regions = population["region"].unique().sort().to_list()
    with_shire = with_totals(population, Shire=regions[1::3])
    # Dozens of scattered parts are more than arithmetic can prove from one year.
    is_kept = "Shire" in popproj.import_table(with_shire).table["region"]
    assert len(regions) > 90 or not is_kept
    assert len(suspects(**dates, population=with_shire)) == is_kept
    for text, planted in {
        "'Shire'": {"path": with_shire, "totals": {"region": []}},
        "exchanged": exchange(population),
        "thousands": in_thousands(population),
    }.items():
        [warning] = suspects(**dates, population=planted)
        assert text in warning
    for name in frames.keys() - {"population"}:
        sums = {name: sum_years(frames[name], 3, 3)}
        [warning] = suspects(**dates, population=frames["population"], **sums)
        assert "set interval = 3" in warning
