"""Decides what a wide table's columns stand for, such as measures, regions or destinations."""

import re
from dataclasses import dataclass

import polars as pl

from popproj.errors import ValidationLog, listing
from popproj.reading.labels import measures
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.headers import dimension_of
from popproj.reading.layouts.header_levels import KNOWN_DIMENSIONS, HeaderLevels
from popproj.reading.raw_tables import ACROSS, MEASURE
from popproj.reading.recipes import format_setting
from popproj.reading.relabelling import list_labels
from popproj.reading.settings import File

_ENDS = ("origin", "destination")
_MIN_FIGURES = 6


@dataclass(frozen=True)
class AcrossReader:
    """Keeps the columns of `header` that hold the counts, and names their dimensions.

    `names` are those of the `body`'s columns of labels. In a matrix of moves, the last is renamed
    origin or destination. `table` says what is counted, such as "births", if that is known.
    """

    header: HeaderLevels
    body: pl.DataFrame
    names: dict[str, str]
    file: File
    table: str
    source: str
    log: ValidationLog

    def resolve(self, wants_counts: bool) -> None:
        """Change `header` and `names` in place. If `wants_counts`, drop rates and averages."""
        header = self.header
        self._let_settings_name_level()
        if self.file.measure is not None:
            self._keep_measure(words.normalise(self.file.measure))
        for name in list(header.levels) if wants_counts else ():
            self._set_aside_statistics(name)
        is_matrix = self._find_matrix()
        for name in header.unknown:
            if not (is_matrix and name == ACROSS):
                self._check_one_measure(name, is_matrix or bool({"region", *_ENDS} & {*self.down}))
        if ACROSS in header.levels:
            self._prefer_names_to_codes()
            if dimension := self._name_dimension(is_matrix):
                header.levels[dimension] = header.levels.pop(ACROSS)

    @property
    def down(self) -> list[str]:
        """The dimensions that the columns of labels are named for."""
        return _match_dimensions([*self.names.values()])

    def _is_undecided(self, name: str) -> bool:
        """Whether a level is still there, and the settings do not say what to do with it."""
        file = self.file
        if name not in self.header.levels or name in KNOWN_DIMENSIONS:
            return name in self.header.levels
        chosen = [
            str(label).casefold()
            for choice in (*file.filter.values(), *file.exclude.values(), *file.labels.values())
            for label in (choice if isinstance(choice, list | dict) else [choice])
        ]
        is_named = name in file.named_columns or (name == ACROSS and file.across is not None)
        return not is_named and not any(
            label.casefold() in chosen for label in self.header.distinct(name)
        )

    def _keep_measure(self, measure: str) -> None:
        """Keep the columns that have a measure as their heading, or as one level of it."""
        parts = zip(self.header.headings, *self.header.levels.values(), strict=True)
        if any(is_kept := [measure in map(words.normalise, labels) for labels in parts]):
            self.header.keep(is_kept)

    def _set_aside_statistics(self, name: str) -> None:
        """Leave out the columns of percentages, averages and margins of error, if counts remain."""
        labels = self.header.distinct(name) if self._is_undecided(name) else []
        found = [label for label in labels if measures.is_statistic(label)]
        # Among places, a lone word such as Moe is a place too.
        are_places = (
            name == ACROSS
            and "region" not in self.down
            and len(labels) > 2
            and not any(
                measures.is_measure(label) or dimension_of([label])
                for label in labels
                if label not in found
            )
        )
        found = [
            label for label in found if not (are_places and label.istitle() and label.isalpha())
        ]
        if 0 < len(found) < len(labels):
            shown = listing([*map(repr, found)])
            self.log.warn(self.source, f"the columns {shown} hold no counts, and are set aside")
            self.header.keep([label not in found for label in self.header.levels[name]])

    def _let_settings_name_level(self) -> None:
        """Make a level ACROSS if the settings expect that, and warn of ages that may be codes.

        Labels such as March or 101 suggest a dimension, but the user may know better.
        """
        header, across = self.header, self.file.across
        ages = header.distinct("age") if "age" in header.levels else []
        are_bare = bool(ages) and all(map(str.isdecimal, ages))
        suggested = [name for name in header.levels if name in ("month", "quarter")]
        suggested += ["age"] * are_bare
        if ACROSS in header.levels:
            return
        if ACROSS in self.file.named_columns and header.levels:
            header.levels[ACROSS] = header.levels.pop([*header.levels, *suggested][-1])
        elif across not in (None, *header.levels) and suggested:
            header.levels[ACROSS] = header.levels.pop(suggested[-1])
        elif (
            are_bare and ages[0] != "0" and "age" not in (across, *_match_dimensions(header.hints))
        ):
            message = f"the headings {listing(ages)} are assumed to be ages"
            self.log.warn(self.source, f'{message}. Set across = "age", or another name if not')

    def _find_matrix(self) -> bool:
        """Whether places run both down the side and across the top. That level becomes ACROSS."""
        header = self.header
        rows = list_labels(self.body[[*self.names][-1]]) if self.names and header.unknown else []
        down = {label for label in rows if not words.is_total(label, "")}
        for name in header.unknown:
            labels = header.levels[name]
            if len(down & {*labels}) > max(min(len(down), len({*labels})) / 2, len(down) < 3):
                if others := [
                    text for text, label in zip(header.headings, labels, strict=True) if not label
                ]:
                    shown = listing([*map(repr, others)])
                    self.log.warn(
                        self.source, f"the columns {shown} name no place, and are set aside"
                    )
                header.swap(ACROSS, name)
                header.keep([*map(bool, labels)])
                header.hints += [
                    header.levels[other][0] for other in header.unknown if other != ACROSS
                ]
                return True
        return len({*self.down} & {*_ENDS}) == 1

    def _check_one_measure(self, name: str, has_places: bool) -> None:
        """Refuse headings that are different measures, unless the table's name picks one.

        Counts of several kinds may stay side by side if each runs over the years.
        """
        header = self.header
        if not self._is_undecided(name) or len(headings := header.distinct(name)) < 2:
            return
        is_mixed = self._mixes_fractions(name)
        if not (is_mixed or self._are_measures(headings, has_places)):
            return
        if chosen := measures.choose_measure(headings, self.table):
            self.log.warn(self.source, f"of its measures, {chosen!r} is taken as the counts")
            header.keep([label == chosen for label in header.levels[name]])
        elif "year" in header.levels and not is_mixed and MEASURE not in header.levels:
            header.levels[MEASURE] = header.levels.pop(name)
            lines = " or ".join(format_setting("measure", label) for label in headings[:3])
            message = f"it holds {len(headings)} measures, which the column {MEASURE!r} keeps apart"
            self.log.warn(self.source, f"{message}. Never add them up. Choose one, as by {lines}")
        else:
            other = "" if has_places else '. If they are places, set across = "region"'
            raise measures.ask_for_measure(
                self.source, headings, headings == header.headings, other
            )

    def _are_measures(self, headings: list[str], has_places: bool) -> bool:
        """Whether headings are words for measures or, beside a column of places, codes like n1."""
        kinds = [measures.kind_of_measure(text) for text in headings if measures.is_measure(text)]
        if has_places and len(kinds) == len(headings) and len({*kinds}) == 1:
            # Urban and rural population in each year are parts of one figure.
            return "year" not in (*self.header.levels, *self.down)
        are_codes = len(self.header.levels) == 1 and any(
            re.search(r"[a-zA-Z]\d", text) for text in headings
        )
        return (has_places and are_codes) or len(kinds) >= min(3, max(2, len(headings) / 2))

    def _mixes_fractions(self, name: str) -> bool:
        """Whether some headings have only whole numbers, and others mostly fractions."""
        columns: dict[str, list[pl.Series]] = {}
        for column, label in zip(self.header.columns, self.header.levels[name], strict=True):
            columns.setdefault(label, []).append(self.body[str(column)].head(200))
        shares = []
        for cells in map(pl.concat, columns.values()):
            if len(figures := cells.filter(cells.str.contains("[1-9]"))) >= _MIN_FIGURES:
                shares.append(int(figures.str.contains(measures.FRACTION).sum()) / len(figures))
        return bool(shares) and min(shares) == 0 and max(shares) > 0.5

    def _prefer_names_to_codes(self) -> None:
        """Where one row has codes and another has names for the same columns, take the names."""
        header = self.header

        def has_codes(name: str) -> bool:
            return all(re.search(r"\d", label) for label in header.levels[name])

        for name in header.unknown:
            is_alike = len(header.distinct(name)) == len(header.distinct(ACROSS))
            if is_alike and has_codes(ACROSS) and not has_codes(name):
                header.swap(ACROSS, name)

    def _name_dimension(self, is_matrix: bool) -> str | None:
        """What ACROSS is, if the settings, a heading above it or a matrix's rows say so."""
        named, down = _match_dimensions(self.header.hints), self.down
        has_places = is_matrix or "region" in down or "(no name" in "".join(self.names.values())
        name = self.file.across or next((end for end in named if end in _ENDS and has_places), None)
        if name is None and is_matrix:
            corner = _match_dimensions(words.normalise([*self.names.values()][-1]).split())
            first = next((end for end in (*corner, *down) if end in _ENDS), None)
            name = "origin" if first == "destination" else "destination"
            if first is None:
                remedy = 'If they are destinations, set across = "origin"'
                self.log.warn(self.source, f"the rows are taken as origins. {remedy}")
        if name in _ENDS and self.names and (is_matrix or "region" in down):
            other = _ENDS[name == "origin"]
            if other not in down[:-1]:
                self.names[[*self.names][-1]] = other
        taken = (*self.header.levels, *down)
        free = (
            found for found in named if found in ("region", "sex", "age") and found not in taken
        )
        return name or next(free, None)


def _match_dimensions(names: list[str]) -> list[str]:
    return [found[0] for name in names if (found := words.match_column(name, words.DIMENSIONS))]
