"""Projects and simplifies the regions' outlines, so that a report's maps stay small."""

import json
from collections.abc import Callable

import numpy as np
import polars as pl

from popproj.numerics.arrays import Floats

_GRID = 800
"""The points along a map's longer side."""
_SMALLEST_RING = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])

Ring = list[list[int]]


def simplify_outlines(boundaries: pl.DataFrame) -> pl.DataFrame:
    """Give each row's `geometry` as a GeoJSON object on a plane, in whole numbers.

    Points are moved to a grid. Neighbours' shared points move alike, so no gaps open between them.
    """
    shapes = [
        [[np.array(ring) for ring in polygon] for polygon in json.loads(text)["coordinates"]]
        for text in boundaries["geometry"]
    ]
    points = np.concatenate([ring for shape in shapes for polygon in shape for ring in polygon])
    project = _choose_projection(points)
    projected = project(points)
    corner, scale = projected.min(axis=0), _GRID / (np.ptp(projected, axis=0).max() or 1)
    geometries = []
    for shape in shapes:
        polygons = [[(project(ring) - corner) * scale for ring in polygon] for polygon in shape]
        kept = [rings for rings in map(_snap_polygon, polygons) if rings]
        # A region that is smaller than the grid must still be there to click.
        speck = np.rint(polygons[0][0].mean(axis=0)).astype(int) + _SMALLEST_RING
        geometries.append({"type": "MultiPolygon", "coordinates": kept or [[speck.tolist()]]})
    return boundaries.with_columns(geometry=pl.Series(geometries))


def _choose_projection(points: Floats) -> Callable[[Floats], Floats]:
    """Lambert's equal-area projection about the points' centre, unless they are on a plane."""
    if np.abs(points[:, 0]).max() > 361 or np.abs(points[:, 1]).max() > 90:
        return lambda planar: planar
    # A mean of directions also finds the centre of a country that crosses the 180th meridian.
    longitude = np.angle(np.exp(1j * np.radians(points[:, 0])).mean())
    latitude = np.radians(points[:, 1].min() + points[:, 1].max()) / 2

    def project(degrees: Floats) -> Floats:
        east, north = np.radians(degrees[:, 0]) - longitude, np.radians(degrees[:, 1])
        towards = np.cos(north) * np.cos(east)
        nearness = np.sin(latitude) * np.sin(north) + np.cos(latitude) * towards
        x = np.cos(north) * np.sin(east)
        y = np.cos(latitude) * np.sin(north) - np.sin(latitude) * towards
        return np.asarray(np.stack([x, y], 1) / np.sqrt(np.maximum(1 + nearness, 1e-9))[:, None])

    return project


def _snap_polygon(rings: list[Floats]) -> list[Ring]:
    """The outer ring and its holes on the grid, or nothing if the outer ring has no area left."""
    outer, *holes = (_snap_ring(ring, is_hole=index > 0) for index, ring in enumerate(rings))
    return [outer, *filter(None, holes)] if outer else []


def _snap_ring(ring: Floats, is_hole: bool) -> Ring:
    points = np.rint(ring).astype(int)
    points = points[(points != np.roll(points, 1, axis=0)).any(axis=1)]
    following = np.roll(points, -1, axis=0)
    area = (points[:, 0] * following[:, 1] - points[:, 1] * following[:, 0]).sum()
    if not area:
        return []
    # A hole is left unfilled only if it runs the other way round than its outer ring.
    ordered: Ring = points[:: -1 if (area > 0) == is_hole else 1].tolist()
    return [*ordered, ordered[0]]
