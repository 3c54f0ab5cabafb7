"""What `resume` takes for the same job, and what unfinished work survives."""

import threading
from dataclasses import dataclass
from types import SimpleNamespace

import duckdb
import numpy as np
import pandas as pd
import pytest
from polars.testing import assert_frame_equal

import popproj
from helpers import FIVE_YEAR, SEXES, configuration, given, table
from popproj.config.loading import load_config
from popproj.errors import ValidationLog
from popproj.inputs.loading import load_inputs
from popproj.store import writing
from popproj.store.digests import digest_any
from popproj.workflow.provenance import Provenance
from small_runs import uncertain


class Plain:
    def __init__(self, option):
        self.option = option

    def fit(self, history, component, sampling):
        raise NotImplementedError


@dataclass
class WithOptions(Plain):
    workers: object = None
    method: object = None


def from_a_notebook(rate):
    base = type("Base", (Plain,), {"RATE": rate, "__module__": "notebook"})
    return type("Model", (base,), {"__module__": "notebook"})(None)


def job_of(**sections):
    people = table(1, region="A", sex=SEXES, age=FIVE_YEAR, year=[2020])
    inputs = load_inputs(load_config(configuration(people, **sections)), project=True)
    return Provenance.of(inputs, "run", ValidationLog()).job


CHANGES = {
    "age group": lambda n: {"results": {"age_groups": {"workers": f"1{n}-64"}}},
    "scenario": lambda n: {"scenarios": {"limits": {"tfr": {2020: n}}}},
    "order": lambda n: {"scenarios": {name: {} for name in ["", "ab", "ba"][n]}},
    "option called workers": lambda n: {"fertility": {"model": WithOptions(workers=n)}},
    "option called method": lambda n: {"fertility": {"model": WithOptions(method=n)}},
    "array": lambda n: {"fertility": {"model": WithOptions(np.arange(3) * n)}},
    "attribute": lambda n: {"fertility": {"model": Plain(n)}},
    "constant": lambda n: {"fertility": {"model": from_a_notebook(n)}},
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_that_may_alter_the_results_makes_another_job(change):
    assert job_of(**change(1)) == job_of(**change(1)) != job_of(**change(2))


def test_the_way_of_carrying_out_a_job_is_no_part_of_it():
    settings = {"projection": {"workers": 3, "chunk_size": 7}, "sampling": {"saved_fits": False}}
    assert job_of(**settings, limits={"memory_gb": 9}) == job_of()


def cycle(number):
    holder = SimpleNamespace(number=number, lock=threading.Lock())
    holder.itself = holder
    return holder


@pytest.mark.parametrize(
    "build",
    [cycle, lambda n: lambda: n, lambda n: {"a", n}, np.random.default_rng, pd.Series, np.int8],
)
def test_any_object_has_a_digest_of_its_state(build):
    assert digest_any(build(1)) == digest_any(build(1)) != digest_any(build(2))


CONFIG = configuration(
    fertility=given(uncertain(1.8, 4)), projection={"trajectories": 4, "chunk_size": 1}
)


def stop_halfway(verb, *arguments):
    def interrupt(stage, done, total):
        if (done, total) == (2, 4):
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writing, "_SECONDS_BETWEEN_COMMITS", -1)
        with pytest.raises(KeyboardInterrupt):
            verb(*arguments, progress=interrupt)


def resume(verb, *arguments):
    """The results, and the trajectories that were still to do."""
    counts = []
    results = verb(*arguments, resume=True, progress=lambda *step: counts.append(step[1:]))
    return results, [done for done, total in counts if done and total == 4]


@pytest.mark.slow
def test_unfinished_work_survives_attempts_that_fail(tmp_path, monkeypatch):
    def refuse(error):
        def call(*_, **__):
            raise error

        return call

    stop_halfway(popproj.run, CONFIG, tmp_path)
    (tmp_path / "unfinished" / "rates" / "Thumbs.db").touch()
    failures = {
        "duckdb.connect": duckdb.IOException("Could not set lock on file"),
        "popproj.workflow.run.open_workers": popproj.errors.refuse("--scheduler", "none", "Start"),
    }
    for target, error in failures.items():
        with monkeypatch.context() as patch:
            patch.setattr(target, refuse(error))
            with pytest.raises(popproj.InputError):
                popproj.run(CONFIG, tmp_path, resume=True)
    assert resume(popproj.run, CONFIG, tmp_path)[1] == [3, 4]


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 5000])
def test_a_database_that_was_cut_short_at_its_start_is_begun_again(tmp_path, size):
    stop_halfway(popproj.run, CONFIG, tmp_path)
    path = tmp_path / "unfinished" / "partial.duckdb"
    path.write_bytes(path.read_bytes()[:size])
    assert resume(popproj.run, CONFIG, tmp_path)[1] == [1, 2, 3, 4]


@pytest.mark.slow
def test_a_stopped_fit_resumes_to_the_same_tables(tmp_path):
    cells = {"region": "AB", "age": FIVE_YEAR}
    data = {
        "population": table(1000, **cells, sex=SEXES, year=range(2018, 2021)),
        "births": table(10, region="AB", age=FIVE_YEAR[3:10], year=range(2018, 2020)),
    }
    arguments = (CONFIG | {"data": data}, "fertility")
    stop_halfway(popproj.fit, *arguments, tmp_path / "broken")
    resumed, remaining = resume(popproj.fit, *arguments, tmp_path / "broken")
    unbroken = popproj.fit(*arguments, tmp_path / "unbroken")
    assert remaining == [3, 4]
    for name in ("predicted_counts", "indicators", "rates"):
        query = f"FROM {name} ORDER BY ALL"
        assert_frame_equal(resumed.sql(query), unbroken.sql(query), check_exact=True)
