"""Every public name gives its parameters, its result and an example."""

import dataclasses
import inspect
import re
from itertools import pairwise

import pytest

from manual.public_names import MODULES, docstring_of, is_constant, list_members, list_public_names

NAMES = {name: value for module in MODULES for name, value in list_public_names(module).items()}


def sections(docstring):
    _, *parts = re.split(r"^(\w[\w ]+)\n-{3,}\n", docstring, flags=re.M)
    return dict(list(pairwise(parts))[::2])


def described(section):
    """The names that stand at the margin, with an indented description below."""
    lines = re.findall(r"^(\S.*)\n +\S", section, re.M)
    return [name.strip(" *\\") for line in lines for name in line.split(" :")[0].split(",")]


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def faults_of_function(function):
    parts = sections(inspect.getdoc(function) or "")
    if not inspect.getdoc(function):
        yield "no docstring"
    if described(parts.get("Parameters", "")) != parameters(function):
        yield f"Parameters should describe {parameters(function)}"
    has_result = inspect.signature(function).return_annotation not in (None, "None")
    if has_result and not parts.keys() & {"Returns", "Yields"}:
        yield "no Returns"


def faults_of_class(cls):
    parts = sections(inspect.getdoc(cls) or "")
    given = described(parts.get("Parameters", "")) + described(parts.get("Attributes", ""))
    has_arguments = dataclasses.is_dataclass(cls) or hasattr(cls, "_fields")
    has_arguments |= getattr(cls.__init__, "__module__", "").startswith("popproj")
    wanted = parameters(cls) if has_arguments else []
    if missing := [name for name in wanted if name not in given and not name.startswith("_")]:
        yield f"Parameters or Attributes should describe {missing}"
    for name, member in list_members(cls).items():
        if callable(member):
            yield from (f"{name}: {fault}" for fault in faults_of_function(member))
        elif not inspect.getdoc(member):
            yield f"{name}: no docstring"


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_is_documented(name):
    value = NAMES[name]
    if not is_constant(value):
        find_faults = faults_of_class if inspect.isclass(value) else faults_of_function
        assert list(find_faults(value)) == []
    assert ">>> " in sections(docstring_of(name, value)).get("Examples", "")
