"""The folder of a run."""

import pytest

import popproj
from helpers import project


def test_a_users_own_folder_called_unfinished_is_left_alone(tmp_path):
    (tmp_path / "unfinished").mkdir()
    (tmp_path / "unfinished" / "thesis.txt").touch()
    with pytest.raises(popproj.InputError, match="needs this name"):
        project(tmp_path)
    assert (tmp_path / "unfinished" / "thesis.txt").exists()
