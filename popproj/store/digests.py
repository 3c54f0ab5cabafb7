"""A digest of nested values that is the same in every process and on every machine."""

import dataclasses
import hashlib
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, EllipsisType, FunctionType, ModuleType
from typing import Any

import numpy as np
import polars as pl

from popproj.errors import InputError
from popproj.reading.sources import fingerprint

_Scalar = str | bytes | int | float | range | np.generic | EllipsisType | None


def digest(*values: Any) -> str:
    """Return the SHA-256 digest of the values, in hexadecimal.

    A path to a file is hashed by the file's content. Raises a TypeError for an object of an
    unsupported type.
    """
    hasher = hashlib.sha256()
    for part in _serialise(values):
        hasher.update(len(part).to_bytes(8, "little"))
        hasher.update(part)
    return hasher.hexdigest()


def digest_any(value: Any) -> str:
    """Return a digest of any object, from the state that pickling would save.

    What cannot be pickled, such as a lock, counts only by its type.
    """
    # Each object is kept beside its digest, so that its id is not given to another.
    seen: dict[int, tuple[Any, str]] = {}

    def visit(part: Any) -> str:
        if id(part) not in seen:
            seen[id(part)] = (part, "a cycle")
            seen[id(part)] = (part, _digest_whole(part) or visit_members(part))
        return seen[id(part)][1]

    def visit_members(part: Any) -> str:
        members = [visit(member) for member in _state_of(part)]
        is_set = isinstance(part, set | frozenset)
        return digest(type(part).__qualname__, sorted(members) if is_set else members)

    try:
        return visit(value)
    except RecursionError:
        # What cannot be compared counts as changed.
        return secrets.token_hex(32)


def _digest_whole(value: Any) -> str | None:
    """The digest of a value that need not be taken apart, or else None."""
    if isinstance(value, type | ModuleType):
        return value.__name__
    if isinstance(value, _Scalar | Path | CodeType) or (
        isinstance(value, np.ndarray) and value.dtype != object
    ):
        return digest(value)
    with suppress(InputError):
        return None if dataclasses.is_dataclass(value) else fingerprint(value)
    return None


def _state_of(value: Any) -> list[Any]:
    if isinstance(value, set | frozenset):
        return list(value)
    with suppress(TypeError, ValueError):
        return _members(value)
    with suppress(Exception):
        state = value.__reduce_ex__(4)
        return [list(part) if isinstance(part, Iterator) else part for part in state]
    return [getattr(value, "__dict__", None)]


def _serialise(value: Any) -> Iterator[bytes]:
    """Yield byte strings that identify a value's type and content."""
    yield type(value).__qualname__.encode()
    if isinstance(value, _Scalar):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif isinstance(value, Path):
        # A pattern such as deaths_{year}.csv stands for the files that fit it.
        is_file = value.is_file()
        yield value.read_bytes() if is_file else os.fsencode(fingerprint(value) or value)
    elif isinstance(value, pl.DataFrame):
        yield value.write_csv().encode()
    else:
        members = _members(value)
        yield str(len(members)).encode()
        for member in members:
            yield from _serialise(member)


def _members(value: Any) -> list[Any]:
    """List what a container, dataclass, function or code object is made of."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return [
            value.__code__,
            value.__defaults__,
            value.__kwdefaults__,
            [captured for captured in closure if captured is not value],
        ]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    raise TypeError(f"a {type(value).__name__} has no digest")
