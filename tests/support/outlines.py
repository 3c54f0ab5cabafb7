"""Builds small GeoJSON files."""

import json


def square(x, y=45, size=1):
    return [[x, y], [x + size, y], [x + size, y + size], [x, y + size], [x, y]]


def feature(code, x, **properties):
    geometry = {"type": "Polygon", "coordinates": [square(x)]}
    return {"type": "Feature", "properties": {"code": code, **properties}, "geometry": geometry}


def save_features(folder, *features):
    path = folder / "outlines.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path
