"""Imports a statistical office's export as a tidy table, whatever it counts."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import polars as pl

from popproj.errors import ValidationLog, listing
from popproj.reading.checking import read_tidy
from popproj.reading.labels.measures import is_measure, kind_of_measure
from popproj.reading.options import validate_options
from popproj.reading.raw_tables import ACROSS, MEASURE, RawTable
from popproj.reading.recipes import format_recipe, format_setting
from popproj.reading.relabelling import list_labels
from popproj.reading.settings import File
from popproj.tables.grid import PLACES
from popproj.tables.schemas import ANY_COUNTS, INPUTS
from popproj.tables.table import ROW, SUPPRESSION_VARIANCE, keys_of

_COLUMN_ORDER = ("region", "origin", "destination", "sex", "age", "year", "quarter", "month")


@dataclass(frozen=True)
class ImportedTable:
    """An imported table, with the messages from reading it.

    `notes` say what was understood, and `warnings` what was assumed or left out. `recipe` is a
    section of `[data]`, in TOML, that reads the file in the same way. `hierarchy` has a row for
    each `region` and the `area` that it was found to be a part of, as `[results]` takes it.
    """

    table: pl.DataFrame
    notes: list[str]
    warnings: list[str]
    recipe: str = ""
    hierarchy: pl.DataFrame = field(default_factory=pl.DataFrame)


def import_table(source: Any, *, keep_totals: bool = False, **settings: Any) -> ImportedTable:
    r"""Read a statistical office's file as a long table with standard names and labels.

    The table may count anything. Titles and footnotes are left out, a wide table is made long, and
    totals are checked against their parts. The command `popproj import` does the same.

    Parameters
    ----------
    source
        The path of a text, Excel, Parquet, DuckDB, PC-Axis, JSON-stat or SDMX-CSV file, or a
        Polars, pandas, Arrow or DuckDB table.
    keep_totals
        Whether to keep the rows that are totals of other rows. By default they are removed.
    **settings
        Any of the settings for reading a file in `[data]`, such as `sheet="Table 2"`,
        `columns={"Gebiet": "region"}` or `multiply=1000`. Most files need none.

    Returns
    -------
    ImportedTable
        A record with these attributes:

        - `table` is a Polars frame with the figures in `count`, and with every column that is
          needed to tell rows apart. A suppressed count is null, and has its range in `at_least`
          and `at_most`.
        - `notes` lists what was understood, and `warnings` what was assumed or left out.
        - `recipe` is a section of `[data]`, as TOML text, that reads the file in the same way.
        - `hierarchy` is a frame with a row for each `region` and the `area` that it was found to
          be a part of.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in several ways. The message gives the setting
        to add.

    Examples
    --------
    >>> from pathlib import Path
    >>> import popproj
    >>> lines = ["Area,2021,2022", "Total,10131,10254", "North,6072,6150", "South,4059,4104"]
    >>> _ = Path("people.csv").write_text("\n".join(lines))
    >>> imported = popproj.import_table("people.csv")
    >>> imported.table.columns
    ['region', 'year', 'count']
    >>> imported.table.rows()
    [('North', 2021, 6072), ('North', 2022, 6150), ('South', 2021, 4059), ('South', 2022, 4104)]
    >>> imported.warnings
    ["people.csv: region 'Total' agrees with its parts, and is set aside."]
    """
    file = validate_options(
        File,
        {"path": source, **settings},
        [entry.name for entry in fields(File)],
        "the settings",
        Path(),
    )
    log = ValidationLog()
    found = read_tidy(file, "imported", ANY_COUNTS, log, keep_totals)
    log.raise_problems()
    _warn_of_negative_counts(found, log)
    _report_further_columns(found, log)
    links = [(part, area) for area, parts in found.areas.items() for part in parts]
    return ImportedTable(
        _arrange_columns(_restore_ranges(found.frame.drop(ROW))),
        list(dict.fromkeys(log.notes)),
        list(dict.fromkeys(log.warnings)),
        _write_recipe(file, found),
        pl.DataFrame(links, schema={"region": pl.String, "area": pl.String}, orient="row"),
    )


def _restore_ranges(frame: pl.DataFrame) -> pl.DataFrame:
    """Replace each suppressed count's midpoint and variance by its `at_least` and `at_most`."""
    if SUPPRESSION_VARIANCE not in frame.columns:
        return frame
    variance, count = pl.col(SUPPRESSION_VARIANCE), pl.col("count")
    half_width, is_range = ((12 * variance + 1).sqrt() - 1) / 2, variance > 0
    bounds = {
        name: pl.when(is_range).then((count + sign * half_width).round().cast(pl.Int64))
        for name, sign in (("at_least", -1), ("at_most", 1))
    }
    frame = frame.with_columns(**bounds, count=pl.when(~is_range).then(count))
    return frame.drop(SUPPRESSION_VARIANCE)


def _arrange_columns(frame: pl.DataFrame) -> pl.DataFrame:
    """Put the standard dimensions first and the counts last, as integers if all are whole."""
    if ((frame["count"] % 1 == 0) & (frame["count"].abs() < 2**53)).all():
        frame = frame.cast({"count": pl.Int64})
    first = [name for name in _COLUMN_ORDER if name in frame.columns]
    last = [name for name in ("count", "at_least", "at_most") if name in frame.columns]
    others = (frame[name] for name in frame.columns if name not in first + last)
    return frame.select(*first, *others, *last)


def _warn_of_negative_counts(table: RawTable, log: ValidationLog) -> None:
    frame = table.frame
    if MEASURE not in frame.columns and (rows := table.rows_where(pl.col("count") < 0)):
        lowest = f"{frame['count'].drop_nulls().to_numpy().min():.12g}"
        message = f"counts are negative, down to {lowest}, which suits only net migration"
        line = format_setting("labels", "count", {lowest: ""})
        log.warn(f"{table.source}, row {rows[0]}", f"{message}. If that means unknown, set {line}")


def _report_further_columns(table: RawTable, log: ValidationLog) -> None:
    """Name each column of unknown meaning, with a warning if it may hold measures or regions."""
    frame = table.frame
    has_places = bool({*PLACES} & {*frame.columns})
    for name in (name for name in keys_of(frame, MEASURE) if name not in ANY_COUNTS.columns):
        labels = list_labels(frame[name]) or [""]
        remedy = f"To keep one, set {format_setting('filter', name, labels[0])}"
        if is_doubtful := name.startswith("(") or sum(map(is_measure, labels[:100])) > 1:
            remedy = f"If they are measures, set {format_setting('measure', labels[0])} or another"
        if not has_places:
            line = format_setting("columns", name, "region")
            remedy += f". No region is known; if these are regions, set {line}"
        report = log.warn if is_doubtful or not has_places else log.note
        shown = listing([*map(repr, labels)])
        report(table.source, f"column {name!r} splits the rows by {shown}. {remedy}")


def _write_recipe(file: File, table: RawTable) -> str:
    """The user's settings and those that were inferred, as a section of `[data]`."""
    is_file = isinstance(file.path, str | Path)
    settings = {
        "path": Path(file.path).absolute().as_posix() if is_file else "FILE",
        **table.recipe,
    }
    roles = table.recipe["columns"].items()
    columns = {name: role for name, role in roles if role not in file.columns.values()}
    if ACROSS in columns:
        settings["across"] = columns.pop(ACROSS)
    for entry in fields(File)[1:]:
        if (value := getattr(file, entry.name)) not in (None, {}):
            settings[entry.name] = value
    settings["columns"] = columns | file.columns
    counts = [name for name, role in (columns | file.columns).items() if role == "count"]
    kinds = map(kind_of_measure, (file.measure or "", *counts, table.caption.partition(";")[0]))
    name = next((kind for kind in kinds if kind in INPUTS), "population")
    name = "internal_migration" if "origin" in table.frame.columns else name
    return format_recipe(name, {key: value for key, value in settings.items() if value != {}})
