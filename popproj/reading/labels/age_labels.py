"""Parses age labels as the main European languages and Eurostat write them."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from popproj.reading.labels.vocabulary import strip_code
from popproj.tables.ages import AGE_LIMIT, age_label

# Words that say nothing about where an age group starts or ends.
_FILLER = re.compile(
    r"\b(aged?|ages|years?|yrs?|old|of age|completed|jahren?|jahr|jahriger?|ans?|anos?|anni|anno|"
    r"ar|ara|ars|jaar|jarigen?|vuotta|vuotiaat|v|lat|lata|rok|roku|let|eves|ani|лет|года?|"
    r"de|da|von|from|dos|y(?=\s*\d)|y$)\b"
)
# Where a space would stand in plain writing: Y_GE85, 5-Jährige, 85plus, 85_plus.
_WORD_BOUNDARIES = re.compile(
    r"^(?:y|age)_?(?=\d|lt|le|ge|gt|open)|-(?=jahrige|jarige|vuotiaat)|"
    r"(?<=\d)(?=[a-su-z]{2,}\b(?<!st))|_(?=[a-z])|(?<=[a-z])_"
)
_NUMBER = r"(\d{1,3})"
_BELOW = (
    r"(?:<|under|less than|below|younger than|unter|moins|menos|menor(?:es)?|meno di|lt|"
    r"jonger dan|mindre an|alle|ponizej|yngre an|undir)"
)
_OVER = (
    r"(?:over|older|above|more|up|mehr|alter|daruber|plus|mas|mais|piu|oltre|ouder|meer|aldre|"
    r"eldre|derover|daruver|mer|wiecej|vice|eldri|yli|idosebb|peste|старше)"
)
_TO = r"(?:-|to|bis|a|au|al|ai|aos|til|till|t/m|tot en met|do|t|_|\.\.)"
_PATTERNS = [
    (kind, re.compile(pattern))
    for kind, pattern in (
        ("single", rf"{_NUMBER}(?:\.0)?"),
        ("range", rf"{_NUMBER} ?{_TO} ?{_NUMBER}"),
        ("before", rf"{_NUMBER} ?(?:{_TO} ?{_BELOW}|tot) ?{_NUMBER}"),
        ("below", rf"{_BELOW} ?{_NUMBER}"),
        ("up_to", rf"(?:-|<=|le|up to|bis|fino a|hasta) ?{_NUMBER}"),
        (
            "up_to",
            rf"{_NUMBER} (?:and|or|und|oder|et|ou|y|o|e|of) (?:under|less|younger|junger|weniger|"
            rf"moins|menos|meno|jonger)",
        ),
        (
            "open",
            rf"{_NUMBER} ?(?:\+|(?:(?:and|or|und|oder|et|ou|y|o|e|of|en|och|og|eller|i|a|ja|"
            rf"es|si|и|&) )?(?:{_OVER}|\+))",
        ),
        ("open", rf"(?:>=|ge|ab) ?{_NUMBER}"),
        ("over", rf"(?:>|over|above|more than|uber|plus|mas|mais|oltre|gt) ?{_NUMBER}"),
        ("dash", rf"{_NUMBER} ?-"),
    )
]
_INFANTS = (
    "in 1st",
    "in first",
    "under one",
    "less than one",
    "infants",
    "a 1",
    "menores un",
    "menos un",
)
_OPEN = ("open", "open-ended class", "open ended class")


def parse_age_labels(labels: Iterable[str]) -> dict[str, str]:
    """Map each label that is an age to its standard form, such as `0`, `1-4` or `85+`.

    The labels are parsed together because some, such as `100-`, depend on their neighbours.
    """
    forms = {label: form for label in labels if (form := _classify_label(label))}
    bounds = {label: group for label, form in forms.items() if (group := _find_bounds(*form))}
    lowest = min((lower for lower, _ in bounds.values()), default=AGE_LIMIT)
    highest = max((upper for _, upper in bounds.values() if upper < AGE_LIMIT), default=0)
    for label, (kind, ages) in forms.items():
        if kind == "dash":
            # HFD's 12- is the youngest, and Finland's 100- the oldest.
            bounds[label] = (0, ages[0] + 1) if ages[0] < lowest else (ages[0], AGE_LIMIT)
        elif kind == "over":
            bounds[label] = (ages[0] + (highest != ages[0]), AGE_LIMIT)
        elif kind == "rest" and highest:
            bounds[label] = (highest, AGE_LIMIT)
    return {
        label: age_label(*group)
        for label, group in bounds.items()
        if group[0] < group[1] <= AGE_LIMIT
    }


def is_open_ended(label: str) -> bool:
    """Whether the label is Eurostat's open-ended class, which does not say where it starts."""
    return _classify_label(label) == ("rest", ())


@lru_cache(maxsize=5000)
def _classify_label(label: str) -> tuple[str, tuple[int, ...]] | None:
    """Return the kind of pattern that a label matches and the ages in it, or None."""
    if len(label) > 60:
        return None
    text = re.sub(r"[歳才岁歲세]", "", strip_code(label)).replace("~", "-").replace("\uff5e", "-")
    text = (
        re.sub(r" ?(?:及?以上|이상)$", "+", text)
        .casefold()
        .replace("≥", ">=")
        .replace("≤", "<=")
        .replace("ę", "e")
    )
    text = unicodedata.normalize("NFKD", re.sub("[\u2010-\u2015\u2212]", "-", text))
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = " ".join(_FILLER.sub(" ", _WORD_BOUNDARIES.sub(" ", text)).split())
    if text in _INFANTS:
        return "single", (0,)
    if text in _OPEN:
        return "rest", ()
    for kind, pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            return kind, tuple(map(int, match.groups()))
    return None


def _find_bounds(kind: str, ages: tuple[int, ...]) -> tuple[int, int] | None:
    """The exact ages at which a group starts and ends, or None if they depend on other labels."""
    match kind:
        case "single" | "range":
            return ages[0], ages[-1] + 1
        case "before":
            return ages[0], ages[1]
        case "below" | "up_to":
            return 0, ages[0] + (kind == "up_to")
        case "open":
            return ages[0], AGE_LIMIT
    return None
