"""The rules of the source's layout that import-linter and ruff cannot hold."""

import ast
import importlib
import pkgutil
import re
import tomllib
from collections import Counter
from functools import cache

import pytest

import popproj
from helpers import ROOT

SOURCES = sorted(path for name in ("popproj", "plugins") for path in (ROOT / name).rglob("*.py"))
PACKAGES = [path.parent for path in SOURCES if path.name == "__init__.py"]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@cache
def tree(path):
    return ast.parse(path.read_bytes())


@cache
def nodes(path):
    return list(ast.walk(tree(path)))


def test_no_folder_has_more_than_twenty_modules():
    counts = Counter(path.parent for path in SOURCES)
    assert [folder for folder, count in counts.items() if count > 20] == []


def test_every_module_and_package_states_its_job():
    silent = [path for path in SOURCES if not ast.get_docstring(tree(path))]
    assert [path for path in silent if path.name != "__main__.py"] == []


def test_no_class_name_is_used_twice():
    classes = (node for path in SOURCES for node in nodes(path) if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_variable_is_called_own():
    def names(path):
        return {getattr(node, "id", getattr(node, "arg", None)) for node in nodes(path)}

    assert [path for path in SOURCES if "own" in names(path)] == []


def test_every_package_has_a_folder_of_tests_and_a_row_in_the_architecture():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    names = [folder.name for folder in PACKAGES if folder.parent.name == "popproj"]
    assert [name for name in names if not any((ROOT / "tests" / name).glob("test_*.py"))] == []
    assert [name for name in names if f"`{name}/`" not in page] == []


@pytest.mark.parametrize("name", popproj.__all__)
def test_every_name_of_popproj_is_loaded_from_its_module(name):
    value = getattr(popproj, name)
    assert value.columns if name == "FORECAST_SCHEMA" else value.__name__ == name


def test_the_names_that_ruff_is_given_exist():
    ruff = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["ruff"]
    for dotted in ruff["lint"]["flake8-bugbear"]["extend-immutable-calls"]:
        assert pkgutil.resolve_name(dotted).__module__ == dotted.rpartition(".")[0]


def test_no_submodule_would_hide_a_name_that_its_package_exports():
    """Importing `package.name` replaces the package's attribute `name` by that module."""
    for folder in PACKAGES:
        top = ROOT / "plugins" if folder.is_relative_to(ROOT / "plugins") else ROOT
        package = importlib.import_module(".".join(folder.relative_to(top).parts))
        submodules = {module.name for module in pkgutil.iter_modules(package.__path__)}
        assert submodules & set(getattr(package, "__all__", ())) == set(), folder


def test_the_files_that_the_docs_name_exist():
    files = [path.as_posix() for path in ROOT.glob("[!.]*/**/*.py")]
    for page in PAGES:
        for name in re.findall(r"\b(?:\w+/)+\w+\.py\b", page.read_text(encoding="utf-8")):
            assert any(file.endswith(f"/{name}") for file in files), f"{page.name}: {name}"


def test_the_modules_that_scripts_import_exist():
    """CI runs no benchmark, so nothing else would notice."""
    for script in (*(ROOT / "benchmarks").glob("*.py"), *(ROOT / "examples").glob("*.py")):
        for node in nodes(script):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("popproj"):
                for alias in node.names:
                    module = __import__(node.module, fromlist=[alias.name])
                    assert hasattr(module, alias.name), f"{script.name}: {alias.name}"
