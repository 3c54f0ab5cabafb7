"""Fits, forecasts and scores one model from one origin of a backtest."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from popproj.demography.history import History
from popproj.errors import listing, refuse
from popproj.evaluation.rows import score_target
from popproj.evaluation.target_draws import DrawingJob, draw_targets
from popproj.evaluation.targets import BacktestTarget
from popproj.execution.progress import quiet
from popproj.execution.workers import Workers
from popproj.forecasting.fit_components import fit_components
from popproj.forecasting.warnings_of_fits import fit_warnings
from popproj.inputs.jump_off import build_base_population
from popproj.inputs.loading import Inputs
from popproj.numerics.sampling import random_stream
from popproj.projection.job import ProjectionJob
from popproj.projection.resources import cell_years, split_into_chunks
from popproj.steering.loading import Steering
from popproj.tables.grid import Grid


@dataclass(frozen=True)
class BacktestCase:
    """One model from one origin, and the years of each target that it is scored on.

    `stocks` is the population as a target, on the origin's stock date, if it is scored.
    """

    label: str
    inputs: Inputs
    years: dict[str, tuple[int, ...]]
    stocks: BacktestTarget | None


@dataclass(frozen=True)
class Scorer:
    """Fits, forecasts and scores the cases of a backtest.

    `truth` is the history of all years. The warnings of each case are added to `warnings`.
    """

    truth: History
    targets: Mapping[str, BacktestTarget]
    workers: Workers
    scratch: Path
    warnings: list[str]

    def score_case(self, case: BacktestCase) -> Iterator[pl.DataFrame]:
        """Yield a case's rows of `held_out`."""
        targets = (
            self.targets if case.stocks is None else {**self.targets, "population": case.stocks}
        )
        for name, draws in self._draw_forecasts(case).items():
            yield from score_draws(case, case.label, name, targets[name], draws)

    def _draw_forecasts(self, case: BacktestCase) -> dict[str, Grid]:
        """Fit a case's models, and draw every trajectory of each target that is scored."""
        inputs, settings = case.inputs, case.inputs.config.projection
        self._check_same_cells(inputs.recorded)
        fits = fit_components(inputs, self.workers, self.scratch, quiet)
        for warning in (text for fit in fits for text in fit_warnings(fit)):
            if warning.startswith("NOT CONVERGED"):
                warning += f" This is model {case.label!r} from {settings.base_year}."
            self.warnings.extend({warning} - set(self.warnings))
        tables = {
            name: events.in_years(years)
            for name, events in self.truth.tables.items()
            if (years := case.years.get(name.replace("internal_migration", "internal_out")))
        }
        projection = None
        if "population" in case.years:
            projection = ProjectionJob.of(
                inputs, build_base_population(inputs)[0], fits, Steering()
            )
        job = DrawingJob(fits, tables, projection, case.stocks)
        cells = sum(events.counts[0].size for events in tables.values()) * len(settings.years)
        projected = cell_years(inputs.config, projection.base, inputs.history) if projection else 1
        chunks = split_into_chunks(inputs.config, max(cells, projected))
        parts = list(self.workers.map_with(draw_targets, self.workers.share(job), chunks))
        trajectories = {"trajectory": tuple(range(1, settings.trajectories + 1))}
        return {
            name: Grid(
                {**first.labels, **trajectories},
                np.concatenate([part[name].values for part in parts]),
            ).sum_to(["trajectory", *self.targets[name].observed.labels])
            for name, first in parts[0].items()
            if name in case.years
        }

    def _check_same_cells(self, history: History) -> None:
        """Refuse a table in which a region or a sex first occurs after the origin."""
        for name, events in history.tables.items():
            for dimension, levels in self.truth.tables[name].labels.items():
                earlier = events.labels.get(dimension, levels)
                if dimension not in ("year", "age") and levels != earlier:
                    new = [repr(level) for level in levels if level not in earlier]
                    fault = f"{dimension} {listing(new)} first occurs after {history.base_year}"
                    raise refuse(f"[data] {name}", fault, "Give every year the same ones")


def score_draws(
    case: BacktestCase, label: str, name: str, target: BacktestTarget, draws: Grid
) -> Iterator[pl.DataFrame]:
    """Yield the rows of `held_out` for the model `label` and the target `name`."""
    settings = case.inputs.config.projection
    rng = random_stream(settings.seed, "ties", name, settings.base_year)
    for frame in score_target(target, draws, settings.base_year, case.years[name], rng):
        yield frame.with_columns(model=pl.lit(label), target=pl.lit(name))
