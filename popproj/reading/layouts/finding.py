"""Finds the table in a sheet, among titles and footnotes, and makes it long."""

from collections.abc import Collection
from dataclasses import dataclass

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading.formats.sdmx import split_code
from popproj.reading.formats.sheets import WIDTH, Row, Sheet
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.headers import dimension_of
from popproj.reading.labels.numbers import VALUE_LIKE
from popproj.reading.labels.periods import parse_periods
from popproj.reading.layouts.blocks import BlockSplitter, fill_nested_labels
from popproj.reading.layouts.cropping import crop_sheet, stack_side_by_side_parts
from popproj.reading.layouts.long_tables import LongTableReader
from popproj.reading.layouts.stacking import TablePart, stack_parts
from popproj.reading.layouts.wide_tables import WideTableReader
from popproj.reading.raw_tables import RawTable
from popproj.reading.settings import File
from popproj.tables.table import ROW

_TOP_ROWS, _MAX_NOTE_ROWS = 60, 200


@dataclass(frozen=True)
class TableFinder:
    """Finds the table in a sheet and returns it in long form.

    `required` are the columns that the table must have. If neither `count` nor `value` is among
    them, the table is taken to be long, unless the setting `across` says otherwise. `table` is the
    table's name, such as "births".
    """

    file: File
    table: str
    required: Collection[str]
    source: str
    log: ValidationLog

    @property
    def has_amounts(self) -> bool:
        return bool({"count", "value"} & {*self.required})

    def extract_table(self, sheet: Sheet) -> RawTable:
        """Return the long table, with the file's column names and the text around it."""
        if sheet.cells.is_empty():
            raise refuse(self.source, "the file is empty", "Give it column names and rows")
        cells = crop_sheet(sheet, self.file, self.source, self.log).cells
        start, is_long = self._find_header(cells)
        cells = stack_side_by_side_parts(cells, start, self.source, self.log)
        parts = [] if is_long else self._read_wide_tables(cells)
        recipe = {}
        if not parts:
            above = cells.head(start).select(pl.coalesce(cells.columns[2:])).to_series().to_list()
            reader = LongTableReader(
                cells[start:], self.has_amounts, self.file.footer or 0, self.source
            )
            parts = list(reader.read_parts(above))
            recipe = {"header": cells[ROW][start]} if start and len(parts) == 1 else {}
        frame = stack_parts(parts, self.file, self.source, self.log)
        is_inside = pl.any_horizontal(pl.col(ROW).is_between(*part.rows) for part in parts)
        outside = cells.filter(~is_inside)
        if not outside.is_empty():
            rows = listing(outside[ROW].to_list())
            one, several = f"row {rows} is a title or a note", f"rows {rows} are titles or notes"
            self.log.note(self.source, one if outside.height == 1 else several)
        texts = [
            cell for row in outside.drop(ROW, WIDTH).head(_MAX_NOTE_ROWS).rows() for cell in row
        ]
        texts += [hint for part in parts for hint in part.hints]
        caption = "; ".join(dict.fromkeys(filter(None, texts)))
        return RawTable(self.source, frame, "", sheet.trusts_point, caption, recipe)

    def _read_wide_tables(self, cells: pl.DataFrame) -> list[TablePart]:
        cells = fill_nested_labels(cells)
        if cells.drop(ROW, WIDTH).width < 2:
            return []
        wants_counts = "count" in self.required
        reader = WideTableReader(cells, self.file, self.table, wants_counts, self.source, self.log)
        return [reader.read_block(block) for block in BlockSplitter(cells, self.file).split()]

    def _find_header(self, cells: pl.DataFrame) -> tuple[int, bool]:
        """Where a long table's header would be, and whether the table is long."""
        if rows := self.file.header_rows:
            positions = cells[ROW].is_between(*rows).arg_true()
            if positions.is_empty() or positions[-1] == cells.height - 1:
                fault = f"the header in row {rows[0]} is empty, or has no rows below it"
                raise refuse(self.source, fault, "Number the rows as an editor or spreadsheet does")
            return positions[0], len(positions) == 1 and self._is_long(cells.row(positions[0])[2:])
        text = cells.drop(ROW, WIDTH).head(_TOP_ROWS)
        top, numbers = text.rows(), cells[ROW].head(_TOP_ROWS).to_list()
        filled = [sum(map(bool, row)) for row in top]
        usual = sorted(filled)[len(filled) * 3 // 4]
        full = [
            index
            for index, count in enumerate(filled)
            if count >= min(usual, 2) and count > 0.6 * usual
        ] or [0]
        if not self.has_amounts or self._names_amount(top[full[0]]):
            return full[0], self._is_long(top[full[0]])
        has_values = text.select(pl.any_horizontal(pl.all().str.contains(VALUE_LIKE))).to_series()
        first_data = next((index for index in full[1:] if has_values[index]), len(top))
        # A title with notes beside it can fill as many cells as the header, but stands apart.
        candidates = [index for index in full if index < first_data]
        start = max(
            candidates, key=lambda index: (self._names_amount(top[index]), filled[index], index)
        )
        is_joined = [
            lower > 0
            and numbers[lower] == numbers[lower - 1] + 1
            and min(filled[lower - 1 : lower + 1]) > 1
            and not (top[lower][0] or has_values[lower])
            for lower in range(start, min(start + 2, len(top)))
        ]
        # Under another row of the header, the first cell is blank.
        return start, not any(is_joined) and self._is_long(top[start])

    def _name_columns(self, header: Row) -> list[str]:
        """The names in a header, after the `columns` setting."""
        return [
            next(
                (name for key, name in self.file.columns.items() if words.is_same(key, cell)), cell
            )
            for cell in header
            if cell
        ]

    def _names_amount(self, header: Row) -> bool:
        """Whether a header has a column that can only be the amount of a long table."""
        names = {words.normalise(split_code(name)[0]) for name in self._name_columns(header)}
        return bool({"count", "value", "obs value"} & names)

    def _is_long(self, header: Row) -> bool:
        """Whether a header is that of a long table, which has all its amounts in one column."""
        if self.file.across is not None:
            return False
        if self._names_amount(header) or not self.has_amounts:
            return True
        # A long table that has lost its counts must not have its years or ages taken for them.
        if {*header} <= {*words.DIMENSIONS}:
            return True
        names = self._name_columns(header)
        across = [
            name
            for name in names
            if not words.match_column(name, words.DIMENSIONS)
            and words.normalise(name) not in words.AMOUNTS
        ]
        is_wide = any(
            names.count(name) > 1 for name in names if words.normalise(name) in words.AMOUNTS
        )
        is_wide |= bool(across) and (
            len(parse_periods(across)) > 0 or dimension_of(across) in ("sex", "age")
        )
        return not is_wide and any(
            words.normalise(name) in words.AMOUNTS - {"total"}
            or (words.normalise(name) == "total" and not across)
            for name in names
        )
