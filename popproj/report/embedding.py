"""Packs charts and their data for the page's script."""

import base64
import gzip
import json
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import altair as alt
import polars as pl
import vl_convert

from popproj.report import designs
from popproj.report.panels import Panel

Columns = dict[str, list[Any]]


class EmbeddedChart(NamedTuple):
    """A chart's Vega-Lite specification, and its data for each area or else for all."""

    spec: dict[str, Any]
    by_area: dict[str, pl.DataFrame] | None
    columns: Columns | None

    def columns_of(self, area: str) -> Columns | None:
        frame = (self.by_area or {}).get(area)
        return None if frame is None else frame.to_dict(as_series=False)


def embed_panel(panel: Panel) -> EmbeddedChart:
    chart = panel.draw(alt.NamedData("figures"))
    if not isinstance(chart, alt.FacetChart):
        chart = chart.properties(
            width="container", autosize={"type": "fit-x", "contains": "padding"}
        )
    spec = designs.apply_style(chart).to_dict(validate=False)
    amounts = pl.selectors.float() - pl.selectors.by_name("year", "time", require_all=False)
    frame = panel.figures.fill_nan(None).with_columns(amounts.round_sig_figs(panel.digits))
    if "area" not in frame.columns:
        return EmbeddedChart(spec, None, frame.to_dict(as_series=False))
    parts = frame.partition_by("area", as_dict=True, include_key=False)
    return EmbeddedChart(spec, {str(area): part for (area,), part in parts.items()}, None)


def pack(content: Sequence[Any] | dict[str, Any]) -> str:
    """Compress JSON into text. The page unpacks only what it shows, so it opens at once."""
    text = json.dumps(content, separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()


@cache
def bundle_library() -> str:
    """Vega's scripts, which take seconds to bundle."""
    return vl_convert.javascript_bundle(
        "window.vegaEmbed = vegaEmbed;", vl_version=".".join(alt.SCHEMA_VERSION.split(".")[:2])
    ).replace("</script", "<\\/script")
