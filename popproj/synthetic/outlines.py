"""The outlines of the synthetic country's regions, on a grid that is no real place."""

import json

# Each ring is x and y in turn. Neighbours share the points of their border.
_RINGS: dict[str, list[tuple[int, ...]]] = {
    "Capital": [(38, 46, 34, 34, 40, 23, 52, 20, 63, 26, 66, 38, 58, 48, 47, 50)],
    "Coast": [
        (
            12, 44, 6, 33, 11, 25, 8, 15, 20, 9, 31, 11, 41, 2, 55, 6, 68, 3, 79, 13, 76, 24, 84,
            33, 80, 45, 66, 38, 63, 26, 52, 20, 40, 23, 34, 34, 38, 46, 25, 49,
        )
    ],
    "Highlands": [
        (
            12, 44, 25, 49, 38, 46, 47, 50, 58, 48, 66, 38, 80, 45, 74, 56, 77, 66, 65, 73, 60, 86,
            48, 81, 37, 90, 29, 78, 18, 74, 21, 62, 13, 55,
        )
    ],
    "Islands": [
        (86, 60, 93, 56, 100, 62, 98, 72, 89, 71),
        (79, 78, 87, 77, 90, 85, 82, 89, 77, 84),
    ],
}  # fmt: skip
_METRES = 2000


def write_outlines() -> str:
    """The text of a GeoJSON file, in which the property `region` names each feature."""
    features = [
        {
            "type": "Feature",
            "properties": {"region": region},
            "geometry": {"type": "MultiPolygon", "coordinates": [[_close(ring)] for ring in rings]},
        }
        for region, rings in _RINGS.items()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def _close(ring: tuple[int, ...]) -> list[tuple[int, int]]:
    points = [(_METRES * x, _METRES * y) for x, y in zip(ring[::2], ring[1::2], strict=True)]
    return [*points, points[0]]
