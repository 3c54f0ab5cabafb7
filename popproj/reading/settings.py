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
