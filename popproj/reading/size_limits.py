"""Limits on the size of a file and of its table, so that reading cannot use up the memory."""

from dataclasses import dataclass

from popproj.errors import refuse

MAX_BYTES = 4_000_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000
MAX_CELLS = 100_000_000
"""The most cells allowed in a sheet, or in a PC-Axis or JSON-stat cube."""
_MAX_COLUMNS = 20_000
# Real files hold a few cells to a byte, and unpack to some tens of times their size.
_CELLS_PER_BYTE, _TEXT_PER_BYTE = 100, 200
_FREE_CELLS, _FREE_TEXT = 5_000_000, 20_000_000


@dataclass(frozen=True)
class SizeLimit:
    """Refuses a table that is out of all proportion to its file, before the table is built.

    Any file may hold a few million cells. Beyond that, the limit grows with the file's `size` on
    disk, so that memory does too. `slack` widens the limit for formats that pack tightly.
    """

    source: str
    size: int
    slack: int = 1

    @property
    def cells(self) -> int:
        return max(_FREE_CELLS * self.slack, _CELLS_PER_BYTE * self.size)

    @property
    def text(self) -> int:
        return 20 * self.cells

    @property
    def unpacked_bytes(self) -> int:
        return max(_FREE_TEXT, _TEXT_PER_BYTE * self.size)

    def check_cells(self, cells: int, what: str, remedy: str, most: int | None = None) -> None:
        """Refuse too many cells, which `what` describes. `most` bounds them in any file."""
        self._check(cells, min(self.cells, most or self.cells), f"{what} {cells:,} cells", remedy)

    def check_columns(self, columns: int) -> None:
        if columns > _MAX_COLUMNS:
            fault = f"it has {columns:,} columns, and the limit is {_MAX_COLUMNS:,}"
            raise refuse(self.source, fault, "Give the table one row for each count")

    def check_text(self, length: int) -> None:
        """Refuse labels that are stored once, and are too long to copy into each of their cells."""
        fault = f"its cells hold {length:,} bytes of text"
        self._check(length, self.text, fault, "Shorten its labels, or save it as CSV")

    def _check(self, amount: int, limit: int, fault: str, remedy: str) -> None:
        if amount > limit:
            fault += f", and the limit for a file of {self.size:,} bytes is {limit:,}"
            raise refuse(self.source, fault, remedy)
