"""Tells which of two unknown labels is which sex, from the sex ratios of the young and the old."""

import math

import polars as pl

from popproj.errors import ValidationLog
from popproj.reading.recipes import format_setting
from popproj.reading.relabelling import list_labels
from popproj.reading.translating import TOTAL, UNKNOWN
from popproj.tables.ages import parse_age
from popproj.tables.schemas import SEXES
from popproj.tables.table import Table

_CHILDREN_BELOW, _OLD_FROM = 10, 80
_BOYS_PER_GIRL, _MIN_OLD_WOMEN_PER_MAN = (1.02, 1.2), 1.2
_MIN_STANDARD_ERRORS = 6


def infer_sexes(table: Table, log: ValidationLog) -> pl.DataFrame:
    """Name the sexes of a table that is still text, if it has two labels that cannot be read.

    One must have slightly more children, and the other far more old people, each beyond chance.
    """
    frame = table.frame
    if not {"sex", "age"} <= {*frame.columns}:
        return frame
    labels = [label for label in list_labels(frame["sex"]) if label not in (TOTAL, UNKNOWN)]
    if len(labels) != 2 or {*labels} & {*SEXES}:
        return frame
    bounds = {label: ages for label in list_labels(frame["age"]) if (ages := parse_age(label))}

    def add_up(ages: list[str]) -> list[float]:
        rows = frame.filter(pl.col("age").is_in(ages))
        counts = rows["count"].cast(pl.Float64, strict=False)
        # A person is counted again in each year's stock.
        years = rows["year"].n_unique() if "year" in rows.columns else 1
        return [
            float(counts.filter(rows["sex"] == label).sum()) / max(years, 1) for label in labels
        ]

    young = add_up([label for label, (_, upper) in bounds.items() if upper <= _CHILDREN_BELOW])
    old = add_up([label for label, (lower, _) in bounds.items() if lower >= _OLD_FROM])
    male = int(young[1] > young[0])
    if not all(0 < count < math.inf for count in (*young, *old)) or not (
        _BOYS_PER_GIRL[0] < young[male] / young[1 - male] < _BOYS_PER_GIRL[1]
        and old[1 - male] / old[male] > _MIN_OLD_WOMEN_PER_MAN
        and all(abs(a - b) > _MIN_STANDARD_ERRORS * math.sqrt(a + b) for a, b in (young, old))
    ):
        return frame
    sexes = {labels[male]: "male", labels[1 - male]: "female"}
    message = (
        f"sex {labels[male]!r} is taken as male, since it has {young[male] / young[1 - male]:.2f} "
        f"times the children of {labels[1 - male]!r}, and {old[male] / old[1 - male]:.2f} "
        "times the old"
    )
    log.warn(
        table.source, f"{message}. To confirm it, set {format_setting('labels', 'sex', sexes)}"
    )
    return frame.with_columns(frame["sex"].replace(sexes))
