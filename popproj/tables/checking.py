"""Checks one table against its schema, and names the row and remedy of every fault."""

import re
from dataclasses import replace
from typing import Any

import pandera.polars as pa
import polars as pl
from pandera.errors import SchemaErrors

from popproj.errors import Findings, listing, refuse, suggestion
from popproj.tables.ages import age_label, gaps_and_overlaps, parse_age
from popproj.tables.grid import DIMENSIONS, PLACES
from popproj.tables.reading import ROW, Table, read_cells

_VALUES_NAMED = 10
_DATE = re.compile(
    r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\b|\d+[-/.]\d+[-/.]\d+", re.IGNORECASE
)


def read_table(
    data: Any,
    name: str,
    schema: pa.DataFrameSchema,
    findings: Findings,
    *,
    strict: bool = False,
    further: bool = False,
    as_numbers: bool = False,
    blanks: bool = False,
    has_gaps: bool = False,
) -> Table:
    """The table with typed columns and standard age labels.

    Rows at fault are left out and reported in `findings`, so that the rest can still be checked
    against other tables. A table that cannot be read at all raises an InputError. A column
    that the schema lacks is a warning, or a problem if `strict`. With `further` it is kept: as a
    label, or `as_numbers`.
    """
    cells = read_cells(data, name)
    if further:
        remedy = {"remedy": "Give a number" if as_numbers else "Give a label"}
        column = pa.Column(
            pl.Float64 if as_numbers else pl.String, nullable=blanks, metadata=remedy
        )
        others = [own for own in cells.frame.columns[1:] if own not in schema.columns]
        schema = schema.add_columns(dict.fromkeys(others, column))
    cells = _known_columns(cells, schema, findings, strict)
    typed = cells.frame.select(
        ROW, *(_parse(cells.frame[column], schema) for column in cells.frame.columns[1:])
    )
    faulty = _faulty_cells(cells.frame, typed, schema)
    for (column,), group in faulty.group_by("column", maintain_order=True):
        rows = cells.frame[group["index"].unique().sort()]
        _report_values(cells.source, rows, str(column), schema, findings)
    table = replace(
        cells, frame=typed.filter(~pl.int_range(pl.len()).is_in(faulty["index"].to_list()))
    )
    _check_keys_are_unique(table, findings)
    # A label that could not be read would show a second time, as a gap.
    if not (further or has_gaps) and "age" in typed.columns and "age" not in faulty["column"]:
        _check_ages_adjoin(replace(cells, frame=typed), findings)
    return table


def dimensions_of(frame: pl.DataFrame) -> list[str]:
    return [name for name in DIMENSIONS if name in frame.columns]


def _known_columns(
    table: Table, schema: pa.DataFrameSchema, findings: Findings, strict: bool
) -> Table:
    present = table.frame.columns[1:]
    unknown = [name for name in present if name not in schema.columns]
    missing = [name for name, col in schema.columns.items() if col.required and name not in present]
    if missing:
        fault = f"there is no column {listing(missing)} among {listing([*map(repr, present)])}"
        remedy = f"Name the columns in the first row, from {', '.join(schema.columns)}"
        raise refuse(table.source, fault, remedy)
    if table.frame.is_empty():
        raise refuse(table.source, "the table has no rows", "Add rows, or leave the table out")
    for name in unknown:
        if table.frame[name].null_count() < table.frame.height:
            hint = suggestion(name, (known for known in schema.columns if known not in present))
            if strict:
                findings.problem(table.source, f"column {name!r} is not known", hint)
            else:
                findings.warn(table.source, f"column {name!r} is not used. {hint}")
    return replace(table, frame=table.frame.drop(unknown))


def _parse(text: pl.Series, schema: pa.DataFrameSchema) -> pl.Series:
    """The typed column, with null for each cell that cannot be read."""
    if (
        schema.columns[text.name].description is None
        and schema.columns[text.name].dtype.type == pl.String
    ):
        return text
    if text.name == "sex":
        return text.str.to_lowercase()
    if text.name == "age":
        bounds = {label: parse_age(label) for label in text.drop_nulls().unique()}
        labels = {label: age_label(*ages) for label, ages in bounds.items() if ages}
        return text.replace_strict(labels, default=None, return_dtype=pl.String)
    dtype = schema.columns[text.name].dtype.type
    if dtype == pl.String:
        return text
    number = text.cast(pl.Float64, strict=False)
    is_valid = number.is_finite() & (dtype == pl.Float64 or number == number.floor())
    return pl.select(pl.when(is_valid).then(number).cast(dtype, strict=False)).to_series()


def _faulty_cells(
    text: pl.DataFrame, typed: pl.DataFrame, schema: pa.DataFrameSchema
) -> pl.DataFrame:
    """The column and index of each cell that is unreadable or that the schema rejects."""
    found = [
        (text[name].is_not_null() & typed[name].is_null())
        .arg_true()
        .to_frame("index")
        .select(pl.lit(name).alias("column"), pl.col("index").cast(pl.Int64))
        for name in text.columns[1:]
    ]
    try:
        schema.validate(typed.drop(ROW), lazy=True)
    except SchemaErrors as errors:
        found.append(errors.failure_cases.select("column", pl.col("index").cast(pl.Int64)))
    return pl.concat(found)


def _report_values(
    source: str, rows: pl.DataFrame, column: str, schema: pa.DataFrameSchema, findings: Findings
) -> None:
    remedy = schema.columns[column].metadata["remedy"]
    by_value = rows.group_by(column, maintain_order=True).agg(ROW)
    for value, places in by_value.head(_VALUES_NAMED).iter_rows():
        if value is None:
            findings.problem(source, f"{column} is blank", remedy, places)
        elif column == "age" and _DATE.search(value):
            fault = f"age {value!r} is a date: a spreadsheet turns 5-9 and 10-14 into dates"
            findings.problem(source, fault, "Format the column as text and retype the ages", places)
        else:
            findings.problem(source, f"{column} {value!r} is not valid", remedy, places)
    if by_value.height > _VALUES_NAMED:
        rest = by_value.slice(_VALUES_NAMED)
        fault = f"{rest.height:,} more values of {column} are not valid"
        findings.problem(source, fault, remedy, rest[ROW].explode().sort())


def _check_keys_are_unique(table: Table, findings: Findings) -> None:
    keys = [name for name in table.frame.columns if table.frame[name].dtype != pl.Float64][1:]
    remedy = "Keep one row, or add the rows up if they are parts of one figure"
    if not keys:
        if table.frame.height > 1:
            findings.problem(
                table.source, "no column tells the rows apart", remedy, table.frame[ROW]
            )
        return
    repeated = table.frame.filter(pl.struct(keys).is_duplicated())
    repeats = repeated.group_by(keys, maintain_order=True).agg(ROW)
    for *labels, rows in repeats.head(_VALUES_NAMED).iter_rows():
        cell = ", ".join(f"{key} {label!r}" for key, label in zip(keys, labels, strict=True))
        findings.problem(table.source, f"{cell} occurs {len(rows)} times", remedy, rows)
    if repeats.height > _VALUES_NAMED:
        rest = repeats.slice(_VALUES_NAMED)
        fault = f"{rest.height:,} more keys occur more than once"
        findings.problem(table.source, fault, remedy, rest[ROW].explode().sort())


def _check_ages_adjoin(table: Table, findings: Findings) -> None:
    first_row = dict(table.frame.group_by("age").agg(pl.col(ROW).min()).iter_rows())
    for first, second, fault in gaps_and_overlaps(filter(None, map(parse_age, first_row))):
        remedy = "Use one set of age groups that covers each age once, with a 0 where none occurred"
        findings.problem(table.source, fault, remedy, [first_row[first], first_row[second]])


def check_regions_are_known(
    table: Table, regions: tuple[str, ...], owner: str, findings: Findings
) -> None:
    """Report each region of the table that `owner`, the table that defines them, lacks."""
    for column in (name for name in PLACES if name in table.frame.columns):
        strangers = table.frame.filter(~pl.col(column).is_in(regions))
        for name, rows in strangers.group_by(column, maintain_order=True).agg(ROW).iter_rows():
            remedy = f"{suggestion(name, regions)}; every table must use the same regions"
            findings.problem(table.source, f"{column} {name!r} is not in {owner}", remedy, rows)
