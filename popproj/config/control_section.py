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
    """The results of a run, as a source of control totals.

    `areas` are those of that run to use, by default its regions. `job` identifies its figures, so
    that a run that is repeated or resumed notices if they have been replaced.
    """

    run: Source
    scenario: str = BASELINE
    areas: tuple[str, ...] = ()
    job: str | None = None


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
    """The section [control]: totals to be met, and any special population.

    Each kind of total is a table, an earlier run, or a list of them. `special_events` are the
    events that the special population has too.
    """

    population: Totals = None
    births: Totals = None
    deaths: Totals = None
    immigration: Totals = None
    emigration: Totals = None
    internal_in: Totals = None
    internal_out: Totals = None
    special_population: Source = None
    special_events: tuple[Literal["births", "deaths"], ...] = ()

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
