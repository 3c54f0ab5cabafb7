"""Runs tasks in single-threaded processes.

Threads inside BLAS and XLA make these small problems slower, and their results would depend on
the number of cores.
"""

import os
import pickle
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import loky
from threadpoolctl import threadpool_limits

from popproj.workflow.cache import cache_folder

T = TypeVar("T")

_MOST_BY_DEFAULT = 8
_ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "POLARS_MAX_THREADS",
        "NPROC",
        "PJRT_NPROC",
    ),
    "1",
)


class Workers:
    """With no executor, tasks run in this process."""

    def __init__(self, executor: Any, count: int, scratch: Path) -> None:
        self._executor, self.count, self._scratch = executor, count, scratch

    def map(self, function: Callable[[Any], T], tasks: Iterable[Any]) -> Iterator[T]:
        """Results in order. Few tasks run ahead, so that results never pile up in memory."""
        if self._executor is None:
            yield from map(function, tasks)
            return
        running: deque[Any] = deque()
        for task in tasks:
            running.append(self._executor.submit(function, task))
            if len(running) > 2 * self.count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def map_with(
        self, function: Callable[[Any, Any], T], shared: Any, tasks: Iterable[Any]
    ) -> Iterator[T]:
        """Calls `function(shared, task)`, and sends `shared` to each process only once."""
        if self._executor is None:
            return map(partial(function, shared), tasks)
        with tempfile.NamedTemporaryFile(dir=self._scratch, delete=False) as file:
            cloudpickle.dump(shared, file)
        return self.map(partial(_call_with, function, Path(file.name)), tasks)


@contextmanager
def start_workers(count: int | None, scratch: Path) -> Iterator[Workers]:
    """`scratch` must be private to this user: workers unpickle what is put there."""
    count = min(loky.cpu_count(), _MOST_BY_DEFAULT) if count is None else count
    executor = loky.ProcessPoolExecutor(count, env=single_threaded()) if count else None
    try:
        with threadpool_limits(1):
            yield Workers(executor, count, scratch)
    finally:
        if executor is not None:
            executor.shutdown(kill_workers=True)


def single_threaded() -> dict[str, str]:
    """The environment of a worker. Compiled samplers are kept in the user's cache folder."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_multi_thread_eigen=false"
    environment = _ONE_THREAD | {"XLA_FLAGS": flags.strip(), "JAX_PLATFORMS": "cpu"}
    # Loky would take the memory of importing JAX for a leak, and restart the worker.
    environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"
    # By default glibc returns each large temporary array to the system, and faults it in anew.
    environment |= {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError):
            cache = cache_folder()
            cache.mkdir(parents=True, exist_ok=True)
            if os.access(cache, os.W_OK):
                environment["JAX_COMPILATION_CACHE_DIR"] = str(cache / "compiled")
    return {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.3"} | environment


def _call_with(function: Callable[[Any, Any], T], path: Path, task: Any) -> T:
    return function(_load(path), task)


@lru_cache(maxsize=1)
def _load(path: Path) -> Any:
    return pickle.loads(path.read_bytes())
