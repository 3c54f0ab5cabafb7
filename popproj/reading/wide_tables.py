"""Makes a table long whose columns are years, ages, sexes or places."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, takewhile

import polars as pl

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading import vocabulary as words
from popproj.reading.headers import check_distinct, dimension_of, split_header
from popproj.reading.numbers import VALUE_LIKE
from popproj.reading.periods import periods
from popproj.reading.settings import File
from popproj.reading.sheets import WIDTH, Row
from popproj.tables.table import ROW

_MOST_STUBS = 40


@dataclass(frozen=True)
class WideTables:
    file: File
    source: str
    log: ValidationLog

    def blocks(self, cells: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """Each wide table: any notes of its own, its header rows, and its body."""
        cells = _fill_nested_labels(cells)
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
        stubs = [cell for cell in row[: len(row) - values] if cell]
        # A corner such as geo\time stands only in a header.
        is_named = any("\\" in cell for cell in stubs) or all(
            words.column_for(cell, words.DIMENSIONS) for cell in stubs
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
        body, header = self._labels_first(body, header)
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
            self.log.warn(self.source, f"column {header[-1][columns[0]]!r} is taken as the counts")
        else:
            self.log.note(self.source, f"the columns hold {listing(list(across))}")
        return pl.DataFrame(
            [
                long[ROW],
                *(long[own].alias(name) for own, name in zip(stub_columns, names, strict=True)),
                *(labelled[name].gather(places) for name in across),
                long["count"],
            ]
        )

    def _is_text(self, cells: pl.Series) -> bool:
        is_count = cells.str.contains(VALUE_LIKE) | cells.is_in(list(self.file.suppressed))
        return bool(is_count.sum() < cells.count() / 2)

    def _labels_first(
        self, body: pl.DataFrame, header: list[Row]
    ) -> tuple[pl.DataFrame, list[Row]]:
        """Moves the years, if columns of text stand among or after them, to the end."""
        bottom = header[-1]
        years = periods(filter(None, bottom))
        is_year = [name in years for name in bottom]
        late = range(is_year.index(True), len(bottom)) if len(header) == 1 and years else ()
        if not any(not is_year[own] and self._is_text(body[str(own)]) for own in late):
            return body, header
        order = sorted(range(len(bottom)), key=is_year.__getitem__)
        body = body.with_columns(**{str(new): body[str(old)] for new, old in enumerate(order)})
        return body, [tuple(bottom[own] for own in order)]

    def _stub_count(self, body: pl.DataFrame, header: list[Row]) -> int:
        """The columns of labels: those of text, and those whose header names a dimension."""
        bottom, stubs = header[-1], 0
        for place, name in enumerate(bottom[:-1][:_MOST_STUBS]):
            cells = body[str(place)].drop_nulls()
            is_named = name is not None and (
                name in self.file.columns
                or (words.column_for(name, words.DIMENSIONS) or ("", False))[1]
                or words.plain(name) in ("code", "id", "trajectory")
            )
            # Years repeat, as counts of about 2,000 would not.
            is_years = (
                not dimension_of([name or ""])
                and 0 < cells.n_unique() <= len(cells) / 2
                and cells.str.contains(r"^(?:19|20)\d\d$").all()
            )
            if self._is_text(cells) or is_named or is_years or (name is None and place == stubs):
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
        named = [
            found[0]
            for hint in hints
            if hint and (found := words.column_for(hint, words.DIMENSIONS))
        ]
        name = self.file.across or next((own for own in named if own in ends), None)
        others = [found[0] for own in names if (found := words.column_for(own, words.DIMENSIONS))]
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
                self.log.warn(self.source, message)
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
    described = takewhile(lambda own: own and words.column_for(own, words.DIMENSIONS), names)
    lead = len(list(described))
    rest = [own for own in names[lead:] if own]
    is_told = rest and "" not in split_header(rest) and "" in split_header(given)
    return lead if is_told else 0


def _fill_nested_labels(cells: pl.DataFrame) -> pl.DataFrame:
    """Where each outer label stands alone on a row, indented by its level, it is written out."""
    text = cells.drop(ROW, WIDTH)
    is_alone = text.select(pl.sum_horizontal(pl.all().is_not_null()) == 1).to_series()
    outer = [own.name for own in takewhile(lambda own: not own.count(), text.filter(~is_alone))]
    if len(outer) < 2 or is_alone.all():
        return cells
    is_table = cells.select(pl.all_horizontal(pl.col(outer).is_null())).to_series()
    labels = (pl.when(is_table.cum_max()).then(own).forward_fill() for own in map(pl.col, outer))
    return cells.with_columns(labels).filter(is_table)
