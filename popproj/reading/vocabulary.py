"""The words that statistical offices use for columns and labels.

Text is passed through `normalise` before it is compared with them.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable

_LETTERS = str.maketrans({"ø": "o", "ł": "l", "ð": "d", "þ": "th", "æ": "ae", "đ": "d"})
_CODE = re.compile(r"^[\w.+-]+: (?=\S)| <[\w.+-]+>$")


def normalise(text: str) -> str:
    """Put text in lower case, without accents or punctuation."""
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_LETTERS))
    return " ".join(
        re.findall(
            r"[^\W_]+", "".join(letter for letter in letters if not unicodedata.combining(letter))
        )
    )


def strip_code(label: str) -> str:
    """Remove the code from a label such as `1: Males` or `männlich <1>`."""
    return _CODE.sub("", label)


def split_camel_case(name: str) -> str:
    """Put spaces between the words of a name such as `PopMale`."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)


def _word_set(text: str) -> frozenset[str]:
    return frozenset(" ".join(phrase.split()) for phrase in text.split(","))


# A name matches if it is one of these words or, failing that, contains one. Earlier columns win.
COLUMNS = {
    "origin": _word_set(
        """origin, from, orig, source region, herkunft, origen, origine, procedencia, von, fra,
        fran, van, previous, year ago, years ago, move out, sending, utflyttningslan, fraflytning"""
    ),
    "destination": _word_set(
        """destination, to, dest, ziel, destino, destinazione, nach, til, till, naar, move in,
        receiving, inflyttningslan, tilflytning"""
    ),
    "triangle": _word_set("triangle, lexis"),
    "cohort": _word_set("cohort, year of birth, birth year, geburtsjahr"),
    "age": _word_set(
        """age, ages, agegroup, alter, altersgruppe, altersgruppen, altersjahre, edad, eta, idade,
        alder, aldur, leeftijd, ika, wiek, vek, agegrp, korcsoport, varsta, возраст"""
    ),
    "sex": _word_set(
        """sex, gender, geschlecht, sexe, sexo, sesso, kon, kjonn, kyn, geslacht, sukupuoli, plec,
        pohlavi, nem, пол"""
    ),
    "month": _word_set("month, monat, mois, mes, mese, maand, manad, maned, kuukausi"),
    "quarter": _word_set("quarter, quartal, trimestre, kvartal, kwartaal"),
    "year": _word_set(
        """year, years, yr, time, time period, period, ref date, date, jahr, stichtag, zeit, annee,
        ano, anno, periodo, periode, perioden, ar, tid, jaar, vuosi, rok, ev, ani, год"""
    ),
    "region": _word_set(
        """region, regions, geo, area, geography, county, municipality, district, province, state,
        territory, authority, country, nuts, canton, kanton, bundesland, kreis, kreise, gemeinde,
        departement, commune, provincia, provincias, municipio, municipios, comunidad, comunidades,
        regione, comune, territorio, regiao, lan, kommun, kommune, fylke, omrade, regio, gemeente,
        provincie, alue, maakunta, kunta, wojewodztwo, kraj, vuzemi, megye, judete, регион,
        residence, location, spatial unit"""
    ),
}
DIMENSIONS = (*COLUMNS, "trajectory")
# A column called "name" or the like is the region, unless a better match for the region varies.
NAME = re.compile(r"(?:[a-z]{0,3} ?name|nazwa|namn|navn|nom|nome|naam|nimi) ?\d*")
AMOUNTS = _word_set(
    """count, counts, value, values, obs value, observation, number, n, population, pop, persons,
    people, births, deaths, moves, flow, migrants, exposure, wert, anzahl, valeur, nombre, effectif,
    valor, valore, valoare, antal, antall, aantal, arvo, wartosc, hodnota, indhold, total"""
)
ORIGIN_PREFIX = re.compile(r"(?:from|von|fra|från|van|desde)\s+", re.IGNORECASE)
DESTINATION_PREFIX = re.compile(r"(?:to|nach|til|till|naar|vers)\s+", re.IGNORECASE)

FEMALE = _word_set(
    """female, females, woman, women, girl, girls, weiblich, frau, frauen, femme, femmes, feminin,
    mujer, mujeres, femmina, femmine, donne, mulher, mulheres, feminino, kvinna, kvinnor, kvinne,
    kvinner, kvinde, kvinder, konur, vrouw, vrouwen, naiset, kobiety, zena, zeny, flickor, piger,
    женщины"""
)
MALE = _word_set(
    """male, males, man, men, boy, boys, mannlich, maennlich, mann, manner, homme, hommes, masculin,
    hombre, hombres, varones, maschio, maschi, uomini, homem, homens, masculino, menn, mand, maend,
    karlar, mannen, miehet, mezczyzni, muz, muzi, pojkar, drenge, ferfi, мужчины"""
)
TOTAL = _word_set(
    """total, totals, grand total, all, sum, insgesamt, zusammen, gesamt, ensemble, totale, totaal,
    totalt, i alt, alls, samtliga, yhteensa, ogolem, razem, celkem, osszesen, всего, total nacional,
    all regions, all areas, whole country, hele landet, koko maa, riket"""
)
TOTAL_OF = {
    "sex": _word_set(
        """t, both, both sexes, persons, all persons, people, all people, ambos sexos, begge kjonn,
        bada konen, total gender, total sex, totaal mannen en vrouwen, hm"""
    ),
    "age": _word_set(
        "t, tot, all ages, total all ages, todas las edades, alder i alt, totalt alder, tous ages"
    ),
}
UNKNOWN = _word_set(
    """unknown, unk, not stated, not known, unspecified, not specified, age unknown, unknown age,
    unbekannt, inconnu, desconocido, desconocida, no consta, non indicato, okand, ukjent, uoplyst,
    onbekend, tuntematon, u"""
)
YEAR_END = re.compile(
    r"\b31 (?:12|de[cz]\w*|dic\w*)\b(?! \d{4})|\bdec\w* 31\b|\bend of (?:the )?year\b"
)
SUMMARY = re.compile(r"\b(median|mean|average|durchschnitt\w*|moyen|media)\b")
THOUSANDS = re.compile(r"\b(thousands?|ths|tsd|milliers|miles de|tusental|(?:in|x) 1 ?000)\b")


def match_column(name: str, wanted: Collection[str]) -> tuple[str, bool] | None:
    """Return a column's standard name and whether its whole name matched, or None."""
    for column, words in COLUMNS.items():
        if normalise(strip_code(name)) in words:
            return (column, True) if column in wanted else None
    text = normalise(split_camel_case(name))
    for column, words in COLUMNS.items():
        if any(f" {word} " in f" {text} " for word in words) and (
            column in wanted or column not in ("origin", "destination")
        ):
            return (column, False) if column in wanted else None
    return None


def is_total(label: str, column: str) -> bool:
    text = normalise(strip_code(label))
    return text in TOTAL or text in TOTAL_OF.get(column, ()) or label == "_T"


def is_unknown(label: str) -> bool:
    return normalise(strip_code(label)) in UNKNOWN


def parse_sexes(labels: Iterable[str]) -> dict[str, str]:
    """Map each label that names a sex to "female" or "male".

    The labels are parsed together: M is female beside the Spanish H, and male beside most others.
    """
    by_text = {label: normalise(strip_code(label)) for label in labels}
    letters = {text for text in by_text.values() if len(text) == 1} - {"t", "u"}
    known = dict.fromkeys(FEMALE, "female") | dict.fromkeys(MALE, "male")
    if "ferfi" in by_text.values():
        known["no"] = "female"
    if letters == {"h", "m"}:
        known |= {"h": "male", "m": "female"}
    elif letters != {"m", "v"}:
        known |= dict.fromkeys("fwkzn", "female") | dict.fromkeys("mh", "male")
    return {label: known[text] for label, text in by_text.items() if text in known}
