"""The files and the text that commands write, on any system."""

import ast
import errno
import io
import os
import subprocess
import sys

import polars as pl
import pytest

import popproj
from helpers import FIVE_YEAR, ROOT, SEXES, project, table
from popproj.cli import answers, main
from refusals import contents, held_open

CONFIG = """
projection = { base_year = 2020, end_year = 2021, trajectories = 1, workers = 0, chance = false }
data.population = "population.csv"
fertility = { model = "given", values = 1.8 }
mortality = { model = "given", values = 0.02 }
results.report = false
"""


@pytest.fixture
def config(tmp_path):
    people = table(100, region=["Łódź"], sex=SEXES, age=FIVE_YEAR, year=[2020])
    people.write_csv(tmp_path / "population.csv")
    (tmp_path / "projection.toml").write_text(CONFIG)
    return tmp_path / "projection.toml"


@pytest.mark.slow
def test_commands_finish_on_a_console_that_lacks_a_letter(config, tmp_path, monkeypatch):
    def output_of(*arguments):
        console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["popproj", *map(str, arguments)])
            patch.setattr(sys, "stdout", console)
            patch.setattr("signal.signal", lambda *_: None)
            with pytest.raises(SystemExit, match="0"):
                main()
        return console.buffer.getvalue()

    escaped, query = "\\u0141ód\\u017a".encode("cp1252"), "SELECT DISTINCT region FROM population"
    assert escaped in output_of("run", config, "--out", tmp_path)
    assert escaped in output_of("sql", tmp_path, query)
    assert "Łódź".encode() in output_of("sql", tmp_path, query, "--format", "csv")
    assert "Łódź".encode() in output_of("import", tmp_path / "population.csv")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere paths do not follow the locale")
def test_paths_and_queries_keep_their_letters_in_an_ascii_locale(config, tmp_path):
    folder = tmp_path / "Łódź"
    folder.mkdir()
    for name in (config.name, "population.csv"):
        (tmp_path / name).rename(folder / name)
    query = "SELECT DISTINCT region FROM population WHERE region = 'Łódź'"
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for arguments in (
        ["run", folder / config.name, "--out", folder],
        ["sql", folder, query, "--out", folder / "answer.csv"],
    ):
        subprocess.run(
            [sys.executable, "-m", "popproj", *arguments], env=os.environ | locale, check=True
        )
    assert (folder / "answer.csv").read_bytes() == "region\nŁódź\n".encode()


def test_no_text_file_is_opened_in_the_locales_encoding():
    def depends_on_locale(call):
        name = getattr(call.func, "attr", getattr(call.func, "id", ""))
        text = ast.unparse(call)
        is_text = name in ("read_text", "write_text") or (
            name == "open" and "b'" not in text and not text.startswith(("gzip", "zip", "archive"))
        )
        return is_text and "encoding=" not in text

    faults = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "popproj").rglob("*.py")
        if b"_text(" in (source := path.read_bytes()) or b"open(" in source
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call) and depends_on_locale(node)
    ]
    assert faults == []


@pytest.mark.parametrize("name", ["answer.csv", "~$answer.csv", "answer.parquet"])
def test_an_answer_replaces_the_file_that_was_named_for_it(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    out = (tmp_path / name).relative_to(tmp_path)
    for count in (1, 2):
        answers.write(pl.DataFrame({"count": [count]}), out)
    read = pl.read_parquet if name.endswith("parquet") else pl.read_csv
    assert read(out.read_bytes()).item() == 2


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return project(tmp_path_factory.mktemp("finished")).path


@pytest.mark.slow
def test_a_file_that_is_open_leaves_the_whole_earlier_export(finished, tmp_path):
    names = [path.name for path in popproj.export(finished, tmp_path)]
    for name in names:
        (tmp_path / name).write_text(name)
    before = contents(tmp_path)
    for name in names[:2]:
        with held_open([name]), pytest.raises(popproj.InputError, match=f"{name}: .* Close"):
            popproj.export(finished, tmp_path, overwrite=True)
        assert contents(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize("target", ["pathlib.Path.open", "xlsxwriter.workbook.ZipFile"])
def test_a_workbook_that_cannot_be_written_is_a_clear_error(finished, tmp_path, target):
    def refuse(*_, **__):
        raise PermissionError(errno.EACCES, "Permission denied")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(target, refuse)
        with pytest.raises(popproj.InputError, match=r"projection\.xlsx: it cannot be written"):
            popproj.export(finished, tmp_path, form="xlsx")
    assert list(tmp_path.iterdir()) == []
