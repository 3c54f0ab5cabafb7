"""Pairs each chart's design with its data, for the report and for the public chart functions."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import altair as alt
import polars as pl

from popproj.errors import refuse, suggestion
from popproj.report import designs
from popproj.report.account_summaries import SOURCES
from popproj.report.figures import FIGURE_OF, Figures
from popproj.store.results import Results
from popproj.store.views import ALL_REGIONS

ResultsSource = Results | str | PathLike[str]
_RINGS = "Rings are estimates, not observations"
_GROUP_MEASURES = {"people": ("Groups", "People"), "share": ("Shares", "Percent of everyone")}


@dataclass(frozen=True)
class Panel:
    """One chart: its data, and the function that draws them.

    If `figures` has the column `area`, `design` is given the rows of one area at a time.
    `subtitle` has the lines that say what was inferred.
    """

    key: str
    figures: pl.DataFrame
    design: Callable[[Any], Any]
    subtitle: tuple[str, ...] = ()

    def draw(self, data: Any) -> Any:
        return designs.add_subtitle(self.design(data), self.subtitle)


def _label(figures: Figures, figure: str, has_rings: bool = False) -> tuple[str, ...]:
    """The subtitle of a chart of one figure."""
    return tuple(filter(None, (figures.labels.label(figure).capitalize(), _RINGS * has_rings)))


def _label_parts(figures: Figures, parts: Iterable[str]) -> tuple[str, ...]:
    """The subtitle of a chart of several parts: a line for each that has a label."""
    labels = {part: figures.labels.label(FIGURE_OF.get(part, part)) for part in parts}
    return tuple(f"{part}: {label}" for part, label in labels.items() if label)


def _split_by(frame: pl.DataFrame, column: str) -> dict[str, pl.DataFrame]:
    parts = frame.partition_by(column, as_dict=True, include_key=False) if frame.height else {}
    return {str(key): part for (key,), part in parts.items()}


# Each function from here to `convergence` yields the panels of one section of the report.
# Their names appear in the message for a chart that has no data.
def fans(figures: Figures) -> Iterator[Panel]:
    parts = _split_by(figures.fans, "measure")
    for measure in (name for name in designs.MEASURES if name in parts):
        has_estimates = parts[measure]["estimated"].count() > 0
        yield Panel(
            measure,
            parts[measure] if has_estimates else parts[measure].drop("estimated"),
            partial(designs.draw_fan, measure=measure, has_estimates=has_estimates),
            _label(figures, measure, has_estimates),
        )


def structure(figures: Figures) -> Iterator[Panel]:
    years = {name: figures.settings[name] for name in ("base_year", "end_year")}
    yield Panel("pyramid", figures.pyramids, partial(designs.draw_pyramid, **years))
    parts = figures.growth["part"].unique().sort().to_list()
    design = partial(designs.draw_growth, parts=parts)
    yield Panel("growth", figures.growth, design, _label_parts(figures, parts))


def uncertainty(figures: Figures) -> Iterator[Panel]:
    subtitle = _label_parts(figures, SOURCES)
    yield Panel("uncertainty", figures.uncertainty, designs.draw_uncertainty, subtitle)


def scenarios(figures: Figures) -> Iterator[Panel]:
    design = partial(designs.draw_lines, field="scenario", title="Population by scenario")
    yield Panel("scenarios", figures.scenarios, design)


def subgroups(figures: Figures) -> Iterator[Panel]:
    for measure, frame in _split_by(figures.subgroups, "measure").items():
        title, unit = _GROUP_MEASURES[measure]
        yield Panel(
            measure, frame, partial(designs.draw_lines, field="subgroup", title=title, unit=unit)
        )


def flows(figures: Figures) -> Iterator[Panel]:
    if figures.flows.height:
        regions = figures.flows["origin"].n_unique()
        design = partial(designs.draw_flows, regions=regions)
        yield Panel("flows", figures.flows, design, _label(figures, "internal_migration"))


def rates(figures: Figures) -> Iterator[Panel]:
    for component, frame in _split_by(
        figures.rates if "rates" in figures.tables else pl.DataFrame(), "component"
    ).items():
        is_observed = not figures.labels.label(component)
        details = {
            "is_observed": is_observed,
            "kind": frame["kind"][0],
            "year": frame["year"][0],
            "sexes": frame["sex"].unique().sort().to_list(),
        }
        yield Panel(
            component,
            frame.drop("kind", "year"),
            partial(designs.draw_rates, component=component, **details),
            _label(figures, component, not is_observed),
        )


def backtests(figures: Figures) -> Iterator[Panel]:
    for target, frame in _split_by(figures.scores, "target").items():
        yield Panel(target, frame, partial(designs.draw_backtest, target=target))


def nowcasts(figures: Figures) -> Iterator[Panel]:
    for component, frame in _split_by(figures.nowcasts, "component").items():
        yield Panel(component, frame, partial(designs.draw_nowcast, component=component))


def convergence(figures: Figures) -> Iterator[Panel]:
    yield Panel("convergence", figures.convergence, designs.draw_convergence)


def as_results(source: ResultsSource) -> Results:
    return source if isinstance(source, Results) else Results(source)


def _draw_chart(
    source: ResultsSource,
    panels_of: Callable[[Figures], Iterator[Panel]],
    key: str | None,
    area: str = ALL_REGIONS,
    subgroup: str | None = None,
) -> Any:
    """Draw the panel named `key`, or else the first panel, for one area and any `subgroup`."""
    results = as_results(source)
    if panels_of in (fans, structure, uncertainty):
        results.require("run")
    figures = Figures(results) if subgroup is None else Figures(results).of_group(subgroup)
    panels = {panel.key: panel for panel in panels_of(figures) if panel.figures.height}
    panel = panels.get(key or next(iter(panels), ""))
    if panel is None:
        remedy = suggestion(key or "", panels) if panels else "Choose another chart"
        raise refuse(
            str(results.path), f"it has no figures for {key or panels_of.__name__!r}", remedy
        )
    frame = panel.figures
    if "area" in frame.columns:
        if area not in frame["area"]:
            raise refuse(
                str(results.path),
                f"the chart has no area {area!r}",
                suggestion(area, frame["area"].unique().sort()),
            )
        frame = frame.filter(area=area)
    if subgroup is not None:
        panel = replace(panel, subtitle=(f"Group: {subgroup}", *panel.subtitle))
    chart = panel.draw(alt.InlineData(frame.fill_nan(None).to_dicts()))
    return designs.apply_style(
        chart if isinstance(chart, alt.FacetChart) else chart.properties(width=520)
    )


def fan_chart(
    results: ResultsSource,
    measure: str = "population",
    area: str = ALL_REGIONS,
    *,
    subgroup: str | None = None,
) -> Any:
    """Draw a measure's history, and then its median with 80% and 95% intervals.

    `measure` is population, an event of `accounts`, tfr, e0_female or e0_male. Here and in the
    other charts, `subgroup` names one group to draw in place of everyone.
    """
    return _draw_chart(results, fans, measure, area, subgroup)


def pyramid_chart(
    results: ResultsSource, area: str = ALL_REGIONS, *, subgroup: str | None = None
) -> Any:
    """Draw the end year's population pyramid with 80% intervals, and the base year's outline."""
    return _draw_chart(results, structure, "pyramid", area, subgroup)


def growth_chart(
    results: ResultsSource, area: str = ALL_REGIONS, *, subgroup: str | None = None
) -> Any:
    """Draw mean growth, split into its components."""
    return _draw_chart(results, structure, "growth", area, subgroup)


def uncertainty_chart(
    results: ResultsSource, area: str = ALL_REGIONS, *, subgroup: str | None = None
) -> Any:
    """Draw each component's share of the variance of the population."""
    return _draw_chart(results, uncertainty, None, area, subgroup)


def scenario_chart(
    results: ResultsSource, area: str = ALL_REGIONS, *, subgroup: str | None = None
) -> Any:
    """Draw the population under each scenario."""
    return _draw_chart(results, scenarios, None, area, subgroup)


def subgroup_chart(results: ResultsSource, measure: str = "people", area: str = ALL_REGIONS) -> Any:
    """Draw every group of an `area`. `measure` is people, or share for their percentages."""
    return _draw_chart(results, subgroups, measure, area)


def flow_chart(results: ResultsSource) -> Any:
    """Draw the age profiles of moves between the largest regions, as a matrix."""
    return _draw_chart(results, flows, None)


def rate_chart(
    results: ResultsSource, component: str, area: str = ALL_REGIONS, *, subgroup: str | None = None
) -> Any:
    """Draw a region's modelled and direct rates by age, in the last fitted year."""
    return _draw_chart(results, rates, component, area, subgroup)


def backtest_chart(results: ResultsSource, target: str | None = None) -> Any:
    """Draw each model's error by horizon, from the results of a backtest."""
    return _draw_chart(results, backtests, target)


def nowcast_chart(results: ResultsSource, component: str | None = None) -> Any:
    """Draw a series with its trend and turning points, from a nowcast or a run that has one."""
    return _draw_chart(results, nowcasts, component)


def convergence_chart(results: ResultsSource) -> Any:
    """Draw the R-hat of every parameter, by component."""
    return _draw_chart(results, convergence, None)
