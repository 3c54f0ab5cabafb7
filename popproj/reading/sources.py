"""Opens any source, and gives its cells as a long table of text with the source's column names."""

import gzip
import hashlib
import io
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.reading.formats import encodings, json_stat, pc_axis, sdmx, sheets, workbooks
from popproj.reading.formats.frames import as_polars, as_text, read_duckdb, read_parquet
from popproj.reading.layouts.finding import TableFinder
from popproj.reading.layouts.stacking import join_frames
from popproj.reading.name_patterns import match_files, match_names
from popproj.reading.raw_tables import SCALE, RawTable
from popproj.reading.settings import File
from popproj.reading.size_limits import MAX_BYTES, SizeLimit
from popproj.tables.table import ROW

# Parquet and DuckDB store a sorted column of labels in next to no space.
_COLUMNAR_SLACK = 6


def read_cells(file: File, name: str, required: list[str], log: ValidationLog) -> RawTable:
    """Read a file of any supported format, several files, or a frame, as a long table of text.

    A text file's rows are numbered as an editor shows them.
    """
    if not isinstance(file.path, str | Path):
        source = f"the {name} frame"
        _check_no_layout(file, source)
        cells = as_text(as_polars(file.path, source), source)
        return sdmx.apply_sdmx(RawTable(source, cells, _hash_frame(cells)), log)
    if paths := match_files(Path(file.path)):
        tables = {
            path.name: _read_file(replace(file, path=path), name, required, log) for path in paths
        }
        table = _join_tables(tables, Path(file.path).name, str(file.path), log)
        return replace(table, sha256=_hash_names({key: tables[key].sha256 for key in tables}))
    return _read_file(file, name, required, log)


def _read_file(file: File, name: str, required: list[str], log: ValidationLog) -> RawTable:
    source, content = str(file.path), _read_bytes(Path(file.path))
    limit = SizeLimit(source, len(content))
    columnar_limit = replace(limit, slack=_COLUMNAR_SLACK)
    sha256, content = hashlib.sha256(content).hexdigest(), _decompress(content, limit)
    if content[8:12] == b"DUCK":
        _check_no_layout(file, source)
        cells = as_text(read_duckdb(Path(file.path), file.table, columnar_limit), source)
        return sdmx.apply_sdmx(RawTable(source, cells, _hash_frame(cells)), log)
    if content.startswith(b"PAR1"):
        _check_no_layout(file, source)
        cells = as_text(read_parquet(content, columnar_limit), source)
        return sdmx.apply_sdmx(RawTable(source, cells, sha256), log)
    finder = TableFinder(file, name, required, source, log)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return replace(sdmx.apply_sdmx(_read_sheets(content, finder, limit), log), sha256=sha256)
    is_pc_axis = pc_axis.is_pc_axis(content)
    encoding = file.encoding or (pc_axis.find_encoding(content) if is_pc_axis else None)
    text, assumed = encodings.decode(content, encoding, source, log)
    if is_pc_axis or text[:100].lstrip().startswith("{"):
        _check_no_layout(file, source)
        log.note(source, f"the format is {'PC-Axis' if is_pc_axis else 'JSON-stat'}")
        table = (
            pc_axis.read_pc_axis(text, file, limit, log)
            if is_pc_axis
            else json_stat.read_json_stat(text, file, limit)
        )
    else:
        table = sdmx.apply_sdmx(
            finder.extract_table(sheets.read_text_sheet(text, file, limit)), log
        )
    recipe = {"encoding": assumed} if assumed else {}
    return replace(table, sha256=sha256, recipe={**recipe, **table.recipe})


def _read_sheets(content: bytes, finder: TableFinder, limit: SizeLimit) -> RawTable:
    """Read the table on one sheet of a workbook, or join those on several."""
    source, log = finder.source, finder.log
    found, pattern = workbooks.read_workbook(content, finder.file, limit)
    if list(found) == [pattern]:
        log.note(source, f"the table is on the sheet {pattern!r}")
        table = finder.extract_table(found[pattern])
    else:
        tables: dict[str, RawTable] = {}
        for name, sheet in found.items():
            # What was understood of one sheet is much the same as for the next.
            quiet = ValidationLog(warnings=log.warnings, notes=[] if tables else log.notes)
            tables[name] = replace(
                finder, source=f"{source}, sheet {name!r}", log=quiet
            ).extract_table(sheet)
        table = _join_tables(tables, pattern, source, log)
    return replace(table, recipe={"sheet": pattern or list(found), **table.recipe})


def _join_tables(
    tables: Mapping[str, RawTable], pattern: str, source: str, log: ValidationLog
) -> RawTable:
    """Join the tables of several files or sheets, with the dimensions that their names give.

    Without a `pattern`, as for a list of sheets, each whole name goes in the column "(sheet)".
    """
    labels = (
        match_names(pattern, tables) if pattern else {name: {"(sheet)": name} for name in tables}
    )
    has_scales = any(SCALE in table.frame.columns for table in tables.values())
    frames = []
    for name, table in tables.items():
        added: dict[str, object] = {**labels[name], **({SCALE: 1.0} if has_scales else {})}
        # The table's own column says more than its name does.
        present = {column.casefold() for column in table.frame.columns}
        frames.append(
            table.frame.with_columns(
                **{
                    key: pl.lit(value)
                    for key, value in added.items()
                    if key.casefold() not in present
                }
            )
        )
    log.note(source, f"{listing([*map(repr, tables)])} are joined")
    frame = join_frames(
        frames, [*map(repr, tables)], source, "Join only tables with the same columns"
    )
    first, *others = tables.values()
    return replace(
        first,
        source=source,
        frame=frame,
        caption="; ".join(dict.fromkeys(table.caption for table in tables.values())),
        recipe={
            key: value
            for key, value in first.recipe.items()
            if all(other.recipe.get(key) == value for other in others)
        },
        named_by=(*first.named_by, *next(iter(labels.values()))),
    )


def _hash_names(hashes: Mapping[str, str]) -> str:
    return hashlib.sha256(repr(sorted(hashes.items())).encode()).hexdigest()


def _check_no_layout(file: File, source: str) -> None:
    for key in ("header", "range", "footer", "blocks"):
        if getattr(file, key) is not None:
            fault = f"{key} is set, but only text files and workbooks have a layout"
            raise refuse(source, fault, "Remove it, and choose rows by filter or exclude")


def fingerprint(data: Any) -> str | None:
    """The SHA-256 of a file or a frame, or None for anything else."""
    if isinstance(data, Path):
        if paths := match_files(data):
            return _hash_names({path.name: str(fingerprint(path)) for path in paths})
        return hashlib.sha256(data.read_bytes()).hexdigest() if data.is_file() else None
    return (
        read_cells(File(data), "given", [], ValidationLog()).sha256
        if hasattr(data, "columns")
        else None
    )


def _hash_frame(cells: pl.DataFrame) -> str:
    digest = hashlib.sha256()
    for index, part in enumerate(cells.drop(ROW).iter_slices(1_000_000)):
        digest.update(part.write_csv(include_header=not index).encode())
    return digest.hexdigest()


def _read_bytes(path: Path) -> bytes:
    try:
        if (size := path.stat().st_size) > MAX_BYTES:
            fault = f"it has {size:,} bytes, and the limit is {MAX_BYTES:,}"
            raise refuse(str(path), fault, "Keep fewer years, or save it as Parquet")
        with path.open("rb") as file:
            return file.read(size or MAX_BYTES)
    except FileNotFoundError:
        neighbours = sorted(file.name for file in path.parent.glob("*.*"))
        remedy = "Paths are relative to the configuration file"
        if neighbours:
            remedy += f". {suggestion(path.name, neighbours)}"
        raise refuse(str(path), "there is no such file", remedy) from None
    except OSError as error:
        fault = f"the file cannot be read ({error.strerror})"
        raise refuse(str(path), fault, "Give the path of a readable file") from None


def _decompress(content: bytes, limit: SizeLimit) -> bytes:
    """Decompress gzip, within the size limit. Other content is returned as it is."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    source, most = limit.source, min(limit.unpacked_bytes, MAX_BYTES)
    try:
        # A first pass keeps nothing, so that a file past the limit never fills the memory.
        with gzip.open(io.BytesIO(content)) as file:
            while file.read(2**24):
                if file.tell() > most:
                    fault = f"it unpacks to more than its limit of {most:,} bytes"
                    raise refuse(source, fault, "Unpack it first, or save it as Parquet")
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise refuse(source, f"the gzip file is damaged ({error})", "Write it again") from None
