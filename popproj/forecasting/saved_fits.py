"""Where a component's fits are saved, and what must be unchanged for one to be reused."""

import inspect
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from popproj.config.sections import Config
from popproj.demography.history import TABLES_OF, History
from popproj.execution.cache import fits_folder, prune_cache
from popproj.execution.code_version import core_code
from popproj.inputs.loading import ModelSpec
from popproj.numerics.sampling import Sampling
from popproj.store.digests import digest, digest_any
from popproj.store.fits import FitCache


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
        return FitCache(fits_folder(), scope, is_optional=True, prune=prune_cache)
    if wanted is False:
        return FitCache(scratch / "fits", scope, is_optional=True)
    return FitCache(wanted.resolve(), scope)


def model_code(spec: ModelSpec) -> str:
    """The digest of a model's code. One under development changes more often than its version."""
    return digest(spec.package, [_class_code(kind) for kind in type(spec.forecaster).__mro__])


def _class_code(kind: type) -> list[Any]:
    members = {name: member for name, member in vars(kind).items() if not name.startswith("__")}
    methods = [member.__code__ for member in members.values() if inspect.isfunction(member)]
    if source := getattr(sys.modules.get(kind.__module__), "__file__", None):
        return [kind.__qualname__, methods, Path(source)]
    # A class from a notebook has no file in which its constants could be seen to change.
    return [kind.__qualname__, digest_any(members)]
