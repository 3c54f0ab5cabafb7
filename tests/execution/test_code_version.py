"""A saved fit must never outlive the code that computed it."""

import ast
import shutil
from pathlib import Path

import pytest

import popproj
from popproj.execution import code_version

PACKAGE = Path(popproj.__file__).parent


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """A copy of the package, from which `core_code` is computed."""
    shutil.copytree(PACKAGE, tmp_path / "popproj", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(code_version, "_PACKAGE_ROOT", tmp_path / "popproj")
    return tmp_path / "popproj"


@pytest.mark.parametrize(
    ("path", "is_noticed"),
    [
        ("bayes/inference.py", True),
        ("bayes/model/priors.py", True),
        ("bayes/gaussian/approximation.py", True),
        ("bayes/samplers/chain.py", True),
        ("bayes/predictive/posterior.py", True),
        ("numerics/cholesky.py", True),
        ("report/page.py", False),
    ],
)
def test_an_edit_changes_the_digest_if_a_fit_rests_on_the_file(copy, path, is_noticed):
    assert code_version.core_code.__wrapped__() == (before := code_version.core_code.__wrapped__())
    with (copy / path).open("a") as file:
        file.write("# An edit.\n")
    assert (code_version.core_code.__wrapped__() != before) == is_noticed


def test_the_digest_covers_every_module_that_the_sampler_imports():
    covered = set(code_version.sampler_sources())
    imported = {
        node.module
        for path in covered
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("popproj.")
    }
    paths = {name: PACKAGE.parent.joinpath(*name.split(".")) for name in imported}
    missed = {
        name
        for name, path in paths.items()
        if not covered & {path.with_suffix(".py"), path / "__init__.py"}
    }
    assert missed == {"popproj.errors"}
