"""A fitted component, from which any years and trajectories can be drawn."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from popproj.bayes.draws import Draws, build_arviz_data, thin_to_shortest
from popproj.errors import ForecastWarning, refuse
from popproj.execution.progress import Progress
from popproj.trajectories.chunks import draw_chunks, draw_factors, draw_frame
from popproj.trajectories.configuring import Trajectories, Years
from popproj.trajectories.fitting import FittedComponent
from popproj.trajectories.measures import Ages, Measure, Selection
from popproj.trajectories.printing import describe_fit


class ComponentFit:
    """One component's fitted model, as `popproj.fit_component` returns it.

    Printing it shows its terms, priors, convergence and headline figures. `component` is its name,
    `base_year` the first year that it can forecast, and `warnings` all that its tables and its
    sampling gave cause for.

    A trajectory's value in a year is the same, to rounding, whatever else is drawn with it.
    """

    def __init__(self, fitted: FittedComponent) -> None:
        self._fitted, self._fit = fitted, fitted.fit
        self.component: str = fitted.fit.component
        self.base_year: int = fitted.fit.history.base_year
        self.warnings: list[str] = list(fitted.warnings)

    def __repr__(self) -> str:
        return self._description

    @cached_property
    def _description(self) -> str:
        return describe_fit(self._fitted)

    @property
    def diagnostics(self) -> pl.DataFrame:
        """Each parameter's mean, sd, R-hat and ESS, in every model that the forecast rests on."""
        return self._fitted.diagnostics

    @property
    def terms(self) -> pl.DataFrame:
        """The prior of each dimension of each term, as a configuration would give it."""
        return self._fit.terms

    def to_arviz(self, *, effects: bool = False) -> Any:
        """The posterior draws, in the form that ArviZ's functions take.

        `effects` adds each term's effects on the log rate. If regions were imputed, there is a fit
        for each imputation, along the dimension `imputation`.
        """
        versions = [summary.draws_by_chain(effects) for summary in self._fit.summaries]
        if not versions[0]:
            remedy = "Choose a model that samples with popproj.bayes"
            raise refuse(self._fit.label, "it has no posterior draws", remedy)
        if len(versions) == 1:
            return build_arviz_data(versions[0])
        imputations = {"imputation": tuple(range(1, len(versions) + 1))}
        stacked = {}
        for name, first in versions[0].items():
            draws = thin_to_shortest(version[name] for version in versions)
            values = np.stack([each.values for each in draws], axis=2)
            stacked[name] = Draws(values, {**imputations, **first.labels})
        return build_arviz_data(stacked)

    def forecast(
        self,
        *,
        years: Years | None = None,
        trajectories: Trajectories | None = None,
        ages: Ages = "table",
        measure: Measure | None = None,
        exposure: Any = None,
        chance: bool = False,
        progress: Progress | bool | None = None,
    ) -> pl.DataFrame:
        """Draw a frame of trajectories. The arguments and result are as for `popproj.forecast`."""
        selection = self._select(years, trajectories, ages, measure, exposure, chance)
        return draw_frame(selection, progress)

    def chunks(
        self,
        *,
        years: Years | None = None,
        trajectories: Trajectories | None = None,
        size: int | None = None,
        ages: Ages = "table",
        measure: Measure | None = None,
        exposure: Any = None,
        chance: bool = False,
        progress: Progress | bool | None = None,
    ) -> Iterator[pl.DataFrame]:
        """Draw what `forecast` does with the same arguments, as a frame for each few trajectories.

        `size` is how many each frame has. By default they come to about two million rows at most.
        """
        if size is not None and (not isinstance(size, int) or isinstance(size, bool) or size < 1):
            raise refuse("size", f"{size!r} is not valid", "Give a number of trajectories")
        selection = self._select(years, trajectories, ages, measure, exposure, chance)
        return draw_chunks(selection, size, progress)

    def factors(
        self,
        *,
        years: Years | None = None,
        trajectories: Trajectories | None = None,
        ages: Ages = "table",
        progress: Progress | bool | None = None,
    ) -> list[pl.DataFrame]:
        """Draw frames whose values, joined on their shared columns, multiply to the forecast.

        Moves between regions come as factors of the origin, the pair and the destination, which
        are far smaller than their product. The arguments are as for `forecast`.
        """
        return draw_factors(self._select(years, trajectories, ages), progress)

    def _select(self, *request: Any) -> Selection:
        selection = self._fitted.select(*request)
        issue_warnings(selection.warnings, depth=2)
        return selection


def issue_warnings(messages: list[str], depth: int = 1) -> None:
    """Warn in Python's way, since a frame cannot carry them. The user is `depth` calls up."""
    for message in messages:
        warnings.warn(message, ForecastWarning, stacklevel=depth + 2)
