"""Lays out a table's counts by the labels of one column, for a search for totals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from popproj.numerics.arrays import Floats
from popproj.reading.roles.evidence import holds_codes
from popproj.tables.table import keys_of

# More cells than this for each label would cost time, and prove no more.
_MAX_CELLS, _MAX_MATRIX, _MAX_ROWS_WITH_REPEATS = 300, 3_000_000, 2_000_000
_MAX_CODE_LENGTH = 20
_REPEAT = "\x1f"


@dataclass(frozen=True)
class LabelCounts:
    """The `counts` of some labels as [label, cell], with NaN where unknown or absent.

    `descriptions` has the text beside each label in the other columns, such as its code.
    """

    labels: list[str]
    counts: Floats
    descriptions: dict[str, list[str]]

    @classmethod
    def of(
        cls, frame: pl.DataFrame, column: str, labels: list[str], keys: Sequence[str]
    ) -> "LabelCounts":
        """Take the counts of `labels` from a table of text: all, or a sample of many."""
        others = [frame[name] for name in keys if name != column]
        cells = frame.select(others or pl.repeat(0, frame.height)).hash_rows()
        most = min(_MAX_CELLS, _MAX_MATRIX // len(labels) + 1)
        rows = pl.DataFrame({"label": frame[column], "cell": cells, "count": frame["count"]})
        rows = rows.filter(cells % math.ceil(frame.height / len(labels) / most) == 0)
        chosen = rows["cell"].unique(maintain_order=True).head(2 * most)
        rows = rows.filter(pl.col("cell").is_in(chosen.implode()), pl.col("label").is_in(labels))
        counts = np.full((len(labels), max(len(chosen), 1)), np.nan)
        if rows.height:
            label_rows, cell_columns = (
                rows[name].replace_strict(known, range(len(known)), return_dtype=pl.Int64)
                for name, known in (("label", pl.Series(labels)), ("cell", chosen))
            )
            counts[label_rows.to_numpy(), cell_columns.to_numpy()] = parse_counts(rows).to_numpy()
        descriptions = {}
        if names := keys_of(frame, *keys):
            firsts = frame.filter(frame[column].is_first_distinct(), frame[column].is_in(labels))
            descriptions = {name: firsts[name].fill_null("").to_list() for name in names}
        return cls(labels, counts, descriptions)

    def name(self, row: int) -> str:
        return strip_repeat(self.labels[row])

    def list_codes(self) -> list[list[str]]:
        """The codes that tell the labels apart: in other columns, or before their names."""
        lists = [pl.Series(name, texts) for name, texts in self.descriptions.items()]
        lists.append(pl.Series([label.partition(" ")[0] for label in self.labels]))
        return [
            codes.to_list()
            for codes in lists
            if codes.n_unique() == len(codes)
            and (holds_codes(codes) or codes.str.contains(r"^\w*\d\w*$").sum() > len(codes) / 2)
        ][:2]

    def list_orders(self) -> list[tuple[int, ...]]:
        """Orders that may keep a total's parts together: as listed, by name, by code."""
        texts = (self.labels, *self.list_codes())
        orders = [tuple(np.argsort(text, kind="stable").tolist()) for text in texts]
        return list(dict.fromkeys([tuple(range(len(self.labels))), *orders]))

    def nest_codes(self) -> dict[int, list[int]]:
        """For each row whose code begins other codes, the rows of those."""
        nested: dict[int, list[int]] = {}
        for codes in self.list_codes():
            row_of, found = {code: row for row, code in enumerate(codes)}, dict[int, list[int]]()
            for row, code in enumerate(codes):
                for length in range(1, min(len(code), _MAX_CODE_LENGTH)):
                    if code[:length] in row_of:
                        found.setdefault(row_of[code[:length]], []).append(row)
            nested = found | nested
        return nested


def parse_counts(frame: pl.DataFrame) -> pl.Series:
    """The counts of a table of text, with null for each that is not a number."""
    numbers = frame["count"].cast(pl.Float64, strict=False)
    return numbers.set(~numbers.is_finite().fill_null(True), None)


def number_repeats(frame: pl.DataFrame, column: str, keys: Sequence[str]) -> pl.DataFrame:
    """Make labels distinct where the same keys occur again, since two districts may share a name.

    A blank label becomes empty text.
    """
    labels = frame[column].fill_null("")
    if frame.height <= _MAX_ROWS_WITH_REPEATS:
        hashes = frame.select(*map(frame.get_column, keys)).hash_rows()
        if hashes.is_duplicated().any():
            number = hashes.to_frame("key").select(pl.int_range(pl.len()).over("key")).to_series()
            labels = labels.zip_with(number == 0, labels + _REPEAT + number.cast(pl.String))
    return frame.with_columns(labels)


def strip_repeat(label: str) -> str:
    """The label as the file has it."""
    return label.partition(_REPEAT)[0]
