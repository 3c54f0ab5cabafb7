"""Identifies the code that computes a fit.

A saved fit is reused, a stopped run resumed and a cluster's worker trusted only if it is the same.
"""

from functools import cache
from importlib.metadata import version
from pathlib import Path

from popproj.store.digests import digest

_LIBRARIES = ("popproj", "blackjax", "jax", "numba", "numpy", "scipy")
_PACKAGE_ROOT = Path(__file__).parents[1]
# `bayes`, and the packages that it computes with.
_SAMPLER_PACKAGES = ("bayes", "numerics", "tables")


@cache
def core_code() -> str:
    """The digest of the sampler's source and of the libraries' versions."""
    return digest([version(name) for name in _LIBRARIES], sampler_sources())


@cache
def package_code() -> str:
    """The digest of all of popproj's source, any of which may change a run's results."""
    return digest(core_code(), sorted(_PACKAGE_ROOT.rglob("*.py")))


def sampler_sources() -> list[Path]:
    folders = (_PACKAGE_ROOT / name for name in _SAMPLER_PACKAGES)
    return sorted(path for folder in folders for path in folder.rglob("*.py"))
