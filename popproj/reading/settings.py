"""The settings for reading a file, and the limits on its size."""

import codecs
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, TypeAdapter, ValidationInfo

from popproj.numerics.setting_checks import find_faults

MAX_BYTES = 4_000_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000
MAX_CELLS = 100_000_000
"""The most cells allowed in a sheet, or in a PC-Axis or JSON-stat cube."""

Label = str | int


def resolve_source(data: Any, info: ValidationInfo) -> Any:
    """Resolve a path against the configuration's folder, or build a `File` from its settings.

    Anything else, such as a frame, is returned as it is.
    """
    if isinstance(data, bool):
        raise ValueError("Give a path, or remove the key")
    if isinstance(data, str | Path):
        return Path((info.context or {}).get("folder", ""), Path(data).expanduser())
    if isinstance(data, dict) and "path" in data:
        if unknown := data.keys() - File.__dataclass_fields__:
            raise ValueError(f"Remove {unknown.pop()!r}, which is not a setting of a file")
        for _, fault, remedy in find_faults(File, data):
            raise ValueError(f"Its {fault}. {remedy}")
        return TypeAdapter(File).validate_python(data, context=info.context)
    return data


Source = Annotated[Any, AfterValidator(resolve_source)]
"""The type of an option that is a table: a path relative to the configuration file, a frame, or
a `path` with the settings for reading it."""


def _validate_encoding(name: str) -> str:
    try:
        "".encode(codecs.lookup(name).name)
    except LookupError:
        raise ValueError('Name an encoding such as "cp1250" or "utf-8"') from None
    return name


@dataclass(frozen=True)
class File:
    """A file or frame, with the user's settings for reading it.

    `columns` renames the file's columns, or marks them "drop" or "sum". `labels`, `filter` and
    `exclude` name a column by the file's name or by the standard one. `constants` adds columns.
    `across` names the dimension that runs across a wide table. `suppressed` gives the least and
    greatest count for which each mark stands.
    """

    path: Source
    encoding: Annotated[str, AfterValidator(_validate_encoding)] | None = None
    separator: Annotated[str, Field(pattern=r'^[^\w"\r\n]$')] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    table: str | None = None
    across: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    labels: dict[str, dict[str, Label]] = field(default_factory=dict)
    filter: dict[str, Label | list[Label]] = field(default_factory=dict)
    exclude: dict[str, Label | list[Label]] = field(default_factory=dict)
    constants: dict[str, Label] = field(default_factory=dict)
    multiply: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    suppressed: dict[str, tuple[Annotated[int, Field(ge=0)], int]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if any(low > high for low, high in self.suppressed.values()):
            raise ValueError('Give each mark its least and greatest count: { "x" = [1, 4] }')


@dataclass(frozen=True)
class Dating:
    """What the years of a table mean.

    Stocks are counted, or periods of `interval` years start, when `fraction` of the year has
    passed.
    """

    is_stock: bool
    fraction: float
    interval: int = 1


def as_file(data: Any) -> File:
    return data if isinstance(data, File) else File(data)
