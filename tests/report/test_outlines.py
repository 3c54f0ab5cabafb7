"""Projecting and simplifying outlines."""

import json

import numpy as np
import polars as pl
import pytest

from outlines import square
from popproj.report.outlines import simplify_outlines


def simplify(*polygons):
    texts = [json.dumps({"coordinates": [polygon]}) for polygon in polygons]
    shapes = simplify_outlines(pl.DataFrame({"geometry": texts}))["geometry"].to_list()
    return [[np.array(ring) for ring in shape["coordinates"][0]] for shape in shapes]


def area(ring):
    return (ring[:-1, 0] * ring[1:, 1] - ring[1:, 0] * ring[:-1, 1]).sum() / 2


def test_areas_are_in_proportion_to_those_on_the_globe():
    [south], [north] = simplify([square(0, 40, 5)], [square(0, 60, 5)])
    sines = np.sin(np.radians([40, 45, 60, 65]))
    expected = (sines[3] - sines[2]) / (sines[1] - sines[0])
    assert area(north) / area(south) == pytest.approx(expected, rel=0.02)


def test_a_country_that_crosses_the_180th_meridian_stays_together():
    [west], [east] = simplify([square(178, -17, 2)], [square(-180, -17, 2)])
    assert west[:, 0].max() == east[:, 0].min()


def test_a_national_grid_is_only_scaled():
    [ring], _ = simplify([square(4e5, 1e5, 1e5)], [square(5e5, 1e5, 3e5)])
    assert np.ptp(ring, axis=0).tolist() == [200, 200]


def test_a_hole_runs_against_its_ring_whichever_way_the_file_had_them():
    [[outer, hole]] = simplify([square(0, 0, 3)[::-1], square(1, 1)[::-1]])
    assert area(outer) > 0 > area(hole)


def test_detail_is_dropped_but_no_region():
    angles = np.linspace(0, 2 * np.pi, 100_000)
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1).tolist()
    [large], [tiny] = simplify([circle], [square(0, 0, 1e-5)])
    assert len(large) < 4000
    assert area(tiny) > 0
