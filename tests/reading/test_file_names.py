"""Inputs whose names or open connections could mislead."""

import duckdb
import polars as pl

import popproj


def counts(value):
    return pl.DataFrame({"region": ["A"], "year": [2020], "count": [value]})


def test_a_name_that_starts_with_a_tilde_is_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~$people.csv").write_text(counts(7).write_csv(), encoding="utf-8")
    assert popproj.import_table("~$people.csv").table["count"].item() == 7


def test_a_replaced_database_is_read_anew_while_a_connection_is_open(tmp_path):
    old, new = tmp_path / "people.duckdb", tmp_path / "new.duckdb"
    for path, value in ((old, 1), (new, 2)):
        with duckdb.connect(path) as connection:
            connection.from_arrow(counts(value).to_arrow()).create("people")
    with duckdb.connect(old, read_only=True):
        new.replace(old)
        assert popproj.import_table(old).table["count"].item() == 2
