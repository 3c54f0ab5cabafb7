"""Matches a file's columns to the standard ones.

The evidence is, from the strongest: the user's settings, a standard name, a known word in the name,
the format's metadata, and the labels in the column.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import product

import polars as pl

from popproj.errors import ValidationLog, refuse, suggestion
from popproj.reading.formats.sdmx import split_code
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.headers import dimension_of
from popproj.reading.labels.measures import is_measure
from popproj.reading.raw_tables import ACROSS, SCALE, SUMMED, RawTable
from popproj.reading.relabelling import list_labels
from popproj.reading.roles import places
from popproj.reading.roles.amounts import find_amount
from popproj.reading.roles.evidence import (
    holds_codes,
    holds_fractions,
    is_called_name,
    may_be_residence,
)
from popproj.reading.settings import File
from popproj.tables.grid import PLACES
from popproj.tables.table import AMOUNTS

_ENDS = {"origin", "destination"}
_MAX_LABELS = 5000
_AGE_LIMITS = (
    words.build_word_set("from, start, lower, low, min, von, desde, fra, fran, od"),
    words.build_word_set("to, end, upper, high, max, bis, hasta, til, till, do"),
)


def find_column(key: str, names: Collection[str], setting: str, source: str) -> str:
    """Find the column that a setting names, whatever its case, or refuse the setting.

    A column called `SEX: Sex` also answers to either part, and to `SEX code`.
    """
    for name in (name for name in names if words.is_same(name, key)):
        return name
    for name in names:
        code, text = split_code(name)
        if code != name and any(words.is_same(part, key) for part in (code, text, f"{code} code")):
            return name
    raise refuse(source, f"{setting} names {key!r}, which is no column", suggestion(key, names))


@dataclass(frozen=True)
class RoleMatcher:
    """Finds the roles of the columns of `table`. `wanted` are the roles that it may have.

    `aliases` are the names that the configuration gives to a role in all tables.
    """

    cells: RawTable
    file: File
    table: str
    wanted: Collection[str]
    log: ValidationLog
    aliases: Mapping[str, Collection[str]] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)

    def match_columns(self) -> dict[str, str]:
        """Map each column's name to a standard name, or else to its lower case."""
        self._take_settings()
        self._match_aliases()
        is_region_set = "region" in self.roles.values()
        for column in self.unmatched:
            if (name := self._shorten(column)) in self.wanted and name not in self.roles.values():
                self.roles[column] = name
        for amount in self.unassigned & {"count", "value"}:
            if found := find_amount(
                self.cells, self.unmatched, self.table, amount == "count", self.log
            ):
                self.roles[found] = amount
        self._match_age_limits()
        self._match_words()
        if not is_region_set:
            self._refine_region()
        for column in self.unmatched:
            role = self.cells.roles.get(column) or self._find_role_by_labels(column)
            if role in self.unassigned and (role != "region" or may_be_residence(column)):
                self.roles[column] = str(role)
        self._complete_places()
        if renamed := [
            f"{column!r} is {role}"
            for column, role in self.roles.items()
            if column.lower() != role and not role.startswith(SUMMED)
        ]:
            self.log.note(self.cells.source, ", ".join(renamed))
        return {
            column: self.roles.get(column) or self._name_other(column) for column in self.columns
        }

    @property
    def frame(self) -> pl.DataFrame:
        return self.cells.frame

    @property
    def columns(self) -> list[str]:
        return [name for name in self.frame.columns[1:] if name != SCALE]

    @property
    def unmatched(self) -> list[str]:
        return [column for column in self.columns if column not in self.roles]

    @property
    def unassigned(self) -> set[str]:
        return set(self.wanted) - {*self.roles.values(), *self.file.constants}

    def _shorten(self, column: str) -> str:
        return (split_code(column)[0] if self.cells.is_coded else column).lower()

    def _name_other(self, column: str) -> str:
        """The name of a column without a role, which must differ from the roles of the others."""
        name = self._shorten(column)
        # Polars would take these for patterns.
        is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
        return f"{name} (other)" if is_pattern or name in self.roles.values() else name

    def _take_settings(self) -> None:
        for key, role in self.file.columns.items():
            # Headings that are assumed to be regions answer to that name.
            names = self.columns + ["region"] * (ACROSS in self.columns)
            column = find_column(key, names, "columns", self.cells.source)
            column = column if column in self.columns else ACROSS
            # Codes and their names are one column, of which the settings may drop one part.
            if role != "drop" or column not in self.roles:
                self.roles[column] = f"{SUMMED}{column}" if role == "sum" else role
        for amount in self.unassigned & {"count", "value"} if self.file.measure else ():
            chosen = [
                name for name in self.unmatched if words.is_same(name, str(self.file.measure))
            ]
            self.roles.update(dict.fromkeys(chosen, amount))

    def _match_aliases(self) -> None:
        for role, aliases in self.aliases.items():
            for alias, column in product(aliases, self.unmatched):
                names = (name.replace("_", " ") for name in (column, *split_code(column)))
                is_named = any(words.is_same(name, alias.replace("_", " ")) for name in names)
                if is_named and role in self.unassigned:
                    self.roles[column] = role

    def _match_age_limits(self) -> None:
        """Find a pair of columns such as `age from` and `age to`, if there is no column of ages."""
        ages = [name for name in self.unmatched if _has_word(name, words.COLUMNS["age"])]
        limits = [name for known in _AGE_LIMITS for name in ages if _has_word(name, known)]
        if "age" in self.unassigned and len(limits) == len({*limits}) == len(ages) == 2:
            self.roles.update(dict.fromkeys(limits, "age"))

    def _match_words(self) -> None:
        frame, matches = self.frame, dict[str, tuple[str, bool]]()
        for column in self.unmatched:
            if "region" in self.wanted and is_called_name(column) and frame[column].n_unique() > 1:
                matches[column] = "region", False
            elif match := words.match_column(column, self.wanted):
                matches[column] = match

        def rank(name: str) -> tuple[bool, ...]:
            # A label beats a code, and a column that varies beats one that does not.
            return frame[name].n_unique() < 2, not matches[name][1], holds_codes(frame[name])

        for column in sorted(matches, key=rank):
            role, is_whole = matches[column]
            is_third_place = role == "region" and {*self.roles.values()} >= _ENDS
            is_evident = is_whole or self._is_plausible(column, role)
            # A column called "area" may hold square kilometres.
            is_evident &= words.normalise(column) != "area" or not holds_fractions(frame[column])
            if role in self.unassigned and is_evident and not is_third_place:
                self.roles[column] = role

    def _is_plausible(self, column: str, role: str) -> bool:
        """Whether a column may have a role, when only a part of its name says so.

        A word inside a name can mislead, as in `country of birth` or `time format`.
        """
        if role in ("year", "sex", "age"):
            return dimension_of(list_labels(self.frame[column])[:_MAX_LABELS]) == role
        if role in ("month", "quarter"):
            return not is_measure(column)
        return may_be_residence(column) and not _has_word(column, words.COLUMNS["age"])

    def _refine_region(self) -> None:
        """Among several columns of places, make the finest the region.

        A column that is called region and holds names stays so.
        """
        for region in [name for name, role in self.roles.items() if role == "region"]:
            is_standard = region.lower() == "region"
            others = [
                name
                for name in self.unmatched
                if (is_called_name(name) or words.match_column(name, ["region"]))
                and may_be_residence(name)
                and name.casefold() not in self.file.named_columns
            ]
            if others and not is_standard and self.unassigned >= _ENDS:
                places.check_no_second_place(self.cells, [region, *others])
            if others and (not is_standard or holds_codes(self.frame[region])):
                del self.roles[region]
                self.roles[places.choose_finest_places(self.frame, region, others)] = "region"
            if others and not is_standard and region in self.roles:
                places.warn_of_crossing_places(self.cells, region, others, self.log)

    def _find_role_by_labels(self, column: str) -> str | None:
        labels = list_labels(self.frame[column])
        is_bare = all(label.isdecimal() and len(label) != 4 for label in labels)
        if is_bare or len(labels) > _MAX_LABELS or (len(labels) < 2 and not column.startswith("(")):
            return None
        return None if is_measure(column) else dimension_of(labels)

    def _complete_places(self) -> None:
        """Look for places among unnamed labels. Beside an origin they are the destination.

        Likewise, beside a destination they are the origin.
        """
        missing = [role for role in PLACES if role in self.unassigned]
        is_open = "region" in missing if "region" in self.wanted else bool(missing)
        if is_open and not {*self.roles.values()} >= _ENDS:
            role = "region" if "region" in missing else missing[0]
            is_set = self.file.named_columns - {ACROSS}
            free = [name for name in self.unmatched if name.casefold() not in is_set]
            keys = [name for name, given in self.roles.items() if given not in (*AMOUNTS, "drop")]
            if column := places.assume_places(self.cells, free, keys, role, self.log):
                self.roles[column] = role
        for end in self.unassigned & _ENDS if _ENDS & {*self.roles.values()} else ():
            self.roles.update({name: end for name, role in self.roles.items() if role == "region"})


def _has_word(column: str, known: Collection[str]) -> bool:
    return words.contains(words.normalise(words.split_camel_case(column)), known)
