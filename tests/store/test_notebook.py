"""Results with no folder, as lazy frames, and in print."""

import gc

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import configuration, given, scalar
from small_runs import two_regions


@pytest.fixture(scope="module")
def results():
    return popproj.run(two_regions())


def test_results_with_no_folder_last_as_long_as_they_are_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = popproj.run(configuration(results={"report": True}))
    folder, people = results.path.parent, results.table("population")
    del results
    gc.collect()
    assert people.filter(year=2021).select(pl.sum("count")).collect().item() == 404_000
    assert [path.name for path in folder.iterdir()] == ["results.duckdb"]
    del people
    gc.collect()
    assert not folder.exists()
    assert list(tmp_path.iterdir()) == []


def test_saved_results_outlast_them_and_replace_others_only_on_request(results, tmp_path):
    kept = popproj.run(configuration()).save(tmp_path / "kept")
    gc.collect()
    assert scalar(kept, "SELECT max(year) FROM population") == 2021
    with pytest.raises(popproj.InputError, match="overwrite"):
        results.save(tmp_path / "kept")
    again = results.save(tmp_path / "kept", overwrite=True)
    assert again.summary().equals(results.summary())
    assert again.save(tmp_path / "kept", overwrite=True).summary().equals(results.summary())


def test_results_stand_for_their_folder(results, tmp_path):
    assert len(popproj.export(results, tmp_path)) == 5
    with pytest.raises(popproj.InputError, match="no folder to resume in"):
        popproj.run(configuration(), resume=True)


def test_a_lazy_table_answers_as_sql_does(results):
    people = results.table("population")
    assert isinstance(people, pl.LazyFrame)
    old = people.filter(pl.col("age") >= 65, pl.col("region").str.starts_with("B"))
    query = """SELECT year, sum(count) AS count FROM population
               WHERE age >= 65 AND region = 'B' GROUP BY year ORDER BY year"""
    totals = old.group_by("year").agg(pl.sum("count")).sort("year")
    assert_frame_equal(totals.collect(), results.sql(query))
    assert old.head(3).collect().height == 3
    assert people.select(pl.len()).collect().item() == 12 * 11 * 2 * 2 * 101
    assert people.filter(year=1900).collect().schema == people.collect_schema()


@pytest.mark.slow
def test_every_table_can_be_collected_and_an_unknown_one_is_refused(results):
    for name in results.sql("SHOW TABLES")["name"]:
        assert_frame_equal(
            results.table(name).collect(), results.sql(f"FROM {name}"), check_row_order=False
        )
    with pytest.raises(popproj.InputError, match="nearest match is 'population'"):
        results.table("populaton")


def test_results_print_their_headline_figures_and_warnings():
    results = popproj.run(configuration(fertility=given(1.7)))
    text = repr(results)
    assert all(words in text for words in (".save(folder)", "404,000", "1.70", "80% interval"))
    assert results.warnings
    assert all(" ".join(each.split()) in " ".join(text.split()) for each in results.warnings)


def test_printing_results_that_are_gone_says_so(tmp_path):
    results = popproj.run(configuration(), tmp_path)
    results.path.unlink()
    assert "They cannot be read" in repr(results)


def test_a_run_shows_its_progress_only_when_asked(capsys):
    popproj.run(configuration())
    assert capsys.readouterr() == ("", "")
    popproj.run(configuration(), progress=True)
    out, err = capsys.readouterr()
    assert (out, "Projecting: 1/1" in err) == ("", True)
