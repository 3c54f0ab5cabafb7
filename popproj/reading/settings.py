"""The user's settings for reading a file, and for dating its years."""

import codecs
import os
import re
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, TypeAdapter, ValidationInfo

from popproj.numerics.setting_checks import find_faults

CELL_RANGE = re.compile(r"([A-Za-z]{0,3})(\d{0,9}):([A-Za-z]{0,3})(\d{0,9})")

Label = str | int
_RowNumber = Annotated[int, Field(ge=1)]


def resolve_source(data: Any, info: ValidationInfo) -> Any:
    """Resolve a path against the configuration's folder, or build a `File` from its settings.

    Anything else, such as a frame, is returned as it is.
    """
    if isinstance(data, bool):
        raise ValueError("Give a path, or remove the key")
    if isinstance(data, str | Path):
        # Path.expanduser raises on a name such as ~$book.xlsx.
        expanded = os.path.expanduser(data)  # noqa: PTH111
        return Path((info.context or {}).get("folder", ""), expanded)
    if isinstance(data, dict) and "path" in data:
        if unknown := data.keys() - File.__dataclass_fields__:
            raise ValueError(f"Remove {unknown.pop()!r}, which is not a setting of a file")
        for _, fault, remedy in find_faults(File, data):
            raise ValueError(f"Its {fault}. {remedy}")
        return TypeAdapter(File).validate_python(data, context=info.context)
    return data


Source = Annotated[Any, AfterValidator(resolve_source)]
"""The type of a model's option that names a table.

Use it for a field of a model that is a dataclass. The user may then give a path, a frame, or a
`path` together with the settings for reading it, such as `sheet`. A path in a configuration file is
taken relative to that file. Pass the option to `FactorTable.read`, which takes all three forms.

Examples
--------
>>> from dataclasses import dataclass
>>> from popproj.plugin import FactorTable, Source
>>> @dataclass(frozen=True)
... class OfficialRates:
...     rates: Source
...
...     def read_rates(self, history, component):
...         return FactorTable.read(self.rates, history, component)
>>> OfficialRates(rates="official_fertility.csv")
OfficialRates(rates='official_fertility.csv')
"""


def _validate_encoding(name: str) -> str:
    try:
        "".encode(codecs.lookup(name).name)
    except LookupError:
        raise ValueError('Name an encoding such as "cp1250" or "utf-8"') from None
    return name


def _validate_range(cells: str) -> str:
    if not CELL_RANGE.fullmatch(cells):
        raise ValueError('Give the first and last cell, such as "A5:K40", or "A5:K" for all rows')
    return cells


@dataclass(frozen=True)
class File:
    """A file or frame, with the user's settings for reading it."""

    path: Source
    """The file, relative to the configuration. `"deaths_{year}.csv"` reads several files, with a
    dimension in their names. A `*` fits any text.
    """
    encoding: Annotated[str, AfterValidator(_validate_encoding)] | None = None
    """The encoding of a text file, such as `"cp1250"`."""
    separator: Annotated[str, Field(pattern=r'^[^\w"\r\n]$')] | None = None
    """The mark between columns, such as `";"`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    sheet: str | list[str] | None = None
    """A workbook's sheet, a list of sheets, or a pattern such as `"MYE2 - {sex}"`."""
    table: str | None = None
    """The table of a DuckDB file, or the dataset of a JSON-stat collection."""
    across: str | None = None
    """The dimension that runs across the columns, such as `"origin"`."""
    columns: dict[str, str] = field(default_factory=dict)
    """What each column is, such as `{ Gebiet = "region" }`. `"sum"` adds up over a column, and
    `"drop"` ignores it.
    """
    labels: dict[str, dict[str, Label]] = field(default_factory=dict)
    """What labels stand for, such as `labels.sex = { 1 = "male", 2 = "female" }`. Here and below,
    you may call a column by the file's name or by the standard one.
    """
    filter: dict[str, Label | list[Label]] = field(default_factory=dict)
    """The rows to keep, such as `filter.Unit = "Number"`."""
    exclude: dict[str, Label | list[Label]] = field(default_factory=dict)
    """The rows to leave out, such as `exclude.origin = ["96", "97"]`. `""` means a blank."""
    constants: dict[str, Label] = field(default_factory=dict)
    """Columns to add, such as `constants.year = 2021`."""
    multiply: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    """A number that multiplies every count, such as 1000."""
    suppressed: dict[str, tuple[Annotated[int, Field(ge=0)], int]] = field(default_factory=dict)
    """The least and greatest count that each mark hides, such as `{ "x" = [1, 4] }`."""
    _: KW_ONLY
    header: _RowNumber | tuple[_RowNumber, _RowNumber] | None = None
    """The row of the header, or its first and last rows."""
    range: Annotated[str, AfterValidator(_validate_range)] | None = None
    """The cells to read, such as `"A5:K40"`. `"A5:K"` is all rows from 5, and `"7:9"` is whole
    rows.
    """
    footer: Annotated[int, Field(ge=0)] | None = None
    """How many rows to leave out at the foot, not counting empty ones."""
    blocks: str | None = None
    """The dimension that is in the titles of stacked tables, such as `"region"`."""
    measure: str | None = None
    """Which of several measures to read, such as `"births"`. It also picks from headings such as
    `births_2013`, and from labels.
    """
    totals: dict[str, list[Label]] = field(default_factory=dict)
    """All the labels that are sums of others, such as `totals.region = ["Arland"]`. `[]` says that
    there are none.
    """

    @property
    def header_rows(self) -> tuple[int, int] | None:
        return (self.header, self.header) if isinstance(self.header, int) else self.header

    @property
    def named_columns(self) -> set[str]:
        """The columns that the settings mention, in lower case."""
        keys = (*self.columns, *self.labels, *self.filter, *self.exclude, *self.totals)
        return {" ".join(key.casefold().split()) for key in keys}

    def __post_init__(self) -> None:
        if self.header_rows and self.header_rows[0] > self.header_rows[1]:
            raise ValueError("Give the first row of the header and then the last: header = [4, 6]")
        if any(low > high for low, high in self.suppressed.values()):
            raise ValueError('Give each mark its least and greatest count: { "x" = [1, 4] }')


@dataclass(frozen=True)
class Dating:
    """What the years of a table mean.

    Stocks are counted, or periods of `interval` years start, when `fraction` of the year has
    passed. If the table `varies`, as censuses do, each year may have its own day and age groups.
    """

    is_stock: bool
    fraction: float
    interval: int = 1
    varies: bool = False


def as_file(data: Any) -> File:
    return data if isinstance(data, File) else File(data)
