"""Saved fits: NumPy archives of plain arrays, each named by the digest of all that it rests on."""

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
_STAMP = "popproj_format"


@dataclass
class FitCache:
    """`scope` is the digest of the model, its options, its tables and the versions.

    With `most_bytes`, the folder is a cache: the least recently used fits go, and a failure to
    save is no error. `used` says of each fit that was asked for whether it was already there.
    """

    folder: Path
    scope: str
    most_bytes: float | None = None
    used: dict[str, bool] = field(default_factory=dict)

    def keep(self, compute: Callable[[], Arrays], *inputs: Any) -> Arrays:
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
                if self.most_bytes is None:
                    fault = f"a fit cannot be saved here ({error.strerror})"
                    raise refuse(
                        str(self.folder), fault, "Set saved_fits to another folder"
                    ) from None
        return arrays

    def _save(self, path: Path, arrays: Arrays) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        handle, name = tempfile.mkstemp(dir=self.folder, suffix=".partial")
        try:
            with os.fdopen(handle, "wb") as file:
                np.savez(file, allow_pickle=False, **arrays, **{_STAMP: np.array(FIT_FORMAT)})
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)
        if self.most_bytes is not None:
            _prune(self.folder, self.most_bytes)


def _load(path: Path) -> Arrays | None:
    """None if there is no such fit, or if its checksums show that it is damaged."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
    with suppress(OSError):
        path.touch()
    return arrays if arrays.pop(_STAMP, None) == FIT_FORMAT else None


def _prune(folder: Path, most_bytes: float) -> None:
    files = [(path.stat(), path) for kind in ("*.npz", "*.partial") for path in folder.glob(kind)]
    kept = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if kept and kept + status.st_size > most_bytes:
            path.unlink(missing_ok=True)
        kept += status.st_size
