"""Turns a wide table, whose columns are years, ages, sexes or places, into a long one."""

from dataclasses import dataclass

import polars as pl

from popproj.errors import InputError, ValidationLog, listing, refuse
from popproj.reading.formats.sheets import WIDTH
from popproj.reading.labels.headers import check_distinct, name_blank_column
from popproj.reading.labels.measures import choose_measure
from popproj.reading.labels.numbers import VALUE_LIKE
from popproj.reading.layouts.across import AcrossReader
from popproj.reading.layouts.blocks import Block
from popproj.reading.layouts.column_kinds import classify_columns
from popproj.reading.layouts.header_levels import (
    HeaderLevels,
    HeaderRow,
    judge_header_rows,
    read_header_levels,
)
from popproj.reading.layouts.stacking import TablePart
from popproj.reading.settings import File
from popproj.tables.table import ROW

_SECTION = "section"


@dataclass(frozen=True)
class WideTableReader:
    """Turns the wide tables of a sheet into long ones.

    `table` says what is counted, such as "births", if that is known. If `wants_counts`, columns of
    rates and averages are left out.
    """

    cells: pl.DataFrame
    file: File
    table: str
    wants_counts: bool
    source: str
    log: ValidationLog

    def read_block(self, block: Block) -> TablePart:
        """Give one table a row for each cell, labelled by its row, its header and its notes."""
        rows, header = self.cells[block.body], self.cells[block.header].drop(ROW, WIDTH).rows()
        numbers = self.cells[ROW].gather(block.header).to_list()
        is_heading = pl.Series(block.body).is_in(block.headings)
        has_values = pl.any_horizontal(pl.exclude(ROW, WIDTH, "0").str.contains(VALUE_LIKE))
        counted = rows.filter(has_values | bool(self.file.suppressed), ~is_heading)
        labels, figures = classify_columns(counted, header, self.file)
        header_rows = (
            judge_header_rows(header, numbers, labels, figures, bool(self.file.header))
            if figures
            else []
        )
        levels = read_header_levels(header_rows, figures)
        if not figures or (len(figures) > 1 and not all(levels.headings)):
            raise self._refuse_header(levels, numbers, rows[ROW][:1])
        body = self._fill_row_labels(rows, is_heading, labels, figures)
        names = _name_label_columns(header_rows, labels)
        for key in list(names)[-1:]:
            # A corner such as geo\time names both the rows and the columns.
            down, _, across_name = names[key].partition("\\")
            names[key] = down.strip() or names[key]
            levels.hints.append(across_name)
        names |= {_SECTION: "(sections)"} if _SECTION in body.columns else {}
        reader = AcrossReader(levels, body, names, self.file, self.table, self.source, self.log)
        reader.resolve(self.wants_counts)
        if levels.levels:
            self.log.note(self.source, f"the columns hold {listing(list(levels.levels))}")
        elif not self.file.measure and not choose_measure(levels.hints, self.table):
            heading = header[-1][levels.columns[0]]
            self.log.warn(self.source, f"column {heading!r} is taken as the counts")
        across = {name: [label] * len(levels.columns) for name, label in block.notes.items()}
        across |= levels.levels
        check_distinct([*names.values(), *across, "count"], self.source)
        long = _unpivot(body, names, levels.columns, across)
        first = next(n for n, row in zip(numbers, header_rows, strict=True) if not row.is_apart)
        texts = [*levels.hints, levels.headings[0], *names.values()]
        return TablePart(long, block.titles, (first, rows[ROW][-1]), texts)

    def _refuse_header(
        self, levels: HeaderLevels, header_rows: list[int], first_row: pl.Series
    ) -> InputError:
        """The error for a table with no column of figures, or with one that has no heading."""
        fault = "no column holds counts"
        if levels.columns:
            position = levels.columns[levels.headings.index("")]
            fault = f"column {position + 1} has figures and no heading"
        remedy = (
            f"Give the header's first and last row, as in header = [{header_rows[0]}, "
            f'{header_rows[-1]}], or the cells of the table, as in range = "A5:K40"'
        )
        return refuse(self.source, fault, remedy, first_row)

    def _fill_row_labels(
        self, rows: pl.DataFrame, is_heading: pl.Series, labels: list[int], figures: list[int]
    ) -> pl.DataFrame:
        """Fill in the row labels that the table writes only once.

        Such a label is left blank where it repeats, or stands alone on a row above its section.
        """
        keys, is_counted = [*map(str, labels)], pl.col("is_counted")
        body = rows.with_columns(
            is_counted=pl.any_horizontal(pl.col([*map(str, figures)]).is_not_null()) & ~is_heading,
            is_heading=is_heading,
            heading=pl.coalesce(rows.columns[2:]),
        )
        self._check_rows_are_whole(body.filter(is_counted), figures[-1])
        if not keys:
            return body.filter(is_counted)
        # A blank repeats the label above only if all cells to its left are blank too.
        body = body.with_columns(
            pl.when(pl.all_horizontal(pl.col(keys[: index + 1]).is_null()))
            .then(pl.col(key).forward_fill())
            .otherwise(key)
            .alias(key)
            for index, key in enumerate(keys[:-1])
        )
        counted = body.filter(is_counted)
        if counted.height < body.height and counted.select(keys).is_duplicated().any():
            section = pl.when(~is_counted).then("heading").forward_fill()
            return body.with_columns(section.alias(_SECTION)).filter(is_counted)
        return body.filter(is_counted | (pl.col(keys[-1]).is_not_null() & ~pl.col("is_heading")))

    def _check_rows_are_whole(self, rows: pl.DataFrame, last_column: int) -> None:
        if short := rows.filter(pl.col(WIDTH) <= last_column)[ROW].to_list():
            remedy = "Complete it"
            if rows[ROW].tail(len(short)).to_list() == short:
                count = int((self.cells[ROW] >= short[0]).sum()) + (self.file.footer or 0)
                remedy += f". If it is a note, set footer = {count}"
            raise refuse(self.source, "the row has fewer cells than the header", remedy, short)


def _name_label_columns(header: list[HeaderRow], labels: list[int]) -> dict[str, str]:
    """Name each column of labels by its lowest heading."""
    names: dict[str, str] = {}
    for position, index in enumerate(labels):
        name = next(filter(None, (row.stubs[position] for row in reversed(header))), None)
        if name and name.casefold() in map(str.casefold, names.values()):
            name += f" ({index + 1})"
        names[str(index)] = name or name_blank_column(index)
    return names


def _unpivot(
    body: pl.DataFrame, names: dict[str, str], columns: list[int], across: dict[str, list[str]]
) -> pl.DataFrame:
    places = [*map(str, columns)]
    long = body.unpivot(places, index=[ROW, *names], variable_name="place", value_name="count")
    long = long.sort(ROW, maintain_order=True)
    positions = long["place"].replace_strict(places, range(len(places)), return_dtype=pl.UInt32)
    return pl.DataFrame(
        [
            long[ROW],
            *(long[key].alias(name) for key, name in names.items()),
            *(pl.Series(name, labels).gather(positions) for name, labels in across.items()),
            long["count"],
        ]
    )
