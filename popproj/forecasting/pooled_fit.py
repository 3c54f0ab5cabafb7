"""Asks a component's fit for checked forecasts, pooled over imputations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from popproj.bayes.model.dispersion import Dispersion
from popproj.bayes.model.prior_text import tabulate_terms
from popproj.bayes.predictive.posterior import Posterior
from popproj.components.contract import Fit, Forecast, Request, RetrospectiveFit
from popproj.components.factors import Factors, parts_of, read_factors
from popproj.demography.history import TABLES_OF, History
from popproj.errors import attributed_to
from popproj.forecasting.fit_summary import FitSummary
from popproj.forecasting.pooled_diagnostics import complete_diagnostics, pool_diagnostics
from popproj.group_differences.model import DifferencesFit
from popproj.group_differences.shares import pool_groups, share_arrivals
from popproj.tables.events import Events
from popproj.tables.grid import Grid, shape_of
from popproj.tables.schemas import GROUP_COMPONENTS


@dataclass(frozen=True)
class PooledFit:
    """One component's fits, pooled over imputations.

    `fits` has one fit for each imputation, and trajectories take them in turn. `saved` says of
    each saved fit, by its key, whether it was reused. `summaries` has one for each imputation,
    made before its fit was joined to those of other components. With groups, `differences` turn a
    forecast that has none into each group's.
    """

    component: str
    label: str
    fits: tuple[Fit, ...]
    history: History
    seed: int
    saved: dict[str, bool]
    summaries: tuple[FitSummary, ...] = ()
    differences: DifferencesFit | None = None
    formula: str = "exponential"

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
        by_group: bool = True,
    ) -> Factors:
        """Draw the forecast.

        Without `by_group`, the groups are pooled, unless the component is itself about groups.
        """
        component, history = self.component, self.history
        request = Request(
            component, trajectories, years, self.seed, year_starts, by_cell, self.formula
        )
        factors = self._pool(request, [fit.forecast for fit in self.fits])
        if component == "internal_migration" and (affinities := history.pair_doubt):
            factors = factors.times(affinities.factor(trajectories, years, self.seed))
        if not history.groups or component in GROUP_COMPONENTS:
            return factors
        if not by_group:
            return pool_groups(factors, component, history)
        if self.differences and "subgroup" not in factors.labels:
            factors = self.differences.split(factors, request, history)
        if (
            component == "immigration"
            and factors.kind == "count"
            and "subgroup" not in factors.labels
        ):
            factors = factors.times(share_arrivals(history))
        return factors

    def fitted(self, trajectories: range, *, replicate: bool) -> Factors | None:
        """The rates of the table's years, or None if the model gives none."""
        methods = [
            partial(fit.fitted, replicate=replicate)
            for fit in self.fits
            if isinstance(fit, RetrospectiveFit)
        ]
        if self.events is None or not methods:
            return None
        years, year_starts = self.events.labels["year"], self.events.year_starts
        return self._pool(
            Request(self.component, trajectories, years, self.seed, year_starts, True),
            methods,
            is_history=True,
        )

    def events_of(self, fitted: Factors) -> Events:
        """The table in the years that were fitted."""
        assert self.events is not None
        return self.events.in_years(fitted.labels.get("year", self.events.labels["year"]))

    def dispersion(self, table: str, trajectory: int) -> Dispersion:
        """How a table's counts vary around this trajectory's rates.

        Arrivals and pairs vary at least as departures do. They are fitted given the departures, so
        their own dispersion leaves out what they inherit from those.
        """
        if not self.summaries:
            return Dispersion()
        summary = self.summaries[trajectory % len(self.summaries)]
        return max(
            summary.dispersion_of(name) or Dispersion() for name in (table, self._main_table)
        )

    @property
    def _main_table(self) -> str:
        is_internal = self.component == "internal_migration"
        return "internal_out" if is_internal else TABLES_OF[self.component][0]

    @property
    def diagnostics(self) -> pl.DataFrame:
        """The diagnostics of all fits together, with those of any differences between groups."""
        # Joining repeats a fit to match another component's imputations, but it counts once.
        summaries = self.summaries or [FitSummary.of(fit) for fit in self.fits]
        frames = [
            complete_diagnostics(fit, summary, self._main_table, self.label)
            for fit, summary in zip(self.fits, summaries, strict=False)
        ]
        frames += [
            complete_diagnostics(
                None, FitSummary.of(posterior), self._main_table, self.label, prefix
            )
            for prefix, posterior in self._group_parts.items()
        ]
        return pool_diagnostics([frame for frame in frames if frame is not None], self.component)

    @property
    def _group_parts(self) -> dict[str, Posterior]:
        """The posteriors of the groups' differences, by the prefix of their parameters' names."""
        posteriors = self.differences.posteriors if self.differences else {}
        return {f"subgroups.{name}.": each for name, each in posteriors.items()}

    @property
    def terms(self) -> pl.DataFrame:
        """The model's terms and priors, which all imputations share."""
        frames = [frame for summary in self.summaries[:1] for frame in summary.terms]
        frames += [
            tabulate_terms(posterior.design).with_columns(term=prefix + pl.col("term"))
            for prefix, posterior in self._group_parts.items()
        ]
        empty = pl.DataFrame(schema=dict.fromkeys(("term", "dimension", "prior"), pl.String))
        return pl.concat([empty, *frames]).select(
            pl.lit(self.component).alias("component"), pl.all()
        )

    @property
    def method(self) -> str | None:
        """The method of sampling, or None if nothing was sampled."""
        main = self.diagnostics.filter(~pl.col("parameter").str.starts_with("subgroups."))
        return next(iter(main["method"]), None)

    def _pool(
        self,
        request: Request,
        methods: Sequence[Callable[[Request], Forecast]],
        *,
        is_history: bool = False,
    ) -> Factors:
        """Ask each imputation's fit for its trajectories, and interleave the answers."""
        imputations = len(methods)
        parts = []
        for offset, first in enumerate(request.trajectories[:imputations]):
            part_request = replace(request, trajectories=request.trajectories[offset::imputations])
            with attributed_to(self.label):
                forecast = methods[first % imputations](part_request)
            if is_history:
                part_request = replace(part_request, years=_years_in(forecast, part_request.years))
            parts.append(read_factors(forecast, part_request, self.history, self.label))
        if imputations == 1:
            return parts[0]
        grids = []
        for versions in zip(*(part.grids for part in parts), strict=True):
            labels = {"trajectory": tuple(request.trajectories)}
            labels |= {
                name: levels for name, levels in versions[0].labels.items() if name != "trajectory"
            }
            values = np.empty(shape_of(labels))
            for offset, version in enumerate(versions):
                values[offset::imputations] = version.along(labels)
            grids.append(Grid(labels, values))
        return replace(parts[0], grids=tuple(grids))


def _years_in(forecast: Forecast, years: tuple[int, ...]) -> tuple[int, ...]:
    """Those of `years` that the forecast has. A model need not estimate every year of its table."""
    for frame in parts_of(forecast):
        if isinstance(frame, Grid) and "year" in frame.labels:
            return tuple(year for year in years if year in frame.labels["year"]) or years
        if isinstance(frame, pl.DataFrame) and "year" in frame.columns:
            present = set(frame["year"].unique())
            return tuple(year for year in years if year in present) or years
    return years
