"""A folder for results that were given none."""

import tempfile
import weakref
from os import PathLike
from pathlib import Path

from popproj.errors import refuse
from popproj.tables.file_operations import remove
from popproj.tables.saving import writing_to


class TemporaryFolder(PathLike[str]):
    """A private folder, which is removed when nothing refers to it any more, or Python ends."""

    def __init__(self) -> None:
        with writing_to(Path(tempfile.gettempdir())):
            self._name = tempfile.mkdtemp(prefix="popproj-")
        weakref.finalize(self, remove, [Path(self._name)])

    def __fspath__(self) -> str:
        return self._name


def choose_folder(out: str | PathLike[str] | None, resume: bool = False) -> str | PathLike[str]:
    """The folder `out`, or else a temporary one."""
    if out is None and resume:
        raise refuse("resume", "there is no folder to resume in", "Give the same out as before")
    return TemporaryFolder() if out is None else out
