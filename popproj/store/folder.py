"""The folder of a run: its lock, and the unfinished work that a restart takes up."""

import errno
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb
from filelock import FileLock, Timeout

from popproj.errors import InputError, refuse
from popproj.store.layout import FILE_NAME, FORMAT_VERSION

UNFINISHED = "unfinished"
_LOCK, _MARK = ".popproj.lock", "popproj-job.txt"


def check_destination(folder: Path, overwrite: bool) -> None:
    if (folder / FILE_NAME).exists() and not overwrite:
        remedy = (
            "Choose another folder, or replace them with --overwrite (overwrite=True in Python)"
        )
        raise refuse(str(folder / FILE_NAME), "there are results here already", remedy)


def unfinished_job(folder: Path) -> str | None:
    try:
        return (folder / UNFINISHED / _MARK).read_text().removeprefix(f"{FORMAT_VERSION} ") or None
    except (OSError, ValueError):
        return None


def unfinished_bytes(folder: Path) -> int:
    with suppress(OSError):
        return sum(path.stat().st_size for path in (folder / UNFINISHED).rglob("*"))
    return 0


@contextmanager
def working_in(folder: Path, overwrite: bool, job: str | None, resume: bool) -> Iterator[Path]:
    """The folder for unfinished work. It outlasts an interruption if there is a `job` to resume."""
    scratch = folder.resolve() / UNFINISHED
    with _locked(folder):
        earlier = unfinished_job(folder)
        if resume and earlier not in (None, job):
            fault = "the unfinished run here has other settings, inputs or versions"
            raise refuse(str(folder), fault, "Restore them, or start afresh without --resume")
        if not (resume and earlier):
            check_destination(folder, overwrite)
            _clear(scratch)
        try:
            scratch.mkdir(mode=0o700, exist_ok=True)
            if not (resume and earlier):
                (scratch / _MARK).write_text(f"{FORMAT_VERSION} {job or ''}")
            yield scratch
        except BaseException as error:
            is_full = _is_out_of_room(error)
            if job is None or (isinstance(error, InputError) and not is_full):
                _clear(scratch)
            if is_full:
                fault = f"the results cannot be written ({str(error).splitlines()[0]})"
                remedy = "Make room, and run again" + (" with --resume" if job else "")
                raise refuse(str(folder), fault, remedy) from None
            raise
        _clear(scratch)


def _clear(scratch: Path) -> None:
    """The mark goes last, so that what a kill leaves is still known to be ours."""
    mark = scratch / _MARK
    if not mark.exists():
        if scratch.exists() and (scratch.is_file() or any(scratch.iterdir())):
            raise refuse(
                str(scratch), "popproj needs this name", "Rename it, or use another folder"
            )
        return
    mark.write_text("")
    for path in scratch.iterdir():
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        elif path != mark:
            path.unlink()
    shutil.rmtree(scratch, ignore_errors=True)


def _is_out_of_room(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    signs = ("No space left", "quota", "File too large", "not enough space")
    return isinstance(error, duckdb.Error) and any(sign in str(error) for sign in signs)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system releases the lock however the process ends."""
    lock = FileLock(folder / _LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        remedy = "Wait for it to end, or choose another folder"
        raise refuse(str(folder), "another run is writing here", remedy) from None
    except OSError as error:
        fault = f"results cannot be written here ({error.strerror})"
        raise refuse(str(folder), fault, "Choose another folder") from None
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
