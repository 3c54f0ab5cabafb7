"""Asks a component's fit for checked forecasts, pooled over imputations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from popproj.components.contract import Fit, Forecast, Request, Retrospective, Sampled
from popproj.components.factors import Factors, parts_of, read_factors
from popproj.demography.history import TABLES_OF, History
from popproj.errors import attributed_to, listing, refuse
from popproj.tables.events import Events
from popproj.tables.grid import Grid, shape_of
from popproj.tables.result_schemas import RESULTS

_DIAGNOSTICS = {name: column.dtype.type for name, column in RESULTS["diagnostics"].columns.items()}


@dataclass(frozen=True)
class PooledFit:
    """`fits` has one fit for each imputation, and trajectories take them in turn.

    `saved` says of each saved fit, by its key, whether it was reused.
    """

    component: str
    label: str
    fits: tuple[Fit, ...]
    history: History
    seed: int
    saved: dict[str, bool]

    @property
    def events(self) -> Events | None:
        """The table whose years and people at risk are the component's."""
        tables = self.history.tables
        return next((tables[name] for name in TABLES_OF[self.component] if name in tables), None)

    def forecast(
        self,
        trajectories: range,
        years: tuple[int, ...],
        year_starts: float,
        *,
        by_cell: bool = False,
    ) -> Factors:
        request = Request(self.component, trajectories, years, self.seed, year_starts, by_cell)
        factors = self._pooled(request, [fit.forecast for fit in self.fits])
        if self.component == "internal_migration" and (doubt := self.history.pair_doubt):
            return factors.times(doubt.factor(trajectories, years, self.seed))
        return factors

    def fitted(self, trajectories: range, *, replicate: bool) -> Factors | None:
        answers = [
            partial(fit.fitted, replicate=replicate)
            for fit in self.fits
            if isinstance(fit, Retrospective)
        ]
        if self.events is None or not answers:
            return None
        years, year_starts = self.events.labels["year"], self.events.year_starts
        return self._pooled(
            Request(self.component, trajectories, years, self.seed, year_starts, True),
            answers,
            is_history=True,
        )

    def events_of(self, fitted: Factors) -> Events:
        """The table in the years that were fitted."""
        assert self.events is not None
        return self.events.in_years(fitted.labels.get("year", self.events.labels["year"]))

    @property
    def diagnostics(self) -> pl.DataFrame:
        """Means and sds are of the pooled draws; R-hat and ESS are the worst of any fit."""
        given = [fit.diagnostics for fit in self.fits if isinstance(fit, Sampled)]
        frames = [own for own in given if own is not None]
        needed = [name for name in _DIAGNOSTICS if name not in ("component", "method")]
        if any(not isinstance(own, pl.DataFrame) or {*needed} - {*own.columns} for own in frames):
            raise refuse(self.label, "its diagnostics lack a column", f"Give {listing(needed)}")
        if not frames:
            return pl.DataFrame(schema=_DIAGNOSTICS)
        rows = pl.concat(frames)
        pooled = rows.group_by("parameter", maintain_order=True).agg(
            pl.col("mean").mean(),
            (pl.col("sd").pow(2).mean() + pl.col("mean").var(ddof=0)).sqrt(),
            pl.col("rhat").max(),
            pl.col("ess_bulk", "ess_tail").min(),
            component=pl.lit(self.component),
            method=pl.col("method").first() if "method" in rows.columns else pl.lit("exact"),
        )
        return pooled.select(pl.col(name).cast(dtype) for name, dtype in _DIAGNOSTICS.items())

    @property
    def method(self) -> str | None:
        """None if nothing was sampled."""
        return next(iter(self.diagnostics["method"]), None)

    def _pooled(
        self,
        request: Request,
        answers: Sequence[Callable[[Request], Forecast]],
        *,
        is_history: bool = False,
    ) -> Factors:
        turns = len(answers)
        parts = []
        for offset, first in enumerate(request.trajectories[:turns]):
            own = replace(request, trajectories=request.trajectories[offset::turns])
            with attributed_to(self.label):
                forecast = answers[first % turns](own)
            if is_history:
                own = replace(own, years=_years_in(forecast, own.years))
            parts.append(read_factors(forecast, own, self.history, self.label))
        if turns == 1:
            return parts[0]
        grids = []
        for versions in zip(*(part.grids for part in parts), strict=True):
            labels = {"trajectory": tuple(request.trajectories)}
            labels |= {
                name: levels for name, levels in versions[0].labels.items() if name != "trajectory"
            }
            values = np.empty(shape_of(labels))
            for offset, version in enumerate(versions):
                values[offset::turns] = version.along(labels)
            grids.append(Grid(labels, values))
        return replace(parts[0], grids=tuple(grids))


def _years_in(forecast: Forecast, years: tuple[int, ...]) -> tuple[int, ...]:
    """A model need not estimate every year of its table."""
    for frame in parts_of(forecast):
        if isinstance(frame, Grid) and "year" in frame.labels:
            return tuple(year for year in years if year in frame.labels["year"]) or years
        if isinstance(frame, pl.DataFrame) and "year" in frame.columns:
            present = set(frame["year"].unique())
            return tuple(year for year in years if year in present) or years
    return years
