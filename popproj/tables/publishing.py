"""Writes the schemas as Frictionless Table Schema files, into the folder given as an argument."""

import json
import sys
from pathlib import Path
from typing import Any

import pandera.polars as pa

from popproj.tables.grid import GROUPS
from popproj.tables.housing_schemas import HOUSING_INPUTS
from popproj.tables.propop_schemas import PROPOP_INPUTS
from popproj.tables.result_schemas import RESULTS
from popproj.tables.schemas import (
    CONCORDANCE,
    CONTROL,
    EVENT_TOTALS,
    FACTOR,
    FLOWS,
    FORECAST_SCHEMA,
    FUTURE_EXPOSURE,
    HIERARCHY,
    INPUTS,
    MARGINS,
    PATHS,
    SERIES,
    SPECIAL,
    by_name,
)

_TYPES = {"String": "string", "Int32": "integer", "Int64": "integer", "Float64": "number"}
_CONSTRAINTS = {"min_value": "minimum", "max_value": "maximum", "allowed_values": "enum"}
_INPUT_ORDER = ("region", "origin", "destination", *GROUPS, "sex", "age", "year", "count")
# These may have further columns. So may the results, whose views by scenario add one.
_OPEN_INPUTS = by_name(FLOWS, MARGINS, HIERARCHY)


def _describe_column(name: str, column: pa.Column) -> dict[str, Any]:
    """Describe a column as a field of a Table Schema."""
    constraints: dict[str, Any] = {"required": column.required and not column.nullable}
    for check in column.checks:
        statistics = check.statistics.items()
        constraints |= {
            _CONSTRAINTS[key]: value for key, value in statistics if key in _CONSTRAINTS
        }
    field: dict[str, Any] = {
        "name": name,
        "type": _TYPES[str(column.dtype)],
        "description": column.description,
    }
    if not (column.required or column.nullable):
        # The column may be absent, but not blank. Frictionless's `required` forbids both, so
        # instead no text is taken as missing, and a blank fails as an invalid value.
        field["missingValues"] = []
        constraints |= {"minLength": 1} if field["type"] == "string" else {}
    return field | {"constraints": constraints}


def _describe_table(schema: pa.DataFrameSchema, is_open: bool) -> dict[str, Any]:
    """Describe a table whose columns are matched by name. If `is_open`, it may have more."""
    columns = schema.columns
    is_input = schema is INPUTS.get(str(schema.name))
    names = sorted(columns, key=_INPUT_ORDER.index) if is_input else list(columns)
    is_complete = all(column.required for column in columns.values())
    matches = ("partial", "subset") if is_open else ("superset", "equal")
    return {
        "description": schema.description,
        "fieldsMatch": matches[is_complete],
        "fields": [_describe_column(name, columns[name]) for name in names],
    }


def schema_files() -> dict[str, str]:
    """The text of each file, by its path below `schemas/`."""
    groups = {
        "inputs": INPUTS
        | HOUSING_INPUTS
        | PROPOP_INPUTS
        | by_name(FLOWS, MARGINS, SERIES, HIERARCHY, CONCORDANCE)
        | by_name(CONTROL, EVENT_TOTALS, SPECIAL, PATHS),
        "forecasts": by_name(FACTOR, FORECAST_SCHEMA, FUTURE_EXPOSURE),
        "results": RESULTS,
    }
    files = {}
    for group, schemas in groups.items():
        for name, schema in schemas.items():
            is_open = group == "results" or name in _OPEN_INPUTS
            content = {"name": name} | _describe_table(schema, is_open)
            files[f"{group}/{name}.json"] = json.dumps(content, indent=2) + "\n"
    return files


if __name__ == "__main__":
    for relative, text in schema_files().items():
        path = Path(sys.argv[1], relative)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
