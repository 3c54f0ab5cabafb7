"""The names, arguments, flags and configuration keys of every release remain."""

import ast
import json
from itertools import zip_longest
from pathlib import Path

import pytest

import interface
import popproj
from popproj.config.loading import load_config

FILES = sorted((Path(__file__).parent / "releases").glob("interface-*.json"))


@pytest.fixture(params=FILES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def accepts_calls_of(now, then):
    """Whether every call that fitted the arguments `then` still fits, and means the same."""
    by_position = then[: then.index("*")] if "*" in then else then
    names = [word.partition("=")[0] for word in now]
    required = {word for word in now if "=" not in word and not word.startswith("*")}
    return (
        names[: len(by_position)] == [word.partition("=")[0] for word in by_position]
        and all(word in now or word in names for word in then if word != "*")
        and required <= set(then)
    )


@pytest.mark.parametrize(
    ("now", "is_accepted"),
    [
        ("a b=1 * c=2", True),
        ("a=0 b=1 c=2 d=3", True),
        ("x b=1 * c=2", False),
        ("a * b=1 c=2", False),
        ("a b=5 * c=2", False),
        ("a b=1 * c=2 d", False),
        ("a b=1", False),
    ],
)
def test_a_broken_signature_is_noticed(now, is_accepted):
    assert accepts_calls_of(now.split(), ["a", "b=1", "*", "c=2"]) == is_accepted


def test_every_name_and_argument_remains(released):
    now = interface.python_names()
    assert [name for name in released["python"] if name not in now] == []
    changed = {
        name: (then, now[name])
        for name, then in released["python"].items()
        if then is not None and (now[name] is None or not accepts_calls_of(now[name], then))
    }
    assert changed == {}


def test_every_command_and_flag_remains(released):
    now = interface.commands()
    for command, then in released["commands"].items():
        positional = [word for word in then if not word.startswith("-")]
        assert now[command][: len(positional)] == positional, command
        assert set(then) <= set(now[command]), command


def refusals(section, entries):
    """The loader's complaints of unknown sections and keys, and of the values that are given."""
    choices = {}
    for entry in entries:
        key, _, value = entry.partition("=")
        choices.setdefault(key, []).append(ast.literal_eval(value) if value else None)
    least = {"projection": {"base_year": 2020, "end_year": 2025}, "data": {"population": "a.csv"}}
    faults = []
    for values in zip_longest(*choices.values()):
        settings = dict(zip(choices, values, strict=True))
        given = tuple(key for key, value in settings.items() if value is not None)
        try:
            load_config(least, {section: [settings] if section.endswith(".changes") else settings})
        except popproj.InputError as error:
            faults += [
                problem.fault
                for problem in error.problems
                if " is not a " in problem.fault or problem.fault.startswith(given)
            ]
    return faults


def test_every_configuration_key_remains(released):
    keys, sections = released["keys"], {}
    for section, entries in keys.items():
        # In `data.EVENTS`, EVENTS stands for each of the names that are listed under it.
        parent, _, placeholder = section.rpartition(".")
        if parent and placeholder in keys:
            sections |= {f"{parent}.{name}": entries for name in keys[placeholder]}
        elif not section.isupper():
            sections[section] = entries
    assert "turnover" in sections["data.net_migration"]
    assert [fault for section in sections.items() for fault in refusals(*section)] == []


@pytest.mark.parametrize(
    ("section", "entry"),
    [
        ("projection", "horizon"),
        ("projection", "formula='cubic'"),
        ("outputs", "flows"),
        ("data.marriages", "path"),
        ("scenarios.NAME.changes", "shift"),
    ],
)
def test_a_lost_key_is_noticed(section, entry):
    assert refusals(section, [entry])
