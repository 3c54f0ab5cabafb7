"""Writes `report.html`, a single file that contains its scripts and data."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader

from popproj.reading.formats.geojson import describe_mismatches
from popproj.report import settings
from popproj.report.assumptions import state_assumptions
from popproj.report.bases import tabulate_agreement, tabulate_what_was_done
from popproj.report.embedding import EmbeddedChart, bundle_library, embed_panel, pack
from popproj.report.figures import Figures
from popproj.report.findings import describe_findings
from popproj.report.region_table import tabulate_regions
from popproj.report.sections import SECTIONS
from popproj.store.layout import CAVEATS
from popproj.tables.printing import join_approximate
from popproj.tables.saving import write_atomically

# A warning names a file by its path, whose folder should not appear in a shared report.
_FOLDER = re.compile(r"^((?:INFERRED|SUSPECT): )?(?:[A-Za-z]:)?[^:]*[/\\](?=[^:/\\]*: )")
_MOST_VIEWS = 400
_TITLES = {
    "run": "Population projection",
    "fit": "Fitted model",
    "backtest": "Backtest",
    "nowcast": "Nowcast",
}
_TEMPLATES = Environment(loader=PackageLoader("popproj.report", "templates"), autoescape=True)


class _PageChart(NamedTuple):
    """A chart's place in the page. `versions` has it for everyone, and then for any groups."""

    section: str
    key: str
    versions: list[EmbeddedChart | None]


def write_page(
    figures: Figures, backtest: Figures, out: Path, title: str | None, note: str | None
) -> None:
    """Write the page of `figures`, with any scores of `backtest`."""
    # The scripts are bundled on another core while the charts are made.
    bundler = ThreadPoolExecutor(1)
    library = bundler.submit(bundle_library)
    bundler.shutdown(wait=False)
    record, configuration = figures.results.record, figures.results.configuration
    groups = {group: figures.of_group(group) for group in figures.results.subgroups}
    charts = _list_charts(figures, backtest, list(groups.values()))
    # The groups of many regions would make the page too large.
    group_areas = figures.areas[: None if len(figures.areas) * len(groups) <= _MOST_VIEWS else 1]
    views = [_list_views(figures, figures.areas or [""], charts, 0)] + [
        _list_views(group, group_areas, charts, number)
        for number, group in enumerate(groups.values(), start=1)
    ]
    names = _name_regions(figures)
    page = _TEMPLATES.get_template("page.html.jinja").render(
        title=title,
        kind=_TITLES[record["command"]],
        note=re.split(r"\n\s*\n", note.strip()) if note else [],
        record=record,
        caveats=_list_warnings(figures, CAVEATS),
        warnings=_list_warnings(figures),
        areas=[" ".join(filter(None, (area, names.get(area)))) for area in figures.areas],
        groups=list(groups),
        sections=SECTIONS,
        charts=list(enumerate(charts)),
        texts=views[0][0]["texts"],
        scores=_tabulate_scores(backtest) if backtest.scores.height else None,
        # A backtest has no `bases`, and only its warnings say what it inferred.
        backtest_caveats=_list_warnings(backtest, "INFERRED") if backtest is not figures else [],
        done=tabulate_what_was_done(figures),
        settings=settings.list_settings(configuration),
        versions=json.loads(record["versions"]),
        hashes=json.loads(record["input_hashes"]),
        run=_describe_run(figures, names) if record["command"] == "run" else None,
        content={
            "areas": figures.areas,
            "largest": _find_largest_region(figures),
            "charts": pack([_list_versions(chart) for chart in charts]),
            "views": [[pack(view) for view in by_area] for by_area in views],
        },
        library=library.result(),
    )
    with write_atomically(out) as path:
        path.write_text(page, encoding="utf-8")


def _list_charts(figures: Figures, backtest: Figures, groups: list[Figures]) -> list[_PageChart]:
    charts = []
    for name, section in SECTIONS.items():
        if section.needs_run and figures.results.record["command"] != "run":
            continue
        sources = [backtest if name == "backtest" else figures, *groups * section.by_group]
        versions = [
            {
                each.key: embed_panel(each)
                for each in section.list_panels(source)
                if each.figures.height
            }
            for source in sources
        ]
        charts += [
            _PageChart(name, key, [each.get(key) for each in versions]) for key in versions[0]
        ]
    return charts


def _list_versions(chart: _PageChart) -> list[dict[str, Any] | None]:
    return [each and {"spec": each.spec, "columns": each.columns} for each in chart.versions]


def _list_views(
    figures: Figures, areas: list[str], charts: list[_PageChart], version: int
) -> list[dict[str, Any]]:
    """What the page shows of each area: its charts' data, and its texts as HTML."""
    texts = {}
    if figures.results.record["command"] == "run":
        findings, assumptions = describe_findings(figures), state_assumptions(figures)
        parts: Any = _TEMPLATES.get_template("area_texts.html.jinja").module
        texts = {
            area: {
                "findings": parts.findings(findings[area]),
                "assumptions": parts.assumptions(assumptions[area]),
            }
            for area in areas
        }
    embedded = [
        chart.versions[version] if version < len(chart.versions) else None for chart in charts
    ]
    return [
        {
            "texts": texts.get(area, {}),
            "charts": [each and each.columns_of(area) for each in embedded],
        }
        for area in areas
    ]


def _describe_run(figures: Figures, names: dict[str, str]) -> dict[str, Any]:
    """The parts of the page that only a projection has."""
    configuration, outlines = figures.results.configuration, figures.boundaries
    return {
        "projection": configuration["projection"],
        "years": figures.ages.old_shares["year"].unique().sort().to_list(),
        "table": tabulate_regions(figures, names),
        "mismatches": describe_mismatches(outlines["region"], figures.areas[1:])
        if outlines.height
        else [],
        "method": settings.describe_method(configuration),
        "scenarios": settings.describe_scenarios(configuration),
        "agreement": tabulate_agreement(figures),
    }


def _name_regions(figures: Figures) -> dict[str, str]:
    """The names that the outlines give to regions that are known by a code."""
    rows = figures.boundaries.iter_rows(named=True)
    return {row["region"]: row["name"] for row in rows if row["name"] not in (None, row["region"])}


def _list_warnings(figures: Figures, start: str | tuple[str, ...] = "") -> list[str]:
    """The warnings that have this start, without the folders of their files."""
    warnings = join_approximate(figures.results.warnings)
    return [_FOLDER.sub(r"\1", text) for text in warnings if text.startswith(start)]


def _find_largest_region(figures: Figures) -> int:
    """The number of the area that a chart shows if it has no data for the whole country."""
    if "accounts" not in figures.tables:
        return 0
    return figures.areas.index(figures.headlines[1:].sort("base", "area")["area"][-1])


def _tabulate_scores(figures: Figures) -> list[tuple[str, ...]]:
    """Tabulate each model's scores over all horizons, as the terminal shows them."""
    return [
        (target, model, *("" if value is None else f"{value:,.1f}" for value in values))
        for target, model, *values in figures.read_scores().iter_rows()
    ]
