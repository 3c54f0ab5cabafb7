"""Writes a forecast as Parquet or CSV, a chunk at a time, with a record of how it was made."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow.parquet

from popproj.errors import refuse
from popproj.tables.saving import escape_formulas, write_together
from popproj.trajectories.fitting import FittedComponent
from popproj.trajectories.measures import Selection

FORMAT_VERSION = 1
_METADATA_KEY = "popproj"


def list_files(out: Path, factors: bool) -> list[Path]:
    """The files that a forecast to `out` may replace, with its JSON record last.

    The number of factors is not known yet, so their files are those of an earlier forecast.
    """
    if out.suffix not in (".parquet", ".csv"):
        raise refuse("--out", f"{out.name} is not Parquet or CSV", "End it with .parquet or .csv")
    earlier = [
        path
        for path in sorted(out.parent.glob(f"*-factor-*{out.suffix}"))
        if path.stem.removeprefix(f"{out.stem}-factor-").isdecimal()
    ]
    return [*(earlier if factors else [out]), out.with_name(f"{out.name}.json")]


def check_spares_inputs(out: Path, fitted: FittedComponent, exposure: Path | None) -> None:
    """Refuse to write over the exposure, or over a table that the configuration names."""
    target = out.resolve()
    is_named = json.dumps(str(target)) in json.dumps(fitted.provenance.configuration)
    if is_named or (exposure and exposure.resolve() == target):
        raise refuse(str(out), "the forecast would replace an input", "Choose another file")


def describe_forecast(fitted: FittedComponent, selection: Selection) -> dict[str, Any]:
    """All that a frame cannot carry: what its values are, the warnings, and the convergence."""
    provenance, history = fitted.provenance, fitted.fit.history
    return {
        "format_version": FORMAT_VERSION,
        "component": fitted.fit.component,
        "measure": selection.measure,
        "base_year": history.base_year,
        "years_start": selection.drawing.settings.stock_date,
        "warnings": [*fitted.warnings, *selection.warnings],
        # JSON has no infinity, which is the R-hat of chains that never moved.
        "diagnostics": json.loads(fitted.diagnostics.write_json()),
        "terms": fitted.fit.terms.to_dicts(),
        "configuration": provenance.configuration,
        "input_hashes": provenance.hashes,
        "versions": provenance.versions,
    }


def write_forecast(
    chunks: Iterator[list[pl.DataFrame]], record: dict[str, Any], out: Path, factors: bool
) -> tuple[list[Path], list[str]]:
    """Write each chunk's frames to their files, and the record beside them: all of this, or none.

    Returns the files, and a warning if labels had to be kept from running as formulas.
    """
    *earlier, record_path = list_files(out, factors)
    first = next(chunks)
    names = [f"{out.stem}-factor-{number + 1}{out.suffix}" for number in range(len(first))]
    names, is_escaped = names if factors else [out.name], False
    with write_together(out.parent, obsolete=earlier) as folder:
        with ExitStack() as stack:
            writers = [
                stack.enter_context(_open_table(folder / name, frame, record))
                for name, frame in zip(names, first, strict=True)
            ]
            for frames in chain([first], chunks):
                for append, frame in zip(writers, frames, strict=True):
                    is_escaped |= append(frame)
        notes = ["Labels that look like formulas get a leading ' to stay text."] * is_escaped
        whole = record | {"files": names, "warnings": [*record["warnings"], *notes]}
        (folder / record_path.name).write_text(json.dumps(whole, indent=2), encoding="utf-8")
    return [*map(out.with_name, names), record_path], notes


@contextmanager
def _open_table(
    path: Path, sample: pl.DataFrame, record: dict[str, Any]
) -> Iterator[Callable[[pl.DataFrame], bool]]:
    """Yield a function that appends rows like `sample`, and says whether it escaped any."""
    with path.open("wb") as file:

        def append_csv(frame: pl.DataFrame) -> bool:
            frame, notes = escape_formulas(frame)
            file.write(frame.write_csv(include_header=not file.tell()).encode())
            return bool(notes)

        if path.suffix == ".csv":
            yield append_csv
            return
        schema = sample.head(0).to_arrow().schema.with_metadata({_METADATA_KEY: json.dumps(record)})
        # Nearly every value differs, so a dictionary of them would only cost time.
        keys = [name for name in sample.columns if name != "value"]
        with pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=keys) as writer:

            def append_parquet(frame: pl.DataFrame) -> bool:
                writer.write_table(frame.to_arrow())
                return False

            yield append_parquet
