"""Opens, resumes and finishes a job's `results.duckdb`, which gets that name once complete."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import duckdb

from popproj.errors import InputError
from popproj.store.destination import log_of
from popproj.store.failures import explain_failures
from popproj.store.folder import (
    PARTIAL_NAME,
    UNFINISHED,
    clear_scratch,
    lock_folder,
    open_scratch_folder,
    put_in_place,
    unfinished_job,
)
from popproj.store.layout import FILE_NAME
from popproj.store.results import Results
from popproj.store.writing import Writer
from popproj.tables.duckdb_files import connect_to_write
from popproj.tables.file_operations import retry

_DAMAGE = ("not a valid DuckDB", "Could not read enough bytes", "Corrupt database")


@contextmanager
def open_writer(
    folder: Path,
    tables: Iterable[str],
    overwrite: bool,
    *,
    is_whole: bool = False,
    has_groups: bool = False,
    is_sparse: bool = False,
    job: str | None = None,
    resume: bool = False,
    companions: tuple[str, ...] = (),
) -> Iterator[Writer]:
    """Yield a `Writer`, and put its file in place once the `with` block succeeds.

    If the block fails, any earlier results are left as they were. With `resume`, writing goes on
    from the last commit of the same `job`. `companions` are the names of the files that the caller
    will write beside the results.
    """
    with open_scratch_folder(folder, overwrite, job, resume, companions) as scratch:
        path = scratch / PARTIAL_NAME
        # A run that is killed at its very start leaves a file with no record of progress.
        if "_progress" not in _list_tables(path):
            for leftover in (path, log_of(path)):
                retry(partial(leftover.unlink, missing_ok=True))
        connection = connect_to_write(path)
        try:
            writer = Writer(connection, scratch)
            for name in () if writer.done else tables:
                writer.create(name, is_whole, has_groups, is_sparse)
            yield writer
            writer.finish()
        finally:
            with suppress(duckdb.Error):
                connection.close()
        # If someone has deleted the file meanwhile, the old results must not pass for the new.
        path.stat()


def finish_job(folder: Path, overwrite: bool, job: str, companions: tuple[str, ...] = ()) -> bool:
    """Put a job's results in place if they are complete. Returns whether they are there now."""
    earlier_job, path = unfinished_job(folder), folder / UNFINISHED / PARTIAL_NAME
    if earlier_job == job:
        with lock_folder(folder), explain_failures(folder, can_resume=True):
            if unfinished_job(folder) != job:
                return False
            if not path.exists():
                is_in_place = _holds_job(folder, job)
            # The last commit fills `run` and drops `_progress`.
            elif is_in_place := _list_tables(path) & {"run", "_progress"} == {"run"}:
                put_in_place(folder, overwrite, companions, can_resume=True)
            if is_in_place:
                clear_scratch(folder)
            return is_in_place
    return earlier_job is None and _holds_job(folder, job)


def _holds_job(folder: Path, job: str) -> bool:
    with suppress(InputError):
        return Results(folder / FILE_NAME).record.get("job") == job
    return False


def _list_tables(path: Path) -> set[str]:
    """The tables of an unfinished file, whose log is merged into it. A damaged file has none."""
    if not path.exists():
        return set()
    try:
        with connect_to_write(path) as connection:
            connection.execute("CHECKPOINT")
            return {name for (name,) in connection.sql("SHOW TABLES").fetchall()}
    except duckdb.Error as error:
        # A file that is only out of reach for now must not be taken for a lost one.
        if any(phrase in str(error) for phrase in _DAMAGE):
            return set()
        raise
