"""A failure of Numba's cache costs a compilation, and never the run."""

import errno
import os
import sys
from importlib import import_module

import pytest

SOURCE = "from popproj.numerics.jit import compiled\n@compiled\ndef answer():\n    return 42\n"


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Calls the function as a new process would, and gives its answer and the cache's hits."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    (tmp_path / "cached_loop.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)

    def load_and_call():
        sys.modules.pop("cached_loop", None)
        function = import_module("cached_loop").answer
        return function(), len(function.stats.cache_hits)

    return load_and_call


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_truncated_file_is_made_again(call, tmp_path, pattern):
    call()
    [path] = tmp_path.rglob(pattern)
    os.truncate(path, 30)
    assert [call(), call()] == [(42, 0), (42, 1)]


@pytest.mark.slow
def test_a_loop_runs_though_it_cannot_be_saved(call, monkeypatch):
    def refuse(*_):
        raise FileNotFoundError(errno.ENOENT, "The path is too long")

    monkeypatch.setattr(os, "replace", refuse)
    assert call() == (42, 0)
