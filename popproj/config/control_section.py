"""The configuration's section [control]."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, TypeAdapter, ValidationInfo

from popproj.config.steering_sections import BASELINE
from popproj.errors import InputError
from popproj.reading.settings import Source, resolve_source
from popproj.store.layout import FILE_NAME
from popproj.store.results import Results


@dataclass(frozen=True)
class EarlierRun:
    """The results of an earlier run, as a source of control totals."""

    run: Source
    """The folder of that run."""
    scenario: str = BASELINE
    """Its scenario to use."""
    areas: tuple[str, ...] = ()
    """Its areas to use. By default, its regions."""
    job: str | None = None
    """popproj records this itself. It identifies the run's figures, so that a repeated or resumed
    run notices if they have been replaced.
    """


def _resolve_totals(data: Any, info: ValidationInfo) -> Any:
    """Resolve a table, an earlier run, or a list of them."""
    if isinstance(data, list | tuple):
        if not data:
            raise ValueError("Give a table, or remove the key")
        return tuple(_resolve_totals(each, info) for each in data)
    if isinstance(data, dict) and "run" in data:
        if unknown := data.keys() - EarlierRun.__dataclass_fields__:
            raise ValueError(f"Remove {unknown.pop()!r}: a run has only scenario and areas")
        return _identify(TypeAdapter(EarlierRun).validate_python(data, context=info.context))
    data = resolve_source(data, info)
    is_folder = isinstance(data, Path) and (data.name == FILE_NAME or data.is_dir())
    return _identify(EarlierRun(data)) if is_folder or isinstance(data, Results) else data


def _identify(earlier: EarlierRun) -> EarlierRun:
    if not isinstance(earlier.run, Path | Results):
        raise ValueError("Give the folder of a finished run")
    try:
        results = Results(earlier.run)
        results.require("run")
    except InputError as error:
        raise ValueError(f"{error.problems[0].remedy}: {error.problems[0].fault}") from None
    job = results.record.get("job") or results.record["created"]
    if earlier.job not in (None, job):
        raise ValueError("Restore that run, which has been replaced; or run from a configuration")
    # A folder is not hashed, as a file would be: `job` says as much, and at once.
    path = results.path.parent if results.path.name == FILE_NAME else results.path
    return replace(earlier, run=path, job=job)


Totals = Annotated[Any, AfterValidator(_resolve_totals)]


@dataclass(frozen=True)
class ControlSettings:
    """The section [control]: totals that the projection must meet, and any special population."""

    population: Totals = None
    """Totals of people: a table of year and count, with any of region, sex, age and trajectory. It
    may also be the folder of an earlier run, or a list of tables and folders.
    """
    births: Totals = None
    """Totals of births, given in the same way."""
    deaths: Totals = None
    """Totals of deaths."""
    immigration: Totals = None
    """Totals of immigration."""
    emigration: Totals = None
    """Totals of emigration."""
    internal_in: Totals = None
    """Totals of moves from other regions."""
    internal_out: Totals = None
    """Totals of moves to other regions."""
    special_population: Source = None
    """People who keep their ages, such as students: a table of region, sex, age and count, and
    optionally year.
    """
    special_events: tuple[Literal["births", "deaths"], ...] = ()
    """The events that the special population has. By default it has none."""

    def __post_init__(self) -> None:
        if self.special_events and self.special_population is None:
            raise ValueError("Give special_population, or remove special_events")

    @property
    def totals(self) -> dict[str, tuple[Any, ...]]:
        """The sources of each kind of total that is given."""
        return {
            name: data if isinstance(data, tuple) else (data,)
            for name, data in vars(self).items()
            if data is not None and not name.startswith("special")
        }
