"""Lists the public interface. `python tests/compatibility/interface.py` prints it for a release."""

import dataclasses
import dis
import importlib
import inspect
import json
import typing
from importlib.metadata import entry_points

import typer

from popproj.cli.commands import app
from popproj.config.loading import _TABLE_ALIASES
from popproj.config.sections import Config, EventsEntry, StockEntry
from popproj.demography.assembly import STOCKS
from popproj.tables.schemas import COMPONENTS, INPUTS

MODULES = [
    "popproj",
    *(f"popproj.{name}" for name in ["plugin", "bayes", "testing", "flows", "dlm", "report"]),
]


def python_names():
    """Each name with its arguments, or None if it takes none. `f().x` is a member of f's result."""
    names, classes, results = {}, set(), {}

    def add(name, value):
        is_callable = inspect.isclass(value) or inspect.isfunction(value) or inspect.ismethod(value)
        is_warning = inspect.isclass(value) and issubclass(value, Warning)
        names[name] = arguments(value) if is_callable and not is_warning else None
        if inspect.isclass(value):
            add_members(name, value)
            return
        function = getattr(value, "fget", getattr(value, "func", value))
        result = getattr(function, "__annotations__", {}).get("return")
        if inspect.isclass(result) and result.__module__.startswith("popproj"):
            results.setdefault(result, f"{name}()")

    def add_members(name, kind):
        classes.add(kind)
        for member in members(kind):
            value = getattr(kind, member, None)
            add(f"{name}.{member}", None if inspect.isclass(value) else value)

    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            add(f"{module.__name__}.{name}", getattr(module, name))
    for kind, name in list(results.items()):
        if kind not in classes:
            add_members(name, kind)
    for component in COMPONENTS:
        for point in entry_points(group=f"popproj.{component}"):
            if point.dist.name == "popproj":
                names[f"[{component}] {point.name}"] = arguments(point.load())
    return names


def members(kind):
    """Methods, properties and fields, and the attributes that `__init__` sets."""
    names = set()
    for parent in kind.__mro__:
        if parent.__module__.startswith("popproj"):
            names |= {*vars(parent), *inspect.get_annotations(parent)}
    if inspect.isfunction(kind.__init__):
        steps = dis.get_instructions(kind.__init__)
        names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
    return sorted(name for name in names if not name.startswith("_"))


def arguments(function):
    """As in a `def`, without types. A default that is not a plain value is written `...`."""
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = parameter.default
        if default is not parameter.empty:
            name += f"={default!r}" if isinstance(default, str | int | float | None) else "=..."
        words.append(stars + name)
    return [word for word in words if word != "self"]


def commands(command=None, name="popproj"):
    """Each command with its arguments in order, and then its flags."""
    command = command or typer.main.get_command(app)
    positional = [option.name for option in command.params if option.param_type_name == "argument"]
    flags = [flag for option in command.params for flag in option.opts + option.secondary_opts]
    found = {name: positional + [flag for flag in flags if flag.startswith("-")]}
    for word, subcommand in getattr(command, "commands", {}).items():
        found |= commands(subcommand, f"{name} {word}")
    return found


def configuration_keys():
    """Each section with its keys. A key that has a few fixed values is listed with each."""
    types = typing.get_type_hints(Config)
    scenario, nowcast = (typing.get_args(types[name])[1] for name in ("scenarios", "nowcasts"))
    sections = {name: kind for name, kind in types.items() if dataclasses.is_dataclass(kind)}
    sections |= {
        "scenarios.NAME": scenario,
        "scenarios.NAME.changes": typing.get_args(typing.get_type_hints(scenario)["changes"])[0],
        "nowcast.COMPONENT": nowcast,
        "data.STOCKS": StockEntry,
        "data.EVENTS": EventsEntry,
    }
    tables = [*INPUTS, *_TABLE_ALIASES]
    return {name: keys_of(kind) for name, kind in sections.items()} | {
        "STOCKS": [name for name in tables if name in STOCKS],
        "EVENTS": [name for name in tables if name not in STOCKS],
        "COMPONENT": list(COMPONENTS),
    }


def keys_of(section):
    keys = []
    for key, kind in typing.get_type_hints(section).items():
        literals = [
            k for k in (kind, *typing.get_args(kind)) if typing.get_origin(k) is typing.Literal
        ]
        values = [value for literal in literals for value in typing.get_args(literal)]
        keys += [f"{key}={value!r}" for value in values] or [key]
    return keys


def as_json(parts):
    """One entry a line."""
    blocks = []
    for title, part in parts.items():
        lines = (f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in part.items())
        blocks.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    return "{\n" + ",\n".join(blocks) + "\n}"


if __name__ == "__main__":
    print(as_json({"python": python_names(), "commands": commands(), "keys": configuration_keys()}))
