"""Manages a run's output folder: its lock, and the unfinished work that can be resumed."""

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
_LOCK, _MARKER = ".popproj.lock", "popproj-job.txt"


def check_destination(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that already holds results, unless they may be overwritten."""
    if (folder / FILE_NAME).exists() and not overwrite:
        remedy = (
            "Choose another folder, or replace them with --overwrite (overwrite=True in Python)"
        )
        raise refuse(str(folder / FILE_NAME), "there are results here already", remedy)


def unfinished_job(folder: Path) -> str | None:
    """Return the digest of the folder's unfinished job, or None if there is none."""
    try:
        return (folder / UNFINISHED / _MARKER).read_text().removeprefix(
            f"{FORMAT_VERSION} "
        ) or None
    except (OSError, ValueError):
        return None


def unfinished_bytes(folder: Path) -> int:
    """Return the size on disk of the folder's unfinished work."""
    with suppress(OSError):
        return sum(path.stat().st_size for path in (folder / UNFINISHED).rglob("*"))
    return 0


@contextmanager
def open_scratch_folder(
    folder: Path, overwrite: bool, job: str | None, resume: bool
) -> Iterator[Path]:
    """Lock the output folder, and yield its subfolder for unfinished work.

    The subfolder is removed on success. If there is a `job` to resume, it is kept after an
    interruption or a failure, unless the cause is invalid input.
    """
    scratch = folder.resolve() / UNFINISHED
    with _lock_folder(folder):
        earlier_job = unfinished_job(folder)
        if resume and earlier_job not in (None, job):
            fault = "the unfinished run here has other settings, inputs or versions"
            raise refuse(str(folder), fault, "Restore them, or start afresh without --resume")
        if not (resume and earlier_job):
            check_destination(folder, overwrite)
            _clear(scratch)
        try:
            scratch.mkdir(mode=0o700, exist_ok=True)
            if not (resume and earlier_job):
                (scratch / _MARKER).write_text(f"{FORMAT_VERSION} {job or ''}")
            yield scratch
        except BaseException as error:
            is_full = _is_disk_full(error)
            if job is None or (isinstance(error, InputError) and not is_full):
                _clear(scratch)
            if is_full:
                fault = f"the results cannot be written ({str(error).splitlines()[0]})"
                remedy = "Make room, and run again" + (" with --resume" if job else "")
                raise refuse(str(folder), fault, remedy) from None
            raise
        _clear(scratch)


def _clear(scratch: Path) -> None:
    """Remove the scratch folder, but refuse one with content that popproj did not write.

    The marker file is removed last, so that a partly removed folder is still recognised.
    """
    marker = scratch / _MARKER
    if not marker.exists():
        if scratch.exists() and (scratch.is_file() or any(scratch.iterdir())):
            raise refuse(
                str(scratch), "popproj needs this name", "Rename it, or use another folder"
            )
        return
    marker.write_text("")
    for path in scratch.iterdir():
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        elif path != marker:
            path.unlink()
    shutil.rmtree(scratch, ignore_errors=True)


def _is_disk_full(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    phrases = ("No space left", "quota", "File too large", "not enough space")
    return isinstance(error, duckdb.Error) and any(phrase in str(error) for phrase in phrases)


@contextmanager
def _lock_folder(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The operating system releases it however the process ends."""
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
