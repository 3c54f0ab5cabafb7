"""Writes forecasts as the inputs of another projection system."""

import json
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeVar

from popproj.config.loading import ConfigSource, load_config
from popproj.config.sections import Config
from popproj.config.steering_sections import BASELINE
from popproj.errors import listing, refuse
from popproj.execution.progress import Progress, open_progress
from popproj.execution.workers import start_workers
from popproj.exporting import bayespop, propop
from popproj.exporting.r_script import write_script
from popproj.forecasting.warnings_of_fits import fit_warnings
from popproj.inputs.loading import load_inputs
from popproj.projection.job import ProjectionJob
from popproj.projection.resources import cell_years, split_into_chunks
from popproj.steering.later_totals import LaterTotals
from popproj.store.failures import explain_failures
from popproj.store.labels import BasisLabels
from popproj.tables.file_operations import private_folder
from popproj.tables.saving import check_no_overwrite, write_together
from popproj.workflow.preparation import PreparedProjection

T = TypeVar("T")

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
    progress: Progress | bool | None = None,
) -> list[str]:
    """Write a projection's forecasts as the input files of the R package bayesPop or propop.

    The components are fitted and the baseline is projected, as in `run`. The files hold expected
    values with ages to 100, and for propop annual steps. Other scenarios and control totals of the
    population are not handed over, and a warning says so.

    Parameters
    ----------
    config
        The configuration, as for `run`: a TOML file, a dictionary like one, or earlier results.
    system
        `"bayespop"` writes the inputs of `pop.predict.subnat`, with each trajectory's total
        fertility, life expectancy and net migration. `"propop"` writes the tables `population` and
        `parameters`. propop is deterministic, so it gets the mean of the trajectories.
    out
        The folder to write into. It also gets the script `run.R`, which projects the files. After
        `source()` in R, the result is in the variable `projection`.
    overrides
        Settings that replace those of the configuration, such as `{"trajectories": 100}`.
    overwrite
        Whether earlier files in `out` may be replaced.
    progress
        `True` shows how far the work is. It may also be a function, as for `run`. By default
        nothing is shown.

    Returns
    -------
    list
        The warnings, as text. They are not printed, so read them: they say where the other
        system's projection will differ from popproj's.

    Raises
    ------
    InputError
        If a table or a setting is not valid, or the other system could not run the projection.

    Examples
    --------
    >>> from pathlib import Path
    >>> import popproj
    >>> warnings = popproj.hand_over(
    ...     "popproj-demo/projection.toml",
    ...     "propop",
    ...     "for-propop",
    ...     overrides={"end_year": 2030, "trajectories": 20},
    ... )
    >>> sorted(file.name for file in Path("for-propop").iterdir())
    ['parameters.csv', 'population.csv', 'run.R']
    """
    if system not in _SYSTEMS:
        raise refuse("--format", f"{system!r} is not known", "Use bayespop or propop")
    folder, target = Path(out), _SYSTEMS[system]
    check_no_overwrite([folder / name for name in target.FILES], overwrite)
    loaded, changes = _load_for_system(config, overrides or {}, system)
    if system == "bayespop":
        bayespop.check_settings(loaded)
    prepared = PreparedProjection.of(load_inputs(loaded, project=True))
    loaded, base = prepared.inputs.config, prepared.base
    if len(base.sexes) < 2:
        raise refuse(loaded.source, f"{system} needs both sexes", "Add the other's rows")
    for change in changes:
        prepared.log.warn(loaded.source, change)
    _warn_of_steering(prepared)
    with (
        open_progress(progress) as advance,
        write_together(folder) as partial,
        explain_failures(folder, can_resume=False),
        private_folder() as scratch,
        start_workers(loaded.projection.workers, scratch) as workers,
    ):
        job, _ = prepared.build_job(workers, scratch, advance)
        shared = workers.share(job)
        chunks = split_into_chunks(loaded, 4 * cell_years(loaded, base, job.history))

        def map_chunks(function: Callable[[ProjectionJob, range], T], count: int) -> Iterator[T]:
            parts = [chunk[: count + 1 - chunk.start] for chunk in chunks if chunk.start <= count]
            advance("Projecting", 0, count)
            for part, result in zip(parts, workers.map_with(function, shared, parts), strict=True):
                yield result
                advance("Projecting", part[-1], count)

        call = target.write(job, map_chunks, partial, prepared.log)
        # The systems' tables have no place for what was inferred.
        write_script(partial / "run.R", call, BasisLabels(prepared.inputs.bases).explain())
    return [*prepared.log.warnings, *(warning for fit in job.fits for warning in fit_warnings(fit))]


def _load_for_system(
    config: ConfigSource, overrides: Mapping[str, Any], system: str
) -> tuple[Config, list[str]]:
    """Load the configuration with the settings that the system needs, and say what that changes."""
    required = _REQUIRED | ({"step": 1} if system == "propop" else {})
    # A run draws by chance unless told otherwise, so only a request for it here is worth a word.
    asked = vars(load_config(config, {"chance": False, **overrides}).projection)
    if system == "propop" and asked["formula"] == "linear":
        del required["formula"]
    changes = [
        f"{system} needs {key} = {json.dumps(value)}, which the export uses in place of "
        f"{json.dumps(asked[key])}. Run with that setting to compare the two"
        for key, value in required.items()
        if asked[key] != value
    ]
    # Overrides apply in order, so the required ones must come last.
    kept = {key: value for key, value in overrides.items() if key not in required}
    return load_config(config, kept | required), changes


def _warn_of_steering(prepared: PreparedProjection) -> None:
    """Warn of the steering that the other system does not get."""
    steering, source, log = prepared.steering, prepared.inputs.config.source, prepared.log
    if others := [repr(name) for name in prepared.inputs.config.scenarios if name != BASELINE]:
        log.warn(source, f"only the baseline is handed over, and not {listing(others)}")
    if steering.special or steering.stock_controls:
        message = (
            "controls of the population are not handed over, so the other system's population "
            "will differ from ours. To compare the two, leave out population and "
            "special_population under [control]"
        )
        log.warn(source, message)
    for change in steering.stock_changes:
        if isinstance(change, LaterTotals):
            remedy = "so the other system will not meet them"
            log.warn(change.source, f"totals are not handed over, {remedy}")
