"""A digest of nested values that is the same in every process and on every machine."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, EllipsisType, FunctionType
from typing import Any

import numpy as np
import polars as pl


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


def _serialise(value: Any) -> Iterator[bytes]:
    """Yield byte strings that identify a value's type and content."""
    yield type(value).__qualname__.encode()
    if value is None or isinstance(
        value, str | bytes | int | float | range | np.generic | EllipsisType
    ):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif isinstance(value, Path):
        yield value.read_bytes() if value.is_file() else str(value).encode()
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
            [captured for captured in closure if captured is not value],
        ]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    raise TypeError(f"a {type(value).__name__} has no digest")
