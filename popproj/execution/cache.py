"""The folder for what saves time and is safe to delete: saved fits and compiled samplers."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from platformdirs import user_cache_path

MAX_CACHE_BYTES = 3e9
_ZLIB_MAGIC, _ZSTANDARD_MAGIC = b"\x78", b"\x28\xb5\x2f\xfd"
# Some file systems keep times only to two seconds.
_CLOCK_SECONDS = 2


def cache_folder() -> Path:
    chosen = os.environ.get("POPPROJ_CACHE")
    return Path(chosen).resolve() if chosen else user_cache_path("popproj", appauthor=False)


def fits_folder() -> Path:
    return cache_folder() / "fits"


def compiled_folder() -> Path:
    return cache_folder() / "compiled"


@contextmanager
def tidy_cache() -> Iterator[None]:
    """Delete damaged entries before a job uses the cache, and limit its size afterwards."""
    delete_damaged_samplers()
    try:
        yield
    finally:
        prune_cache()


def prune_cache() -> None:
    """Delete the least recently used files beyond the limit. The newest is always kept."""
    files = [
        *_list_files(fits_folder(), "*.npz"),
        *_list_files(fits_folder(), "*.partial"),
        *_list_files(compiled_folder(), "*"),
    ]
    newer_bytes = 0
    for path, status in sorted(files, key=lambda file: -max(file[1].st_mtime, file[1].st_atime)):
        if newer_bytes and newer_bytes + status.st_size > MAX_CACHE_BYTES:
            # Another run may be reading it.
            with suppress(OSError):
                path.unlink()
        else:
            newer_bytes += status.st_size


def delete_damaged_samplers() -> None:
    """Delete damaged compiled samplers, so that they are made again.

    JAX writes an entry in place, so a kill can truncate it, and it never replaces one. Only the
    entries that have changed since the last check are read.
    """
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder, pattern = (Path(chosen), "jit*-cache") if chosen else (compiled_folder(), "*-cache")
    stamp, start, checked = folder / ".checked", time.time() - _CLOCK_SECONDS, 0.0
    with suppress(OSError):
        checked = stamp.stat().st_mtime
    entries = [
        path
        for path, status in _list_files(folder, pattern)
        if max(status.st_mtime, status.st_ctime) >= checked
    ]
    is_sound = True
    for path in entries:
        try:
            if _is_damaged(path):
                path.unlink()
        except OSError:
            is_sound = False
    if entries and is_sound:
        with suppress(OSError):
            stamp.touch()
            os.utime(stamp, (start, start))


def _list_files(folder: Path, pattern: str) -> list[tuple[Path, os.stat_result]]:
    files = []
    with suppress(OSError):
        for path in folder.glob(pattern):
            # Another run may have just deleted it.
            with suppress(OSError):
                files.append((path, path.stat()))
    return files


def _is_damaged(entry: Path) -> bool:
    """JAX compresses an entry with Zstandard if that is installed, and otherwise with zlib."""
    with entry.open("rb") as file:
        start = file.read(4)
    if not start.startswith((_ZLIB_MAGIC, _ZSTANDARD_MAGIC)):
        return True
    for name in ("compression.zstd", "zstandard") if start == _ZSTANDARD_MAGIC else ("zlib",):
        try:
            import_module(name).decompress(entry.read_bytes())
        except ImportError:
            continue
        except OSError:
            raise
        except Exception:  # Each library has its own kind.
            return True
        break
    return False
