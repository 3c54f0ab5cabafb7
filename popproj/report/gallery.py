"""Each chart with its figures: alone for one area, or for the report with all."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import altair as alt
import polars as pl

from popproj.errors import refuse, suggestion
from popproj.report import designs
from popproj.report.figures import Figures
from popproj.store.results import Results
from popproj.store.views import EVERYWHERE

ResultsSource = Results | str | PathLike[str]


@dataclass(frozen=True)
class Panel:
    """`design` draws `figures`, or their rows of one area if they have that column."""

    key: str
    figures: pl.DataFrame
    design: Callable[[Any], Any]


def _by(frame: pl.DataFrame, column: str) -> dict[str, pl.DataFrame]:
    parts = frame.partition_by(column, as_dict=True, include_key=False) if frame.height else {}
    return {str(key): own for (key,), own in parts.items()}


def fans(figures: Figures) -> Iterator[Panel]:
    parts = _by(figures.fans, "measure")
    for measure in (own for own in designs.MEASURES if own in parts):
        yield Panel(measure, parts[measure], partial(designs.fan, measure=measure))


def structure(figures: Figures) -> Iterator[Panel]:
    years = {name: figures.settings[name] for name in ("base_year", "end_year")}
    yield Panel("pyramid", figures.pyramids, partial(designs.pyramid, **years))
    yield Panel(
        "growth",
        figures.growth,
        partial(designs.growth, parts=figures.growth["part"].unique().sort().to_list()),
    )


def uncertainty(figures: Figures) -> Iterator[Panel]:
    yield Panel("uncertainty", figures.uncertainty, designs.uncertainty)


def scenarios(figures: Figures) -> Iterator[Panel]:
    yield Panel("scenarios", figures.scenarios, designs.scenarios)


def flows(figures: Figures) -> Iterator[Panel]:
    if figures.flows.height:
        regions = figures.flows["origin"].n_unique()
        yield Panel("flows", figures.flows, partial(designs.flows, regions=regions))


def rates(figures: Figures) -> Iterator[Panel]:
    for component, own in _by(
        figures.rates if "rates" in figures.tables else pl.DataFrame(), "component"
    ).items():
        about = {
            "kind": own["kind"][0],
            "year": own["year"][0],
            "sexes": own["sex"].unique().sort().to_list(),
        }
        yield Panel(
            component,
            own.drop("kind", "year"),
            partial(designs.rates, component=component, **about),
        )


def backtests(figures: Figures) -> Iterator[Panel]:
    for target, own in _by(figures.scores, "target").items():
        yield Panel(target, own, partial(designs.backtest, target=target))


def nowcasts(figures: Figures) -> Iterator[Panel]:
    for component, own in _by(figures.nowcasts, "component").items():
        yield Panel(component, own, partial(designs.nowcast, component=component))


def convergence(figures: Figures) -> Iterator[Panel]:
    yield Panel("convergence", figures.convergence, designs.convergence)


def as_results(source: ResultsSource) -> Results:
    return source if isinstance(source, Results) else Results(source)


def _chart(
    source: ResultsSource,
    kind: Callable[[Figures], Iterator[Panel]],
    key: str | None,
    area: str = EVERYWHERE,
) -> Any:
    results = as_results(source)
    if kind in (fans, structure, uncertainty):
        results.require("run")
    panels = {own.key: own for own in kind(Figures(results)) if own.figures.height}
    panel = panels.get(key or next(iter(panels), ""))
    if panel is None:
        remedy = suggestion(key or "", panels) if panels else "Choose another chart"
        raise refuse(str(results.path), f"it has no figures for {key or kind.__name__!r}", remedy)
    frame = panel.figures
    if "area" in frame.columns:
        if area not in frame["area"]:
            raise refuse(
                str(results.path),
                f"the chart has no area {area!r}",
                suggestion(area, frame["area"].unique().sort()),
            )
        frame = frame.filter(area=area)
    chart = panel.design(alt.InlineData(frame.fill_nan(None).to_dicts()))
    return designs.styled(
        chart if isinstance(chart, alt.FacetChart) else chart.properties(width=520)
    )


def fan_chart(results: ResultsSource, measure: str = "population", area: str = EVERYWHERE) -> Any:
    """The history, and then the median with 80% and 95% intervals.

    `measure` is population, an event of `accounts`, tfr, e0_female or e0_male.
    """
    return _chart(results, fans, measure, area)


def pyramid_chart(results: ResultsSource, area: str = EVERYWHERE) -> Any:
    """The end year with 80% intervals, over the base year."""
    return _chart(results, structure, "pyramid", area)


def growth_chart(results: ResultsSource, area: str = EVERYWHERE) -> Any:
    """Mean growth, split into its components."""
    return _chart(results, structure, "growth", area)


def uncertainty_chart(results: ResultsSource, area: str = EVERYWHERE) -> Any:
    """Each component's share of the variance of the population."""
    return _chart(results, uncertainty, None, area)


def scenario_chart(results: ResultsSource, area: str = EVERYWHERE) -> Any:
    """The population under each scenario."""
    return _chart(results, scenarios, None, area)


def flow_chart(results: ResultsSource) -> Any:
    """The matrix of age profiles between the largest regions."""
    return _chart(results, flows, None)


def rate_chart(results: ResultsSource, component: str, area: str = EVERYWHERE) -> Any:
    """A region's modelled and direct rates by age, in the last fitted year."""
    return _chart(results, rates, component, area)


def backtest_chart(results: ResultsSource, target: str | None = None) -> Any:
    """Each model's error by horizon, from the results of a backtest."""
    return _chart(results, backtests, target)


def nowcast_chart(results: ResultsSource, component: str | None = None) -> Any:
    """A series with its trend and turning points, from a nowcast or a run that has one."""
    return _chart(results, nowcasts, component)


def convergence_chart(results: ResultsSource) -> Any:
    """Every R-hat."""
    return _chart(results, convergence, None)
