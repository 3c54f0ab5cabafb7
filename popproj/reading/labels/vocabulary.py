"""The words that statistical offices use for columns and labels.

Text is passed through `normalise` before it is compared with them.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

_LETTERS = str.maketrans(
    {"ø": "o", "ł": "l", "ð": "d", "þ": "th", "æ": "ae", "đ": "d", "\u0131": "i"}
)
_EAST_ASIAN = "\u1100"
_WORD = re.compile(r"[^\W\d_]+\+?")
_CODE = re.compile(r"^[\w.+-]+: (?=\S)| <[\w.+-]+>$")


def decompose(text: str) -> str:
    """Take the accents off the letters of a text."""
    letters = unicodedata.normalize("NFKD", text.translate(_LETTERS))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@lru_cache(maxsize=20_000)
def normalise(text: str) -> str:
    """Put text in lower case, without accents or punctuation."""
    return " ".join(re.findall(r"[^\W_]+", decompose(text.casefold())))


def is_same(first: str, second: str) -> bool:
    """Whether two names differ only in case and spacing."""
    return first.casefold().split() == second.casefold().split()


def contains(text: str, known: Collection[str]) -> bool:
    """Whether normalised text holds one of the words. East Asian words need no spaces."""
    spaced = " ".join(["", *re.findall(r"\d+|[^\d ]+", text), ""])
    return any(f" {word} " in spaced or (word >= _EAST_ASIAN and word in text) for word in known)


def strip_code(label: str) -> str:
    """Remove the code from a label such as `1: Males` or `männlich <1>`."""
    return _CODE.sub("", label)


def split_camel_case(name: str) -> str:
    """Put spaces between the words of a name such as `PopMale`."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)


def build_word_set(text: str) -> frozenset[str]:
    """The normalised words and phrases of a list that is separated by commas."""
    return frozenset(map(normalise, text.split(",")))


# A name matches if it is one of these words or, failing that, contains one. Earlier columns win.
COLUMNS = {
    "origin": build_word_set(
        """origin, from, orig, source region, herkunft, origen, origine, procedencia, von, fra,
        fran, van, previous, year ago, years ago, move out, sending, utflyttningslan, fraflytning"""
    ),
    "destination": build_word_set(
        """destination, to, dest, ziel, destino, destinazione, nach, til, till, naar, move in,
        receiving, inflyttningslan, tilflytning, current residence"""
    ),
    "triangle": build_word_set("triangle, lexis"),
    "cohort": build_word_set("cohort, year of birth, birth year, geburtsjahr"),
    "age": build_word_set(
        """age, ages, agegroup, alter, altersgruppe, altersgruppen, altersjahre, edad, eta, idade,
        alder, aldur, leeftijd, ika, wiek, vek, agegrp, korcsoport, varsta, возраст,
        vanus, vecums, amzius, starost, yas, ηλικία, 年齢, 年龄, 年齡, 연령"""
    ),
    "sex": build_word_set(
        """sex, gender, geschlecht, sexe, sexo, sesso, kon, kjonn, kyn, geslacht, sukupuoli, plec,
        pohlavi, nem, пол, pohlavie, sugu, dzimums, lytis, spol, cinsiyet, φύλο, 性別, 性别, 男女別,
        성별"""
    ),
    "month": build_word_set("month, monat, mois, mes, mese, maand, manad, maned, kuukausi, mesic"),
    "quarter": build_word_set("quarter, quartal, trimestre, kvartal, kwartaal"),
    "year": build_word_set(
        """year, years, yr, time, time period, period, ref date, date, jahr, stichtag, zeit, annee,
        ano, anno, periodo, periode, perioden, ar, tid, jaar, vuosi, rok, ev, ani, год,
        periods, aasta, gads, metai, leto, godina, yil, έτος, 西暦, 年次, 年份, 연도, 시점"""
    ),
    "region": build_word_set(
        """region, regions, geo, area, geography, county, municipality, district, province, state,
        territory, authority, country, nuts, canton, kanton, bundesland, kreis, kreise, gemeinde,
        departement, commune, provincia, provincias, municipio, municipios, comunidad, comunidades,
        regione, comune, territorio, regiao, lan, kommun, kommune, fylke, omrade, regio, gemeente,
        provincie, alue, maakunta, kunta, wojewodztwo, kraj, vuzemi, megye, judete, регион,
        residence, location, spatial unit, statefips, unidade da federacao, entidad, departamento,
        governorate, prefecture, borough, oblast, obec, obce, okres, powiat, gmina, maakond,
        область, περιφέρεια, 都道府県, 市区町村, 地域, 地区, 地區, 행정구역, 시도, 지역"""
    ),
}
DIMENSIONS = (*COLUMNS, "trajectory")
# A column called "name" or the like is the region, unless a better match for the region varies.
NAME = re.compile(
    r"(?:[a-z]{0,3}\d* ?name|[a-z]+\d\dnm|nazwa|namn|navn|nom|nome|naam|nimi|nazev) ?\d*"
)
AMOUNTS = build_word_set(
    """count, counts, value, values, obs value, observation, number, n, population, pop, persons,
    people, births, deaths, moves, flow, migrants, exposure, wert, anzahl, valeur, nombre, effectif,
    valor, valore, valoare, antal, antall, aantal, arvo, wartosc, hodnota, indhold, total"""
)
ORIGIN_PREFIX = re.compile(r"(?:from|von|fra|från|van|desde)\s+", re.IGNORECASE)
DESTINATION_PREFIX = re.compile(r"(?:to|nach|til|till|naar|vers)\s+", re.IGNORECASE)

FEMALE = build_word_set(
    """female, females, woman, women, girl, girls, weiblich, frau, frauen, femme, femmes, feminin,
    mujer, mujeres, femmina, femmine, donne, mulher, mulheres, feminino, kvinna, kvinnor, kvinne,
    kvinner, kvinde, kvinder, konur, vrouw, vrouwen, naiset, kobiety, zena, zeny, flickor, piger,
    женщины, naised, sievietes, moterys, zenske, zene, femei, kadin, γυναίκες, жінки, 女,
    女性, 여자, 여성"""
)
MALE = build_word_set(
    """male, males, man, men, boy, boys, mannlich, maennlich, mann, manner, homme, hommes, masculin,
    hombre, hombres, varones, maschio, maschi, uomini, homem, homens, masculino, menn, mand, maend,
    karlar, mannen, miehet, mezczyzni, muz, muzi, pojkar, drenge, ferfi, мужчины, mehed, viriesi,
    vyrai, moski, muskarci, barbati, erkek, άνδρες, чоловіки, 男, 男性, 남자, 남성"""
)
TOTAL = build_word_set(
    """total, totals, grand total, all, sum, insgesamt, zusammen, gesamt, ensemble, totale, totaal,
    totalt, i alt, alls, samtliga, yhteensa, ogolem, razem, celkem, osszesen, всего, total nacional,
    all regions, all areas, whole country, hele landet, koko maa, riket, subtotal, kokku, kopa,
    is viso, spolu, skupaj, ukupno, toplam, σύνολο, итого, усього, общо,
    総数, 合計, 总计, 合计, 總計, 합계, 계"""
)
TOTAL_OF = {
    "sex": build_word_set(
        """t, both, both sexes, persons, all persons, people, all people, ambos sexos, begge kjonn,
        bada konen, total gender, total sex, totaal mannen en vrouwen, hm"""
    ),
    "age": build_word_set(
        "t, tot, all ages, total all ages, todas las edades, alder i alt, totalt alder, tous ages"
    ),
}
UNKNOWN = build_word_set(
    """unknown, unk, not stated, not known, unspecified, not specified, age unknown, unknown age,
    unbekannt, inconnu, desconocido, desconocida, no consta, non indicato, okand, ukjent, uoplyst,
    onbekend, tuntematon, u, no especificado, no indication, ohne angabe, non precise, ignorado,
    ignorada, nezjisteno, nieustalony, teadmata, 不詳, 미상"""
)
YEAR_END = re.compile(
    r"\b31 (?:12|de[cz]\w*|dic\w*)\b(?! \d{4})|\bdec\w* 31\b|\bend of (?:the )?year\b"
)
SUMMARY = re.compile(r"\b(median|mean|average|durchschnitt\w*|moyen|media)\b")
_BOTH_SEXES = re.compile(r"(?i)both sexes|all persons|ambos sexos")
_CODE_WORDS = build_word_set(
    "code, codes, id, fips, iso, lau, kod, kode, codigo, codice, koodi, ags"
)


def match_column(name: str, wanted: Collection[str]) -> tuple[str, bool] | None:
    """Return a column's standard name and whether its whole name matched, or None."""
    for column, words in COLUMNS.items():
        if normalise(strip_code(name)) in words:
            return (column, True) if column in wanted else None
    text = normalise(split_camel_case(name))
    for column, words in COLUMNS.items():
        if contains(text, words) and (column in wanted or column not in ("origin", "destination")):
            return (column, False) if column in wanted else None
    return None


@lru_cache(maxsize=20_000)
def is_total(label: str, column: str) -> bool:
    """Whether a label is a word for a total, alone or with the column's name: `Age - Total`."""
    text = normalise(strip_code(label))
    if text in TOTAL or text in TOTAL_OF.get(column, ()) or label == "_T":
        return True
    names = COLUMNS[column] if column in ("sex", "age") else {normalise(column)}
    return any(
        text.removeprefix(f"{name} ") in TOTAL or text.removesuffix(f" {name}") in TOTAL
        for name in names
    )


def mentions_total(label: str) -> bool:
    """Whether a label has a word for a total in it, as `Total North` has."""
    # Short words, such as "all" and "sum", are also parts of places' names.
    text = normalise(label)
    return text.startswith("all ") or contains(text, [word for word in TOTAL if len(word) > 3])


def names_code(column: str) -> bool:
    """Whether a column's name says that it holds codes."""
    text = normalise(split_camel_case(column))
    return "code" in text or contains(text, _CODE_WORDS)


def count_known_words(text: str) -> int:
    """Count the words for columns and sexes, outside the Latin alphabet, that a text holds."""
    known = FEMALE.union(MALE, TOTAL, *COLUMNS.values())
    plain = normalise(text)
    foreign = (word for word in known if not word.isascii())
    return sum(len(unicodedata.normalize("NFC", w)) > 1 and contains(plain, [w]) for w in foreign)


def find_sex(label: str) -> re.Match[str] | None:
    """Find the word for a sex in a label or, failing that, the words for both sexes."""
    label = split_camel_case(label)
    found = list(_WORD.finditer(label))
    sexes = [
        word
        for word in found
        if parse_sexes([word[0]]) and (len(word[0]) > 1 or word[0] in "MFmf男女")
    ]
    totals = [word for word in found if is_total(word[0], "sex")]
    return sexes[0] if sexes else _BOTH_SEXES.search(label) or next(iter(totals), None)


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
