"""Parses years as statistical offices write them: 2019/20, 31.12.2000, mid-2013, 2017M03."""

import calendar
import re
from collections.abc import Iterable
from typing import NamedTuple

from popproj.reading.labels.vocabulary import normalise, strip_code

_YEAR = r"((?:1[5-9]|2[0-2])\d\d)"
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari tammikuu leden styczen",
    "february februar fevrier febrero febbraio fevereiro februari helmikuu unor luty",
    "march marz maerz mars marzo marco maart marts maaliskuu brezen marzec",
    "april avril abril aprile huhtikuu duben kwiecien",
    "may mai mei mayo maggio maio maj toukokuu kveten",
    "june juni juin junio giugno junho kesakuu cerven czerwiec",
    "july juli juillet julio luglio julho heinakuu cervenec lipiec",
    "august aout agosto augustus augusti elokuu srpen sierpien",
    "september septembre septiembre settembre setembro syyskuu zari wrzesien",
    "october oktober octobre octubre ottobre outubro lokakuu rijen pazdziernik",
    "november novembre noviembre novembro marraskuu listopad",
    "december dezember decembre diciembre dicembre dezembro desember joulukuu prosinec grudzien",
)
_MONTH_PREFIXES = (
    "jan ene gen", "feb fev", "mar maa mae", "apr avr abr", "may mai mei mag maj", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic des",
)  # fmt: skip
_SUPERSCRIPTS = "\u00b2\u00b3\u00b9\u02b0-\u02e4\u1d2c-\u1d61\u1d9c-\u1dbf\u2070-\u207f\u2020\u2021"
FOOTNOTE_MARK = re.compile(rf"\s*(?:\*+|\(\d\d?\)|\[\w{{1,2}}\]|\s\d\)|[{_SUPERSCRIPTS}]+\)?)$")
_FLAG = re.compile(
    r"\s*(?:\*+|\(\w{1,2}\)|\[\w{1,2}\]|\b[pre]\b|(?<=\d{4})[pre]\b)$", re.IGNORECASE
)
_SINGLE_YEAR = re.compile(
    rf"(?:[xya]|year |anul |mid[- ]?)?{_YEAR}(?:\.0|jj00| ?[年년])?", re.IGNORECASE
)
_SPAN = re.compile(rf"{_YEAR}\s*[-/\u2013]\s*(\d\d|\d{{4}})")
_MONTH_OR_QUARTER = re.compile(
    rf"{_YEAR}[- ]?(?:(?:mm?|-|[.年년] ?(?=\d\d|\d ?[月월]))(\d\d?) ?[月월]?"
    r"|(?:q|k|kw0?|t)([1-4]))",
    re.IGNORECASE,
)
_QUARTER_WORD = "quarter|quartal|trimestre|kvartal|kwartaal"
_QUARTER = re.compile(rf"(?:q|{_QUARTER_WORD}) ?([1-4])|([1-4])[a-z]{{0,2}} (?:{_QUARTER_WORD})")
_ISO_DATE = re.compile(rf"{_YEAR}[-/.](\d\d?)[-/.](\d\d?)(?:[ T]00:00:00[.0]*)?")
_NUMERIC_DATE = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.]{_YEAR}")
_NAMED_MONTH = re.compile(
    rf"(?:(\d\d?)(?:st|er|th)? (?:de )?)?([a-z]{{3,10}}) (?:(\d\d?) )?(?:de )?{_YEAR}"
)


class Period(NamedTuple):
    """A year, a run of `span` years, a month, a quarter or a day."""

    year: int
    month: int | None = None
    day: int | None = None
    quarter: int | None = None
    span: int | None = None

    @property
    def fraction(self) -> float:
        """The fraction of the year that has passed by this day, to the half month."""
        return round(2 * ((self.month or 1) - 1 + ((self.day or 1) - 1) / 30)) / 24

    @property
    def month_and_day(self) -> str:
        """The day as a setting gives it, MM-DD. That has no 29 February."""
        month = self.month or 1
        return f"{month:02}-{min(self.day or 1, calendar.monthrange(2001, month)[1]):02}"


def parse_periods(labels: Iterable[str]) -> dict[str, Period]:
    """Map each label that is a period to that period. An ambiguous date is left out."""
    texts = {
        label: _FLAG.sub("", FOOTNOTE_MARK.sub("", strip_code(label)))
        for label in labels
        if len(label) < 40
    }
    spans = {label: _parse_span(text) for label, text in texts.items() if _SPAN.fullmatch(text)}
    # 2011-12 is a month only among others that cannot be years.
    are_spans = (
        all(spans.values()) and len({period.span for period in spans.values() if period}) == 1
    )
    days = [
        tuple(map(int, match.groups()[:2]))
        for match in map(_NUMERIC_DATE.fullmatch, texts.values())
        if match
    ]
    is_day_first = _is_day_first(days, any("/" in text for text in texts.values()))
    found = {
        label: spans[label] if are_spans and label in spans else _parse_period(text, is_day_first)
        for label, text in texts.items()
    }
    return {
        label: period
        for label, period in found.items()
        if period
        and 1 <= (period.month or 1) <= 12
        and (period.day or 1) <= 31
        and period.month != 0
    }


def _parse_span(text: str) -> Period | None:
    """Parse a run of years, such as 2019/20 or 2015-2020. None if its length is implausible."""
    match = _SPAN.fullmatch(text)
    assert match is not None
    span = (int(match[2]) - int(match[1])) % (100 if len(match[2]) == 2 else 10_000)
    return (
        Period(int(match[1]), span=span) if 0 < span <= (10 if len(match[2]) == 4 else 5) else None
    )


def _is_day_first(days: list[tuple[int, ...]], has_slashes: bool) -> bool | None:
    """Whether numeric dates put the day before the month, or None if that cannot be told.

    `days` holds the first two numbers of each date.
    """
    if any(second > 12 for _, second in days):
        return False
    if (
        not has_slashes
        or any(first > 12 for first, _ in days)
        or all(first == second for first, second in days)
    ):
        return True
    # Offices count on the first day of a month, and not on 7 January.
    is_always_one = [all(day[position] == 1 for day in days) for position in (0, 1)]
    return is_always_one[0] if any(is_always_one) else None


def _parse_period(text: str, is_day_first: bool | None) -> Period | None:
    if match := _SINGLE_YEAR.fullmatch(text):
        return Period(int(match[1]), *((7, 1) if text.lower().startswith("mid") else ()))
    if match := _MONTH_OR_QUARTER.fullmatch(text):
        return (
            Period(int(match[1]), int(match[2]))
            if match[2]
            else Period(int(match[1]), quarter=int(match[3]))
        )
    if match := _ISO_DATE.fullmatch(text):
        return Period(int(match[1]), int(match[2]), int(match[3]))
    if (match := _NUMERIC_DATE.fullmatch(text)) and is_day_first is not None:
        return Period(int(match[3]), int(match[1 + is_day_first]), int(match[2 - is_day_first]))
    words = re.sub(rf"^{_YEAR} ([a-z]+)$", r"\2 \1", normalise(text))
    if (match := _NAMED_MONTH.fullmatch(words)) and (month := month_number(match[2])):
        day = match[1] or match[3]
        return Period(int(match[4]), month, int(day) if day else None)
    return None


def month_number(name: str, *, is_exact: bool = False) -> int | None:
    """The number of a month, from its name in one of the main European languages.

    The first letters suffice, unless `is_exact`: Augusta may be a town.
    """
    text = normalise(name)
    for number, (names, prefixes) in enumerate(zip(_MONTHS, _MONTH_PREFIXES, strict=True), start=1):
        if text in f"{names} {prefixes}".split() or (text == "sept" and number == 9):
            return number
    matches = (text.startswith(tuple(prefixes.split())) for prefixes in _MONTH_PREFIXES)
    numbers = (number for number, is_match in enumerate(matches, start=1) if is_match)
    return None if is_exact else next(numbers, None)


def parse_quarters(labels: Iterable[str]) -> dict[str, str]:
    """Map each label such as `Q1` or `1st quarter` to its number."""
    matches = {label: _QUARTER.fullmatch(normalise(label)) for label in labels}
    return {label: match[1] or match[2] for label, match in matches.items() if match}


def find_day(text: str) -> tuple[int, int] | None:
    """The month and day that a text gives without a year, if it gives just one."""
    days = {
        (int(month), int(day)) for day, month in re.findall(r"\b(\d\d?)\.(\d\d?)\.(?!\d)", text)
    }
    plain = re.sub(r"(?<=\d)(?:st|er|th)\b| de\b", "", normalise(text))
    pairs = re.findall(r"\b(\d\d?) (?=([a-z]+))", plain)
    pairs += [pair[::-1] for pair in re.findall(r"\b([a-z]+) (\d\d?)\b", plain)]
    days |= {
        (month, int(day)) for day, name in pairs if (month := month_number(name, is_exact=True))
    }
    valid = [(month, day) for month, day in days if 1 <= month <= 12 and 1 <= day <= 31]
    return valid[0] if len(valid) == 1 else None
