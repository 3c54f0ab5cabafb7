"""Numba, for the few loops that NumPy runs many times too slowly."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, **options: Any) -> F:
    """Machine code is kept beside the source or in the user's cache, if either can be written."""
    # Numba sees a change only in the function's own file, and would keep an old helper's code.
    function.__qualname__ += f"_{_digest_of_loops()}"
    try:
        return cast(F, njit(function, cache=True, error_model="numpy", **options))
    except RuntimeError:
        return cast(F, njit(function, error_model="numpy", **options))


def compiled_helper(function: F) -> F:
    """For one that makes no arrays. Counting references to its arguments would double its time."""
    return compiled(function, _nrt=False)


@cache
def _digest_of_loops() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    loops = b"".join(own for own in sources if b"numba" in own or b"popproj.compiling" in own)
    return hashlib.sha256(loops).hexdigest()[:12]
