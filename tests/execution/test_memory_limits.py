"""Limits on memory that come from outside, and workers that are killed at them."""

import math
import os

import psutil
import pytest

import popproj
from helpers import configuration
from popproj.execution import memory
from popproj.execution.workers import _save


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def set_up(settings):
        for name, text in settings.items():
            if name.startswith("SLURM_"):
                monkeypatch.setenv(name, text)
            else:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(f"{text}\n")

    return set_up


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({}, math.inf),
        ({"membership": "0::/", "memory.max": "max"}, math.inf),
        ({"membership": "0::/", "memory.max": "500"}, 500),
        ({"membership": "0::/a/b", "a/memory.max": "400", "a/b/memory.max": "max"}, 400),
        ({"membership": "4:cpu,memory:/a\n0::/", "memory/a/memory.limit_in_bytes": "300"}, 300),
        ({"membership": "4:memory:/docker/a", "memory/memory.limit_in_bytes": "200"}, 200),
        ({"SLURM_MEM_PER_NODE": "3", "memory.max": "9000000"}, 3 * 2**20),
        ({"SLURM_MEM_PER_CPU": "2G", "SLURM_CPUS_ON_NODE": "4"}, 8 * 2**30),
        ({"SLURM_MEM_PER_NODE": "0"}, math.inf),
    ],
)
def test_the_lowest_limit_is_found(system, settings, limit):
    system(settings)
    assert memory.imposed_memory_limit() == limit


@pytest.mark.parametrize("limits", [{}, {"memory_gb": 100}])
def test_a_run_past_the_jobs_limit_is_refused(system, tmp_path, limits):
    system({"SLURM_MEM_PER_NODE": "2000"})
    config = configuration(projection={"workers": 4}, limits=limits)
    with pytest.raises(popproj.InputError, match=r"has 2\.1\. Set workers = 1.*SLURM"):
        popproj.run(config, tmp_path / "out")


@pytest.mark.slow
def test_a_killed_worker_gives_one_line_and_the_work_is_kept(tmp_path):
    def kill_workers(stage, done, total):
        if (stage, done) == ("Projecting", 0):
            for child in set(psutil.Process().children()) - earlier:
                if "tracker" not in " ".join(child.cmdline()):
                    child.kill()

    earlier = set(psutil.Process().children())
    config = configuration(projection={"workers": 1})
    with pytest.raises(popproj.InputError, match=r"^.*killed.*memory.*--resume\.$"):
        popproj.run(config, tmp_path, progress=kill_workers)
    assert (tmp_path / "unfinished" / "partial.duckdb").exists()
    assert popproj.run(config, tmp_path, resume=True, overrides={"workers": 0}).path.exists()


def test_a_worker_loads_only_the_file_that_was_saved_for_it(tmp_path):
    first, second = _save("first", tmp_path), _save("second", tmp_path)
    assert first.load() == "first"
    second.path.replace(first.path)
    with pytest.raises(popproj.InputError, match="replaced"):
        first.load()
