"""Writes the HTML report, and draws each of its charts alone.

Each is an Altair chart: it shows in a notebook, and `.save("chart.svg")` writes SVG or PNG.
"""

from os import PathLike
from pathlib import Path

from popproj.report import gallery, page
from popproj.report.gallery import (
    backtest_chart,
    convergence_chart,
    fan_chart,
    flow_chart,
    growth_chart,
    nowcast_chart,
    pyramid_chart,
    rate_chart,
    scenario_chart,
    subgroup_chart,
    uncertainty_chart,
)
from popproj.store.destination import check_replaceable
from popproj.store.layout import REPORT_NAME

__all__ = [
    "backtest_chart",
    "convergence_chart",
    "fan_chart",
    "flow_chart",
    "growth_chart",
    "nowcast_chart",
    "pyramid_chart",
    "rate_chart",
    "scenario_chart",
    "subgroup_chart",
    "uncertainty_chart",
    "write_report",
]


def write_report(
    results: gallery.ResultsSource,
    out: str | PathLike[str] | None = None,
    *,
    backtest: gallery.ResultsSource | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the HTML report, by default beside the results, and return its path.

    It also shows the results of `backtest`, or else a backtest in the subfolder `backtest`. An
    earlier report is replaced, and any other file only with `overwrite`.
    """
    results = gallery.as_results(results)
    path = results.path.with_name(REPORT_NAME) if out is None else Path(out)
    check_replaceable(path, REPORT_NAME, overwrite)
    return page.write_report(results, path, backtest=backtest)
