"""Writes the schemas as Frictionless Table Schema files, into the folder given as an argument."""

import json
import sys
from pathlib import Path
from typing import Any

import pandera.polars as pa

from popproj.tables.result_schemas import RESULTS
from popproj.tables.schemas import (
    CONCORDANCE,
    CONTROL,
    EVENT_TOTALS,
    FACTOR,
    FLOWS,
    HIERARCHY,
    INPUTS,
    MARGINS,
    SERIES,
    SPECIAL,
    by_name,
)

_TYPES = {"String": "string", "Int32": "integer", "Int64": "integer", "Float64": "number"}
_CONSTRAINTS = {"min_value": "minimum", "max_value": "maximum", "allowed_values": "enum"}


def _describe_column(name: str, column: pa.Column) -> dict[str, Any]:
    """Describe a column as a field of a Table Schema."""
    constraints: dict[str, Any] = {"required": not column.nullable}
    for check in column.checks:
        statistics = check.statistics.items()
        constraints |= {
            _CONSTRAINTS[key]: value for key, value in statistics if key in _CONSTRAINTS
        }
    return {
        "name": name,
        "type": _TYPES[str(column.dtype)],
        "description": column.description,
        "optionalColumn": not column.required,
        "constraints": constraints,
    }


def schema_files() -> dict[str, str]:
    """The text of each file, by its path below `schemas/`."""
    groups = {
        "inputs": INPUTS
        | by_name(FLOWS, MARGINS, SERIES, CONTROL, EVENT_TOTALS, SPECIAL, HIERARCHY, CONCORDANCE),
        "forecasts": {"factor": FACTOR},
        "results": RESULTS,
    }
    files = {}
    for group, schemas in groups.items():
        for name, schema in schemas.items():
            fields = [_describe_column(*named_column) for named_column in schema.columns.items()]
            content = {"name": name, "description": schema.description, "fields": fields}
            files[f"{group}/{name}.json"] = json.dumps(content, indent=2) + "\n"
    return files


if __name__ == "__main__":
    for relative, text in schema_files().items():
        path = Path(sys.argv[1], relative)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
