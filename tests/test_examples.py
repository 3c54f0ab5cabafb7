"""The demo, the examples and the README's code, run as a user would."""

import re
import subprocess
import sys

import pytest

import popproj
from helpers import ROOT

pytestmark = pytest.mark.xdist_group("examples")


def python(*arguments, folder):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One in which the demo has run."""
    path = tmp_path_factory.mktemp("demo")
    assert "Synthetic country" in python("-m", "popproj", "demo", folder=path).stdout
    return path


def test_the_demo_converges_and_its_template_is_valid(folder):
    assert popproj.Results(folder / "popproj-demo").warnings == []
    report = popproj.check(folder / "popproj-demo" / "projection.toml")
    assert report.balance["residual_share"].abs().max() < 0.005


def blocks(language, *names):
    text = "".join((ROOT / name).read_text(encoding="utf-8") for name in names)
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_documented_queries_have_answers(folder):
    queries = blocks("sql", "README.md", "docs/results.md")
    assert len(queries) >= 3
    for query in queries:
        assert not popproj.Results(folder / "popproj-demo").sql(query).is_empty()


def test_the_readmes_python_runs(folder):
    [code] = blocks("python", "README.md")
    assert "population" in python("-c", code, folder=folder).stdout


def test_the_example_of_given_rates(tmp_path):
    assert "Town" in python(ROOT / "examples" / "given_rates.py", "out", folder=tmp_path).stdout


def test_the_example_of_a_model_of_ones_own(folder):
    done = python(
        ROOT / "examples" / "own_model.py", "popproj-demo/projection.toml", "own", folder=folder
    )
    assert "sd_region" in done.stdout
