"""Takes one table through every step of reading, from its source to checked rows without totals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandera.polars as pa
import polars as pl

from popproj.errors import InputError, ValidationLog, listing, refuse, suggestion
from popproj.reading.further_columns import (
    drop_extra_columns,
    find_redundant_columns,
    list_extra_columns,
    sum_over_marked_columns,
)
from popproj.reading.parsing import check_ages_adjoin, check_keys_are_unique, parse_columns
from popproj.reading.raw_tables import RawTable
from popproj.reading.recipes import format_setting
from popproj.reading.relabelling import list_labels, match_labels
from popproj.reading.roles.evidence import holds_numbers
from popproj.reading.roles.matching import RoleMatcher
from popproj.reading.settings import Dating, File, as_file
from popproj.reading.sex_ratios import infer_sexes
from popproj.reading.sources import read_cells
from popproj.reading.totals.finding import TotalFinder
from popproj.reading.totals.named import (
    check_grand_totals,
    remove_totals,
    split_off_grand_totals,
    warn_of_described_totals,
)
from popproj.reading.totals.namesakes import qualify_namesakes
from popproj.reading.totals.unknowns import share_out_unknowns
from popproj.reading.translating import TOTAL, Translator
from popproj.tables.ages import any_overlap
from popproj.tables.schemas import RANGE
from popproj.tables.table import Table, keys_of

_LABEL = pa.Column(pl.String, nullable=True, metadata={"remedy": "Give a label"})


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
    cells, listed = _read_and_translate(file, name, schema, dating, log)
    cells, grand_totals = split_off_grand_totals(cells)
    extra_columns = list_extra_columns(cells, schema)
    redundant = find_redundant_columns(cells, extra_columns) if further is None else []
    if "count" in schema.columns:
        finder = TotalFinder(
            keys_of(cells.frame, *redundant),
            listed,
            log,
            kept_whole=extra_columns if further is None else (),
            nullable=[key for key, column in schema.columns.items() if column.nullable],
        )
        cells, redundant = _settle_totals(cells, finder, extra_columns if further is None else [])
    table: Table = cells
    if further is None:
        table = drop_extra_columns(table, extra_columns, redundant, schema, log, strict)
    table = parse_columns(table, file, schema, further or _LABEL, log)
    check_keys_are_unique(table, log)
    if "count" in schema.columns and len(log.problems) == earlier_problems:
        table = sum_over_marked_columns(remove_totals(table, log, ages_by_year=by_year))
        check_grand_totals(table, grand_totals, log)
        table = table if further else share_out_unknowns(table, log)
    # A label that could not be read would show a second time, as a gap.
    has_ages = "age" in table.frame.columns and "age" in schema.columns
    if has_ages and not has_gaps and len(log.problems) == earlier_problems:
        _check_age_groups(table, by_year, log)
    return table


def read_levels(
    data: Any, name: str, schema: pa.DataFrameSchema, log: ValidationLog
) -> list[Table]:
    """Read a table of counts whose places may hold each other, and keep them all.

    Places may have different age groups, or a blank sex or age, which stands for all. There is a
    table for each set of places that have the same sexes and ages. Otherwise it is as `read_table`.
    """
    file, earlier_problems = as_file(data), len(log.problems)
    cells, listed = _read_and_translate(file, name, schema, None, log)
    if "region" not in cells.frame.columns:
        return [read_table(data, name, schema, log, strict=True)]
    split_by = [key for key in ("sex", "age") if key in cells.frame.columns]
    cells = replace(cells, frame=cells.frame.with_columns(pl.col(split_by).fill_null(TOTAL)))
    extra_columns = list_extra_columns(cells, schema)
    keys = keys_of(cells.frame, *find_redundant_columns(cells, extra_columns))
    finder = TotalFinder(keys, listed, log, kept_whole=extra_columns, levels=["region"])
    cells, redundant = _settle_totals(cells, finder, extra_columns)
    table = drop_extra_columns(cells, extra_columns, redundant, schema, log, strict=True)
    table = parse_columns(table, file, schema, _LABEL, log)
    check_keys_are_unique(table, log)
    if len(log.problems) > earlier_problems:
        return [table]
    labels = [pl.col(key).unique().sort().str.join(",").over("region") for key in split_by]
    tables = []
    for _, rows in table.frame.group_by(pl.concat_str(pl.lit(""), *labels), maintain_order=True):
        level = remove_totals(replace(table, frame=rows), log, levels=["region"])
        tables.append(share_out_unknowns(sum_over_marked_columns(level), log))
        if "age" in tables[-1].frame.columns and len(log.problems) == earlier_problems:
            check_ages_adjoin(tables[-1], log)
    return tables


def read_tidy(
    file: File, name: str, schema: pa.DataFrameSchema, log: ValidationLog, keep_totals: bool
) -> RawTable:
    """Read a table for import, keeping every column that tells rows apart.

    Counts of unknown age or sex are left as they are, and not shared out.
    """
    cells, listed = _read_and_translate(file, name, schema, None, log)
    grand_totals = pl.DataFrame()
    if not keep_totals:
        cells, grand_totals = split_off_grand_totals(cells)
    extra_columns = list_extra_columns(cells, schema)
    keys = keys_of(cells.frame, *find_redundant_columns(cells, extra_columns))
    finder = TotalFinder(keys, listed, log, keep_totals=keep_totals, is_lenient=True)
    cells, redundant = _settle_totals(cells, finder, extra_columns)
    if redundant:
        message = f"{listing([*map(repr, redundant)])} is not needed to tell rows apart"
        log.note(cells.source, message)
    table = parse_columns(
        replace(cells, frame=cells.frame.drop(redundant)), file, schema, _LABEL, log
    )
    check_keys_are_unique(table, log)
    log.raise_problems()
    table = sum_over_marked_columns(
        table if keep_totals else remove_totals(table, log, is_lenient=True)
    )
    check_grand_totals(table, grand_totals, log, is_lenient=True)
    return replace(cells, frame=table.frame)


def _check_age_groups(table: Table, by_year: bool, log: ValidationLog) -> None:
    """Check that the age groups adjoin. With `by_year`, each year may have groups of its own."""
    if by_year and any_overlap(table.frame["age"].unique()):
        for (year,), rows in table.frame.group_by("year", maintain_order=True):
            check_ages_adjoin(replace(table, frame=rows), log, f"in {year}, ")
    else:
        check_ages_adjoin(table, log)


def _read_and_translate(
    file: File, name: str, schema: pa.DataFrameSchema, dating: Dating | None, log: ValidationLog
) -> tuple[RawTable, dict[str, list[str]]]:
    """Read a file as text under standard names, and refuse it if columns or rows are missing.

    Also returns the setting `totals` under those names.
    """
    required = [key for key, column in schema.columns.items() if column.required]
    numeric = [key for key, column in schema.columns.items() if column.dtype.type == pl.Float64]
    wanted = [*schema.columns, *(RANGE if "count" in schema.columns else ())]
    cells = read_cells(file, name, required, log)
    # A separate list of problems, so that faults in other files do not stop this one being read.
    file_log = ValidationLog(warnings=log.warnings, notes=log.notes)
    aliases = {
        key: (each.metadata or {}).get("aliases", ()) for key, each in schema.columns.items()
    }
    names = RoleMatcher(cells, file, name, wanted, file_log, aliases).match_columns()
    translator = Translator(file, wanted, numeric, dating, cells.source, file_log)
    cells = translator.translate(cells, names)
    frame = cells.frame
    if missing := [key for key in required if key not in frame.columns]:
        raise _refuse_missing_columns(cells, missing, names, schema)
    if frame.is_empty():
        raise refuse(cells.source, "the table has no rows", "Add rows, or leave the table out")
    listed = _match_listed_totals(cells, translator, names)
    inferred = {key: role for key, role in names.items() if role in wanted and key.lower() != role}
    recipe = {**cells.recipe, "columns": inferred}
    return replace(cells, recipe=recipe), listed


def _match_listed_totals(
    table: Table, translator: Translator, names: Mapping[str, str]
) -> dict[str, list[str]]:
    """The labels that the setting `totals` names, by the standard name of their column."""
    listed: dict[str, list[str]] = {}
    for key, chosen in translator.file.totals.items():
        column = names[translator.find_column(key, names, "totals")]
        labels = list_labels(table.frame[column]) if column in table.frame.columns else []
        listed[column] = []
        for choice in map(str, chosen):
            if not (matches := match_labels(choice, labels)):
                fault = f"totals names {choice!r}, which {key} never is"
                raise refuse(table.source, fault, suggestion(choice, labels))
            listed[column] += matches
    return listed


def _refuse_missing_columns(
    table: Table, missing: list[str], names: Mapping[str, str], schema: pa.DataFrameSchema
) -> InputError:
    """The error for columns that are required, with a line that would supply the first."""
    fault = f"there is no column {listing(missing)} among {listing([*map(repr, names)])}"
    is_amount = missing[0] in ("count", "value")
    spare = [
        column
        for column, name in names.items()
        if name not in schema.columns
        and name in table.frame.columns
        and (holds_numbers(table.frame[name]) or not is_amount)
    ]
    lines = [format_setting("columns", column, missing[0]) for column in spare[:3] or ["NAME"]]
    remedy = f"Name it, as by {' or '.join(lines)}"
    if not is_amount:
        example = 2020 if missing[0] == "year" else "NAME"
        remedy += f"; or add it, as by {format_setting('constants', missing[0], example)}"
    return refuse(table.source, fault, f"{remedy}. The columns may be {', '.join(schema.columns)}")


def _settle_totals(
    table: RawTable, finder: TotalFinder, extra_columns: list[str]
) -> tuple[RawTable, list[str]]:
    """Tell apart places that share a name, and set aside the totals that arithmetic finds.

    Also returns those of `extra_columns` that are then not needed to tell rows apart.
    """
    further = [name for name in extra_columns if name in finder.keys]
    table, used = qualify_namesakes(table, finder.keys, further, finder.log)
    further = [name for name in further if name not in used]
    settled = replace(finder, keys=[key for key in finder.keys if key not in used]).settle(table)
    settled = replace(settled, frame=infer_sexes(settled, finder.log))
    redundant = [name for name in extra_columns if name not in further]
    if further and settled.frame.height < table.frame.height:
        redundant += find_redundant_columns(
            replace(settled, frame=settled.frame.drop(redundant)), further
        )
    warn_of_described_totals(
        settled, [name for name in further if name not in redundant], finder.log
    )
    return settled, redundant
