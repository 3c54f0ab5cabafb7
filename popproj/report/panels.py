"""Pairs each chart's design with its data, for the report and for the public chart functions."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import polars as pl

from popproj.report import designs
from popproj.report.account_summaries import SOURCES
from popproj.report.figures import FIGURE_OF, Figures
from popproj.report.past import has_transitions
from popproj.store.layout import ALL_REGIONS

_RINGS = "Rings are estimates, not observations"
_CENSUS = "Rings are the moves that the census implies"
_MOVES = ("internal_in", "internal_out")
_GROUP_MEASURES = {"people": ("Groups", "People"), "share": ("Shares", "Percent of everyone")}


@dataclass(frozen=True)
class Panel:
    """One chart: its data, and the function that draws them.

    If `figures` has the column `area`, `design` is given the rows of one area at a time.
    `subtitle` has the lines that say what was inferred. The page keeps so many `digits`.
    """

    key: str
    figures: pl.DataFrame
    design: Callable[[Any], Any]
    subtitle: tuple[str, ...] = ()
    digits: int = 5

    def draw(self, data: Any) -> Any:
        return designs.add_subtitle(self.design(data), self.subtitle)


ListPanels = Callable[[Figures], Iterator[Panel]]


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
        yield _build_fan(figures, measure, parts[measure])


def fans_of_page(figures: Figures) -> Iterator[Panel]:
    """The same, but with one chart for the whole country's moves, since in and out are equal."""
    is_country = pl.col("area") == ALL_REGIONS
    for panel in fans(figures):
        if panel.key == "internal_out":
            yield _build_fan(figures, panel.key, panel.figures.filter(is_country), "moves")
        yield (
            replace(panel, figures=panel.figures.filter(~is_country))
            if panel.key in _MOVES
            else panel
        )


def _build_fan(figures: Figures, measure: str, frame: pl.DataFrame, key: str = "") -> Panel:
    has_estimates = "estimated" in frame.columns and frame["estimated"].count() > 0
    subtitle = _label(figures, measure, has_estimates)
    if has_estimates and measure in _MOVES and has_transitions(figures.results):
        subtitle = (*_label(figures, measure), _CENSUS)
    return Panel(
        key or measure,
        frame if has_estimates else frame.drop("estimated", strict=False),
        partial(designs.draw_fan, measure=key or measure, has_estimates=has_estimates),
        subtitle,
    )


def maps(figures: Figures) -> Iterator[Panel]:
    if figures.boundaries.height:
        regions = figures.outlines.join(figures.headlines, left_on="region", right_on="area")
        for measure, column in designs.MAPS.items():
            frame = regions.select("region", "name", "geometry", value=column).sort("region")
            years = {name: figures.settings[name] for name in ("base_year", "end_year")}
            # One tiny region that doubles would otherwise leave all the others pale.
            most = frame.select(pl.col("value").abs().quantile(0.98, "higher")).item() or 1
            design = partial(designs.draw_map, measure=measure, most=most, **years)
            if frame["value"].count():
                yield Panel(measure, frame, design)


def pyramids(figures: Figures) -> Iterator[Panel]:
    years = {name: figures.settings[name] for name in ("base_year", "end_year")}
    design = partial(designs.draw_pyramid, **years)
    # In this order, a cell's years follow each other, and compress well.
    yield Panel(
        "pyramid", figures.ages.pyramids.sort("area", "sex", "age", "year"), design, digits=3
    )


def growth(figures: Figures) -> Iterator[Panel]:
    parts = figures.growth["part"].unique().sort().to_list()
    design = partial(designs.draw_growth, parts=parts)
    yield Panel("growth", figures.growth, design, _label_parts(figures, parts))


def structure(figures: Figures) -> Iterator[Panel]:
    yield from pyramids(figures)
    yield from growth(figures)


def residuals(figures: Figures) -> Iterator[Panel]:
    yield Panel("residuals", figures.residuals, designs.draw_residuals)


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
            digits=3,
        )


def backtests(figures: Figures) -> Iterator[Panel]:
    for target, frame in _split_by(figures.scores, "target").items():
        yield Panel(target, frame, partial(designs.draw_backtest, target=target))


def nowcasts(figures: Figures) -> Iterator[Panel]:
    for component, frame in _split_by(figures.nowcasts, "component").items():
        yield Panel(component, frame, partial(designs.draw_nowcast, component=component))


def convergence(figures: Figures) -> Iterator[Panel]:
    yield Panel("convergence", figures.convergence, designs.draw_convergence)
