"""Saves fits as NumPy archives, each named by the digest of everything that it depends on.

An archive's comment, which ends the file, is the SHA-256 of its name and of all bytes before it.
"""

import hashlib
import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from popproj.errors import InputError, refuse
from popproj.numerics.sampling import Arrays
from popproj.store.digests import digest
from popproj.tables.saving import write_atomically

FIT_FORMAT = 1
_FORMAT_KEY = "popproj_format"
_CHECKSUM_BYTES, _BLOCK_BYTES = 64, 2**20


@dataclass
class FitCache:
    """A folder of saved fits, as seen by one model.

    `scope` is the digest of the model, its options, its tables and the versions. If saving
    `is_optional`, a failure to save is not an error. `prune` makes room after each save.
    `used` maps the key of each requested fit to whether it was already saved.
    """

    folder: Path
    scope: str
    is_optional: bool = False
    prune: Callable[[], None] | None = None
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
                _save(path, arrays)
            except InputError as error:
                # Another run may have saved the same fit, and have it open.
                if not self.is_optional and _load(path) is None:
                    fault = f"a fit cannot be saved here: {error.problems[0].fault}"
                    remedy = "Set saved_fits to another folder"
                    raise refuse(str(self.folder), fault, remedy) from None
            if self.prune:
                self.prune()
        return arrays


def _save(path: Path, arrays: Arrays) -> None:
    with write_atomically(path) as partial, partial.open("w+b") as file:
        # Before NumPy 2.2, `savez` cannot refuse to pickle.
        with zipfile.ZipFile(file, "w") as archive:
            for name, values in {**arrays, _FORMAT_KEY: np.array(FIT_FORMAT)}.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, values, allow_pickle=False)
            archive.comment = bytes(_CHECKSUM_BYTES)
        file.write(_checksum(file, path.name))


def _load(path: Path) -> Arrays | None:
    """Load a fit and mark it as recently used.

    Returns None if it is absent, fails its checksum or has another format.
    """
    try:
        with path.open("rb") as file:
            # The archive's own checksums leave out its directory, and are tested too late.
            if _checksum(file, path.name) != file.read():
                return None
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
    except (OSError, ValueError):
        return None
    with suppress(OSError):
        os.utime(path)
    return arrays if arrays.pop(_FORMAT_KEY, None) == FIT_FORMAT else None


def _checksum(file: BinaryIO, name: str) -> bytes:
    """Compute a file's checksum, and leave its position where that is stored."""
    hasher, size = hashlib.sha256(name.encode()), file.seek(0, os.SEEK_END) - _CHECKSUM_BYTES
    file.seek(0)
    for start in range(0, size, _BLOCK_BYTES):
        hasher.update(file.read(min(_BLOCK_BYTES, size - start)))
    return hasher.hexdigest().encode()
