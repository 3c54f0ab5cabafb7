"""Tells what a heading measures, and in what unit, and asks the user to choose among measures."""

import re
from collections.abc import Collection, Sequence

from popproj.errors import InputError, refuse
from popproj.reading.labels import vocabulary as words
from popproj.reading.recipes import format_setting

FRACTION = r"[.,](?:\d?[1-9]|[1-9]0|\d{4,})$"
"""The end of a figure that is no whole number. Three digits may be a group of thousands."""

_MAX_CHOICES_SHOWN = 3
_MAX_MEASURES_LISTED = 40
# Later kinds are tried only if no earlier one fits, so "deaths of residents" are deaths.
_KINDS = {
    "births": words.build_word_set(
        """birth, births, born, geburten, geborene, lebendgeborene, naissances, nacimientos,
        nacidos, nascimentos, nascite, nati, geboorte, geborenen, fodda, fodte, fodde, syntyneet,
        urodzenia, narozeni, szuletesek, родившиеся, 出生, 출생"""
    ),
    "deaths": words.build_word_set(
        """deaths, died, sterbefalle, gestorbene, deces, defunciones, fallecidos, obitos, morti,
        decessi, overledenen, sterfte, doda, dode, kuolleet, zgony, zemreli, halalozasok, умершие,
        死亡, 사망"""
    ),
    "immigration": words.build_word_set(
        """immigration, immigrants, arrivals, zuzuge, inmigraciones, immigratie, invandringar,
        innvandring, pristehovali, 转入, 転入, 전입"""
    ),
    "emigration": words.build_word_set(
        """emigration, emigrants, departures, fortzuge, emigraciones, emigratie, utvandringar,
        utvandring, vystehovali, 转出, 転出, 전출"""
    ),
    "other": words.build_word_set(
        """migration, inflow, outflow, net, increase, marriages, divorces, households, dwellings,
        eheschliessungen, mariages, matrimonios, snatky, rozvody, saldo, solde"""
    ),
    "population": words.build_word_set(
        """population, pop, popest, popestimate, residents, inhabitants, bevolkerung, einwohner,
        poblacion, habitantes, populacao, popolazione, residenti, bevolking, befolkning, folkmangd,
        folkemengde, vaesto, vakiluku, ludnosc, obyvatel, nepesseg, население, 人口, 인구"""
    ),
}
_PERCENT = r"%|‰|\b(?:per ?cent\w*|pct|prozent\w*|pourcent\w*|porcent\w*|procent\w*|percentu\w*)\b"
_PER = r"\b(?:per|je|pour|por|pro|na) (?:1[ ,.]?00|10[ ,.]?0|thousand|mil\b|mille)"
_RATIO = re.compile(rf"{_PERCENT}|{_PER}", re.IGNORECASE)
_STATISTIC = re.compile(
    r"\b(?:rates?|ratio|share|proportion|density|average|median|mean age|moe|margin of error|"
    r"standard error|anteil|quote|ziffer|durchschnitt\w*|taux|moyen\w*|tasa|taxa|tasso|densi\w+|"
    r"edad media|eta media|gemiddeld\w*|andel|medelalder|prumern\w*|podil|odsetek)\b"
)
_SCALES = {
    1_000_000: r"millions?|millionen|mio|mill?ones|milioni|milhoes|miljoen|miljoner|mln|млн|百万",
    10_000: r"万人|만명",
    1000: (
        r"thousands?|ths|tsd|tausend|milliers?|miles de|en miles|millares|migliaia|milhares|"
        r"duizend\w*|tusen(?:tal|der)?|tusinde?|tuhat\w*|tysi\w+|tys|tisic\w*|ezer|тыс\w*|千人|천명|"
        r"(?:in|x|en) ?1 ?000|1 ?000(?= (?:pers|people|head|inh|einw|hab|henk))|^1 ?000$|^000s?$|"
        r"in 000s?"
    ),
}
_SCALE_PATTERNS = {
    scale: re.compile(rf"(?<![a-z0-9])(?:{words.decompose(pattern)})(?![a-z0-9])")
    for scale, pattern in _SCALES.items()
}
_UNIT_WORDS = re.compile(r"\b(?:in|en|of|de|di|x|unit|pers\w*|people|inhabitants|henk\w*|osob)\b")
_PIECES = re.compile(r"[()\[\];:\n]|,(?!\d)")


def kind_of_measure(heading: str) -> str | None:
    """What a heading counts, such as "births" or "population", if it has a word for that."""
    text = words.normalise(words.split_camel_case(heading))
    if re.search(r"\b(?:of|by|at) birth\b", text):
        return None
    return next((kind for kind, known in _KINDS.items() if words.contains(text, known)), None)


def is_ratio(label: str) -> bool:
    """Whether a label says that its figures are percentages or the like."""
    return bool(_RATIO.search(label))


def is_statistic(heading: str) -> bool:
    """Whether a heading says that its figures are not counts, as rates and averages are not."""
    return is_ratio(heading) or bool(_STATISTIC.search(words.normalise(heading)))


def is_measure(heading: str) -> bool:
    return bool(kind_of_measure(heading) or is_statistic(heading) or find_scale(heading))


def find_scale(text: str, *, is_whole: bool = False) -> int | None:
    """The multiplier that a text mentions, such as 1000 for "Population ('000)".

    If `is_whole`, the multiplier must stand alone, as between brackets or as the name of a unit.
    """
    for piece in _PIECES.split(text):
        plain = words.normalise(piece)
        for scale, pattern in _SCALE_PATTERNS.items():
            found = pattern.search(plain)
            if found and not is_ratio(piece):
                rest = _UNIT_WORDS.sub("", plain.replace(found[0], ""))
                if not (is_whole and rest.strip()):
                    return scale
    return None


def choose_measure(headings: Collection[str], table: str) -> str | None:
    """The one heading that names what the table counts, such as "Live births" for births."""
    found = [name for name in headings if kind_of_measure(name) == table and not is_statistic(name)]
    return found[0] if len(found) == 1 else None


def ask_for_measure(
    source: str, headings: Sequence[str], are_columns: bool, other: str = ""
) -> InputError:
    """The refusal of a table of several measures. `other` is a second reading, if there is one.

    If `are_columns`, each heading is the whole name of a column, and otherwise a part of one.
    """
    lines = [
        format_setting("columns", name, "count") if are_columns else format_setting("measure", name)
        for name in headings[:_MAX_CHOICES_SHOWN]
    ]
    shown = ", ".join(map(repr, headings[:_MAX_MEASURES_LISTED]))
    more = " and others" if len(headings) > _MAX_MEASURES_LISTED else ""
    fault = f"it holds several measures, and nothing says which is the count: {shown}{more}"
    return refuse(source, fault, f"Choose one, as by {' or '.join(lines)}{other}")
