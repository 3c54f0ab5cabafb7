"""A table as a file holds it, with all that the file declares about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from popproj.tables.table import Table

SCALE = "__scale__"
"""The column that holds the multiplier that a file declares for each of its figures."""
ACROSS = "(across)"
"""The column for the headings of a wide table, when nothing says what they are."""
MEASURE = "measure"
"""The column that keeps different measures apart."""
SUMMED = "__summed__"
"""The prefix of each column that the user asks to sum over."""


@dataclass(frozen=True)
class RawTable(Table):
    """A long table of text, before its columns and labels are translated.

    If `trusts_point`, a point that could be read either way is a decimal mark. `caption` holds the
    titles, units and footnotes. `recipe` has the settings that were inferred so far, and `named_by`
    the columns that come from the names of files or sheets.

    The rest is declared by the format. `roles` are the standard names of columns. `declared` has,
    for each column, the parts of each total, where no parts means all other labels. `day` is the
    month and day of stocks whose labels are bare years. If `is_coded`, labels are `code: name`.
    """

    trusts_point: bool = True
    caption: str = ""
    recipe: Mapping[str, Any] = field(default_factory=dict)
    named_by: tuple[str, ...] = ()
    roles: Mapping[str, str] = field(default_factory=dict)
    declared: Mapping[str, Mapping[str, tuple[str, ...]]] = field(default_factory=dict)
    day: tuple[int, int] | None = None
    is_coded: bool = False
