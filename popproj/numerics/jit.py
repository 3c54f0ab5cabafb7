"""Numba, for the few loops that NumPy runs many times too slowly."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE_ROOT = Path(__file__).parents[1]


def compiled(function: F, **options: Any) -> F:
    """Compile a function when it is first called.

    The machine code is kept beside the source or in the user's cache, if either can be written.
    """
    # Numba sees a change only in the function's own file, and would keep an old helper's code.
    function.__qualname__ += f"_{_digest_of_loops()}"
    try:
        dispatcher = njit(function, cache=True, error_model="numpy", **options)
    except (RuntimeError, OSError):
        return cast(F, njit(function, error_model="numpy", **options))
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


def compiled_helper(function: F) -> F:
    """Compile a function that makes no arrays, and is called from the inside of a loop.

    Counting references to its arguments would double its time. The option that turns this off is
    private to Numba, so where a version lacks it, the function is compiled as any other.
    """
    return compiled(function, _nrt=False) if _numba_has_option("_nrt") else compiled(function)


def _numba_has_option(name: str) -> bool:
    # Numba would report an unknown option only when the function is first called.
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, name)


def loop_sources() -> list[Path]:
    """The package's files that name Numba or import this module."""
    sources = {path: path.read_bytes() for path in sorted(_PACKAGE_ROOT.rglob("*.py"))}
    return [path for path, text in sources.items() if b"numba" in text or __name__.encode() in text]


@cache
def _digest_of_loops() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in loop_sources())).hexdigest()[:12]
