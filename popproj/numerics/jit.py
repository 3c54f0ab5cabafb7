"""Numba, for the few loops that NumPy runs many times too slowly."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE_ROOT = Path(__file__).parents[1]


def compiled(function: F, **options: Any) -> F:
    """Compile a function when it is first called. It must make no arrays.

    Counting references to arrays would double the time to compile it, and often to run it. The
    machine code is kept beside the source or in the user's cache, if either can be written.
    """
    # Numba's cache notices edits only to the function's own file, and not to the helpers that it
    # calls. With this digest in its name, an edit to any of them makes a new entry.
    function.__qualname__ += f"_{_digest_of_loops()}"
    options |= {"error_model": "numpy"} | _supported(_nrt=False, no_cfunc_wrapper=True)
    try:
        dispatcher = njit(function, cache=True, **options)
    except (RuntimeError, OSError):
        return cast(F, njit(function, **options))
    # The attribute is private to Numba, so where a version lacks it, the cache is left as it is.
    if hasattr(dispatcher, "_cache"):
        dispatcher._cache = _OptionalCache(dispatcher._cache)
    return cast(F, dispatcher)


class _OptionalCache:
    """Numba's cache of one function, whose failures cost a compilation and not the run.

    Numba raises on a damaged file, a full disk, or a path that is too long for Windows.
    """

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:
            # An empty index lets the next save replace what is damaged.
            with suppress(OSError):
                self._cache.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            self._cache.save_overload(*arguments)


def compiled_helper(function: F, **options: Any) -> F:
    """Compile a function that only other compiled ones call. It is kept as a part of them."""
    register_jitable(error_model="numpy", **_supported(_nrt=False), **options)(function)
    return function


def _supported(**options: bool) -> dict[str, bool]:
    """Those of these private options that this version of Numba has.

    It would report an unknown one only when the function is first called.
    """
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def loop_sources() -> list[Path]:
    """The package's files that name Numba or import this module."""
    sources = {path: path.read_bytes() for path in sorted(_PACKAGE_ROOT.rglob("*.py"))}
    return [path for path, text in sources.items() if b"numba" in text or __name__.encode() in text]


@cache
def _digest_of_loops() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in loop_sources())).hexdigest()[:12]
