"""Saves fits as NumPy archives, each named by the digest of everything that it depends on."""

import os
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from popproj.errors import refuse
from popproj.numerics.sampling import Arrays
from popproj.store.digests import digest

FIT_FORMAT = 1
_FORMAT_KEY = "popproj_format"


@dataclass
class FitCache:
    """A folder of saved fits, as seen by one model.

    `scope` is the digest of the model, its options, its tables and the versions. With `max_bytes`,
    the least recently used fits are deleted to stay within that size, and a failure to save is not
    an error. `used` maps the key of each requested fit to whether it was already saved.
    """

    folder: Path
    scope: str
    max_bytes: float | None = None
    used: dict[str, bool] = field(default_factory=dict)

    def keep(self, compute: Callable[[], Arrays], *inputs: Any) -> Arrays:
        """Load the saved result of `compute` for these inputs, or else compute and save it.

        Nothing is saved if the inputs have no digest.
        """
        try:
            code = getattr(compute, "__code__", None)
            key = digest(FIT_FORMAT, self.scope, len(self.used), code, inputs)
        except TypeError:
            return compute()
        path = self.folder / f"{key}.npz"
        arrays = _load(path)
        self.used[key] = arrays is not None
        if arrays is None:
            arrays = {name: np.array(values, order="C") for name, values in compute().items()}
            try:
                self._save(path, arrays)
            except OSError as error:
                if self.max_bytes is None:
                    fault = f"a fit cannot be saved here ({error.strerror})"
                    raise refuse(
                        str(self.folder), fault, "Set saved_fits to another folder"
                    ) from None
        return arrays

    def _save(self, path: Path, arrays: Arrays) -> None:
        """Write to a temporary file and rename it, so that no reader sees part of a fit."""
        self.folder.mkdir(parents=True, exist_ok=True)
        handle, name = tempfile.mkstemp(dir=self.folder, suffix=".partial")
        try:
            with os.fdopen(handle, "wb") as file:
                np.savez(file, allow_pickle=False, **arrays, **{_FORMAT_KEY: np.array(FIT_FORMAT)})
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)
        if self.max_bytes is not None:
            _prune(self.folder, self.max_bytes)


def _load(path: Path) -> Arrays | None:
    """Load a fit and mark it as recently used.

    Returns None if it is absent, has another format, or fails its checksums.
    """
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
    with suppress(OSError):
        path.touch()
    return arrays if arrays.pop(_FORMAT_KEY, None) == FIT_FORMAT else None


def _prune(folder: Path, max_bytes: float) -> None:
    """Delete the least recently used files beyond `max_bytes`. The newest is always kept."""
    files = [
        (path.stat(), path) for pattern in ("*.npz", "*.partial") for path in folder.glob(pattern)
    ]
    newer_bytes = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if newer_bytes and newer_bytes + status.st_size > max_bytes:
            path.unlink(missing_ok=True)
        newer_bytes += status.st_size
