"""Where a component's fits are saved, and what must be unchanged for one to be reused."""

import inspect
import sys
from dataclasses import replace
from pathlib import Path

from popproj.config.sections import Config
from popproj.demography.history import TABLES_OF, History
from popproj.execution.cache import cache_folder
from popproj.execution.code_version import core_code
from popproj.inputs.loading import ModelSpec
from popproj.numerics.sampling import Sampling
from popproj.store.digests import digest
from popproj.store.fits import FitCache

_CACHE_BYTES = 3e9


def fit_cache_for(
    config: Config,
    component: str,
    spec: ModelSpec,
    history: History,
    sampling: Sampling,
    scratch: Path,
) -> FitCache | None:
    """The cache for one fit.

    It is None if the forecaster holds an object that has no digest, since a change in that object
    would go unnoticed.
    """
    tables = [history.tables.get(name) for name in TABLES_OF[component]]
    settings = replace(sampling, map=None, keep=None)  # type: ignore[arg-type]
    try:
        options = getattr(spec.forecaster, "__dict__", spec.forecaster)
        scope = digest(component, options, model_code(spec), tables, settings, core_code())
    except TypeError:
        return None
    wanted = config.sampling.saved_fits
    if wanted is True:
        return FitCache(cache_folder() / "fits", scope, _CACHE_BYTES)
    return FitCache(wanted.resolve() if wanted else scratch / "fits", scope)


def model_code(spec: ModelSpec) -> str:
    """The digest of a model's code. One under development changes more often than its version."""
    kind = type(spec.forecaster)
    methods = [member for member in vars(kind).values() if inspect.isfunction(member)]
    source = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return digest(
        kind.__qualname__,
        spec.package,
        [method.__code__ for method in methods if not method.__name__.startswith("__")],
        source and Path(source),
    )
