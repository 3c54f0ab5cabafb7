"""Writes forecasts as the inputs of another projection system."""

import textwrap
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from popproj.config.loading import ConfigSource, load_config
from popproj.errors import refuse
from popproj.execution.progress import Progress, quiet
from popproj.execution.workers import start_workers
from popproj.exporting import bayespop, propop
from popproj.exporting.cohort_events import CohortEvents, project_cohort_events
from popproj.forecasting.fit_components import fit_warnings
from popproj.inputs.loading import load_inputs
from popproj.projection.resources import cell_years, split_into_chunks
from popproj.steering.later_totals import LaterTotals
from popproj.store.failures import explain_failures
from popproj.store.labels import BasisLabels
from popproj.tables.file_operations import private_folder
from popproj.tables.saving import check_no_overwrite, write_together
from popproj.workflow.preparation import PreparedProjection

_SYSTEMS = {"bayespop": bayespop, "propop": propop}
# Both systems have ages to 100, and draw no events by chance.
_REQUIRED = {"max_age": 100, "chance": False, "formula": "exponential"}


def hand_over(
    config: ConfigSource,
    system: Literal["bayespop", "propop"],
    out: str | PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[str]:
    """Write a baseline projection into `out`, as the input files of bayesPop or propop.

    `config` may also be earlier results. Returns the warnings.
    """
    if system not in _SYSTEMS:
        raise refuse("--format", f"{system!r} is not known", "Use bayespop or propop")
    progress, folder, target = progress or quiet, Path(out), _SYSTEMS[system]
    check_no_overwrite([folder / name for name in target.FILES], overwrite)
    required = _REQUIRED | ({"step": 1} if system == "propop" else {})
    prepared = PreparedProjection.of(
        load_inputs(load_config(config, {**(overrides or {}), **required}), project=True)
    )
    loaded, base, steering = prepared.inputs.config, prepared.base, prepared.steering
    if len(base.sexes) < 2:
        raise refuse(loaded.source, f"{system} needs both sexes", "Add the other's rows")
    del steering.scenarios[1:]
    if steering.special or steering.stock_controls:
        prepared.log.warn(loaded.source, "controls of the population are not handed over")
    for change in steering.stock_changes:
        if isinstance(change, LaterTotals):
            remedy = "so the other system will not meet them"
            prepared.log.warn(change.source, f"totals are not handed over, {remedy}")
    with (
        write_together(folder) as partial,
        explain_failures(folder, can_resume=False),
        private_folder() as scratch,
        start_workers(loaded.projection.workers, scratch) as workers,
    ):
        job, _ = prepared.build_job(workers, scratch, progress)
        chunks = split_into_chunks(loaded, 4 * cell_years(loaded, base))

        def events() -> Iterator[CohortEvents]:
            progress("Projecting", 0, chunks[-1][-1])
            for chunk in workers.map_with(project_cohort_events, workers.share(job), chunks):
                yield chunk
                progress("Projecting", chunk.trajectories[-1], chunks[-1][-1])

        target.write(job, events(), partial)
        _label_script(partial / "run.R", BasisLabels(prepared.inputs.bases))
    return [*prepared.log.warnings, *(warning for fit in job.fits for warning in fit_warnings(fit))]


def _label_script(script: Path, labels: BasisLabels) -> None:
    """Head the script with what was inferred, since the systems' tables have no place for it."""
    lines = (line for sentence in labels.explain() for line in textwrap.wrap(sentence, 98))
    comments = "".join(f"# {line}\n" for line in lines)
    script.write_text(comments + script.read_text(encoding="utf-8"), encoding="utf-8")
