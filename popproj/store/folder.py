"""Manages a run's output folder: its lock, and the unfinished work that can be resumed."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from popproj.errors import InputError, refuse
from popproj.store.destination import check_destination, replace_results
from popproj.store.failures import StoppedError, explain_failures
from popproj.store.layout import FILE_NAME, FORMAT_VERSION
from popproj.tables.file_operations import remove, retry
from popproj.tables.saving import writing_to

UNFINISHED, PARTIAL_NAME = "unfinished", "partial.duckdb"
_LOCK, _MARKER = ".popproj.lock", "popproj-job.txt"
# An empty file, by which a resumed job knows that it was begun with --overwrite.
_MAY_OVERWRITE = "overwrite"


def unfinished_job(folder: Path) -> str | None:
    """Return the digest of the folder's unfinished job, or None if there is none."""
    marker = folder / UNFINISHED / _MARKER
    with writing_to(folder):
        if not marker.is_file():
            return None
        text = retry(lambda: marker.read_text(encoding="utf-8", errors="replace"))
    return text.removeprefix(f"{FORMAT_VERSION} ") or None


def unfinished_bytes(folder: Path) -> int:
    """Return the size on disk of the folder's unfinished work."""
    with suppress(OSError):
        return sum(path.stat().st_size for path in (folder / UNFINISHED).rglob("*"))
    return 0


@contextmanager
def open_scratch_folder(
    folder: Path, overwrite: bool, job: str | None, resume: bool, companions: tuple[str, ...] = ()
) -> Iterator[Path]:
    """Lock the output folder, and yield its subfolder for unfinished work.

    On success the subfolder's database becomes the results, and the rest is removed. If there is a
    `job` to resume, the subfolder is kept after a failure, unless the input was invalid.
    """
    # Before the lock, which makes the folder.
    check_destination(folder, True, companions)
    scratch = folder.resolve() / UNFINISHED
    with lock_folder(folder):
        earlier_job = unfinished_job(folder) if resume else None
        if earlier_job not in (None, job):
            fault = "the unfinished run here has other settings, inputs or versions"
            raise refuse(str(folder), fault, "Restore them, or start afresh without --resume")
        if earlier_job:
            check_destination(folder, overwrite or _began_with_overwrite(folder), companions)
        else:
            check_destination(folder, overwrite, companions)
            _begin(folder, overwrite, job)
        try:
            with explain_failures(folder, can_resume=bool(job)):
                yield scratch
        except BaseException as error:
            is_invalid = isinstance(error, InputError) and not isinstance(error, StoppedError)
            # Work that is being resumed outlives a slip such as a wrong --scheduler.
            if job is None or (is_invalid and not earlier_job):
                clear_scratch(folder)
            raise
        if (scratch / PARTIAL_NAME).exists():
            put_in_place(folder, overwrite, companions, can_resume=bool(job))
        clear_scratch(folder)


def _begin(folder: Path, overwrite: bool, job: str | None) -> None:
    """Make an empty scratch folder. One with content that popproj did not write is refused."""
    scratch = folder / UNFINISHED
    with writing_to(scratch):
        if (scratch / _MARKER).exists():
            if remaining := clear_scratch(folder):
                remedy = "Close any program that has it open, or use another folder"
                raise refuse(str(remaining[0]), "this earlier work cannot be removed", remedy)
        elif scratch.exists() and (scratch.is_file() or any(scratch.iterdir())):
            fault = "popproj needs this name"
            raise refuse(str(scratch), fault, "Rename it, or use another folder")
        # The mode is the default: on Windows, a file keeps the access rights of its first folder.
        retry(lambda: scratch.mkdir(exist_ok=True))
        _mark(scratch, f"{FORMAT_VERSION} {job or ''}")
        if overwrite:
            (scratch / _MAY_OVERWRITE).touch()


def _mark(scratch: Path, text: str) -> None:
    retry(lambda: (scratch / _MARKER).write_text(text, encoding="utf-8"))


def _began_with_overwrite(folder: Path) -> bool:
    return (folder / UNFINISHED / _MAY_OVERWRITE).exists()


def put_in_place(
    folder: Path, overwrite: bool, companions: tuple[str, ...], *, can_resume: bool
) -> None:
    """Make the scratch folder's complete database the results. If that fails, both are kept."""
    new = folder / UNFINISHED / PARTIAL_NAME
    kept = f"the new results are safe in {new}"
    again = "run the same command with --resume" if can_resume else "run the command again"
    try:
        # A file may have been put there since the job began.
        check_destination(folder, overwrite or _began_with_overwrite(folder), companions)
        replace_results(folder, new, companions)
    except InputError as error:
        [problem] = error.problems
        fault = f"{problem.fault}; {kept}"
        raise refuse(problem.source, fault, f"{problem.remedy}, and {again}") from None
    except OSError as error:
        is_beside = error.filename and Path(error.filename).parent == folder
        source = error.filename if is_beside else folder / FILE_NAME
        fault = f"it cannot be replaced ({error.strerror or error}); {kept}"
        remedy = f"Close any program or connection that has it open, and {again}"
        raise refuse(str(source), fault, remedy) from None


def clear_scratch(folder: Path) -> list[Path]:
    """Remove the scratch folder as far as possible, and return the work that remains.

    The marker file is removed last, so that a partly removed folder is still recognised.
    """
    scratch = folder / UNFINISHED
    try:
        _mark(scratch, "")
        remaining = remove(path for path in scratch.iterdir() if path.name != _MARKER)
    except OSError:
        return [scratch]
    if not remaining:
        remove([scratch])
    return remaining


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The operating system releases it however the process ends."""
    lock = FileLock(folder.absolute() / _LOCK)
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
        # Windows refuses this, and there the release removes the file.
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
