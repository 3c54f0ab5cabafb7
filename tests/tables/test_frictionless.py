"""Frictionless's own validator, with no options, agrees with the published schemas."""

import json
import shutil

import frictionless
import pytest

from helpers import ROOT
from popproj.synthetic.country import synthetic_country

FIELD_KEYS = {"name", "type", "description", "constraints", "missingValues"}
HEADER = "region,sex,age,year,count\n"


@pytest.fixture
def errors(tmp_path, monkeypatch):
    """Frictionless takes only relative paths."""
    monkeypatch.chdir(tmp_path)

    def validate(text, schema):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        shutil.copy(ROOT / "schemas" / f"{schema}.json", "schema.json")
        report = frictionless.validate("table.csv", schema="schema.json")
        return {kind for [kind] in report.flatten(["type"])}

    return validate


def test_every_schema_is_valid_and_has_only_standard_keys():
    for path in (ROOT / "schemas").rglob("*.json"):
        schema = json.loads(path.read_text())
        assert frictionless.Schema.validate_descriptor(schema).valid, path
        assert all(field.keys() <= FIELD_KEYS for field in schema["fields"]), path


@pytest.mark.slow
def test_the_demos_tables_are_valid(errors):
    for name, table in synthetic_country().tables.items():
        assert errors(table.write_csv(), f"inputs/{name}") == set(), name


@pytest.mark.parametrize(
    ("schema", "text"),
    [
        ("inputs/deaths", HEADER + "01,male,85+,2020,\nNA,female,0,2020,2.5\n"),
        ("inputs/deaths", "count,year\n5,2020\n"),
        ("inputs/births", "region,age,year,count,sex\nA,15-19,2020,5,male\n"),
        ("inputs/series", "year,quarter,count\n2020,4,5\n"),
        ("inputs/flows", "age,origin,destination,count\n0-4,A,B,5\n"),
        ("inputs/hierarchy", "region,province\nA,North\n"),
        ("inputs/concordance", "region,new_region,weight\nA,B,\n"),
        ("forecasts/factor", "age,value\n0,0.1\n"),
        ("results/flows", "scenario,trajectory,year,origin,destination,count\nhigh,1,2030,A,B,5\n"),
    ],
)
def test_columns_may_be_in_any_order_and_optional_ones_absent(errors, schema, text):
    assert errors(text, schema) == set()


@pytest.mark.parametrize(
    ("schema", "text", "error"),
    [
        ("inputs/deaths", HEADER + "A,male,0,2020,-1\n", "constraint-error"),
        ("inputs/deaths", HEADER + "A,male,0,2020,many\n", "type-error"),
        ("inputs/deaths", HEADER + "A,m,0,2020,1\n", "constraint-error"),
        ("inputs/deaths", HEADER + "A,male,0,20,1\n", "constraint-error"),
        ("inputs/deaths", HEADER + "A,male,0,,1\n", "constraint-error"),
        ("inputs/deaths", HEADER + ",male,0,2020,1\n", "constraint-error"),
        ("inputs/deaths", "region,count\nA,1\n", "missing-label"),
        ("inputs/deaths", "year,cuont\n2020,1\n", "extra-label"),
        ("inputs/series", "year,month,count\n2020,,5\n", "type-error"),
        ("inputs/flows", "origin,destination\nA,B\n", "missing-label"),
        ("results/indicators", "trajectory,year,region,indicator\n1,2030,A,tfr\n", "missing-label"),
    ],
)
def test_a_bad_table_is_rejected(errors, schema, text, error):
    assert error in errors(text, schema)
