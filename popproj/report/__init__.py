"""Writes the HTML report, and draws each of its charts alone.

Each is an Altair chart: it shows in a notebook, and `.save("chart.svg")` writes SVG or PNG.
"""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any
from warnings import warn

import polars as pl

from popproj.config.results_section import Boundaries
from popproj.errors import ValidationLog
from popproj.reading.formats.geojson import read_outlines
from popproj.reading.options import as_entry, validate_options
from popproj.report.charts import (
    ResultsSource,
    as_results,
    backtest_chart,
    convergence_chart,
    fan_chart,
    flow_chart,
    growth_chart,
    map_chart,
    nowcast_chart,
    pyramid_chart,
    rate_chart,
    scenario_chart,
    subgroup_chart,
    uncertainty_chart,
)
from popproj.report.figures import Figures
from popproj.report.page import write_page
from popproj.store.destination import check_replaceable
from popproj.store.layout import FILE_NAME, REPORT_NAME
from popproj.store.results import Results

__all__ = [
    "backtest_chart",
    "convergence_chart",
    "fan_chart",
    "flow_chart",
    "growth_chart",
    "map_chart",
    "nowcast_chart",
    "pyramid_chart",
    "rate_chart",
    "scenario_chart",
    "subgroup_chart",
    "uncertainty_chart",
    "write_report",
]


def write_report(
    results: ResultsSource,
    out: str | PathLike[str] | None = None,
    *,
    backtest: ResultsSource | None = None,
    overwrite: bool = False,
    title: str | None = None,
    note: str | None = None,
    boundaries: Mapping[str, Any] | None = None,
) -> Path:
    """Write the report: one HTML file of findings, maps and charts, which works offline.

    Parameters
    ----------
    results
        A `Results`, or the folder of a finished run, fit, backtest or nowcast.
    out
        The file to write. By default, `report.html` beside the results.
    backtest
        The results of a backtest, to show too. By default, any in the subfolder `backtest`.
    overwrite
        Whether to replace a file that popproj did not write. An earlier report is always replaced.
    title
        Your own title. By default, any that `[results]` had.
    note
        Your own text, to go below the title. A blank line starts a new paragraph.
    boundaries
        The outlines for the maps, such as `{"path": "regions.geojson", "key": "code"}`. By default,
        any that the results hold. Outlines and regions that have no match give a warning.

    Returns
    -------
    path
        The path of the report.

    Examples
    --------
    >>> from popproj import report
    >>> report.write_report("popproj-demo", "draft.html", title="A synthetic country").name
    'draft.html'
    """
    results = as_results(results)
    path = results.path.with_name(REPORT_NAME) if out is None else Path(out)
    check_replaceable(path, REPORT_NAME, overwrite)
    figures = scores = Figures(
        results, _read_boundaries(boundaries, results) if boundaries else None
    )
    subfolder = results.path.with_name("backtest")
    if backtest is not None or (subfolder / FILE_NAME).is_file():
        scores = Figures(as_results(backtest or subfolder))
        scores.results.require("backtest")
    settings = results.configuration.get("results", {})
    title = settings.get("title") if title is None else title
    write_page(figures, scores, path, title, settings.get("note") if note is None else note)
    return path


def _read_boundaries(entry: Mapping[str, Any], results: Results) -> pl.DataFrame:
    results.require("run")
    keys, log = Boundaries.__dataclass_fields__, ValidationLog()
    settings = validate_options(Boundaries, as_entry(entry), keys, "boundaries", Path())
    outlines = read_outlines(**vars(settings), regions=Figures(results).areas[1:], log=log)
    for message in log.warnings:
        warn(message, stacklevel=3)
    return outlines
