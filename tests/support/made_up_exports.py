"""Makes synthetic exports with subtotals, labels in a made-up language, and notes around them."""

import csv
import io
import itertools
from dataclasses import dataclass

import numpy as np
import xlsxwriter

ORDERS = ("totals first", "totals last", "level by level", "alphabetical")
LAYOUTS = ("long", "years across", "regions across", "years and sexes across")


@dataclass
class Export:
    """A file's content, and the count that it holds for each region, sex and year."""

    content: bytes
    truth: dict
    areas: dict


def make_word(rng, used=None):
    while True:
        syllables = [rng.choice(list("bdgklrvz")) + rng.choice(list("aeiou")) for _ in range(4)]
        word = "".join(syllables).title()
        if used is None or word not in used:
            (used if used is not None else set()).add(word)
            return word


def make_sentence(rng):
    return " ".join(make_word(rng).lower() for _ in range(rng.integers(2, 8))).capitalize()


def make_hierarchy(rng, used):
    """The places at the top, and the parts of each area."""
    areas = {}

    def grow(depth):
        name = make_word(rng, used)
        if depth:
            areas[name] = [grow(depth - 1) for _ in range(rng.integers(2, 6 if depth == 1 else 4))]
        return name

    depth = int(rng.integers(0, 4))
    count = 1 if depth and rng.random() < 0.6 else rng.integers(3 if not depth else 2, 5)
    return [grow(min(depth, 2) if count > 1 else depth) for _ in range(count)], areas


def list_places(tops, areas, order):
    def walk(name):
        below = [place for part in areas.get(name, []) for place in walk(part)]
        return [*below, name] if order == "totals last" else [name, *below]

    places = [place for top in tops for place in walk(top)]
    if order == "level by level":
        places, level = [], tops
        while level:
            places, level = places + level, [part for name in level for part in areas.get(name, [])]
    return sorted(places) if order == "alphabetical" else places


def make_export(seed, order, layout, rounding=1, suppression=0.0, years=None):
    """A table of people by region, sex and year. The total of the sexes has a made-up name."""
    rng, used = np.random.default_rng(seed), set()
    tops, areas = make_hierarchy(rng, used)
    places = list_places(tops, areas, order)
    years = list(range(2010, 2010 + (years or rng.integers(3, 9))))
    sexes = ["female", "male", *[make_word(rng, used)] * int(rng.integers(2))]

    def count_people(name):
        if name in areas:
            counts[name] = sum(map(count_people, areas[name]))
        else:
            trend = np.exp(np.cumsum(rng.normal(rng.normal(0, 0.01), 0.01, len(years))))
            counts[name] = rng.poisson(rng.lognormal(10, 0.8) * trend * rng.normal(1, 0.02, (2, 1)))
        return counts[name]

    counts, cells, truth = {}, {}, {}
    for top in tops:
        count_people(top)
    for place, (row, sex), (column, year) in itertools.product(
        places, enumerate(sexes), enumerate(years)
    ):
        count = counts[place][row, column] if row < 2 else counts[place][:, column].sum()
        count = int(round(count / rounding) * rounding)
        is_part = place not in areas and row < 2
        count = None if is_part and rng.random() < suppression else count
        cells[place, sex, year] = ".." if count is None else count
        truth |= {(place, sex, year): count} if is_part else {}
    rows = lay_out(cells, places, sexes, years, layout)
    is_workbook = rng.random() < 0.5
    rows = add_notes(rows, rng, is_workbook)
    return Export(write_workbook(rows) if is_workbook else write_csv(rows), truth, areas)


def lay_out(cells, places, sexes, years, layout):
    if layout == "long":
        return [["region", "sex", "year", "count"], *([*key, cells[key]] for key in cells)]
    if layout == "years across":
        keys = itertools.product(places, sexes)
        return [["region", "sex", *years], *([*k, *(cells[*k, y] for y in years)] for k in keys)]
    if layout == "regions across":
        keys = itertools.product(sexes, years)
        return [["sex", "year", *places], *([*k, *(cells[p, *k] for p in places)] for k in keys)]
    columns = list(itertools.product(years, sexes))
    return [
        [None, *(year if sex == sexes[0] else None for year, sex in columns)],
        ["region", *(sex for _, sex in columns)],
        *([place, *(cells[place, sex, year] for year, sex in columns)] for place in places),
    ]


def add_notes(rows, rng, is_workbook):
    """Add titles, footnotes, and notes beside the titles or the rows."""
    width = len(rows[0])
    titles = [[make_sentence(rng)] for _ in range(rng.integers(0, 4))]
    if titles and rng.random() < 0.5:
        gap = [None] * int(rng.integers(0, width + 2))
        titles[rng.integers(len(titles))] += [*gap, *[make_sentence(rng)] * rng.integers(1, 3)]
    if is_workbook and rng.random() < 0.4:
        rows[rng.integers(len(rows))] += [None] * int(rng.integers(0, 3)) + [make_sentence(rng)]
    notes = [
        [
            [make_sentence(rng)],
            [f"{number})", make_sentence(rng)],
            [f"{make_word(rng)}:", make_sentence(rng)],
            [f"{make_word(rng)}:", 2024],
        ][rng.integers(4)]
        for number in range(1, rng.choice([1, 2, 4, 80]))
    ]
    blank = [[]] * int(rng.integers(2))
    return [*titles, *blank * bool(titles), *rows, *[[]] * int(rng.integers(2)), *notes]


def write_csv(rows):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()


def write_workbook(rows, *more_sheets, names=("Table",)):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        for name, table in zip(names, (rows, *more_sheets), strict=True):
            sheet = book.add_worksheet(name)
            for number, row in enumerate(table):
                sheet.write_row(number, 0, row)
    return content.getvalue()
