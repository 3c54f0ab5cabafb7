"""Lists the public names and their docstrings, for the reference and its tests."""

import ast
import inspect
from functools import cache, cached_property
from importlib import import_module
from itertools import pairwise
from typing import Any

from manual import ROOT

MODULES = (
    "popproj",
    "popproj.report",
    "popproj.plugin",
    "popproj.bayes",
    "popproj.testing",
    "popproj.flows",
    "popproj.dlm",
)


def list_public_names(module: str) -> dict[str, Any]:
    """A module's public objects, by their dotted names."""
    loaded = import_module(module)
    return {f"{module}.{name}": getattr(loaded, name) for name in loaded.__all__}


def is_constant(value: Any) -> bool:
    return not (inspect.isclass(value) or inspect.isfunction(value))


def list_members(cls: type) -> dict[str, Any]:
    """A class's public methods and properties, with those that it inherits within popproj."""
    parents = [each for each in reversed(cls.__mro__) if each.__module__.startswith("popproj")]
    kinds = (property, cached_property, classmethod, staticmethod)
    return {
        name: getattr(cls, name)
        for parent in parents
        for name, member in vars(parent).items()
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, kinds))
    }


def read_assignment_docstrings(body: list[ast.stmt]) -> dict[str, str]:
    """The text that follows each assignment of a module or a class, by the assigned name."""
    texts = {}
    for statement, following in pairwise(body):
        if isinstance(statement, ast.Assign | ast.AnnAssign) and isinstance(following, ast.Expr):
            target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
            if isinstance(text := getattr(following.value, "value", None), str):
                texts[ast.unparse(target)] = inspect.cleandoc(text)
    return texts


@cache
def _constant_docstrings() -> dict[str, str]:
    texts: dict[str, str] = {}
    for path in sorted((ROOT / "popproj").rglob("*.py")):
        texts |= read_assignment_docstrings(ast.parse(path.read_bytes()).body)
    return texts


def docstring_of(name: str, value: Any) -> str:
    """The docstring of a public name. A constant's follows its assignment."""
    if is_constant(value):
        return _constant_docstrings().get(name.rpartition(".")[2], "")
    return inspect.getdoc(value) or ""
