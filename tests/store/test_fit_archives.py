"""A saved fit is loaded exactly as it was saved, or else made again."""

import os
import stat

import numpy as np
import pytest

import popproj
from popproj.store.fits import FitCache
from refusals import held_open


def compute():
    return {"draws": np.arange(6.0).reshape(2, 3)}


def is_reused(folder, scope="", **options):
    cache = FitCache(folder, scope, **options)
    np.testing.assert_equal(cache.keep(compute), compute())
    [was_saved] = cache.used.values()
    return was_saved


@pytest.mark.slow
def test_a_bit_flipped_anywhere_is_noticed(tmp_path):
    assert [is_reused(tmp_path), is_reused(tmp_path)] == [False, True]
    [path] = tmp_path.iterdir()
    sound = path.read_bytes()
    for index in range(0, len(sound), 3):
        damaged = bytearray(sound)
        damaged[index] ^= 1 << index % 8
        path.write_bytes(damaged)
        assert not is_reused(tmp_path), index
    assert is_reused(tmp_path)


@pytest.mark.parametrize("size", [0, 10, -1])
def test_a_truncated_fit_is_made_again(tmp_path, size):
    is_reused(tmp_path)
    [path] = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:size])
    assert [is_reused(tmp_path), is_reused(tmp_path)] == [False, True]


def test_another_fit_under_this_name_is_not_loaded(tmp_path):
    is_reused(tmp_path / "a", "a")
    is_reused(tmp_path / "b", "b")
    next((tmp_path / "a").iterdir()).replace(next((tmp_path / "b").iterdir()))
    assert not is_reused(tmp_path / "b", "b")


@pytest.mark.skipif(os.name == "nt", reason="Windows has no umask")
def test_a_saved_fit_has_the_usual_permissions(tmp_path):
    earlier = os.umask(0o027)
    try:
        is_reused(tmp_path)
    finally:
        os.umask(earlier)
    assert [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()] == [0o640]


def test_only_the_users_own_folder_must_take_a_fit(tmp_path):
    with held_open(lambda name: name.endswith(".npz")):
        assert not is_reused(tmp_path, is_optional=True)
        with pytest.raises(popproj.InputError, match="Set saved_fits"):
            is_reused(tmp_path)
    assert list(tmp_path.iterdir()) == []
    with held_open(lambda name: True, times=2):
        assert [is_reused(tmp_path), is_reused(tmp_path)] == [False, True]
