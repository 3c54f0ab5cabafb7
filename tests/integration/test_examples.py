"""The demo, the examples and the docs' code, run as a user would."""

import doctest
import itertools
import re
import shutil
import subprocess
import sys
import tomllib

import polars as pl
import pytest

import popproj
from browsing import count_charts, visited
from helpers import ROOT
from manual.commands_page import list_commands
from manual.examples import list_blocks_to_run
from manual.public_names import MODULES, docstring_of, list_members, list_public_names
from other_systems import require_packages, run_r
from popproj.config.loading import load_config
from propop_tables import synthetic_tables

pytestmark = pytest.mark.xdist_group("examples")
PAGES = ["README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC_NAMES = {
    name: each for module in MODULES for name, each in list_public_names(module).items()
}


def python(*arguments, folder, environment=None):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def folder(tmp_path_factory, users_environment):
    """One in which the demo has run."""
    path = tmp_path_factory.mktemp("demo")
    done = python("-m", "popproj", "demo", folder=path, environment=users_environment)
    assert "Synthetic country" in done.stdout
    return path


@pytest.mark.slow
def test_the_demo_converges_and_its_template_is_valid(folder):
    assert popproj.Results(folder / "popproj-demo").warnings == []
    report = popproj.check(folder / "popproj-demo" / "projection.toml")
    assert report.balance["residual_share"].abs().max() < 0.005


def blocks(language, *names):
    text = "".join((ROOT / name).read_text(encoding="utf-8") for name in names)
    return re.findall(f"```{language}(?: [^\n]*)?\n(.*?)```", text, re.DOTALL)


@pytest.mark.slow
def test_the_demos_report_has_maps_and_fits_a_phone(folder):
    with visited(folder / "popproj-demo" / "report.html", width=390) as page:
        assert page.locator("#maps .chart svg").count() == 3
        assert count_charts(page) >= 20
        assert page.evaluate("document.documentElement.scrollWidth") == 390


def left_by_make_docs(language):
    """The blocks that the manual's own build does not run."""
    for name in PAGES:
        page = (ROOT / name).read_text(encoding="utf-8")
        run = [block[3] for block, _ in list_blocks_to_run(page) if name != "README.md"]
        yield from (code for code in blocks(language, name) if code not in run)


@pytest.mark.slow
def test_the_documented_queries_have_answers(folder):
    results = popproj.Results(folder / "popproj-demo")
    assert {results.sql(query).is_empty() for query in left_by_make_docs("sql")} == {False}


@pytest.mark.slow
@pytest.mark.parametrize("code", list(left_by_make_docs("python")), ids=itertools.count())
def test_the_documented_python_runs(folder, code):
    done = python("-c", code, folder=folder)
    assert bool(done.stdout) == ("print(" in code)
    assert all((folder / name).stat().st_size for name in re.findall(r'save\("(.*)"', code))


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC_NAMES)
def test_the_examples_of_a_public_name_print_what_they_say(folder, tmp_path, monkeypatch, name):
    shutil.copytree(folder / "popproj-demo", tmp_path / "popproj-demo")
    monkeypatch.chdir(tmp_path)
    value = PUBLIC_NAMES[name]
    members = list_members(value).values() if isinstance(value, type) else ()
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for text in (docstring_of(name, value), *(member.__doc__ or "" for member in members)):
        runner.run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert runner.tries > runner.failures == 0


def test_the_documented_settings_and_options_exist(tmp_path, monkeypatch):
    # The section [propop] reads its tables as it is loaded.
    monkeypatch.chdir(tmp_path)
    for name, frame in zip(("population", "parameters"), synthetic_tables("net"), strict=True):
        frame.write_csv(f"{name}.csv")
    least = {"projection": {"base_year": 2025, "end_year": 2050}, "data": {"population": "a.csv"}}
    for text in blocks("toml", *PAGES):
        sections = tomllib.loads(text)
        if "project" not in sections:
            sections["projection"] = least["projection"] | sections.get("projection", {})
            assert load_config(least | sections).projection.base_year
    commands = dict(list_commands())
    shown = "".join(blocks("console", *PAGES, "docs/reference/commands.md"))
    for name, rest in re.findall(r"^(popproj (?:flows )?\S+)(.*)", shown, re.M):
        options = {option for parameter in commands[name].params for option in parameter.opts}
        assert set(re.findall(r" (--[\w-]+)", rest)) <= options


@pytest.mark.slow
def test_the_example_of_given_rates(tmp_path):
    assert "Town" in python(ROOT / "examples" / "given_rates.py", "out", folder=tmp_path).stdout


@pytest.mark.slow
def test_the_example_of_a_density_of_ones_own(tmp_path):
    assert "slope" in python(ROOT / "examples" / "own_density.py", folder=tmp_path).stdout


@pytest.mark.slow
def test_a_hosts_own_projection_agrees_with_ours_for_a_closed_population(folder):
    script, demo = ROOT / "examples" / "host_projection.py", folder / "popproj-demo"
    assert len(script.read_text().splitlines()) <= 40
    code = f"import runpy; runpy.run_path({str(script)!r})['people'].to_parquet('host.parquet')"
    assert "Population in 2050" in python("-c", code, folder=folder).stdout
    theirs = pl.read_parquet(folder / "host.parquet").unpivot(
        index=["trajectory", "region", "sex"], variable_name="age", value_name="theirs"
    )
    settings = {"base_year": 2025, "end_year": 2050, "trajectories": 100, "chance": False}
    config = {
        "projection": settings | {"infer_migration": False},
        "data": {name: demo / f"{name}.csv" for name in ("population", "births", "deaths")},
    }
    ours = popproj.run(config).sql("FROM population WHERE year = 2050")
    cells = ours.join(theirs.cast({"age": ours["age"].dtype}), theirs.columns[:-1])
    assert cells.height == ours.height
    for keys in (["trajectory", "region", "sex"], [(pl.col("age") // 10).clip(0, 9)]):
        sums = cells.group_by(keys).agg(pl.sum("count", "theirs"))
        assert (sums["theirs"] / sums["count"] - 1).abs().max() < 0.005


@pytest.mark.slow
def test_r_reads_the_results_and_a_forecast(folder):
    require_packages("duckdb")
    script = ROOT / "examples" / "read_results.R"
    *_, forecast, reading = re.findall(r"^#   (.*)", script.read_text(), re.M)
    python("-m", *forecast.split(), folder=folder)
    printed = run_r(script, *reading.split()[2:], cwd=folder)
    figures = [float(each) for each in re.findall(r"\d+\.?\d*", printed)]
    results = popproj.Results(folder / "popproj-demo")
    for query in (
        "SELECT median FROM population_fan() WHERE year = 2050",
        """SELECT median(value) FROM indicators
           WHERE indicator = 'tfr' AND year = 2049 GROUP BY region""",
    ):
        assert all(pytest.approx(each, 1e-3) in figures for each in results.sql(query)[:, 0])
