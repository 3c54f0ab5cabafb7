"""Deals with the columns that a schema lacks: drops them, sums over them or refuses them."""

from dataclasses import replace

import pandera.polars as pa
import polars as pl

from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.reading.labels import vocabulary as words
from popproj.reading.labels.measures import is_measure
from popproj.reading.raw_tables import MEASURE, SUMMED
from popproj.reading.recipes import format_setting
from popproj.reading.roles.evidence import holds_numbers
from popproj.tables.schemas import RANGE
from popproj.tables.table import ROW, Table, keys_of, sum_counts


def list_extra_columns(table: Table, schema: pa.DataFrameSchema) -> list[str]:
    """The columns that are not in the schema, and that the user has not asked to sum over."""
    known = (ROW, *schema.columns, *(RANGE if "count" in schema.columns else ()))
    return [
        name for name in table.frame.columns if name not in known and not name.startswith(SUMMED)
    ]


def find_redundant_columns(table: Table, extra_columns: list[str]) -> list[str]:
    """The extra columns that can be dropped without reducing the number of distinct rows.

    Where either would do, a column of codes is dropped before a column of names.
    """
    frame = table.frame
    # A second measure may differ between two rows, but is no label of theirs.
    redundant = [
        name
        for name in extra_columns
        if is_measure(name)
        and holds_numbers(frame[name])
        and not words.match_column(name, words.DIMENSIONS)
    ]
    for name in sorted(
        (name for name in extra_columns if name not in redundant),
        key=lambda column: -frame[column].head(100).str.contains(r"\d").sum(),
    ):
        keys = [key for key in keys_of(frame, *redundant) if key != name]
        distinct_without, distinct_with = (
            frame.select(pl.lit(0, pl.Int8).alias(ROW), *map(frame.get_column, columns)).n_unique()
            for columns in (keys, [*keys, name])
        )
        redundant += [name] * (distinct_without == distinct_with)
    return redundant


def drop_extra_columns(
    table: Table,
    extra_columns: list[str],
    redundant: list[str],
    schema: pa.DataFrameSchema,
    log: ValidationLog,
    strict: bool,
) -> Table:
    """Drop the columns that the schema lacks.

    If such a column splits the rows, only the rows of its total are kept. If it has no total, the
    table is refused.
    """
    frame = table.frame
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
                f"Keep one, as by {format_setting('filter', name, labels[0])}, or give the column "
                f"our name for it, as by {format_setting('columns', name, 'region')}"
            )
            if name != MEASURE and not any(map(is_measure, labels)):
                remedy += (
                    f". If its labels are parts of one figure, set "
                    f'{format_setting("columns", name, "sum")}, and label any total "total"'
                )
            raise refuse(table.source, fault, remedy)
    return replace(table, frame=frame.drop(extra_columns))


def sum_over_marked_columns(table: Table) -> Table:
    """Add up the counts over the columns that the `columns` setting marks as "sum"."""
    summed = [name for name in table.frame.columns if name.startswith(SUMMED)]
    return (
        replace(table, frame=sum_counts(table.frame, keys_of(table.frame, *summed)))
        if summed
        else table
    )
