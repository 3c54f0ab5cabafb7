"""Prepares and projects all of a run's scenarios. Those with the same inputs make one job."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from popproj.accounts.balance import residuals
from popproj.config.results_section import ResultsSettings
from popproj.config.sections import Config
from popproj.config.steering_sections import BASELINE
from popproj.config.variants import SECTIONS, configure_variant
from popproj.errors import InputError, ValidationLog, listing
from popproj.execution.progress import Progress
from popproj.execution.workers import Workers
from popproj.forecasting.warnings_of_fits import fit_warnings
from popproj.inputs.loading import Inputs, TableMemo, load_inputs
from popproj.inputs.reconciling import AccountMemo
from popproj.projection.job import ProjectionJob
from popproj.projection.outputs import ProjectedChunk, project_chunk
from popproj.steering.special_population import tabulate_special_population
from popproj.workflow.preparation import PreparedProjection

Rows = list[tuple[str, pl.DataFrame]]


@dataclass(frozen=True)
class PreparedRun:
    """A prepared projection for each set of inputs. The baseline's is first, and has the log."""

    parts: list[PreparedProjection]

    @classmethod
    def of(cls, config: Config, memo: TableMemo | None = None) -> "PreparedRun":
        """Read and check every scenario's inputs. A `memo` may hold tables that were read."""
        groups: dict[tuple[str, str], tuple[Config, list[str]]] = {}
        for name in dict.fromkeys([BASELINE, *config.scenarios]):
            variant = configure_variant(config, name)
            steering = [getattr(variant, section) for section in SECTIONS]
            key = (_identify(variant.components), _identify(steering))
            groups.setdefault(key, (variant, []))[1].append(name)
        # Keeping tables and accounts takes memory, which is wasted where nothing shares them.
        accounts: AccountMemo | None = {} if len(groups) > 1 else None
        memo = {} if memo is None and len(groups) > 1 else memo
        loaded: dict[str, Inputs] = {}
        parts, problems = [], ValidationLog()
        for (models, _), (variant, names) in groups.items():
            with problems.catching(), _attributed_to(names):
                if models not in loaded:
                    loaded[models] = load_inputs(
                        variant, project=True, memo=memo, accounts=accounts
                    )
                inputs = loaded[models]
                # The stocks may have settled the stock date.
                sections = {section: getattr(variant, section) for section in SECTIONS}
                inputs = replace(inputs, config=replace(inputs.config, **sections))
                parts.append(PreparedProjection.of(inputs, names))
            if BASELINE in names:
                # Other scenarios would only repeat the baseline's problems.
                problems.raise_problems()
        problems.raise_problems()
        run = cls(parts)
        run._gather_messages()
        return run

    @property
    def baseline(self) -> PreparedProjection:
        return self.parts[0]

    @property
    def inputs(self) -> dict[str, Inputs]:
        """Each scenario's inputs."""
        return {name: part.inputs for part in self.parts for name in _list_names(part)}

    def build_jobs(
        self, workers: Workers, scratch: Path, progress: Progress
    ) -> tuple[list[ProjectionJob], Rows]:
        """Fit what each part needs and no earlier one had, and solve the paths.

        Returns the jobs, and the rows of the nowcasts and of the scenarios' own fits, by table.
        """
        memo: dict[str, Any] | None = {} if len(self.parts) > 1 else None
        baseline, rows = self.baseline.build_job(workers, scratch, progress, memo)
        jobs, known = [baseline], {text for fit in baseline.fits for text in fit_warnings(fit)}
        for part in self.parts[1:]:
            with _attributed_to(_list_names(part)):
                jobs.append(part.build_job(workers, scratch, progress, memo)[0])
            warnings = (text for fit in jobs[-1].fits for text in fit_warnings(fit))
            part.log.warnings.extend(text for text in warnings if text not in known)
        self._gather_messages()
        if self.has_other_inputs:
            for part, job in zip(self.parts, jobs, strict=True):
                rows += [
                    ("scenario_diagnostics", fit.diagnostics.with_columns(scenario=pl.lit(name)))
                    for name in _list_names(part)
                    for fit in job.fits
                ]
        return jobs, rows

    @property
    def has_other_inputs(self) -> bool:
        return len(self.parts) > 1

    def tabulate(self) -> Rows:
        """The rows that need no fit, by table: scenarios, groupings and the balance."""
        config, base = self.baseline.inputs.config, self.baseline.base
        names = list(dict.fromkeys([BASELINE, *config.scenarios]))
        rows = [*self.baseline.groupings.items(), ("scenarios", pl.DataFrame({"scenario": names}))]
        rows.append(("balance", residuals(self.baseline.inputs.recorded).fill_nan(None)))
        rows += [
            ("scenario_headship", part.groupings["headship"].with_columns(scenario=pl.lit(name)))
            for part in self.parts
            for name in _list_names(part)
            if "headship" in part.groupings
        ]
        has_rates = self.baseline.groupings.keys() & {"headship", "participation_rates"}
        if has_rates or any(part.steering.special for part in self.parts):
            for part in self.parts:
                special = tabulate_special_population(part.steering.special, config.results, base)
                rows += [("special_population", special)] * (part is self.baseline)
                rows += [
                    ("scenario_special_population", special.with_columns(scenario=pl.lit(name)))
                    for name in _list_names(part)
                ]
        return rows

    def _gather_messages(self) -> None:
        """Move the other parts' new messages to the baseline's log, with their scenarios' names."""
        for kind in ("warnings", "notes"):
            gathered: list[str] = getattr(self.baseline.log, kind)
            scenarios: dict[str, list[str]] = {}
            for part in self.parts[1:]:
                for text in dict.fromkeys(getattr(part.log, kind)):
                    scenarios.setdefault(text, []).extend(map(repr, _list_names(part)))
                getattr(part.log, kind).clear()
            gathered += [
                text if "[scenarios." in text else f"{text} This is in scenario {listing(names)}."
                for text, names in scenarios.items()
                if text not in gathered
            ]


def project_jobs(
    shared: tuple[list[ProjectionJob], ResultsSettings], trajectories: range
) -> ProjectedChunk:
    """Project every job's scenarios for these trajectories. The rates are the baseline's."""
    jobs, stored = shared
    chunks = [project_chunk((job, stored), trajectories) for job in jobs]
    return chunks[0]._replace(
        blocks=[block for chunk in chunks for block in chunk.blocks],
        frames=[frame for chunk in chunks for frame in chunk.frames],
    )


def _list_names(part: PreparedProjection) -> list[str]:
    return [scenario.name for scenario in part.steering.scenarios]


def _identify(settings: Any) -> str:
    """Tell settings apart. A frame or a model is known by its identity, which is quick."""
    if isinstance(settings, dict):
        return repr({key: _identify(settings[key]) for key in sorted(settings, key=str)})
    if isinstance(settings, list | tuple):
        return repr([*map(_identify, settings)])
    if isinstance(settings, tuple(SECTIONS.values())):
        return _identify(vars(settings))
    return repr(settings) if isinstance(settings, str | float | int | Path) else str(id(settings))


@contextmanager
def _attributed_to(names: list[str]) -> Iterator[None]:
    """Name the scenario in each problem of its own inputs."""
    try:
        yield
    except InputError as error:
        if BASELINE in names:
            raise
        problems = (
            each
            if "[scenarios." in each.source
            else replace(each, fault=f"{each.fault}, in scenario {names[0]!r}")
            for each in error.problems
        )
        raise InputError(*problems) from None
