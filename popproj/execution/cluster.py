"""Runs tasks on a Dask cluster."""

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from popproj.errors import refuse
from popproj.execution.cache import delete_damaged_samplers, prune_cache, tidy_cache
from popproj.execution.code_version import core_code
from popproj.execution.workers import WORKER_KILLED, Workers, worker_environment

_SECONDS_TO_CONNECT, _SECONDS_FOR_A_WORKER = 15, 600


class _ClusterWorkers(Workers):
    """Runs tasks through a Dask client.

    Dask runs a lost worker's tasks again, which gives the same answers.
    """

    is_remote = True

    def __init__(self, client: Any) -> None:
        self._client, self._code = client, core_code()

    @property
    def count(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def share(self, value: Any) -> Any:
        # As a task, and not as scattered data, it outlives the worker that holds it.
        return self._client.submit(pickle.loads, cloudpickle.dumps(value), pure=False)

    def _submit(self, function: Callable[..., Any], task: Any, shared: Any) -> Any:
        # Dask would look inside tuples and dictionaries for tasks, so it is given bytes.
        call = cloudpickle.dumps((function, task))
        return self._client.submit(_run, self._code, call, shared, pure=False)


def _run(code: str, call: bytes, shared: Any) -> Any:
    os.environ.update(worker_environment())
    if core_code() != code:
        remedy = "Install the same versions of popproj and its libraries on every machine"
        raise refuse("--scheduler", "a worker would compute other numbers", remedy)
    _tidy_cache_once()
    function, task = pickle.loads(call)
    threadpool_limits(1)
    return function(task) if shared is None else function(shared, task)


@cache
def _tidy_cache_once() -> None:
    delete_damaged_samplers()
    prune_cache()


@contextmanager
def connect(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise refuse(
            "--scheduler", "Dask is not installed", 'Install popproj as ".[dask]"'
        ) from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        fault = f"no scheduler answers at {address} ({error})"
        raise refuse("--scheduler", fault, "Start one with `dask scheduler`") from None
    with client, threadpool_limits(1), tidy_cache():
        try:
            client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
        except TimeoutError:
            remedy = f"Start some with `dask worker {address} --nthreads 1`"
            raise refuse("--scheduler", "the scheduler has no workers", remedy) from None
        try:
            yield _ClusterWorkers(client)
        except KilledWorker:
            raise ChildProcessError(WORKER_KILLED) from None
