"""The size that a part of a workbook would have if it were loaded."""

from dataclasses import dataclass


@dataclass
class Extent:
    """The rows, columns and bytes of repeated text that a part of a workbook would fill."""

    name: str
    rows: int = 0
    columns: int = 0
    text: int = 0

    def include(self, row: int, column: int) -> None:
        if row > self.rows:
            self.rows = row
        if column > self.columns:
            self.columns = column
