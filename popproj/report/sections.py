"""The sections of the report that hold charts, in their order."""

from collections.abc import Iterator
from typing import NamedTuple

from popproj.report import panels
from popproj.report.figures import Figures

_FLOWS = {"immigration": "immigration", "emigration": "emigration"} | dict.fromkeys(
    ("internal_migration", "internal_in", "internal_out", "moves", "flows"), "internal_migration"
)


class ReportSection(NamedTuple):
    """A section of the page. `layout` is a class of its style sheet.

    Unless it is `by_group`, it shows everyone whichever group is chosen. A section that
    `needs_run` is left out for the results of other commands.
    """

    list_panels: panels.ListPanels
    title: str
    text: str
    layout: str = "grid"
    by_group: bool = False
    needs_run: bool = True


def _without_assumed_flows(list_panels: panels.ListPanels) -> panels.ListPanels:
    """Of inferred migration only the net is data, so a run's page leaves out the gross flows."""

    def list_others(figures: Figures) -> Iterator[panels.Panel]:
        is_run = figures.results.record["command"] == "run"
        for panel in list_panels(figures):
            component = _FLOWS.get(panel.key, "")
            if not (is_run and figures.labels.basis(component) == "inferred"):
                yield panel

    return list_others


SECTIONS = {
    "maps": ReportSection(
        panels.maps,
        "Maps",
        "Growth and ageing are medians. The chance of decline is the share of the possible futures "
        "that end with fewer people. Growth beyond either end of its scale has that end's colour.",
    ),
    "fans": ReportSection(
        _without_assumed_flows(panels.fans_of_page),
        "Past and future",
        "The line is the median of the possible futures. The darker band holds 80% of them, and "
        "the lighter 95%. Filled dots are observations. Past life expectancy is from the model's "
        "fitted death rates.",
        by_group=True,
    ),
    "groups": ReportSection(
        panels.subgroups,
        "Groups",
        "The groups add up to everyone in each future, though their medians need not.",
        "halves",
    ),
    "structure": ReportSection(
        panels.structure,
        "Ages and growth",
        "The bars of the pyramid are medians, and the thin lines across them are 80% intervals.",
        "halves",
        by_group=True,
    ),
    "uncertainty": ReportSection(
        panels.uncertainty,
        "Uncertainty",
        "How much of the spread between futures goes with each component's own rates.",
        "whole",
        by_group=True,
    ),
    "scenarios": ReportSection(
        panels.scenarios,
        "Scenarios",
        "All use the same random numbers, so only their assumptions differ.",
        "whole",
        by_group=True,
    ),
    "rates": ReportSection(
        _without_assumed_flows(panels.rates),
        "Modelled and direct rates",
        "Dots or rings are counts over people at risk. Lines and bands are the model's median and "
        "80% interval, which smooth over chance where counts are small. Mortality has a log scale, "
        "on which ages without deaths have no dot.",
        by_group=True,
        needs_run=False,
    ),
    "residuals": ReportSection(
        panels.residuals,
        "",
        "Each bar is the change between two counts of the population, less the recorded births, "
        "deaths and migration.",
        "whole",
    ),
    "flows": ReportSection(
        _without_assumed_flows(panels.flows),
        "Moves between regions, by age",
        "Moves a year at each single age, between the largest regions. Lines and bands are for the "
        "last projected year. Dots, where there are any, are the latest observed moves. Each panel "
        "has its own scale.",
        "scroll",
    ),
    "backtest": ReportSection(
        panels.backtests,
        "Backtest",
        "Forecasts from earlier years against what happened: absolute errors over the observed "
        "figures, by region, sex and age where the table has them. Lower is better.",
        needs_run=False,
    ),
    "nowcast": ReportSection(
        panels.nowcasts,
        "Nowcast",
        "The red line is the smoothed trend, and diamonds are its turning points.",
        "whole",
        needs_run=False,
    ),
    "convergence": ReportSection(
        panels.convergence,
        "Convergence",
        "R-hat is near 1 where the sampler's chains agree. It is for all regions together.",
        "whole",
        needs_run=False,
    ),
}
