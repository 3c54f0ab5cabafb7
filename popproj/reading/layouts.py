"""Finds the table in a sheet, among titles and footnotes, and makes it long."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise, takewhile

import polars as pl

from popproj.errors import Findings, listing, refuse
from popproj.reading import vocabulary as words
from popproj.reading.headers import dimension_of, split_header
from popproj.reading.numbers import VALUE_LIKE
from popproj.reading.periods import periods
from popproj.reading.settings import File
from popproj.reading.sheets import WIDTH, Sheet
from popproj.tables.table import ROW

Row = tuple[str | None, ...]
_TOP_ROWS, _MOST_STUBS = 60, 40
_NAMED = (*words.COLUMNS, "trajectory")


@dataclass(frozen=True)
class Finder:
    """`required` are the columns that make a row the header, where there is none of counts."""

    file: File
    required: Collection[str]
    source: str
    findings: Findings

    def long_table(self, sheet: Sheet) -> tuple[pl.DataFrame, str]:
        """ROW and the file's own columns, and the text around the table."""
        top = sheet.cells.drop(ROW, WIDTH).head(_TOP_ROWS).rows()
        if not top:
            raise refuse(self.source, "the file is empty", "Give it column names and rows")
        filled = [sum(map(bool, row)) for row in top]
        usual = sorted(filled)[len(filled) * 3 // 4]
        place = next(
            (
                own
                for own, count in enumerate(filled)
                if count >= min(usual, 2) and count > 0.6 * usual
            ),
            0,
        )
        around = " ".join(cell for row in top[:place] for cell in row if cell)
        if self.file.across is None and self._is_long(top[place]):
            self._note_skipped(sheet.cells[ROW][:place].to_list(), "above the table")
            return self._below(sheet.cells.slice(place)), around
        blocks = [own for own in self._blocks(_without_stairs(sheet.cells)) if own.height]
        if not blocks:
            return self._below(sheet.cells.slice(place)), around
        if len({tuple(block.columns) for block in blocks}) > 1:
            fault = f"it holds {len(blocks)} tables of different kinds"
            raise refuse(self.source, fault, "Keep one kind", [own[ROW][0] for own in blocks])
        table = pl.concat(blocks)
        if len(blocks) > 1:
            self.findings.note(self.source, f"{len(blocks)} tables are stacked")
        outside = sheet.cells.filter(~pl.col(ROW).is_in(table[ROW].unique().to_list()))
        self._note_skipped(outside[ROW].to_list(), "titles, headers or footnotes")
        return table, around

    def _note_skipped(self, rows: list[int], what: str) -> None:
        if rows:
            self.findings.note(self.source, f"rows {listing(rows)} are {what}")

    def _is_long(self, header: Row) -> bool:
        renamed = {key.casefold(): own for key, own in self.file.columns.items()}
        names = [renamed.get(cell.casefold(), cell) for cell in header if cell]
        plain = {words.plain(name).replace(" ", "_") for name in names}
        if {"count", "value"} & plain or not {"count", "value"} & {*self.required}:
            return True
        across = [
            name
            for name in names
            if not words.column_for(name, _NAMED) and words.plain(name) not in words.AMOUNTS
        ]
        is_wide = bool(across) and (
            len(periods(across)) > 0 or dimension_of(across) in ("sex", "age")
        )
        return not is_wide and any(
            words.plain(name) in words.AMOUNTS - {"total"}
            or (words.plain(name) == "total" and not across)
            for name in names
        )

    def _below(self, cells: pl.DataFrame) -> pl.DataFrame:
        """The first row names the columns."""
        header, body = cells.drop(ROW, WIDTH).row(0), cells.slice(1)
        width = max(place + 1 for place, name in enumerate(header) if name)
        filled = body.select(pl.sum_horizontal(pl.exclude(ROW, WIDTH).is_not_null())).to_series()
        # Footnotes come last, and fill one cell or hold no number at their end.
        is_text = (
            body.select(pl.coalesce(reversed(body.columns[2:])))
            .to_series()
            .tail(_TOP_ROWS)
            .str.contains(r"\p{L}{2}")
        )
        is_note = (
            (filled.tail(_TOP_ROWS) < 2)
            | (
                (filled.tail(_TOP_ROWS) < width)
                & (body[WIDTH].tail(_TOP_ROWS) != cells[WIDTH][0])
                & is_text
            )
        ) & (width > 1)
        notes = (
            int(is_note.reverse().cum_min().sum())
            if "count" in self.required or "value" in self.required or width > 2
            else 0
        )
        self._note_skipped(body[ROW].tail(notes).to_list(), "footnotes")
        body = body.head(body.height - notes)
        beyond = pl.any_horizontal(
            False, *(pl.col(str(own)).is_not_null() for own in range(cells[WIDTH][0], len(header)))
        )
        if ragged := body.filter((pl.col(WIDTH) < width) | beyond)[ROW].to_list():
            fault = f"the number of cells is not {width}, as it is in the header"
            remedy = "Put quotation marks around any text that holds the separator"
            raise refuse(self.source, fault, remedy, ragged)
        names = [name or f"(no name, column {place + 1})" for place, name in enumerate(header)]
        if names[0] == "STRUCTURE":
            # SDMX-CSV may follow a column of codes, SEX, with one of labels, Sex.
            twins = {own.upper() for own in names if not own.isupper()}
            names = [f"{own} code" if own in twins else own for own in names]
        kept = [place for place, name in enumerate(header) if name or body[str(place)].count()]
        check_distinct([names[place] for place in kept], self.source)
        return body.select(ROW, *(pl.col(str(place)).alias(names[place]) for place in kept))

    def _blocks(self, cells: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """Each wide table: any notes of its own, its header rows, and its body."""
        text = cells.drop(ROW, WIDTH)
        if text.width < 2:
            return
        rest = pl.exclude("0")
        measures = text.select(
            filled=pl.sum_horizontal(rest.is_not_null()),
            values=pl.sum_horizontal(
                rest.str.contains(VALUE_LIKE) | rest.is_in(list(self.file.suppressed))
            ),
            last=pl.max_horizontal(
                pl.when(pl.col(own).is_not_null()).then(int(own)) for own in text.columns
            ).fill_null(0),
        )
        width = int(measures["last"].to_numpy().max()) + 1
        notes: dict[str, str] = {}
        header: list[Row] = []
        body: list[int] = []
        for index, (filled, values, last) in enumerate(measures.iter_rows()):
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
            if any(measures["filled"][own] for own in body):
                yield self._unpivoted(cells[body], header, notes)
                notes, header = {}, []
            body = []
            row = text.row(index)[:width]
            if not is_note:
                header.append(row)
            elif found := words.column_for(row[0], ("year", "age", "sex", "region")):
                notes[found[0]] = row[1]
        if any(measures["filled"][own] for own in body):
            yield self._unpivoted(cells[body], header, notes)

    def _is_body(
        self,
        text: pl.DataFrame,
        index: int,
        header: list[Row],
        has_body: bool,
        filled: int,
        values: int,
    ) -> bool:
        """Years and ages across the top look like counts."""
        if has_body:
            return text.row(index) != header[-1] if text["0"][index] == header[-1][0] else True
        row = text.row(index)
        labels = [cell for cell in row[-values:] if cell]
        is_named = all(
            cell is None or words.column_for(cell, _NAMED) for cell in row[: len(row) - values]
        )
        ages = [int(cell) for cell in labels if cell.isdecimal() and len(cell) < 4]
        is_ages = len(ages) > 2 and {later - earlier for earlier, later in pairwise(ages)} in (
            {1},
            {5},
        )
        return not (is_named and (is_ages or dimension_of(labels) == "year"))

    def _unpivoted(
        self, body: pl.DataFrame, header: list[Row], notes: dict[str, str]
    ) -> pl.DataFrame:
        width = len(header[0])
        stubs = self._stub_count(body, header)
        columns = [
            place for place in range(stubs, width) if header[-1][place] or body[str(place)].count()
        ]
        if not columns:
            raise refuse(self.source, "no column holds counts", "Name one count", body[ROW][:1])
        has_values = pl.any_horizontal(pl.col(str(place)).is_not_null() for place in columns)
        body = body.head(int(body.select(has_values.arg_true().max().fill_null(-1)).item()) + 1)
        if short := body.filter(has_values & (pl.col(WIDTH) <= columns[-1]))[ROW].to_list():
            raise refuse(
                self.source, "the row has fewer cells than the header", "Complete it", short
            )
        names = [
            next(
                filter(None, (row[place] for row in reversed(header))),
                f"(no name, column {place + 1})",
            )
            for place in range(stubs)
        ]
        corner = names[-1].partition("\\") if names else ("", "", "")
        names[-1:] = [corner[0].strip() or names[-1]] if names else []
        across, hints = self._across(header, columns)
        keys = self._with_sections(body, stubs, has_values)
        names += ["(sections)"] * ("section" in keys.columns)
        labels = set(keys[str(stubs - 1)]) if stubs else set()
        if "" in across:
            name = self._name_across(across[""], labels, names, [*hints, corner[2]])
            across[name] = across.pop("")
        across |= {
            name: [label] * len(columns) for name, label in notes.items() if name not in across
        }
        check_distinct([*names, *across, "count"], self.source)
        labelled = pl.DataFrame({"place": [str(own) for own in columns], **across})
        stub_columns = [*map(str, range(stubs)), *["section"] * ("section" in keys.columns)]
        long = keys.unpivot(
            [str(own) for own in columns],
            index=[ROW, *stub_columns],
            variable_name="place",
            value_name="count",
        )
        long = long.sort(ROW, maintain_order=True)
        places = long["place"].replace_strict(
            labelled["place"], range(len(columns)), return_dtype=pl.UInt32
        )
        if len(columns) == 1 and not {"year", "age", "sex"} & across.keys():
            self.findings.warn(
                self.source, f"column {header[-1][columns[0]]!r} is taken as the counts"
            )
        else:
            self.findings.note(self.source, f"the columns hold {listing(list(across))}")
        return pl.DataFrame(
            [
                long[ROW],
                *(long[own].alias(name) for own, name in zip(stub_columns, names, strict=True)),
                *(labelled[name].gather(places) for name in across),
                long["count"],
            ]
        )

    def _stub_count(self, body: pl.DataFrame, header: list[Row]) -> int:
        """The columns of labels: those of text, and those whose header names a dimension."""
        bottom, stubs = header[-1], 0
        for place, name in enumerate(bottom[:-1][:_MOST_STUBS]):
            cells = body[str(place)].drop_nulls()
            is_text = (
                cells.str.contains(VALUE_LIKE) | cells.is_in(list(self.file.suppressed))
            ).sum() < len(cells) / 2
            is_named = name is not None and (
                name in self.file.columns
                or (words.column_for(name, _NAMED) or ("", False))[1]
                or words.plain(name) in ("code", "id", "trajectory")
            )
            # Years repeat, as counts of about 2,000 would not.
            is_years = (
                not dimension_of([name or ""])
                and 0 < cells.n_unique() <= len(cells) / 2
                and cells.str.contains(r"^(?:19|20)\d\d$").all()
            )
            if is_text or is_named or is_years or (name is None and place == stubs):
                stubs = place + 1
        return stubs + _codes_before(bottom[stubs:])

    def _across(
        self, header: list[Row], columns: list[int]
    ) -> tuple[dict[str, list[str]], list[str]]:
        """Each dimension's label for every column, and the words that span them all."""
        across: dict[str, list[str]] = {}
        hints = []
        for row in header:
            # A label that spans columns is written once.
            labels = pl.Series([row[place] for place in columns], dtype=pl.String).forward_fill()
            if labels.drop_nulls().n_unique() < 2 and not dimension_of(
                labels.drop_nulls().to_list()
            ):
                hints += labels.drop_nulls().head(1).to_list()
                continue
            for name, own in split_header(labels.fill_null("").to_list()).items():
                across[name if name not in across else f"(header {len(across) + 1})"] = own
        return across, hints

    def _with_sections(self, body: pl.DataFrame, stubs: int, has_values: pl.Expr) -> pl.DataFrame:
        """A label that repeats is left blank, or stands on a row of its own above its section."""
        keys = [str(place) for place in range(stubs)]
        # A blank is filled only under a blank to its left, or else it is a label that is missing.
        filled = [
            pl.when(pl.all_horizontal(pl.col(keys[: place + 1]).is_null()))
            .then(pl.col(key).forward_fill())
            .otherwise(key)
            .alias(key)
            for place, key in enumerate(keys[:-1])
        ]
        body = body.with_columns(filled)
        if stubs > 1:
            body = body.filter(has_values | pl.col(keys[-1]).is_not_null())
        counted = body.filter(has_values)
        if stubs and counted.height < body.height and counted.select(keys).is_duplicated().any():
            section = pl.when(~has_values).then(pl.col(keys[0])).forward_fill()
            return body.with_columns(section=section).filter(has_values)
        return body

    def _name_across(
        self, labels: list[str], down: set[str], names: list[str], hints: list[str]
    ) -> str:
        """For labels of no known kind. In a matrix, the last column of labels is the other end."""
        ends = ("origin", "destination")
        named = [found[0] for hint in hints if hint and (found := words.column_for(hint, _NAMED))]
        name = self.file.across or next((own for own in named if own in ends), None)
        others = [found[0] for own in names if (found := words.column_for(own, _NAMED))]
        corner = words.plain(names[-1]).split() if names else []
        is_matrix = len(down & set(labels)) > len(set(labels)) / 2 or bool({*others} & {*ends})
        if name is None and is_matrix:
            first = next(
                (found[0] for word in corner if (found := words.column_for(word, ends))), None
            )
            first = first or next((own for own in others if own in ends), None)
            name = "origin" if first == "destination" else "destination"
            if first is None:
                message = (
                    'the rows are taken as origins. If they are destinations, set across = "origin"'
                )
                self.findings.warn(self.source, message)
        if name in ends and names and (is_matrix or "region" in others):
            other = ends[name == "origin"]
            if other not in others[:-1]:
                names[-1] = other
        return name or next(iter(named), "(across)" if "region" in others else "region")


def _codes_before(names: Row) -> int:
    """How many columns of numbers, such as a code or an age group's width, lead the counts."""
    given = [own for own in names if own]
    years = list(periods(given))
    if len(years) > len(given) / 2:
        return 0 if words.is_total(given[0], "year") else names.index(years[0])
    described = takewhile(lambda own: own and words.column_for(own, _NAMED), names)
    lead = len(list(described))
    rest = [own for own in names[lead:] if own]
    is_told = rest and "" not in split_header(rest) and "" in split_header(given)
    return lead if is_told else 0


def _without_stairs(cells: pl.DataFrame) -> pl.DataFrame:
    """Where each outer label stands alone on a row, indented by its level, it is written out."""
    text = cells.drop(ROW, WIDTH)
    is_alone = text.select(pl.sum_horizontal(pl.all().is_not_null()) == 1).to_series()
    outer = [own.name for own in takewhile(lambda own: not own.count(), text.filter(~is_alone))]
    if len(outer) < 2 or is_alone.all():
        return cells
    is_table = cells.select(pl.all_horizontal(pl.col(outer).is_null())).to_series()
    labels = (pl.when(is_table.cum_max()).then(own).forward_fill() for own in map(pl.col, outer))
    return cells.with_columns(labels).filter(is_table)


def check_distinct(names: list[str], source: str) -> None:
    folded = [name.casefold() for name in (ROW, *names)]
    for name in folded:
        if folded.count(name) > 1:
            raise refuse(source, f"two columns are called {name!r}", "Remove or rename one")
