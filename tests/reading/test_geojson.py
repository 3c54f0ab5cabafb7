"""Reading the outlines of regions."""

import json

import pytest

import popproj
from helpers import configuration, problems_of, project
from outlines import feature, save_features
from popproj.errors import ValidationLog
from popproj.reading.formats.geojson import read_outlines


def read(path, regions="AB", name=None):
    log = ValidationLog()
    return read_outlines(path, "code", name, list(regions), log), log.warnings


def test_a_run_stores_the_outlines_and_names_what_does_not_match(tmp_path):
    path = save_features(tmp_path, feature("A", 0, nom="Aa"), feature("Z", 1))
    settings = {"boundaries": {"path": path, "key": "code"}}
    results = project(tmp_path / "out", results=settings)
    assert results.sql("SELECT region, name FROM boundaries").rows() == [("A", "Aa"), ("Z", None)]
    for warnings in (results.warnings, popproj.check(configuration(results=settings)).warnings):
        assert f"{path}: the maps leave out outlines that match no region: 'Z'." in warnings
        assert f"{path}: the maps leave out regions that have no outline: 'B'." in warnings


def test_a_run_with_outlines_can_be_repeated_unless_they_have_changed(tmp_path):
    path = save_features(tmp_path, feature("A", 0), feature("B", 1))
    feature_file = {"boundaries": {"path": path, "key": "code"}}
    population = configuration()["data"]["population"]
    population.write_csv(tmp_path / "people.csv")
    results = project(tmp_path / "out", population=tmp_path / "people.csv", results=feature_file)
    assert popproj.run(results.path).sql("FROM boundaries").height == 2
    save_features(tmp_path, feature("A", 0))
    with pytest.raises(popproj.InputError, match=r"results\.boundaries\.path has changed"):
        popproj.run(results.path)


def test_features_of_one_region_are_joined_and_numbers_are_keys(tmp_path):
    path = save_features(tmp_path, feature(1, 0), feature(1.0, 2), feature(" 2 ", 4))
    frame, warnings = read(path, "12")
    assert [len(json.loads(text)["coordinates"]) for text in frame["geometry"]] == [2, 1]
    assert (frame["region"].to_list(), warnings) == (["1", "2"], [])


def test_a_feature_that_cannot_be_drawn_is_named(tmp_path):
    point = feature("A", 0) | {"geometry": {"type": "Point", "coordinates": [0, 0]}}
    nameless = feature(None, 3)
    collection = {"type": "GeometryCollection", "geometries": [feature("B", 1)["geometry"]]}
    path = save_features(
        tmp_path, feature("A", 0), point, nameless, feature("B", 1) | {"geometry": collection}
    )
    frame, [warning] = read(path)
    assert frame["region"].to_list() == ["A", "B"]
    assert "features 2, 3 have no code or no polygon" in warning


def test_the_name_may_be_chosen(tmp_path):
    path = save_features(tmp_path, feature("A", 0, name="Aa", label="Ah"), feature("B", 1))
    assert read(path, name="label")[0]["name"].to_list() == ["Ah", None]


def broken(coordinates):
    return json.dumps(
        feature("A", 0) | {"geometry": {"type": "Polygon", "coordinates": coordinates}}
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid JSON"),
        ("[1]", "no list of features"),
        ('{"type": "Topology", "objects": {}}', "it is TopoJSON"),
        ('{"type": "FeatureCollection", "features": []}', "no property 'code'"),
        (json.dumps(feature("A", 0) | {"properties": {"kode": "A"}}), "nearest match is 'kode'"),
        (json.dumps(feature("01", 0, label="A")), """but '01'. Write key = "label\""""),
        (json.dumps(feature("Z", 0)), "as the tables do: 'A', 'B'"),
        (json.dumps(feature("A", 0) | {"geometry": None}), "no polygons"),
        (broken([[[0, 0], [1, "x"], [1, 1]]]), "feature 1 ('A') has coordinates"),
        (broken([[0, 0], [1, 1]]), "feature 1 ('A') has coordinates"),
        (broken([[[0, 0], [1, None], [1, 1]]]), "feature 1 ('A') has coordinates"),
        (broken(5), "feature 1 ('A') has coordinates"),
    ],
)
def test_a_bad_file_is_refused_before_anything_is_fitted(tmp_path, text, message):
    (tmp_path / "map.json").write_text(text)
    settings = {"boundaries": {"path": tmp_path / "map.json", "key": "code"}}
    [problem] = problems_of(configuration(results=settings))
    assert problem.source.endswith("map.json")
    assert message in str(problem)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("map.json", "key"),
        ({"path": "map.json"}, "key is missing"),
        ({"path": "map.json", "key": "code", "nmae": "x"}, "nmae"),
        ({"path": "absent.json", "key": "code"}, "cannot be read"),
    ],
)
def test_bad_settings_are_refused(entry, message):
    [problem] = problems_of(configuration(results={"boundaries": entry}))
    assert message in str(problem)
