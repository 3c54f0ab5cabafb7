"""Renames and removes files, allowing for other programs that hold them open.

Windows refuses to rename, replace or delete an open file, and a virus scanner or an indexer opens
each new one for a moment.
"""

import secrets
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8)


def retry(
    operation: Callable[[], T],
    is_refusal: Callable[[Exception], bool] = lambda error: isinstance(error, PermissionError),
) -> T:
    """Call `operation`, and again for about two seconds while it is refused."""
    for pause in _PAUSES:
        try:
            return operation()
        except Exception as error:
            if not is_refusal(error):
                raise
        time.sleep(pause)
    return operation()


def temporary_path(folder: Path, suffix: str) -> Path:
    """A new hidden name in `folder`. It is short, since Windows limits a path to 260 characters."""
    return folder / f".{secrets.token_hex(4)}{suffix}"


def remove(paths: Iterable[Path]) -> list[Path]:
    """Remove files and folders, and return those that remain."""
    remaining = list(paths)
    for pause in (0, *_PAUSES):
        if not remaining:
            break
        time.sleep(pause)
        remaining = [path for path in remaining if not _try_to_remove(path)]
    return remaining


def _try_to_remove(path: Path) -> bool:
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()
    return not _is_listed(path)


def _is_listed(path: Path) -> bool:
    with suppress(OSError):
        return bool(path.lstat())
    return False


@contextmanager
def private_folder(parent: Path | None = None) -> Iterator[Path]:
    """Yield a temporary folder that only the user can open. Failing to remove it is no error."""
    folder = Path(tempfile.mkdtemp(dir=parent))
    try:
        yield folder
    finally:
        remove([folder])


def replace_together(sources: Mapping[Path, Path], obsolete: Iterable[Path] = ()) -> None:
    """Move each source to its key, and remove the `obsolete` files: all of this, or none.

    The last key is replaced in one step, after all else, so it is never absent.
    """
    *others, last = sources
    set_aside = {
        path: temporary_path(path.parent, ".old") for path in (*obsolete, *others) if path.is_file()
    }
    moves = [*set_aside.items(), *((source, target) for target, source in sources.items())]
    try:
        for source, target in moves:
            _move(source, target)
    except BaseException:
        for source, target in reversed(moves) if _is_listed(sources[last]) else ():
            if _is_listed(target) and not _is_listed(source):
                with suppress(OSError):
                    _move(target, source)
        raise
    remove(set_aside.values())


def _move(source: Path, target: Path) -> None:
    retry(lambda: source.replace(target))
