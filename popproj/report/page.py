"""Writes `report.html`, a single file that contains its scripts and data."""

import json
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import altair as alt
import polars as pl
import vl_convert
from jinja2 import Environment, PackageLoader

from popproj.report import designs, gallery
from popproj.report.bases import tabulate_what_was_done
from popproj.report.figures import Figures
from popproj.report.findings import describe_findings
from popproj.store.layout import CAVEATS, FILE_NAME, REPORT_NAME
from popproj.store.views import ALL_REGIONS
from popproj.tables.saving import write_atomically
from popproj.tables.schemas import ALL_COMPONENTS

# A warning names a file by its path, whose folder should not appear in a shared report.
_FOLDER = re.compile(r"^((?:INFERRED|SUSPECT): )?(?:[A-Za-z]:)?[^:]*[/\\](?=[^:/\\]*: )")
_MOST_VIEWS = 400
_TITLES = {
    "run": "Population projection",
    "fit": "Fitted model",
    "backtest": "Backtest",
    "nowcast": "Nowcast",
}


class _ReportSection(NamedTuple):
    """A section of the page. `layout` is a CSS class of the template.

    Unless it is `by_group`, it shows everyone whichever group is chosen.
    """

    panels: Callable[[Figures], Iterator[gallery.Panel]]
    title: str
    text: str
    layout: str = "grid"
    by_group: bool = False


_RUN_SECTIONS = (
    _ReportSection(
        gallery.fans,
        "Past and future",
        "Filled dots are observations, or for life expectancy the model's estimates. The line is "
        "the median of the possible futures; the darker band holds 80% of them, and the lighter "
        "95%.",
        by_group=True,
    ),
    _ReportSection(
        gallery.subgroups,
        "Groups",
        "The groups add up to everyone in each future, though their medians need not.",
        "halves",
    ),
    _ReportSection(
        gallery.structure,
        "Ages and growth",
        "The thin lines across the bars are 80% intervals.",
        "halves",
        by_group=True,
    ),
    _ReportSection(
        gallery.uncertainty,
        "Uncertainty",
        "How much of the spread between futures goes with each component's own rates.",
        "whole",
        by_group=True,
    ),
    _ReportSection(
        gallery.scenarios,
        "Scenarios",
        "All use the same random numbers, so only their assumptions differ.",
        "whole",
        by_group=True,
    ),
    _ReportSection(
        gallery.flows,
        "Moves between regions, by age",
        "Moves a year at each single age, between the largest regions. Lines and bands are for the "
        "last projected year. Dots, where there are any, are the latest observed table. Each panel "
        "has its own scale.",
        "scroll",
    ),
)
_COMMON_SECTIONS = (
    _ReportSection(
        gallery.rates,
        "Modelled and direct rates",
        "Dots or rings are counts over people at risk. Lines and bands are the model's median and "
        "80% interval, which smooth over chance where counts are small. Mortality has a log scale, "
        "on which ages without deaths have no dot.",
        by_group=True,
    ),
    _ReportSection(
        gallery.nowcasts,
        "Nowcast",
        "The red line is the smoothed trend, and diamonds are its turning points.",
        "whole",
    ),
    _ReportSection(
        gallery.convergence,
        "Convergence",
        "R-hat is near 1 where the sampler's chains agree.",
        "whole",
    ),
)
_BACKTEST_SECTION = _ReportSection(
    gallery.backtests,
    "Backtest",
    "Forecasts from earlier years against what happened: absolute errors over the observed "
    "figures, for the smallest cells. Lower is better.",
)


def write_report(
    results: gallery.ResultsSource,
    out: str | PathLike[str] | None = None,
    *,
    backtest: gallery.ResultsSource | None = None,
) -> Path:
    """Write the HTML report, by default beside the results, and return its path.

    It also shows the results of `backtest`, or else a backtest in the subfolder `backtest`.
    """
    figures = Figures(gallery.as_results(results))
    record, folder = figures.results.record, figures.results.path.parent
    # The scripts are bundled on another core while the charts are made.
    bundler = ThreadPoolExecutor(1)
    library = bundler.submit(_bundle_library)
    bundler.shutdown(wait=False)
    is_run, backtest_figures = record["command"] == "run", figures
    if backtest is not None or (folder / "backtest" / FILE_NAME).is_file():
        backtest_figures = Figures(gallery.as_results(backtest or folder / "backtest"))
        backtest_figures.results.require("backtest")
    groups = {group: figures.of_group(group) for group in figures.results.subgroups}
    # The groups of many regions would make the page too large.
    group_areas = figures.areas[: None if len(figures.areas) * len(groups) <= _MOST_VIEWS else 1]
    sections = []
    charts: list[dict[str, Any]] = []
    for section in (*(_RUN_SECTIONS if is_run else ()), _BACKTEST_SECTION, *_COMMON_SECTIONS):
        panels = [
            panel
            for panel in section.panels(
                backtest_figures if section is _BACKTEST_SECTION else figures
            )
            if panel.figures.height
        ]
        numbers = range(len(charts), len(charts) + len(panels))
        by_group = [
            {
                each.key: _embed_panel(each, group_areas)
                for each in section.panels(group)
                if each.figures.height
            }
            for group in groups.values()
            if section.by_group
        ]
        charts += [
            _embed_panel(panel, figures.areas)
            | ({"byGroup": [embedded.get(panel.key) for embedded in by_group]} if by_group else {})
            for panel in panels
        ]
        if panels:
            sections.append(
                {
                    **section._asdict(),
                    "charts": numbers,
                    "table": _tabulate_scores(backtest_figures)
                    if section is _BACKTEST_SECTION
                    else None,
                    # A backtest has no `bases`, and only its warnings say what it inferred.
                    "caveats": _list_warnings(backtest_figures, "INFERRED")
                    if section is _BACKTEST_SECTION and backtest_figures is not figures
                    else [],
                }
            )
    sentences, *of_groups = (
        describe_findings(each) if is_run else {} for each in (figures, *groups.values())
    )
    page = _load_template().render(
        title=_TITLES[record["command"]],
        settings=figures.results.configuration.get("projection") if is_run else None,
        record=record,
        caveats=_list_warnings(figures, CAVEATS),
        warnings=_list_warnings(figures),
        done=tabulate_what_was_done(figures),
        findings=sentences.get(ALL_REGIONS, []),
        areas=figures.areas,
        groups=list(groups),
        sections=sections,
        assumptions=_list_assumptions(figures.results.configuration),
        versions=json.loads(record["versions"]),
        hashes=json.loads(record["input_hashes"]),
        content={
            "charts": charts,
            "areas": figures.areas,
            "findings": [sentences.get(area, []) for area in figures.areas],
            "groups": [
                {"name": name, "findings": [each.get(area, []) for area in group_areas]}
                for name, each in zip(groups, of_groups, strict=True)
            ],
            "largest": _largest_region_index(figures),
        },
        library=library.result(),
    )
    out = folder / REPORT_NAME if out is None else Path(out)
    with write_atomically(out) as path:
        path.write_text(page, encoding="utf-8")
    return out


@cache
def _bundle_library() -> str:
    """Vega's scripts, which take seconds to bundle."""
    return vl_convert.javascript_bundle(
        "window.vegaEmbed = vegaEmbed;", vl_version=".".join(alt.SCHEMA_VERSION.split(".")[:2])
    ).replace("</script", "<\\/script")


def _list_warnings(figures: Figures, start: str | tuple[str, ...] = "") -> list[str]:
    """The warnings that have this start, without the folders of their files."""
    return [_FOLDER.sub(r"\1", text) for text in figures.results.warnings if text.startswith(start)]


def _load_template() -> Any:
    templates = Environment(loader=PackageLoader("popproj.report", ""), autoescape=True)
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    return templates.get_template("page.html.jinja")


def _embed_panel(panel: gallery.Panel, areas: list[str]) -> dict[str, Any]:
    """Return a chart's specification and its data by column, for the page's script.

    The data are given for each of `areas` in turn, or once if they have no area.
    """
    chart = panel.draw(alt.NamedData("figures"))
    if not isinstance(chart, alt.FacetChart):
        chart = chart.properties(
            width="container", autosize={"type": "fit-x", "contains": "padding"}
        )
    amounts = pl.selectors.float() - pl.selectors.by_name("year", "time", require_all=False)
    frame = panel.figures.fill_nan(None).with_columns(amounts.round_sig_figs(5))
    embedded = {"spec": designs.apply_style(chart).to_dict(validate=False)}
    if "area" not in frame.columns:
        return embedded | {"columns": frame.to_dict(as_series=False)}
    parts = frame.partition_by("area", as_dict=True, include_key=False)
    return embedded | {
        "byArea": [
            parts[area,].to_dict(as_series=False) if (area,) in parts else None for area in areas
        ]
    }


def _largest_region_index(figures: Figures) -> int:
    """Find the largest region, which a chart shows if it has no data for the whole country."""
    if "accounts" not in figures.tables:
        return 0
    sizes = (
        figures.pyramids.filter(pl.col("area") != ALL_REGIONS)
        .group_by("area")
        .agg(pl.col("observed").sum())
    )
    return figures.areas.index(sizes.sort("observed", "area")["area"][-1])


def _tabulate_scores(figures: Figures) -> list[tuple[str, ...]]:
    """Tabulate each model's scores, averaged over horizons. The first row is the header."""
    means = figures.scores.group_by("target", "model", maintain_order=True).agg(
        pl.col("error", "crps", "coverage").mean()
    )
    rows = [
        (target, model, *("" if value is None else f"{value:,.1f}" for value in values))
        for target, model, *values in means.iter_rows()
    ]
    return [("Figure", "Model", "Error, %", "CRPS, people", "Inside the 80% interval, %"), *rows]


def _list_assumptions(configuration: dict[str, Any]) -> dict[str, list[str]]:
    """List each section's settings as `key = value`, without empty ones and routine defaults."""

    def flatten(value: Any, key: str) -> Iterator[str]:
        if isinstance(value, dict) or (
            isinstance(value, list) and value and isinstance(value[0], dict)
        ):
            for name, member in (
                value.items() if isinstance(value, dict) else enumerate(value, start=1)
            ):
                if not (key and _DEFAULTS_NOT_SHOWN.get(str(name), ...) == member):
                    yield from flatten(member, f"{key}.{name}" if key else str(name))
        elif value not in (None, []):
            is_file = isinstance(value, str) and Path(value).is_absolute()
            yield f"{key} = {Path(value).name if is_file else value}"

    ordered = sorted(configuration, key=lambda name: name not in ALL_COMPONENTS)
    return {name: lines for name in ordered if (lines := list(flatten(configuration[name], "")))}


_DEFAULTS_NOT_SHOWN = {
    "age_at": "event", "kind": "moves", "interval": 1, "rounding": 1, "is_mixed": False,
    "net": False, "turnover": 0.03, "from_year": 1000, "to_year": 2999, "control": True,
}  # fmt: skip
