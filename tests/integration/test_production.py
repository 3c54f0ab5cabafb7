"""Saved fits, restarts, locks, repeats and a real Dask cluster."""

import os
import resource
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import command, project
from popproj.bayes import inference
from popproj.store.folder import open_scratch_folder
from popproj.synthetic.country import BASE_YEAR, synthetic_country

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("production")]
TABLES = ("scenario_accounts", "flows", "indicators", "rates", "diagnostics", "history")
CONFIG = f"""
[projection]
base_year = {BASE_YEAR}
end_year = {BASE_YEAR + 20}
trajectories = 700
chunk_size = 20
workers = 1
[data]
population = "population.csv"
births = "births.csv"
[sampling]
chains = 2
min_draws = 60
max_draws = 60
saved_fits = false
[mortality]
model = "given"
values = 0.01
[internal_migration]
model = "given"
values = 0.01
[results]
report = false
[scenarios.low]
changes = [{{ component = "fertility", scale = 0.9 }}]
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("production")
    for name, frame in synthetic_country().tables.items():
        frame.write_csv(folder / f"{name}.csv")
    (folder / "projection.toml").write_text(CONFIG)
    return folder / "projection.toml"


@pytest.fixture(scope="module")
def unbroken(config):
    return popproj.run(config, config.parent / "unbroken")


@pytest.fixture
def threaded(users_environment):
    """An environment in which popproj must limit the threads itself. XLA rounds as it does here."""
    return users_environment | {"XLA_FLAGS": os.environ["XLA_FLAGS"]}


def assert_same(first, second):
    digest = "SELECT count(*), bit_xor(hash(cell))::VARCHAR FROM scenario_population cell"
    for query in (digest, *(f"FROM {name} ORDER BY ALL" for name in TABLES)):
        assert_frame_equal(first.sql(query), second.sql(query), check_exact=True)


def started(*arguments, **options):
    words = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.Popen(
        words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options
    )


def wait_for(process, words):
    assert any(words in line for line in process.stderr), f"it ended before {words!r}"


def test_a_run_killed_at_ten_moments_resumes_to_the_same_tables(config, unbroken, tmp_path):
    rng, kills = np.random.default_rng(0), 0
    stages = [
        "Fitting: 0",
        "Fitting: 0",
        "Fitting: 3",
        *["Projecting: 0"] * 5,
        "Storing: 0",
        "Storing: 0",
    ]
    for stage in stages:
        with started("popproj", "run", config, "--out", tmp_path, "--resume") as process:
            wait_for(process, stage)
            time.sleep(
                rng.uniform(0, 0.02 if "Storing" in stage else 2.6 if "0" in stage else 0.1)
                * (kills < 6 or "Storing" in stage)
            )
            workers = psutil.Process(process.pid).children()
            process.kill()
        kills += process.returncode == -signal.SIGKILL
        assert not (tmp_path / "results.duckdb").exists()
        psutil.wait_procs(workers, timeout=3)
        assert all(
            not worker.is_running()
            or worker.status() == psutil.STATUS_ZOMBIE
            or "tracker" in " ".join(worker.cmdline())
            for worker in workers
        )
    assert kills == 10
    with pytest.raises(popproj.InputError, match="other settings"):
        popproj.run(config, tmp_path, resume=True, overrides={"seed": 2})
    done = []
    resumed = popproj.run(
        config,
        tmp_path,
        resume=True,
        overrides={"chunk_size": 7},
        progress=lambda *arguments: done.append(arguments),
    )
    assert next(count for stage, count, _ in done if stage == "Projecting" and count) > 300
    assert_same(resumed, unbroken)
    assert [path.name for path in tmp_path.iterdir()] == ["results.duckdb"]
    assert popproj.run(config, tmp_path, resume=True).record == resumed.record


def test_a_dask_worker_killed_midway_changes_nothing(config, unbroken, threaded, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def server(*arguments):
            process = stack.enter_context(
                started("dask", *arguments, *local, cwd=tmp_path, env=threaded)
            )
            stack.callback(process.kill)
            return process

        wait_for(server("scheduler", "--host", address), "Scheduler at")
        workers = [
            server("worker", address, "--host", "127.0.0.1", "--nthreads", 1, "--no-nanny")
            for _ in range(2)
        ]
        for worker in workers:
            wait_for(worker, "Registered to")

        def kill_one(stage, done, total):
            if stage == "Projecting" and done >= total / 2:
                workers[0].kill()

        results = popproj.run(config, tmp_path / "out", scheduler=address, progress=kill_one)
        assert workers[0].wait(5) == -signal.SIGKILL
    assert_same(results, unbroken)


def test_a_full_disk_leaves_the_earlier_results_and_can_be_resumed(
    config, unbroken, threaded, tmp_path
):
    before = project(tmp_path).path.read_bytes()

    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000_000, 30_000_000))

    arguments = ("popproj", "run", config, "--out", tmp_path, "--overwrite")
    with started(*arguments, preexec_fn=small_disk, env=threaded) as process:
        said = process.stderr.read()
    assert (process.returncode, "--resume" in said, "Traceback" in said) == (2, True, False), said
    assert (tmp_path / "results.duckdb").read_bytes() == before
    assert_same(popproj.run(config, tmp_path, resume=True), unbroken)


def test_two_runs_cannot_write_one_folder(config, tmp_path):
    with open_scratch_folder(tmp_path, False, None, False):
        done = command("run", config, "--out", tmp_path)
    assert (done.returncode, "another run" in done.stderr) == (2, True)


def test_fits_are_reused_until_the_data_or_the_model_changes(config, tmp_path, monkeypatch):
    fits, original = [], inference._fit
    monkeypatch.setattr(
        inference, "_fit", lambda *arguments: fits.append(1) or original(*arguments)
    )
    common = {
        "workers": 0,
        "trajectories": 5,
        "sampling.method": "approximate",
        "sampling.saved_fits": tmp_path / "fits",
    }

    def refits(**overrides):
        fits.clear()
        results = popproj.run(config, tmp_path, overrides=common | overrides, overwrite=True)
        return len(fits), results.sql(f"FROM accounts WHERE year = {BASE_YEAR} ORDER BY ALL")

    (first, fresh), (second, reused) = (
        refits(),
        refits(end_year=2030, **{"scenarios.high.tfr": {2028: 3}}),
    )
    assert (first, second) == (1, 0)
    assert_frame_equal(fresh, reused, check_exact=True)
    [saved] = (tmp_path / "fits").iterdir()
    assert np.load(saved, allow_pickle=False)["popproj_format"] == 1
    assert refits(**{"fertility.priors.sd_cell": 0.05})[0] == 1
    assert refits(**{"data.births.multiply": 1.01})[0] == 1
    saved.write_bytes(saved.read_bytes()[:-500])
    assert refits()[0] == 1


def test_results_are_repeated_from_their_run_table(config, unbroken, tmp_path):
    query = "FROM scenario_accounts WHERE trajectory <= 3 ORDER BY ALL"
    repeated = popproj.run(unbroken.path, tmp_path, overrides={"trajectories": 3})
    assert_frame_equal(repeated.sql(query), unbroken.sql(query), check_exact=True)
    with pytest.raises(popproj.InputError, match="births has changed"):
        popproj.run(
            unbroken.path,
            tmp_path,
            overrides={
                "data.births.path": config.with_name("deaths.csv"),
                "data.births.exclude.age": ["0-4", "5-9"],
            },
        )
