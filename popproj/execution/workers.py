"""Runs tasks in single-threaded processes.

Threads inside BLAS and XLA make these small problems slower, and their results would depend on
the number of cores.
"""

import os
import pickle
import secrets
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import loky
import psutil
from loky.process_executor import TerminatedWorkerError
from threadpoolctl import threadpool_limits

from popproj.errors import refuse
from popproj.execution.cache import cache_folder, compiled_folder, tidy_cache
from popproj.execution.memory import collect_garbage_seldom
from popproj.tables.file_operations import private_folder, retry

T = TypeVar("T")

WORKER_KILLED = "a worker was killed, most likely for want of memory"
_MAX_DEFAULT_WORKERS = 8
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
    """Runs tasks in this process. Subclasses run them in others."""

    is_remote = False

    @property
    def count(self) -> int:
        return 0

    def share(self, value: Any) -> Any:
        """A handle for `map_with`, by which each process gets the value only once."""
        return value

    def map(self, function: Callable[[Any], T], tasks: Iterable[Any]) -> Iterator[T]:
        return self.map_with(function, None, tasks)

    def map_with(
        self, function: Callable[..., T], shared: Any, tasks: Iterable[Any]
    ) -> Iterator[T]:
        """Give `function(shared, task)` for each task, in order.

        Few tasks run ahead, so that results never pile up in memory.
        """
        running: deque[Any] = deque()
        for task in tasks:
            running.append(self._submit(function, task, shared=shared))
            while len(running) > 1.5 * self.count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def _submit(self, function: Callable[..., Any], task: Any, shared: Any) -> Any:
        done: Future[Any] = Future()
        done.set_result(function(task) if shared is None else function(shared, task))
        return done


class _ProcessWorkers(Workers):
    def __init__(self, executor: Any, count: int, scratch: Path) -> None:
        self._executor, self._count, self._scratch = executor, count, scratch

    @property
    def count(self) -> int:
        return self._count

    def share(self, value: Any) -> "_Pickled":
        return _save(value, self._scratch)

    def _submit(self, function: Callable[..., Any], task: Any, shared: Any) -> Any:
        call = function if shared is None else partial(_call_with, function, shared)
        return _FutureFile(self._executor.submit(_run_to_file, call, task, self._scratch))


class _Pickled(NamedTuple):
    """A value in a file that starts with a secret `token`.

    Whoever can write to the output folder could put another folder in place of the private one, but
    could not know the token.
    """

    path: Path
    token: bytes

    def load(self) -> Any:
        with retry(lambda: self.path.open("rb")) as file:
            if file.read(len(self.token)) != self.token:
                fault = "another program has replaced this file"
                raise refuse(str(self.path), fault, "Run again in a folder of your own")
            return pickle.load(file)


class _FutureFile(NamedTuple):
    """A result that a worker is writing to a file.

    A pipe takes three times as long as a file to pass on a chunk's arrays.
    """

    future: Future[_Pickled]

    def result(self) -> Any:
        pickled = self.future.result()
        result = pickled.load()
        # A file that a virus scanner holds goes later, with its folder.
        with suppress(OSError):
            pickled.path.unlink()
        return result


def _run_to_file(function: Callable[[Any], Any], task: Any, scratch: Path) -> _Pickled:
    return _save(function(task), scratch)


def _save(value: Any, scratch: Path) -> _Pickled:
    token = secrets.token_bytes(16)
    with tempfile.NamedTemporaryFile(dir=scratch, delete=False) as file:
        file.write(token)
        cloudpickle.dump(value, file, protocol=5)
    return _Pickled(Path(file.name), token)


def worker_count(wanted: int | None) -> int:
    return min(int(loky.cpu_count()), _MAX_DEFAULT_WORKERS) if wanted is None else wanted


@contextmanager
def start_workers(wanted: int | None, scratch: Path) -> Iterator[Workers]:
    """Start `wanted` processes, by default one for each core. With 0, tasks run in this one.

    Workers unpickle what is shared with them, so it goes in a private folder in `scratch`.
    """
    count = worker_count(wanted)
    with threadpool_limits(1), tidy_cache(), private_folder(scratch) as private:
        if not count:
            yield Workers()
            return
        executor = loky.ProcessPoolExecutor(
            count, env=worker_environment(), initializer=_start_worker, initargs=(os.getpid(),)
        )
        try:
            yield _ProcessWorkers(executor, count, private)
        except TerminatedWorkerError:
            raise ChildProcessError(WORKER_KILLED) from None
        finally:
            executor.shutdown(kill_workers=True)


def _start_worker(parent: int) -> None:
    collect_garbage_seldom()
    _exit_with_parent(parent)


def _exit_with_parent(parent: int) -> None:
    """End this worker when its parent ends: a run that is killed cannot stop its workers."""

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def worker_environment() -> dict[str, str]:
    """The environment of a worker. Compiled samplers are kept in the user's cache folder."""
    flag = "--xla_cpu_multi_thread_eigen=false"
    flags = f"{os.environ.get('XLA_FLAGS', '').replace(flag, '').strip()} {flag}"
    environment = _ONE_THREAD | {"XLA_FLAGS": flags.strip(), "JAX_PLATFORMS": "cpu"}
    # Loky would take the memory of importing JAX for a leak, and restart the worker.
    environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"
    # By default glibc returns each large temporary array to the system, and faults it in anew.
    environment |= {"MALLOC_MMAP_MAX_": "0", "MALLOC_ARENA_MAX": "1"}
    environment |= {"MALLOC_TRIM_THRESHOLD_": str(2**28)}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError):
            cache = cache_folder()
            cache.mkdir(parents=True, exist_ok=True)
            if os.access(cache, os.W_OK):
                environment["JAX_COMPILATION_CACHE_DIR"] = str(compiled_folder())
    return {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.3"} | environment


def _call_with(function: Callable[[Any, Any], T], shared: _Pickled, task: Any) -> T:
    return function(_load_once(shared), task)


@lru_cache(maxsize=1)
def _load_once(shared: _Pickled) -> Any:
    return shared.load()
