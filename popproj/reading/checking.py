"""Reads one table against its schema, and names the row and remedy of every fault."""

import re
from dataclasses import replace
from typing import Any

import pandera.polars as pa
import polars as pl
from pandera.errors import SchemaErrors

from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.reading import vocabulary as words
from popproj.reading.settings import Dating, File, as_file
from popproj.reading.sources import read_cells
from popproj.reading.totals import (
    check_grand_totals,
    remove_totals,
    share_out_unknowns,
    split_off_grand_totals,
)
from popproj.reading.translating import SUMMED, TOTAL, UNKNOWN, Translator
from popproj.tables.ages import any_overlap, gaps_and_overlaps, parse_age
from popproj.tables.schemas import RANGE
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE, Table, keys_of, sum_counts

_MAX_VALUES_LISTED = 10
_LABEL = pa.Column(pl.String, nullable=True, metadata={"remedy": "Give a label"})
_DATE = re.compile(
    r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\b|\d+[-/.]\d+[-/.]\d+", re.IGNORECASE
)


def read_table(
    data: Any,
    name: str,
    schema: pa.DataFrameSchema,
    log: ValidationLog,
    *,
    strict: bool = False,
    further: pa.Column | None = None,
    has_gaps: bool = False,
    dating: Dating | None = None,
) -> Table:
    """Read a table, with typed columns, standard labels and no totals.

    Rows at fault are left out and reported in `log`, so that the rest can still be checked against
    other tables. A table that cannot be read at all raises an InputError.

    A column that the schema lacks is read as the column `further` describes. Without `further` it
    gives a warning, or a problem if `strict`. Age groups must adjoin unless the table `has_gaps`.
    `dating` says what the table's years mean.
    """
    file = as_file(data)
    earlier_problems, by_year = len(log.problems), bool(dating and dating.varies)
    table, grand_totals = split_off_grand_totals(
        _read_and_translate(file, name, schema, dating, log)
    )
    extra_columns = _extra_columns(table, schema)
    if further is None:
        table = _drop_extra_columns(table, extra_columns, schema, log, strict)
    table = _parse_columns(table, file, schema, further or _LABEL, log)
    _check_keys_are_unique(table, log)
    if "count" in schema.columns and len(log.problems) == earlier_problems:
        table = _sum_over_marked_columns(remove_totals(table, log, ages_by_year=by_year))
        check_grand_totals(table, grand_totals, log)
        table = table if further else share_out_unknowns(table, log)
    # A label that could not be read would show a second time, as a gap.
    if (
        "age" in table.frame.columns
        and "age" in schema.columns
        and not has_gaps
        and len(log.problems) == earlier_problems
    ):
        if by_year and any_overlap(table.frame["age"].unique()):
            for (year,), rows in table.frame.group_by("year", maintain_order=True):
                _check_ages_adjoin(replace(table, frame=rows), log, f"in {year}, ")
        else:
            _check_ages_adjoin(table, log)
    return table


def read_tidy(
    file: File, name: str, schema: pa.DataFrameSchema, log: ValidationLog, keep_totals: bool
) -> Table:
    """Read a table for import, keeping every column that tells rows apart.

    Counts of unknown age or sex are left as they are, and not shared out.
    """
    table, grand_totals = _read_and_translate(file, name, schema, None, log), pl.DataFrame()
    if not keep_totals:
        table, grand_totals = split_off_grand_totals(table)
    if redundant := _redundant_columns(table, _extra_columns(table, schema)):
        log.note(
            table.source, f"{listing([*map(repr, redundant)])} is not needed to tell rows apart"
        )
    table = _parse_columns(
        replace(table, frame=table.frame.drop(redundant)), file, schema, _LABEL, log
    )
    _check_keys_are_unique(table, log)
    log.raise_problems()
    table = _sum_over_marked_columns(
        table if keep_totals else remove_totals(table, log, is_lenient=True)
    )
    check_grand_totals(table, grand_totals, log, is_lenient=True)
    return table


def _read_and_translate(
    file: File, name: str, schema: pa.DataFrameSchema, dating: Dating | None, log: ValidationLog
) -> Table:
    """Read a file as text under standard names, and refuse it if columns or rows are missing."""
    required = [key for key, column in schema.columns.items() if column.required]
    numeric = [key for key, column in schema.columns.items() if column.dtype.type == pl.Float64]
    wanted = [*schema.columns, *(RANGE if "count" in schema.columns else ())]
    cells = read_cells(file, name, required, log)
    # A separate list of problems, so that faults in other files do not stop this one being read.
    file_log = ValidationLog(warnings=log.warnings, notes=log.notes)
    translator = Translator(file, wanted, numeric, dating, cells.source, file_log)
    frame = translator.translate(cells)
    if missing := [key for key in required if key not in frame.columns]:
        fault = (
            f"there is no column {listing(missing)} among "
            f"{listing([*map(repr, frame.columns[1:])])}"
        )
        remedy = f"Name the columns from {', '.join(schema.columns)}; or set columns or constants"
        raise refuse(cells.source, fault, remedy)
    if frame.is_empty():
        raise refuse(cells.source, "the table has no rows", "Add rows, or leave the table out")
    return Table(cells.source, frame, cells.sha256, dates=translator.dates)


def _extra_columns(table: Table, schema: pa.DataFrameSchema) -> list[str]:
    """The columns that are not in the schema, and that the user has not asked to sum over."""
    known = (ROW, *schema.columns, *(RANGE if "count" in schema.columns else ()))
    return [
        name for name in table.frame.columns if name not in known and not name.startswith(SUMMED)
    ]


def _redundant_columns(table: Table, extra_columns: list[str]) -> list[str]:
    """The extra columns that can be dropped without reducing the number of distinct rows.

    Where either would do, a column of codes is dropped before a column of names.
    """
    frame = table.frame
    redundant: list[str] = []
    for name in sorted(
        extra_columns, key=lambda column: -frame[column].head(100).str.contains(r"\d").sum()
    ):
        keys = [key for key in keys_of(frame, *redundant) if key != name]
        distinct_without, distinct_with = (
            frame.select(pl.lit(0, pl.Int8).alias(ROW), *map(frame.get_column, columns)).n_unique()
            for columns in (keys, [*keys, name])
        )
        redundant += [name] * (distinct_without == distinct_with)
    return redundant


def _drop_extra_columns(
    table: Table,
    extra_columns: list[str],
    schema: pa.DataFrameSchema,
    log: ValidationLog,
    strict: bool,
) -> Table:
    """Drop the columns that the schema lacks.

    If such a column splits the rows, only the rows of its total are kept. If it has no total, the
    table is refused.
    """
    frame, redundant = table.frame, _redundant_columns(table, extra_columns)
    for name in (column for column in extra_columns if frame[column].count()):
        hint = suggestion(name, (known for known in schema.columns if known not in frame.columns))
        labels = frame[name].unique().drop_nulls().sort().to_list() if name not in redundant else []
        totals = [label for label in labels if words.is_total(label, name)]
        if strict:
            log.problem(table.source, f"column {name!r} is not known", hint)
        elif name in redundant:
            log.warn(table.source, f"column {name!r} is not used. {hint}")
        elif totals:
            log.warn(table.source, f"of column {name!r}, only {totals[0]!r} is used")
            frame = frame.filter(frame[name] == totals[0])
        else:
            fault = f"column {name!r} splits the rows by {listing([*map(repr, labels)])}"
            remedy = (
                f'Keep one by filter, or set columns = {{ "{name}" = "sum" }} or to our name for it'
            )
            raise refuse(table.source, fault, remedy)
    return replace(table, frame=frame.drop(extra_columns))


def _sum_over_marked_columns(table: Table) -> Table:
    """Add up the counts over the columns that the `columns` setting marks as "sum"."""
    summed = [name for name in table.frame.columns if name.startswith(SUMMED)]
    return (
        replace(table, frame=sum_counts(table.frame, keys_of(table.frame, *summed)))
        if summed
        else table
    )


def _parse_columns(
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
    typed = pl.DataFrame(
        [
            text[ROW],
            *(
                _parse_column(
                    column,
                    (schema.columns | extra)[column.name],
                    column.name in schema.columns,
                    special,
                )
                for column in text.drop(ROW)
            ),
        ]
    )
    schema = schema.add_columns(extra)
    if special and "sex" in schema.columns and "sex" not in extra:
        schema = schema.update_column(
            "sex",
            checks=[
                pa.Check.isin(
                    [*schema.columns["sex"].checks[0].statistics["allowed_values"], *special]
                )
            ],
        )
    faulty = _find_faulty_cells(text, typed, schema)
    for (column,), group in faulty.group_by("column", maintain_order=True):
        _report_values(table.source, text[group["index"].unique().sort()], str(column), schema, log)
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
    source: str, rows: pl.DataFrame, column: str, schema: pa.DataFrameSchema, log: ValidationLog
) -> None:
    """Report each invalid value of a column once, with the rows in which it occurs."""
    remedy = schema.columns[column].metadata["remedy"]
    by_value = rows.group_by(rows[column], maintain_order=True).agg(
        pl.col(ROW).unique(maintain_order=True)
    )
    for value, row_numbers in by_value.head(_MAX_VALUES_LISTED).iter_rows():
        if value is None:
            log.problem(source, f"{column} is blank", remedy, row_numbers)
        elif column == "age" and _DATE.search(value):
            fault = f"age {value!r} is a date: a spreadsheet turns 5-9 and 10-14 into dates"
            log.problem(source, fault, "Format the column as text and retype the ages", row_numbers)
        else:
            log.problem(source, f"{column} {value!r} is not valid", remedy, row_numbers)
    if by_value.height > _MAX_VALUES_LISTED:
        rest = by_value.slice(_MAX_VALUES_LISTED)
        fault = f"{rest.height:,} more values of {column} are not valid"
        log.problem(source, fault, remedy, rest[ROW].explode().sort())


def _check_keys_are_unique(table: Table, log: ValidationLog) -> None:
    keys = [name for name in table.frame.columns if table.frame[name].dtype != pl.Float64][1:]
    remedy = "Keep one row, or add the rows up if they are parts of one figure"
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


def _check_ages_adjoin(table: Table, log: ValidationLog, when: str = "") -> None:
    if table.frame.is_empty():
        return
    first_row = dict(table.frame.group_by("age").agg(pl.col(ROW).min()).iter_rows())
    for first, second, fault in gaps_and_overlaps(filter(None, map(parse_age, first_row))):
        remedy = "Use one set of age groups that covers each age once, with a 0 where none occurred"
        log.problem(table.source, when + fault, remedy, [first_row[first], first_row[second]])
