"""Finds settings that a conversion to their types would hide, and bounds in the wrong order.

Pydantic takes `true` for 1, "no" for a folder and "nan" for a number. These checks come before it,
and follow the annotations, so they hold for any new key and for any plugin's options.
"""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import cycle
from numbers import Number
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

Fault = tuple[str, str, str]
"""A dotted key, what is wrong with it, and the remedy."""

_BOOLEAN_WORDS = re.compile(r"\s*(true|false|yes|no|on|off|none|null|[tfyn01])\s*", re.IGNORECASE)


def find_faults(kind: Any, settings: Mapping[str, Any], prefix: str = "") -> Iterator[Fault]:
    """The faults of settings that are meant for the fields of the class `kind`.

    A `min_NAME` or `from_year` that is given may not exceed `max_NAME` or `to_year`.
    """
    hints = _type_hints(kind)
    for name, value in settings.items():
        default = getattr(kind, str(name), None)
        # Stored results list every default, and a plugin's may be infinite.
        if name not in hints or (isinstance(value, float) and repr(value) == repr(default)):
            continue
        faults = list(_check_value(value, hints[name], prefix + name))
        yield from faults
        upper = "to_year" if name == "from_year" else re.sub("^min_", "max_", name)
        bound = settings.get(upper, getattr(kind, upper, None))
        low, high = _as_number(value), _as_number(bound)
        if not faults and low is not None and high is not None and low > high:
            fault = f"{prefix}{name} = {value} is above {upper} = {bound}"
            yield prefix + name, fault, f"Lower {name}, or raise {upper}"


def _check_value(value: Any, hint: Any, key: str) -> Iterator[Fault]:
    choices = list(_union_members(hint))
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping | list | tuple | set):
        # One member of a union that suits the value is enough.
        outcomes = [_check_items(value, choice, key) for choice in choices]
        yield from min((faults for faults in outcomes if faults is not None), key=len, default=[])
    elif remedy := _remedy_for(value, choices):
        shown = str(value).lower() if _is_boolean(value) else repr(value)
        yield key, f"{key} = {shown} is not valid", remedy


def _check_items(value: Any, hint: Any, key: str) -> list[Fault] | None:
    """The faults within a table or list, or None if `hint` is not the type of one."""
    arguments = [argument for argument in get_args(hint) if argument is not ...]
    origin = get_origin(hint)
    if hint is Any:
        return []
    if isinstance(value, Mapping) and _type_hints(hint):
        return list(find_faults(hint, value, f"{key}."))
    if not (isinstance(origin, type) and arguments):
        return None
    if isinstance(value, Mapping) != issubclass(origin, Mapping):
        return None
    items = value.items() if isinstance(value, Mapping) else enumerate(value)
    item_hints = cycle(arguments[-1:] if isinstance(value, Mapping) else arguments)
    return [
        fault
        for name, item in items
        for fault in _check_value(item, next(item_hints), f"{key}.{name}")
    ]


def _remedy_for(value: Any, choices: list[Any]) -> str | None:
    """What to write in place of a single value, or None if it has none of these faults."""
    literals = [item for hint in choices if get_origin(hint) is Literal for item in get_args(hint)]
    if any(type(item) is type(value) and item == value for item in literals):
        return None
    kinds = {*(hint for hint in choices if isinstance(hint, type)), *map(type, literals)}
    is_open, takes_number = bool(kinds & {Any, object}), bool(kinds & {int, float})
    if _is_boolean(value):
        if is_open or bool in kinds or not takes_number:
            return None
        return f"Give a number{' or text in quotation marks' * (str in kinds)}, not true or false"
    number = _as_number(value) if isinstance(value, Number) or not (is_open or str in kinds) else 0
    if number is not None and not math.isfinite(number) and (is_open or takes_number):
        return "Give a finite number"
    is_word = isinstance(value, str) and _BOOLEAN_WORDS.fullmatch(value)
    if bool in kinds and (is_word or (isinstance(value, Number) and not takes_number)):
        return "Write true or false, in lower case and without quotation marks"
    return None


def _union_members(hint: Any) -> Iterator[Any]:
    if get_origin(hint) is Annotated:
        yield from _union_members(get_args(hint)[0])
    elif get_origin(hint) in (Union, UnionType):
        for member in get_args(hint):
            yield from _union_members(member)
    elif named := getattr(hint, "__supertype__", None):
        yield from _union_members(named)
    else:
        yield hint


@cache
def _class_hints(kind: type) -> dict[str, Any]:
    try:
        return get_type_hints(kind)
    except NameError:
        # An annotation names something that is imported only for type checkers.
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        return {field.name: field.type for field in fields}


def _type_hints(kind: Any) -> dict[str, Any]:
    return _class_hints(kind) if isinstance(kind, type) else {}


def _is_boolean(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def _as_number(value: Any) -> float | None:
    if _is_boolean(value) or not isinstance(value, Number | str):
        return None
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None
