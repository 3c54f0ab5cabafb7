"""The results file."""

import duckdb
import pytest

import popproj
from helpers import configuration, given, project


@pytest.mark.slow
def test_a_failed_run_leaves_the_earlier_results_as_they_were(tmp_path):
    before = project(tmp_path).path.read_bytes()
    with pytest.raises(popproj.InputError, match="impossible"):
        popproj.run(
            configuration(mortality=given(5000), projection={"workers": 1}),
            tmp_path,
            overwrite=True,
        )
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_results_of_a_later_format_are_refused(tmp_path):
    with duckdb.connect(project(tmp_path).path) as db:
        db.execute("UPDATE run SET format_version = 99")
    with pytest.raises(popproj.InputError, match="Upgrade popproj"):
        popproj.Results(tmp_path)
