"""Turns a wide table, whose columns are years, ages, sexes or places, into a long one."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, takewhile

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading import vocabulary as words
from popproj.reading.headers import check_distinct, dimension_of, split_header
from popproj.reading.numbers import VALUE_LIKE
from popproj.reading.periods import parse_periods
from popproj.reading.settings import File
from popproj.reading.sheets import WIDTH, Row
from popproj.tables.table import ROW

_MAX_LABEL_COLUMNS = 40


@dataclass(frozen=True)
class WideTableReader:
    """Finds the wide tables in a sheet, and turns each into a long one."""

    file: File
    source: str
    log: ValidationLog

    def read_blocks(self, cells: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """Yield each wide table of a sheet in long form.

        A table has header rows and a body. Notes above it, such as a row `Sex, Male`, may give a
        label to all its cells.
        """
        cells = _fill_nested_labels(cells)
        text = cells.drop(ROW, WIDTH)
        if text.width < 2:
            return
        rest = pl.exclude("0")
        row_summary = text.select(
            filled=pl.sum_horizontal(rest.is_not_null()),
            values=pl.sum_horizontal(
                rest.str.contains(VALUE_LIKE) | rest.is_in(list(self.file.suppressed))
            ),
            last=pl.max_horizontal(
                pl.when(pl.col(name).is_not_null()).then(int(name)) for name in text.columns
            ).fill_null(0),
        )
        width = int(row_summary["last"].to_numpy().max()) + 1
        notes: dict[str, str] = {}
        header: list[Row] = []
        body: list[int] = []
        for index, (filled, values, last) in enumerate(row_summary.iter_rows()):
            is_note = (
                last == 1
                and width > 3
                and text["0"][index] is not None
                and (not header or (body and not values))
            )
            if not filled:
                body += [index] * bool(header)
                continue
            if (
                header
                and not is_note
                and values
                and self._is_body(text, index, header, bool(body), filled, values)
            ):
                body.append(index)
                continue
            if any(row_summary["filled"][body_index] for body_index in body):
                yield self._unpivot(cells[body], header, notes)
                notes, header = {}, []
            body = []
            row = text.row(index)[:width]
            if not is_note:
                header.append(row)
            elif found := words.match_column(row[0], ("year", "age", "sex", "region")):
                notes[found[0]] = row[1]
        if any(row_summary["filled"][body_index] for body_index in body):
            yield self._unpivot(cells[body], header, notes)

    def _is_body(
        self,
        text: pl.DataFrame,
        index: int,
        header: list[Row],
        has_body: bool,
        filled: int,
        values: int,
    ) -> bool:
        """Whether a row belongs to the body of a table rather than to its header.

        Numbers alone do not settle it, since years and ages across the top look like counts.
        """
        if has_body:
            return text.row(index) != header[-1] if text["0"][index] == header[-1][0] else True
        row = text.row(index)
        labels = [cell for cell in row[-values:] if cell]
        row_labels = [cell for cell in row[: len(row) - values] if cell]
        # A corner cell such as geo\time occurs only in a header.
        is_named = any("\\" in cell for cell in row_labels) or all(
            words.match_column(cell, words.DIMENSIONS) for cell in row_labels
        )
        ages = [int(cell) for cell in labels if cell.isdecimal() and len(cell) < 4]
        is_ages = len(ages) > 2 and {later - earlier for earlier, later in pairwise(ages)} in (
            {1},
            {5},
        )
        return not (is_named and (is_ages or dimension_of(labels) == "year"))

    def _unpivot(
        self, body: pl.DataFrame, header: list[Row], notes: dict[str, str]
    ) -> pl.DataFrame:
        """Turn one table's body into a row for each cell, labelled by its row, header and notes."""
        width = len(header[0])
        body, header = self._move_years_last(body, header)
        label_width = self._count_label_columns(body, header)
        columns = [
            index
            for index in range(label_width, width)
            if header[-1][index] or body[str(index)].count()
        ]
        if not columns:
            raise refuse(self.source, "no column holds counts", "Name one count", body[ROW][:1])
        has_values = pl.any_horizontal(pl.col(str(index)).is_not_null() for index in columns)
        body = body.head(int(body.select(has_values.arg_true().max().fill_null(-1)).item()) + 1)
        if short := body.filter(has_values & (pl.col(WIDTH) <= columns[-1]))[ROW].to_list():
            raise refuse(
                self.source, "the row has fewer cells than the header", "Complete it", short
            )
        names = [
            next(
                filter(None, (row[index] for row in reversed(header))),
                f"(no name, column {index + 1})",
            )
            for index in range(label_width)
        ]
        corner = names[-1].partition("\\") if names else ("", "", "")
        names[-1:] = [corner[0].strip() or names[-1]] if names else []
        across, hints = self._parse_header(header, columns)
        keys = self._fill_row_labels(body, label_width, has_values)
        names += ["(sections)"] * ("section" in keys.columns)
        labels = set(keys[str(label_width - 1)]) if label_width else set()
        if "" in across:
            name = self._name_column_dimension(across[""], labels, names, [*hints, corner[2]])
            across[name] = across.pop("")
        across |= {
            name: [label] * len(columns) for name, label in notes.items() if name not in across
        }
        check_distinct([*names, *across, "count"], self.source)
        column_labels = pl.DataFrame({"place": [str(index) for index in columns], **across})
        label_columns = [*map(str, range(label_width)), *["section"] * ("section" in keys.columns)]
        long = keys.unpivot(
            [str(index) for index in columns],
            index=[ROW, *label_columns],
            variable_name="place",
            value_name="count",
        )
        long = long.sort(ROW, maintain_order=True)
        positions = long["place"].replace_strict(
            column_labels["place"], range(len(columns)), return_dtype=pl.UInt32
        )
        if len(columns) == 1 and not {"year", "age", "sex"} & across.keys():
            self.log.warn(self.source, f"column {header[-1][columns[0]]!r} is taken as the counts")
        else:
            self.log.note(self.source, f"the columns hold {listing(list(across))}")
        return pl.DataFrame(
            [
                long[ROW],
                *(long[key].alias(name) for key, name in zip(label_columns, names, strict=True)),
                *(column_labels[name].gather(positions) for name in across),
                long["count"],
            ]
        )

    def _is_text(self, cells: pl.Series) -> bool:
        """Whether fewer than half of the filled cells look like counts."""
        is_count = cells.str.contains(VALUE_LIKE) | cells.is_in(list(self.file.suppressed))
        return bool(is_count.sum() < cells.count() / 2)

    def _move_years_last(
        self, body: pl.DataFrame, header: list[Row]
    ) -> tuple[pl.DataFrame, list[Row]]:
        """Move the columns of years to the end, if columns of text stand among or after them."""
        bottom = header[-1]
        years = parse_periods(filter(None, bottom))
        is_year = [name in years for name in bottom]
        from_first_year = (
            range(is_year.index(True), len(bottom)) if len(header) == 1 and years else ()
        )
        if not any(
            not is_year[index] and self._is_text(body[str(index)]) for index in from_first_year
        ):
            return body, header
        order = sorted(range(len(bottom)), key=is_year.__getitem__)
        body = body.with_columns(**{str(new): body[str(old)] for new, old in enumerate(order)})
        return body, [tuple(bottom[index] for index in order)]

    def _count_label_columns(self, body: pl.DataFrame, header: list[Row]) -> int:
        """Count the leading columns that hold labels rather than counts.

        They hold text, years or codes, or have a header that names a dimension.
        """
        bottom, label_width = header[-1], 0
        for index, name in enumerate(bottom[:-1][:_MAX_LABEL_COLUMNS]):
            cells = body[str(index)].drop_nulls()
            is_named = name is not None and (
                name in self.file.columns
                or (words.match_column(name, words.DIMENSIONS) or ("", False))[1]
                or words.normalise(name) in ("code", "id", "trajectory")
            )
            # Repeated values tell a column of years from one of counts near 2,000.
            is_years = (
                not dimension_of([name or ""])
                and 0 < cells.n_unique() <= len(cells) / 2
                and cells.str.contains(r"^(?:19|20)\d\d$").all()
            )
            if (
                self._is_text(cells)
                or is_named
                or is_years
                or (name is None and index == label_width)
            ):
                label_width = index + 1
        return label_width + _count_code_columns(bottom[label_width:])

    def _parse_header(
        self, header: list[Row], columns: list[int]
    ) -> tuple[dict[str, list[str]], list[str]]:
        """Return each dimension's label for every column, and the headings that span them all."""
        across: dict[str, list[str]] = {}
        hints = []
        for row in header:
            # A label that spans columns is written once.
            labels = pl.Series([row[index] for index in columns], dtype=pl.String).forward_fill()
            if labels.drop_nulls().n_unique() < 2 and not dimension_of(
                labels.drop_nulls().to_list()
            ):
                hints += labels.drop_nulls().head(1).to_list()
                continue
            for name, dimension_labels in split_header(labels.fill_null("").to_list()).items():
                across[name if name not in across else f"(header {len(across) + 1})"] = (
                    dimension_labels
                )
        return across, hints

    def _fill_row_labels(
        self, body: pl.DataFrame, label_width: int, has_values: pl.Expr
    ) -> pl.DataFrame:
        """Fill in the row labels that the table writes only once.

        Such a label is left blank where it repeats, or stands alone on a row above its section.
        """
        keys = [str(index) for index in range(label_width)]
        # A blank repeats the label above only if all cells to its left are blank too.
        filled = [
            pl.when(pl.all_horizontal(pl.col(keys[: index + 1]).is_null()))
            .then(pl.col(key).forward_fill())
            .otherwise(key)
            .alias(key)
            for index, key in enumerate(keys[:-1])
        ]
        body = body.with_columns(filled)
        if label_width > 1:
            body = body.filter(has_values | pl.col(keys[-1]).is_not_null())
        counted = body.filter(has_values)
        if (
            label_width
            and counted.height < body.height
            and counted.select(keys).is_duplicated().any()
        ):
            section = pl.when(~has_values).then(pl.col(keys[0])).forward_fill()
            return body.with_columns(section=section).filter(has_values)
        return body

    def _name_column_dimension(
        self, labels: list[str], row_labels: set[str], names: list[str], hints: list[str]
    ) -> str:
        """Name the dimension across the columns, when its labels are not years, ages or sexes.

        In an origin-destination matrix, the last of `names` is changed in place to the other end of
        the move.
        """
        ends = ("origin", "destination")
        named = [
            found[0]
            for hint in hints
            if hint and (found := words.match_column(hint, words.DIMENSIONS))
        ]
        name = self.file.across or next(
            (dimension for dimension in named if dimension in ends), None
        )
        others = [
            found[0]
            for label_column in names
            if (found := words.match_column(label_column, words.DIMENSIONS))
        ]
        corner = words.normalise(names[-1]).split() if names else []
        is_matrix = len(row_labels & set(labels)) > len(set(labels)) / 2 or bool(
            {*others} & {*ends}
        )
        if name is None and is_matrix:
            first = next(
                (found[0] for word in corner if (found := words.match_column(word, ends))), None
            )
            first = first or next((dimension for dimension in others if dimension in ends), None)
            name = "origin" if first == "destination" else "destination"
            if first is None:
                message = (
                    'the rows are taken as origins. If they are destinations, set across = "origin"'
                )
                self.log.warn(self.source, message)
        if name in ends and names and (is_matrix or "region" in others):
            other = ends[name == "origin"]
            if other not in others[:-1]:
                names[-1] = other
        return name or next(iter(named), "(across)" if "region" in others else "region")


def _count_code_columns(names: Row) -> int:
    """Count the columns of numbers, such as a code or an age group's width, before the counts."""
    given = [name for name in names if name]
    years = list(parse_periods(given))
    if len(years) > len(given) / 2:
        return 0 if words.is_total(given[0], "year") else names.index(years[0])
    described = takewhile(lambda name: name and words.match_column(name, words.DIMENSIONS), names)
    lead = len(list(described))
    rest = [name for name in names[lead:] if name]
    header_splits_without_them = rest and "" not in split_header(rest) and "" in split_header(given)
    return lead if header_splits_without_them else 0


def _fill_nested_labels(cells: pl.DataFrame) -> pl.DataFrame:
    """Copy outer labels to the rows below, where each stands alone and indented by its level."""
    text = cells.drop(ROW, WIDTH)
    is_alone = text.select(pl.sum_horizontal(pl.all().is_not_null()) == 1).to_series()
    outer = [
        column.name
        for column in takewhile(lambda column: not column.count(), text.filter(~is_alone))
    ]
    if len(outer) < 2 or is_alone.all():
        return cells
    is_table = cells.select(pl.all_horizontal(pl.col(outer).is_null())).to_series()
    labels = (
        pl.when(is_table.cum_max()).then(column).forward_fill() for column in map(pl.col, outer)
    )
    return cells.with_columns(labels).filter(is_table)
