"""Makes the file system refuse as Windows does. Root, who may run the tests, is refused nothing."""

import errno
import os
from contextlib import contextmanager
from pathlib import Path

import pytest

from popproj.tables import file_operations


@contextmanager
def held_open(is_held, times=float("inf")):
    """Refuse to rename, replace or delete the files whose names `is_held` picks, or are in it.

    Each is refused `times` times. Yields the number of refusals of each name.
    """
    refused = {}
    is_held = is_held if callable(is_held) else is_held.__contains__

    def refusing(operation):
        def call(*paths, **options):
            for name in (Path(path).name for path in paths):
                if is_held(name) and refused.get(name, 0) < times:
                    refused[name] = refused.get(name, 0) + 1
                    names = [os.fspath(path) for path in paths]
                    raise PermissionError(errno.EACCES, "It is in use", names[0], None, *names[1:])
            return operation(*paths, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "rename", "unlink", "remove"):
            patch.setattr(os, name, refusing(getattr(os, name)))
        patch.setattr(file_operations, "_PAUSES", (0,) * len(file_operations._PAUSES))
        yield refused


def contents(folder):
    """The bytes of each file directly in a folder."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
