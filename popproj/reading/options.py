"""Validates options against their types, with errors that name the key and a remedy."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from popproj.errors import Problem, ValidationLog, suggestion
from popproj.numerics.setting_checks import find_faults

T = TypeVar("T")


def validate_options(
    kind: type[T], options: Mapping[str, Any], known: Iterable[str], section: str, folder: Path
) -> T:
    """Build a `kind` from options, or raise an InputError that lists every fault.

    `known` are the keys allowed, and paths are relative to `folder`. `section` names the place in
    messages, such as `projection.toml [mortality]`.
    """
    log, names = ValidationLog(), list(known)
    for key in options:
        if key not in names:
            log.problem(section, f"{key!r} is not a known key", suggestion(key, names))
    usable = {key: value for key, value in options.items() if key in names}
    faults = list(find_faults(kind, usable))
    log.problems += [Problem(section, fault, remedy) for _, fault, remedy in faults]
    try:
        result = TypeAdapter(kind).validate_python(usable, context={"folder": folder})
    except ValidationError as error:
        # A key that is already at fault needs no second message, nor one about its consequences.
        reported = {(key.partition(".")[0],) for key, *_ in faults} | ({()} if faults else set())
        log.problems += [
            _as_problem(section, detail)
            for detail in error.errors()
            if detail["loc"][:1] not in reported
        ]
    log.raise_problems()
    return result


def _as_problem(section: str, detail: Mapping[str, Any]) -> Problem:
    """Reword one of Pydantic's errors as a fault and a remedy."""
    key = ".".join(map(str, detail["loc"]))
    if detail["type"] == "missing":
        return Problem(section, f"{key} is missing", f"Add a line {key} = ...")
    remedy = detail["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    if not key:
        return Problem(section, "the settings do not agree", remedy)
    return Problem(section, f"{key} = {detail['input']!r} is not valid", remedy)


def as_entry(entry: Any) -> dict[str, Any]:
    """An entry as a dictionary of settings. A bare path or frame becomes its `path`."""
    return dict(entry) if isinstance(entry, dict) else {"path": entry}


def replace_nested_value(table: Mapping[str, Any], keys: list[str], value: Any) -> dict[str, Any]:
    """Return a copy of nested settings in which the path `keys` leads to `value`."""
    key, *rest = keys
    return {
        **table,
        key: replace_nested_value(as_entry(table.get(key, {})), rest, value) if rest else value,
    }
