"""The cache mends itself, and stays within its size."""

import os
import zlib

import pytest

from popproj.execution import cache
from popproj.execution.workers import start_workers
from refusals import held_open


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("POPPROJ_CACHE", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    for name in ("fits", "compiled"):
        (tmp_path / name).mkdir()
    return tmp_path


@pytest.mark.slow
def test_a_truncated_sampler_is_compiled_and_kept_again(folder):
    def sizes_after_a_job():
        with start_workers(1, folder) as workers:
            assert list(workers.map(compile_everything, [None])) == [42]
        return {path: path.stat().st_size for path in folder.glob("compiled/*-cache")}

    def compile_everything(_):
        import jax

        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        return float(jax.jit(lambda x: 2 * x)(21.0))

    [path] = sizes_after_a_job()
    os.truncate(path, 100)
    assert sizes_after_a_job()[path] > 100


def test_only_damaged_entries_are_deleted(folder):
    sound = zlib.compress(bytes(range(256)))
    flipped = sound[:40] + bytes([sound[40] ^ 1]) + sound[41:]
    for name, content in {"sound": sound, "cut": sound[:-1], "none": b"", "bit": flipped}.items():
        (folder / "compiled" / f"jit_{name}-cache").write_bytes(content)
    with held_open(["jit_cut-cache"]):
        cache.delete_damaged_samplers()
    with start_workers(0, folder):
        assert [path.name for path in folder.glob("compiled/*-cache")] == ["jit_sound-cache"]


def test_fits_and_samplers_share_one_limit(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 250)
    names = ["fits/a.npz", "compiled/b-cache", "fits/c.npz", "compiled/d-cache", "fits/e.npz"]
    with held_open(["e.npz"]), start_workers(0, folder):
        for age, name in enumerate(names):
            (folder / name).write_bytes(bytes(100))
            os.utime(folder / name, (1000 - age, 1000 - age))
    assert [(folder / name).exists() for name in names] == [True, True, False, False, True]
