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
    """One component's fitted model, as `fit_component` returns it.

    Printing it shows its terms, priors, convergence and a few forecast figures. A trajectory
    depends only on the seed and its own number, so more trajectories or years can be drawn later,
    and they fit with the earlier ones. The exception is a baseline with an expert's path, which is
    met by the median of however many trajectories are drawn.

    Parameters
    ----------
    fitted
        The internal record of the fit. Call `fit_component`, which supplies it.

    Attributes
    ----------
    component
        The component's name, such as `"fertility"`.
    base_year
        The first year that can be forecast.
    warnings
        The warnings about the tables and the sampling, as a list of texts.

    Examples
    --------
    >>> import popproj
    >>> fit = popproj.fit_component("fertility", "popproj-demo/projection.toml")
    >>> fit.terms.columns
    ['component', 'term', 'dimension', 'prior']
    >>> worst_rhat = fit.diagnostics["rhat"].max()

    Draw twenty trajectories, ten at a time:

    >>> for chunk in fit.chunks(years=range(2025, 2030), trajectories=20, size=10):
    ...     print(chunk["trajectory"].min(), chunk["trajectory"].max())
    1 10
    11 20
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
        """Give the posterior draws in the form that the functions of ArviZ take.

        ArviZ must be installed, with `pip install arviz`.

        Parameters
        ----------
        effects
            Whether to add each term's effects on the log rate, by region, age and year.

        Returns
        -------
        object
            ArviZ's container, with the draws by chain in `posterior`. If the table's regions were
            imputed, each imputation has a fit of its own, along the dimension `imputation`.

        Raises
        ------
        InputError
            If the model has no posterior draws, as with given rates.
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
        """Draw trajectories of the component, as one frame.

        Parameters
        ----------
        years
            The years to forecast, such as `range(2025, 2050)`, from `base_year` on. They must be
            given unless the fit was made from a configuration, which has its own.
        trajectories
            How many trajectories to draw, or their numbers, as in `range(101, 201)`. The default is
            the configuration's number, or else 1,000.
        ages
            `"table"` keeps the table's age groups, and `"single"` gives single years of age.
        measure
            `"rate"`, `"probability"` or `"count"`, with the meanings and the default that
            `popproj.forecast` describes.
        exposure
            A table of future person-years, which turns rates into counts or counts into rates.
        chance
            Whether to draw whole counts from Poisson distributions, in place of expected values.
        progress
            `True` shows how far the work is. It may also be a function, as for `popproj.run`.

        Returns
        -------
        polars.DataFrame
            The columns are `trajectory`, `year`, the dimensions of the table, and `value`.

        Raises
        ------
        InputError
            If an argument is not valid, or the frame would not fit in memory. Use `chunks` or
            `factors` for a forecast that is too large.
        """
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
        """Draw the same rows as `forecast`, a few trajectories at a time, to save memory.

        Parameters
        ----------
        years
            The years to forecast, such as `range(2025, 2050)`, from `base_year` on. They must be
            given unless the fit was made from a configuration, which has its own.
        trajectories
            How many trajectories to draw, or their numbers, as in `range(101, 201)`. The default is
            the configuration's number, or else 1,000.
        size
            How many trajectories each frame has. The default is the setting `chunk_size`, or else
            as many as give about two million rows, but at most 50.
        ages
            `"table"` keeps the table's age groups, and `"single"` gives single years of age.
        measure
            `"rate"`, `"probability"` or `"count"`, with the meanings and the default that
            `popproj.forecast` describes.
        exposure
            A table of future person-years, which turns rates into counts or counts into rates.
        chance
            Whether to draw whole counts from Poisson distributions, in place of expected values.
        progress
            `True` shows how far the work is. It may also be a function, as for `popproj.run`.

        Returns
        -------
        iterator
            The frames, in the order of their trajectories. Each is drawn when a loop reaches it.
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
        """Draw the forecast as several small frames, whose values multiply to give it.

        This is most useful for moves between regions. They come as factors of the origin, the pair
        and the destination, which are far smaller than their product.

        Parameters
        ----------
        years
            The years to forecast, such as `range(2025, 2050)`, from `base_year` on. They must be
            given unless the fit was made from a configuration, which has its own.
        trajectories
            How many trajectories to draw, or their numbers, as in `range(101, 201)`. The default is
            the configuration's number, or else 1,000.
        ages
            `"table"` keeps the table's age groups, and `"single"` gives single years of age.
        progress
            `True` shows how far the work is. It may also be a function, as for `popproj.run`.

        Returns
        -------
        list
            A frame for each factor, with `trajectory`, some of the other dimensions, and `value`.
            Join them on the dimensions that they share and multiply the values, to get the model's
            rates or counts.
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
