"""Converts a table of text to its schema's types, and names the row and remedy of every fault."""

import re
from dataclasses import replace

import pandera.polars as pa
import polars as pl
from pandera.errors import SchemaErrors

from popproj.errors import ValidationLog, listing, refuse
from popproj.reading.raw_tables import RawTable
from popproj.reading.recipes import format_setting
from popproj.reading.relabelling import list_labels
from popproj.reading.settings import File
from popproj.reading.translating import TOTAL, UNKNOWN
from popproj.tables.ages import gaps_and_overlaps, parse_age
from popproj.tables.schemas import RANGE
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE, Table

_MAX_VALUES_LISTED = 10
_DATE = re.compile(
    r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\b|\d+[-/.]\d+[-/.]\d+", re.IGNORECASE
)


def parse_columns(
    table: Table, file: File, schema: pa.DataFrameSchema, further: pa.Column, log: ValidationLog
) -> Table:
    """Convert text to the schema's types, and report and drop the rows that are not valid.

    Ranges are then replaced by their midpoints, and the `multiply` setting is applied.
    """
    text = table.frame
    extra = {
        name: RANGE.get(name, further) for name in text.columns[1:] if name not in schema.columns
    }
    special = (TOTAL, UNKNOWN) if "count" in schema.columns else ()
    columns = schema.columns | extra
    parsed = (
        _parse_column(column, columns[column.name], column.name in schema.columns, special)
        for column in text.drop(ROW)
    )
    typed = pl.DataFrame([text[ROW], *parsed])
    if special and "sex" in schema.columns:
        sexes = schema.columns["sex"].checks[0].statistics["allowed_values"]
        schema = schema.update_column("sex", checks=[pa.Check.isin([*sexes, *special])])
    schema = schema.add_columns(extra)
    faulty = _find_faulty_cells(text, typed, schema)
    for (column,), group in faulty.group_by("column", maintain_order=True):
        _report_values(table, text[group["index"].unique().sort()], str(column), schema, log)
    if not faulty.is_empty():
        typed = typed.filter(~pl.int_range(pl.len()).is_in(faulty["index"].to_list()))
    if RANGE.keys() & typed.columns:
        typed = _replace_ranges(Table(table.source, typed, ""), log)
    if file.multiply:
        typed = typed.with_columns(
            pl.col(name) * file.multiply ** (1 + (name == SUPPRESSION_VARIANCE))
            for name in ("count", "value", SUPPRESSION_VARIANCE)
            if name in typed.columns
        )
    return replace(table, frame=typed)


def _replace_ranges(table: Table, log: ValidationLog) -> pl.DataFrame:
    """Replace each range by its midpoint and the variance of a discrete uniform over it."""
    if not RANGE.keys() <= {*table.frame.columns}:
        raise refuse(table.source, "a range has only one end", "Give at_least and at_most")
    low, high = map(pl.col, RANGE)
    if rows := table.rows_where((low.is_null() != high.is_null()) | (low > high)):
        log.problem(table.source, "the range is not valid", "Give at_least <= at_most", rows)
    is_range = pl.col("count").is_null() & low.is_not_null()
    if count := table.frame.select(is_range.sum()).item():
        log.warn(table.source, f"{count:,} counts are only known to lie in a range")
    variance = pl.when(is_range).then(((high - low + 1) ** 2 - 1) / 12).otherwise(0)
    return table.frame.with_columns(
        variance.alias(SUPPRESSION_VARIANCE), pl.coalesce("count", (low + high) / 2)
    ).drop(*RANGE)


def _parse_column(
    text: pl.Series, column: pa.Column, is_in_schema: bool, special: tuple[str, ...]
) -> pl.Series:
    """Convert a column of text to its type, with null for each cell that cannot be read.

    `special` holds labels that are allowed among the ages: those of totals and unknowns.
    """
    dtype = column.dtype.type
    if text.name == "age" and is_in_schema:
        invalid = [
            label
            for label in text.unique().drop_nulls()
            if label not in special and not parse_age(label)
        ]
        return text.replace(dict.fromkeys(invalid)) if invalid else text
    if dtype == pl.String:
        return text
    number = text.cast(pl.Float64, strict=False)
    is_valid = number.is_finite() & (dtype == pl.Float64 or number == number.floor())
    return pl.select(pl.when(is_valid).then(number).cast(dtype, strict=False)).to_series()


def _find_faulty_cells(
    text: pl.DataFrame, typed: pl.DataFrame, schema: pa.DataFrameSchema
) -> pl.DataFrame:
    """Find the column and index of each cell that is unreadable or that the schema rejects."""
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
    table: Table, rows: pl.DataFrame, column: str, schema: pa.DataFrameSchema, log: ValidationLog
) -> None:
    """Report each invalid value of a column once, with the rows in which it occurs."""
    remedy, source = schema.columns[column].metadata["remedy"], table.source
    if isinstance(table, RawTable):
        # A row's number does not say which of several files or sheets it is in.
        parts = [name for name in table.named_by if name in rows.columns]
        source += "".join(f" ({name} {listing(list_labels(rows[name]))})" for name in parts)
    last = table.frame[ROW].unique().sort().tail(rows[ROW].n_unique())
    is_foot = 3 * len(last) < table.frame[ROW].n_unique() and rows[ROW].is_in(last.implode()).all()
    by_value = rows.group_by(rows[column], maintain_order=True).agg(
        pl.col(ROW).unique(maintain_order=True)
    )
    for value, row_numbers in by_value.head(_MAX_VALUES_LISTED).iter_rows():
        if value is None:
            exclusion = format_setting("exclude", column, "")
            cure = f"{remedy}. If the row is a total or a note, set {exclusion}"
            log.problem(source, f"{column} is blank", cure + " or footer" * is_foot, row_numbers)
        elif column == "age" and _DATE.search(value):
            fault = f"age {value!r} is a date: a spreadsheet turns 5-9 and 10-14 into dates"
            log.problem(source, fault, "Format the column as text and retype the ages", row_numbers)
        else:
            cure = remedy + _suggest_mapping(column, value, "count" in schema.columns)
            cure += ". Notes below a table are left out by footer" * is_foot
            log.problem(source, f"{column} {value!r} is not valid", cure, row_numbers)
    if by_value.height > _MAX_VALUES_LISTED:
        rest = by_value.slice(_MAX_VALUES_LISTED)
        fault = f"{rest.height:,} more values of {column} are not valid"
        log.problem(source, fault, remedy, rest[ROW].explode().sort())


def _suggest_mapping(column: str, value: str, has_counts: bool) -> str:
    """The end of a remedy, which says how a label that cannot be read is mapped or left out."""
    exclusion = format_setting("exclude", column, value)
    if column in ("sex", "age") and has_counts:
        return f'. It can also be mapped to "total" or "unknown", or left out by {exclusion}'
    if column == "count" and not re.search(r"\d", value):
        return f". To read it as unknown, set {format_setting('labels', column, {value: ''})}"
    return f". Map it by labels, or leave it out by {exclusion}" if column == "year" else ""


def check_keys_are_unique(table: Table, log: ValidationLog) -> None:
    keys = [name for name in table.frame.columns if table.frame[name].dtype != pl.Float64][1:]
    remedy = (
        "Keep one of them, by filter, exclude or range; or add a column that tells them apart, "
        "such as the codes of places that share a name"
    )
    if not keys:
        if table.frame.height > 1:
            log.problem(table.source, "no column tells the rows apart", remedy, table.frame[ROW])
        return
    # Hashes find the rows that may repeat, in a fraction of the time and memory.
    candidates = table.frame.filter(table.frame.select(keys).hash_rows().is_duplicated())
    repeated = candidates.filter(pl.struct(keys).is_duplicated())
    repeats = repeated.group_by(keys, maintain_order=True).agg(ROW)
    for *labels, rows in repeats.head(_MAX_VALUES_LISTED).iter_rows():
        cell = ", ".join(f"{key} {label!r}" for key, label in zip(keys, labels, strict=True))
        log.problem(table.source, f"{cell} occurs {len(rows)} times", remedy, rows)
    if repeats.height > _MAX_VALUES_LISTED:
        rest = repeats.slice(_MAX_VALUES_LISTED)
        fault = f"{rest.height:,} more keys occur more than once"
        log.problem(table.source, fault, remedy, rest[ROW].explode().sort())


def check_ages_adjoin(table: Table, log: ValidationLog, when: str = "") -> None:
    if table.frame.is_empty():
        return
    first_row = dict(table.frame.group_by("age").agg(pl.col(ROW).min()).iter_rows())
    for first, second, fault in gaps_and_overlaps(filter(None, map(parse_age, first_row))):
        remedy = (
            "Use one set of age groups that covers each age once, with a 0 where none occurred. "
            "Leave extra groups out by exclude.age"
        )
        log.problem(table.source, when + fault, remedy, [first_row[first], first_row[second]])
