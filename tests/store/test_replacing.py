"""New results take the place of old ones, whatever has those open."""

import os
import shutil
import stat
from pathlib import Path

import duckdb
import polars as pl
import pytest

import popproj
from helpers import FIVE_YEAR, SEXES, configuration, given, project, scalar, table
from popproj import report
from popproj.errors import ValidationLog
from popproj.store.jobs import open_writer
from popproj.store.layout import SIGNATURES
from popproj.synthetic import demo
from popproj.workflow.provenance import Provenance
from refusals import contents, held_open

pytestmark = pytest.mark.slow
TFR = "SELECT round(max(value), 2) FROM national_indicators WHERE indicator = 'tfr'"
OLD_REPORT = b"<!doctype html>" + SIGNATURES["report.html"]


def rerun(folder, tfr=3, **options):
    return popproj.run(configuration(fertility=given(tfr)), folder, **options)


def idle(stage, done, total):
    assert stage == "Reporting"


@pytest.fixture(scope="module")
def old_results(tmp_path_factory):
    return rerun(tmp_path_factory.mktemp("old"), 2).path


@pytest.fixture
def out(old_results, tmp_path):
    """A folder with results whose total fertility is 2, and their report."""
    (tmp_path / "out").mkdir()
    shutil.copy(old_results, tmp_path / "out")
    (tmp_path / "out" / "report.html").write_bytes(OLD_REPORT)
    return tmp_path / "out"


def leave_a_log(path):
    """Leave the write-ahead log of a program that changed the file and was killed."""
    with duckdb.connect(path) as connection:
        connection.execute("PRAGMA disable_checkpoint_on_shutdown; DELETE FROM areas")
    assert Path(f"{path}.wal").exists()


@pytest.mark.parametrize("read_only", [True, False])
def test_an_open_connection_does_not_hide_the_new_results(out, read_only):
    with duckdb.connect(out / "results.duckdb", read_only=read_only) as connection:
        if not read_only:
            connection.execute("DELETE FROM areas")
        results = rerun(out, overwrite=True)
        assert scalar(results, TFR) == scalar(popproj.Results(out), TFR) == 3
        assert scalar(results, "SELECT count(*) FROM areas") > 0
        assert rerun(out, resume=True, progress=idle).record == results.record
        with pytest.raises(popproj.InputError, match="results here already"):
            rerun(out, 2, resume=True)
        [indicators] = [path for path in popproj.export(out) if path.stem == "indicators"]
        assert pl.read_csv(indicators).filter(indicator="tfr")["median"][0] == pytest.approx(3)
    assert scalar(results, TFR) == 3
    assert list(contents(out)) == ["results.duckdb"]


def test_an_earlier_results_object_answers_wholly_from_the_new_file_and_says_so(out):
    earlier = popproj.Results(out)
    rerun(out, overwrite=True)
    with pytest.warns(UserWarning, match="has been replaced"):
        assert earlier.configuration["fertility"]["values"] == 3
    assert scalar(earlier, TFR) == 3


@pytest.mark.parametrize("is_deleted", [False, True])
def test_an_old_log_is_not_applied_to_the_new_results(out, is_deleted):
    leave_a_log(out / "results.duckdb")
    if is_deleted:
        (out / "results.duckdb").unlink()
    assert scalar(rerun(out, overwrite=True), "SELECT count(*) FROM areas") > 0


@pytest.mark.parametrize("name", ["results.duckdb", "results.duckdb.wal", "report.html"])
def test_a_refused_swap_keeps_both_results_and_resume_only_finishes_it(out, name):
    leave_a_log(out / "results.duckdb")
    before = contents(out)
    with held_open([name]):
        for options in ({"overwrite": True}, {"resume": True, "progress": idle}):
            with pytest.raises(popproj.InputError, match=f"{name}: it cannot be .* --resume"):
                rerun(out, **options)
            assert contents(out) == before
    assert scalar(rerun(out, resume=True, progress=idle), TFR) == 3
    assert [path.name for path in out.iterdir()] == ["results.duckdb"]


def fit(out, **options):
    cells = {"region": "AB", "sex": SEXES, "age": FIVE_YEAR}
    config = configuration(
        table(1000, **cells, year=range(2016, 2021)),
        data={"deaths": table(10, **cells, year=range(2016, 2020))},
        mortality=given(0.01),
    )
    if "origins" in options:
        return popproj.backtest(config, out=out, component="mortality", **options)
    return popproj.fit(config, "mortality", out, **options)


def backtest(out, **options):
    return fit(out, origins=[2019], **options)


def small_demo(out, **options):
    settings = configuration(projection={"base_year": demo.BASE_YEAR, "end_year": 2030})
    overrides = {name: settings[name] for name in ("projection", "results", "fertility")}
    for component in ("mortality", "internal_migration", "immigration", "emigration"):
        overrides[component] = given(0.01)
    return popproj.demo(out, overrides=overrides, **options)


@pytest.mark.parametrize(
    ("verb", "command"), [(fit, "fit"), (backtest, "backtest"), (small_demo, "run")]
)
def test_other_commands_finish_a_refused_swap_too(out, verb, command):
    with held_open(["results.duckdb"]), pytest.raises(popproj.InputError, match="--resume"):
        verb(out, overwrite=True)
    assert scalar(popproj.Results(out), TFR) == 2
    results = verb(out, resume=True, progress=idle)
    assert (results.record["command"], results.record["seed"]) == (command, 1)
    assert (out / "summary.md").exists() == (command == "backtest")
    assert not (out / "unfinished").exists()


def test_results_of_a_command_that_cannot_resume_are_kept(out):
    before = contents(out)
    with (
        held_open(["results.duckdb"]),
        pytest.raises(popproj.InputError, match=r"safe in .*partial\.duckdb.* again\.$"),
        open_writer(out, ["run"], True) as writer,
    ):
        writer.append("run", Provenance("nowcast", 1, {}, {}, ValidationLog()).row())
    assert contents(out) == before
    assert popproj.Results(out / "unfinished" / "partial.duckdb").record["command"] == "nowcast"


def test_a_virus_scanner_that_holds_every_file_for_a_moment_changes_nothing(out):
    with held_open(lambda name: name != ".popproj.lock", times=2) as refused:
        assert scalar(rerun(out, overwrite=True), TFR) == 3
    assert len(refused) > 3
    assert [path.name for path in out.iterdir()] == ["results.duckdb"]


def test_scratch_files_that_cannot_be_removed_fail_no_run_and_enter_no_other(out):
    with held_open(lambda name: name.endswith(".float32")):
        assert scalar(rerun(out, overwrite=True), TFR) == 3
        with pytest.raises(popproj.InputError, match="cannot be removed"):
            rerun(out, 4, overwrite=True)
    assert scalar(rerun(out, 4, overwrite=True), TFR) == 4
    assert [path.name for path in out.iterdir()] == ["results.duckdb"]


def test_a_users_own_files_are_replaced_only_with_overwrite(tmp_path):
    mine = {"report.html": b"<p>Mine", "summary.md": b"# Mine"}
    for name, content in mine.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(popproj.InputError, match=r"report\.html.*--overwrite"):
        rerun(tmp_path, overrides={"results.report": True})
    with pytest.raises(popproj.InputError, match=r"summary\.md.*--overwrite"):
        backtest(tmp_path)
    assert contents(tmp_path) == mine
    # These write neither file.
    project(tmp_path)
    results = rerun(tmp_path, overwrite=True)
    with pytest.raises(popproj.InputError, match="--overwrite"):
        report.write_report(results)
    assert mine.items() <= contents(tmp_path).items()
    backtest(tmp_path, overwrite=True)
    assert (tmp_path / "summary.md").read_bytes().startswith(b"# Backtest")
    report.write_report(tmp_path, overwrite=True)
    # Now they are popproj's, and would misdescribe the next results.
    rerun(tmp_path, overwrite=True)
    assert list(contents(tmp_path)) == ["results.duckdb"]


def test_a_file_that_appears_during_the_run_is_not_lost(tmp_path):
    def write_mine(*_):
        (tmp_path / "results.duckdb").write_bytes(b"Mine")

    with pytest.raises(popproj.InputError, match=r"safe in.*--overwrite"):
        rerun(tmp_path, progress=write_mine)
    assert contents(tmp_path) == {"results.duckdb": b"Mine"}
    assert scalar(rerun(tmp_path, resume=True, overwrite=True, progress=idle), TFR) == 3


@pytest.mark.skipif(os.name == "nt", reason="Windows has no umask")
def test_the_work_and_the_results_have_the_usual_permissions(tmp_path):
    def note_mode(stage, done, total):
        if stage == "Projecting":
            modes.add(stat.S_IMODE((tmp_path / "unfinished").stat().st_mode))

    modes, earlier = set(), os.umask(0o002)
    try:
        results = rerun(tmp_path, progress=note_mode)
    finally:
        os.umask(earlier)
    assert modes == {0o775}
    assert stat.S_IMODE(results.path.stat().st_mode) == 0o664


@pytest.mark.parametrize("name", ["why?", "a" * 300])
def test_a_folder_that_cannot_hold_results_is_refused_before_it_is_made(tmp_path, name):
    with pytest.raises(popproj.InputError, match="Choose"):
        rerun(tmp_path / name / "out")
    assert list(tmp_path.iterdir()) == []


def test_a_folder_may_have_any_other_characters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "~$O'Brien [1] #%20 Łódź"
    assert scalar(rerun(name), TFR) == 3
    assert all(path.exists() for path in popproj.export(name, f"{name}/export"))
