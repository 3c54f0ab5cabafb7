"""The settings for reading a file, and the limits on its size."""

import codecs
import os
import re
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, TypeAdapter, ValidationInfo

from popproj.errors import refuse
from popproj.numerics.setting_checks import find_faults

MAX_BYTES = 4_000_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000
MAX_CELLS = 100_000_000
"""The most cells allowed in a sheet, or in a PC-Axis or JSON-stat cube."""
MAX_COLUMNS = 20_000
# Real files hold a few cells to a byte, and unpack to some tens of times their size.
_CELLS_PER_BYTE, _TEXT_PER_BYTE = 100, 200
_FREE_CELLS, _FREE_TEXT = 5_000_000, 20_000_000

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
    """A file or frame, with the user's settings for reading it.

    `columns` renames the file's columns, or marks them "drop" or "sum". `labels`, `filter` and
    `exclude` name a column by the file's name or by the standard one. `constants` adds columns.
    `across` names the dimension that runs across a wide table. `suppressed` gives the least and
    greatest count for which each mark stands.

    `path` and `sheet` may be patterns such as "deaths_{year}.csv". `header` is the header's row,
    or its first and last. `range` limits the cells, and `footer` counts the rows to ignore at the
    foot. `blocks` names the dimension in the titles of stacked tables. `measure` is the heading of
    the counts. `totals` lists, for a column, all the labels that are sums of others.
    """

    path: Source
    encoding: Annotated[str, AfterValidator(_validate_encoding)] | None = None
    separator: Annotated[str, Field(pattern=r'^[^\w"\r\n]$')] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | list[str] | None = None
    table: str | None = None
    across: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    labels: dict[str, dict[str, Label]] = field(default_factory=dict)
    filter: dict[str, Label | list[Label]] = field(default_factory=dict)
    exclude: dict[str, Label | list[Label]] = field(default_factory=dict)
    constants: dict[str, Label] = field(default_factory=dict)
    multiply: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    suppressed: dict[str, tuple[Annotated[int, Field(ge=0)], int]] = field(default_factory=dict)
    _: KW_ONLY
    header: _RowNumber | tuple[_RowNumber, _RowNumber] | None = None
    range: Annotated[str, AfterValidator(_validate_range)] | None = None
    footer: Annotated[int, Field(ge=0)] | None = None
    blocks: str | None = None
    measure: str | None = None
    totals: dict[str, list[Label]] = field(default_factory=dict)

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
class SizeLimit:
    """Refuses a table that is out of all proportion to its file, before the table is built.

    Any file may hold a few million cells. Beyond that, the limit grows with the file's `size` on
    disk, so that memory does too. `slack` widens the limit for formats that pack tightly.
    """

    source: str
    size: int
    slack: int = 1

    @property
    def cells(self) -> int:
        return max(_FREE_CELLS * self.slack, _CELLS_PER_BYTE * self.size)

    @property
    def text(self) -> int:
        return 20 * self.cells

    @property
    def unpacked_bytes(self) -> int:
        return max(_FREE_TEXT, _TEXT_PER_BYTE * self.size)

    def check_cells(self, cells: int, what: str, remedy: str, most: int | None = None) -> None:
        """Refuse too many cells, which `what` describes. `most` bounds them in any file."""
        self._check(cells, min(self.cells, most or self.cells), f"{what} {cells:,} cells", remedy)

    def check_columns(self, columns: int) -> None:
        if columns > MAX_COLUMNS:
            fault = f"it has {columns:,} columns, and the limit is {MAX_COLUMNS:,}"
            raise refuse(self.source, fault, "Give the table one row for each count")

    def check_text(self, length: int) -> None:
        """Refuse labels that are stored once, and are too long to copy into each of their cells."""
        fault = f"its cells hold {length:,} bytes of text"
        self._check(length, self.text, fault, "Shorten its labels, or save it as CSV")

    def _check(self, amount: int, limit: int, fault: str, remedy: str) -> None:
        if amount > limit:
            fault += f", and the limit for a file of {self.size:,} bytes is {limit:,}"
            raise refuse(self.source, fault, remedy)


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
