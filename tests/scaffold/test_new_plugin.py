"""The package that `new-plugin` writes."""

import os
import runpy
import subprocess
import sys
import tomllib

import pytest

from helpers import command
from popproj.plugin import Forecaster
from popproj.scaffold import TEMPLATES, new_plugin
from popproj.testing import CHECKS


@pytest.mark.parametrize("component", TEMPLATES)
def test_a_new_plugin_registers_a_forecaster_for_its_component(tmp_path, component):
    new_plugin("my-model", component, tmp_path)
    points = tomllib.loads((tmp_path / "pyproject.toml").read_text())["project"]["entry-points"]
    module, name = points[f"popproj.{component}"]["my-model"].split(":")
    assert isinstance(runpy.run_path(tmp_path / module / "__init__.py")[name](), Forecaster)


@pytest.mark.slow
@pytest.mark.parametrize("component", TEMPLATES)
def test_a_new_plugin_is_short_and_passes_its_own_tests(tmp_path, component):
    made = command("new-plugin", "my-model", "--component", component, "--out", tmp_path)
    assert made.returncode == 0, made.stderr
    assert len(next(tmp_path.glob("*/__init__.py")).read_text().splitlines()) < 40
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("PYTEST")
    }
    tested = subprocess.run(
        [sys.executable, "-m", "pytest"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        check=False,
    )
    assert f"{len(CHECKS)} passed".encode() in tested.stdout, tested.stdout.decode()
    again = command("new-plugin", "my-model", "--component", component, "--out", tmp_path)
    assert again.returncode == 2
