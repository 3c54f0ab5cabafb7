"""Words the failures that come from the machine, and after which a job can be run again."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb

from popproj.errors import InputError, Problem

_LESS_MEMORY = "Allow more memory, or lower workers or chunk_size in [projection]"


class StoppedError(InputError):
    """The machine has stopped a job whose input is sound."""


@contextmanager
def explain_failures(folder: Path, *, can_resume: bool) -> Iterator[None]:
    """Turn a lack of disk or memory, or a refused file in `folder`, into a StoppedError."""
    try:
        yield
    except (OSError, MemoryError, duckdb.Error) as error:
        if not (explanation := _explain(error, folder)):
            raise
        fault, remedy = explanation
        remedy += ", and run again" + " with --resume" * can_resume
        raise StoppedError(Problem(str(folder), fault, remedy)) from None


def _explain(error: Exception, folder: Path) -> tuple[str, str] | None:
    reason = str(error).partition("\n")[0]
    if isinstance(error, ChildProcessError):
        return reason, _LESS_MEMORY
    if isinstance(error, MemoryError | duckdb.OutOfMemoryException):
        return "the memory ran out", _LESS_MEMORY
    fault = f"the results cannot be written ({reason})"
    if _is_disk_full(error):
        return fault, "Make room"
    if _is_about_file_in(error, folder):
        return fault, "Close any program that has the file open, check the folder's permissions"
    return None


def _is_disk_full(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    phrases = ("No space left", "quota", "File too large", "not enough space")
    return any(phrase in str(error) for phrase in phrases)


def _is_about_file_in(error: Exception, folder: Path) -> bool:
    """An error about any other file, such as a plugin's, keeps its traceback."""
    if not isinstance(error, OSError):
        return isinstance(error, duckdb.OperationalError)
    if not isinstance(error.filename, str | Path):
        return isinstance(error, PermissionError)
    return Path(error.filename).resolve().is_relative_to(folder.resolve())
