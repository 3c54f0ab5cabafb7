"""Numba, for the few loops that NumPy runs many times too slowly."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, **options: Any) -> F:
    """Machine code is kept beside the source or in the user's cache, if either can be written."""
    try:
        return cast(F, njit(function, cache=True, error_model="numpy", **options))
    except RuntimeError:
        return cast(F, njit(function, error_model="numpy", **options))


def compiled_helper(function: F) -> F:
    """For one that makes no arrays. Counting references to its arguments would double its time."""
    return compiled(function, _nrt=False)
