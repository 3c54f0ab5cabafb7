"""Reads the outlines of regions from a GeoJSON file."""

import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from popproj.errors import ValidationLog, listing, refuse, suggestion

# The usual headings of a place's name, and the ONS's, such as LAD21NM.
_NAME = re.compile(r"(.*_)?(name|nom|nome|nombre|naam|namn|navn|nimi|nazwa)(_.*)?|\w+\d\dnm", re.I)
_SAVE_AS_GEOJSON = "Save it as a GeoJSON FeatureCollection in UTF-8"


def read_outlines(
    path: Path, key: str, name: str | None, regions: Collection[str], log: ValidationLog
) -> pl.DataFrame:
    """Read a GeoJSON file as rows of the results table `boundaries`.

    The property `key` holds each feature's region, and `name` any name to show beside it. Features
    with the same key are joined. Outlines and `regions` that have no match give a warning.
    """
    source, features = str(path), _read_features(path)
    properties = [_list_properties(feature) for feature in features]
    known = list(dict.fromkeys(heading for each in properties for heading in each))
    for heading in filter(None, (key, name)):
        if heading not in known:
            remedy = suggestion(heading, known) if known else "Give each feature its region"
            raise refuse(source, f"its features have no property {heading!r}", remedy)
    name = name or next((each for each in known if each != key and _NAME.fullmatch(each)), key)
    polygons: dict[str, list[Any]] = {}
    names, unusable = {}, []
    for number, (feature, labels) in enumerate(zip(features, properties, strict=True), start=1):
        try:
            found = list(_list_polygons(feature.get("geometry")))
        except (ValueError, TypeError, KeyError):
            fault = f"feature {number} ({labels.get(key)!r}) has coordinates that are not numbers "
            raise refuse(source, f"{fault}in rings of pairs", _SAVE_AS_GEOJSON) from None
        if found and key in labels:
            polygons.setdefault(labels[key], []).extend(found)
            names[labels[key]] = labels.get(name) if name != key else None
        else:
            unusable.append(number)
    if not polygons:
        raise refuse(
            source, "it has no polygons", "Give the regions' outlines, not points or lines"
        )
    _require_a_match(source, key, properties, regions)
    if unusable:
        log.warn(
            source, f"features {listing(unusable)} have no {key} or no polygon, so are not drawn"
        )
    for message in describe_mismatches(polygons, regions):
        log.warn(source, message)
    rows = [
        (region, names[region], json.dumps({"type": "MultiPolygon", "coordinates": parts}))
        for region, parts in polygons.items()
    ]
    return pl.DataFrame(
        rows, dict.fromkeys(("region", "name", "geometry"), pl.String), orient="row"
    )


def describe_mismatches(outlines: Collection[str], regions: Collection[str]) -> list[str]:
    """Name the outlines that match no region, and the regions that have no outline."""
    cases = {
        "outlines that match no region": {*outlines} - {*regions},
        "regions that have no outline": {*regions} - {*outlines},
    }
    return [
        f"the maps leave out {what}: {listing([repr(each) for each in sorted(names)])}"
        for what, names in cases.items()
        if names
    ]


def _read_features(path: Path) -> list[dict[str, Any]]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        fault = f"the file cannot be read ({error.strerror})"
        raise refuse(str(path), fault, "Correct the path of the boundaries") from None
    except (ValueError, RecursionError) as error:
        raise refuse(str(path), f"it is not valid JSON ({error})", _SAVE_AS_GEOJSON) from None
    kind = content.get("type") if isinstance(content, dict) else None
    features = [content] if kind == "Feature" else kind and content.get("features")
    if not isinstance(features, list) or not all(isinstance(each, dict) for each in features):
        fault = "it is TopoJSON" if kind == "Topology" else "it has no list of features"
        raise refuse(str(path), fault, _SAVE_AS_GEOJSON)
    return features


def _list_properties(feature: dict[str, Any]) -> dict[str, str]:
    """A feature's properties and its `id`, as text."""
    given = feature.get("properties")
    values = {"id": feature.get("id")} | (given if isinstance(given, dict) else {})
    return {
        # A shapefile's whole numbers often come with a decimal point.
        heading: str(int(value) if isinstance(value, float) and value.is_integer() else value)
        .strip()
        .encode(errors="replace")
        .decode()
        for heading, value in values.items()
        if isinstance(value, str | int | float)
    }


def _list_polygons(geometry: Any) -> Iterator[list[list[list[float]]]]:
    """Each polygon of a geometry, as rings of points without any height."""
    kind = geometry["type"] if geometry else None
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _list_polygons(part)
    elif kind in ("Polygon", "MultiPolygon"):
        polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
        for polygon in filter(None, polygons):
            rings = [np.array(ring, dtype=float) for ring in polygon]
            if any(r.ndim != 2 or r.shape[1] < 2 or not np.isfinite(r).all() for r in rings):
                raise ValueError
            yield [ring[:, :2].tolist() for ring in rings]


def _require_a_match(
    source: str, key: str, properties: list[dict[str, str]], regions: Collection[str]
) -> None:
    """Refuse a key that names no region, and suggest a property that does."""
    wanted = {*regions}
    matches = [heading for each in properties for heading, text in each.items() if text in wanted]
    if key not in matches:
        keys = listing([repr(each[key]) for each in properties if key in each])
        remedy = f"Write the regions as the tables do: {listing([*map(repr, regions)])}"
        if matches:
            remedy = f'Write key = "{max(matches, key=matches.count)}"'
        raise refuse(source, f"the property {key!r} names no region, but {keys}", remedy)
