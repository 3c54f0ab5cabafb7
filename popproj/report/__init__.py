"""Writes the HTML report, and draws each of its charts alone.

Each is an Altair chart: it shows in a notebook, and `.save("chart.svg")` writes SVG or PNG.
"""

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
    uncertainty_chart,
)
from popproj.report.page import write_report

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
    "uncertainty_chart",
    "write_report",
]
