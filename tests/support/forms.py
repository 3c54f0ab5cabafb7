"""Writes a tidy table in each of the forms that offices use."""

import gzip
import io
import json

import polars as pl
import xlsxwriter

from helpers import SEXES

KEYS = ["region", "sex", "age", "year"]


def wide(frame, across, label="{}".format):
    header = pl.Series("header", [label(*row) for row in frame.select(across).rows()])
    return frame.drop(across).with_columns(header).pivot("header", values="count")


def with_blank_repeats(frame):
    rows = wide(frame, ["year"])
    is_new = pl.col("region") != pl.col("region").shift()
    return rows.with_columns(
        region=pl.when(is_new.fill_null(True)).then("region"),
        sex=pl.when((is_new | (pl.col("sex") != pl.col("sex").shift())).fill_null(True)).then(
            "sex"
        ),
    ).write_csv()


def german(frame):
    counts = [f"{count:,.2f}".translate(str.maketrans(",.", ".,")) for count in frame["count"]]
    translated = frame.with_columns(
        pl.col("sex").replace(SEXES, ["weiblich", "männlich"]), count=pl.Series(counts)
    )
    translated.columns = ["Kreis", "Geschlecht", "Alter", "Jahr", "Anzahl"]
    return (
        f"Bevölkerung;;;;\n\n{translated.write_csv(separator=';')}____\nQuelle: Amt, 2023\n".encode(
            "cp1252"
        )
    )


def levels(frame):
    return {key: [*map(str, frame[key].unique(maintain_order=True))] for key in KEYS}


def pc_axis(frame):
    values = "".join(
        f'VALUES("{key}")={json.dumps(names, ensure_ascii=False)[1:-1]};\n'
        for key, names in levels(frame).items()
    )
    data = " ".join(map(str, frame["count"]))
    return f'CHARSET="ANSI";\nSTUB="region","sex";\nHEADING="age","year";\n{values}DATA=\n{data};'


def json_stat(frame):
    dimensions = {key: {"category": {"index": names}} for key, names in levels(frame).items()}
    return json.dumps({"id": KEYS, "dimension": dimensions, "value": frame["count"].to_list()})


def eurostat(frame):
    ages = {"0-4": "Y_LT5", "5-9": "Y5-9", "10+": "Y_GE10"}
    rows = wide(
        frame.with_columns(
            pl.col("age").replace(ages), pl.col("sex").str.head(1).str.to_uppercase()
        ),
        ["year"],
    )
    lines = ["\t".join(["unit,geo,sex,age\\TIME_PERIOD", *rows.columns[3:]])]
    lines += [
        "\t".join([",".join(["NR", *row[:3]]), *(f"{count} p" for count in row[3:])])
        for row in rows.rows()
    ]
    return "\n".join(lines)


def sdmx(frame):
    renamed = frame.rename({"region": "REF_AREA", "year": "TIME_PERIOD", "count": "OBS_VALUE"})
    return renamed.with_columns(DATAFLOW=pl.lit("X:POP(1.0)"), OBS_STATUS=pl.lit("A")).write_csv()


def workbook(frame):
    content, rows = io.BytesIO(), wide(frame, ["year", "sex"], "{} {}".format)
    with xlsxwriter.Workbook(content, {"strings_to_formulas": False}) as book:
        book.add_worksheet("Notes").write(0, 0, "About the data")
        sheet = book.add_worksheet("Table 1")
        sheet.write(1, 0, "People")
        years, sexes = zip(*(name.split() for name in rows.columns[2:]), strict=True)
        order = sorted(range(len(years)), key=years.__getitem__)
        sheet.write_row(
            3, 2, [None if place % 2 else int(years[column]) for place, column in enumerate(order)]
        )
        sheet.write_row(4, 0, ["Region", "Age", *(sexes[column] for column in order)])
        for number, row in enumerate(rows.rows()):
            sheet.write_row(5 + number, 0, [*row[:2], *(row[2 + column] for column in order)])
    return content.getvalue()


def coded(frame):
    labelled = frame.with_columns(
        pl.col("sex").replace(SEXES, ["2: Females", "1: Males"]), age=pl.format("{} <A1>", "age")
    )
    labelled.columns = ["REGION: Region", "SEX: Sex", "AGE: Age", "TIME_PERIOD: Time", "OBS_VALUE"]
    return labelled.write_csv()


def sdmx_with_labels(frame):
    codes = {"STRUCTURE": pl.lit("DATAFLOW"), "SEX": pl.col("sex").str.head(1), "Sex": "sex"}
    return frame.select(
        **codes, REF_AREA="region", AGE="age", TIME_PERIOD="year", OBS_VALUE="count"
    ).write_csv()


def nested_labels(frame):
    lines, last = [], (None, None)
    rows = wide(frame, ["year"]).sort("sex", "age")
    for region, sex, age, *counts in rows.rows():
        lines += [sex] * (sex != last[0]) + [f",{age}"] * ((sex, age) != last)
        lines.append(
            pl.DataFrame([[None, None, region, *counts]], orient="row").write_csv(
                include_header=False
            )
        )
        last = sex, age
    return "\n".join(
        ["People by region", ",,," + ",".join(rows.columns[3:]), *lines, "Source: Office"]
    )


def with_descriptions_of_ages(frame):
    rows = wide(frame.with_columns(pl.col("sex").str.to_titlecase()), ["sex"], "Pop{}".format)
    return rows.insert_column(3, pl.lit(5).alias("AgeSpan")).write_csv()


FORMS = {
    "labels after the years": lambda frame: (
        wide(frame, ["year"]).select(pl.exclude("sex"), "sex", note=pl.lit("final")).write_csv()
    ),
    "a unit in each header": lambda frame: wide(
        frame, ["age", "sex", "year"], "{};{};{};[people]".format
    ).write_csv(),
    "ages as identifiers": lambda frame: wide(
        frame.with_columns(pl.col("age").str.replace_many(["-", "+"], ["_", "_plus"])),
        ["age"],
        "age_{}".format,
    ).write_csv(),
    **{
        form.__name__: form
        for form in (coded, sdmx_with_labels, nested_labels, with_descriptions_of_ages)
    },
    "years across": lambda frame: wide(frame, ["year"]).write_csv(),
    "ages across": lambda frame: wide(frame, ["age"]).write_csv(separator="\t"),
    "two in a header": lambda frame: wide(frame, ["sex", "year"], "{}_{}".format).write_csv(),
    "utf-16": lambda frame: frame.write_csv(separator="\t").encode("utf-16-le"),
    "pc-axis in utf-16": lambda frame: pc_axis(frame).encode("utf-16"),
    "eurostat from a spreadsheet": lambda frame: (
        "Population, by region\n"
        + pl.read_csv(eurostat(frame).encode(), separator="\t").write_csv()
    ),
    "gzip": lambda frame: gzip.compress(frame.write_csv().encode()),
    **{
        form.__name__: form
        for form in (with_blank_repeats, german, pc_axis, json_stat, eurostat, sdmx, workbook)
    },
}
