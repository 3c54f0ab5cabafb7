"""A run, and then its report."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from popproj.config.loading import ConfigSource
from popproj.execution.progress import Progress, quiet
from popproj.store.results import Results
from popproj.workflow import api


def run(
    config: ConfigSource,
    out: str | PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    resume: bool = False,
    scheduler: str | None = None,
) -> Results:
    """Fit every component, project the population, and write `results.duckdb` and `report.html`.

    `config` is a TOML file; a dictionary like one, in which frames may stand for files; or
    earlier results, to repeat them. `overrides` replaces settings: `{"trajectories": 100}`.
    `resume` takes up a run that was stopped. `scheduler` is the address of a Dask cluster.
    """
    progress = progress or quiet
    results = api.project(config, out, overrides, overwrite, progress, resume, scheduler)
    if results.configuration["results"]["report"]:
        from popproj.report import write_report  # Slow to import.

        progress("Reporting", 0, 1)
        write_report(results)
        progress("Reporting", 1, 1)
    return results
