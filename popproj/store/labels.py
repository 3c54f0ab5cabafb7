"""Turns the table `bases` into the labels that go with each component and indicator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import polars as pl

from popproj.tables.detail_schemas import (
    DETAIL,
    FERTILITY_INDICATORS,
    MORTALITY_INDICATORS,
    list_figures,
)
from popproj.tables.result_schemas import INDICATORS
from popproj.tables.schemas import ALL_COMPONENTS

_WORDS = {"corrected": "corrected", "partly_inferred": "partly inferred", "inferred": "inferred"}
COMPONENTS_OF = {
    **dict.fromkeys(("births", "birth_rate"), ("fertility",)),
    **dict.fromkeys(("deaths", "death_rate"), ("mortality",)),
    **dict.fromkeys(
        ("internal_in", "internal_out", "internal_in_rate", "internal_out_rate", "net_internal"),
        ("internal_migration",),
    ),
    **dict.fromkeys(("immigration", "immigration_rate"), ("immigration",)),
    **dict.fromkeys(("emigration", "emigration_rate"), ("emigration",)),
    "natural_change": ("fertility", "mortality"),
    "net_international": ("immigration", "emigration"),
    "net_migration": ("internal_migration", "immigration", "emigration"),
}
"""The components behind each figure that the results hold in a column of its own."""

# A measure of one component's rates that has no row in `bases` rests on what this indicator does.
_INDICATOR_OF = {
    **dict.fromkeys(FERTILITY_INDICATORS, ("tfr",)),
    **dict.fromkeys((*MORTALITY_INDICATORS, *list_figures(DETAIL["life_tables"])), ("e0_female",)),
}


@dataclass(frozen=True)
class BasisLabels:
    """What each figure rests on, in a few words. One that is recorded or given has no label.

    `bases` has the basis, note and schedule of each component and indicator. A figure is one of
    those, a key of `COMPONENTS_OF`, an indicator of areas or a column of `life_tables`.
    """

    bases: Mapping[str, tuple[str, str, str | None]]

    @classmethod
    def read(cls, sql: Callable[[str], pl.DataFrame]) -> "BasisLabels":
        """Read them with `Results.sql`. Backtests, nowcasts and formats 1 and 2 have none."""
        rows = sql("FROM bases").rows() if "bases" in sql("SHOW TABLES")["name"] else []
        return cls({name: (basis, note, schedule) for name, basis, note, schedule in rows})

    def basis(self, figure: str) -> str | None:
        """The basis of a figure that follows from one component, if it is known."""
        return next((self.bases[name][0] for name in self._names_behind(figure)), None)

    def label(self, figure: str) -> str:
        """The label of a figure, such as "inferred", or else ""."""
        labels = [self._label_one(name) for name in self._names_behind(figure)]
        if len(set(labels)) > 1 and any("inferred" in label for label in labels):
            return _WORDS["partly_inferred"]
        return ", ".join(dict.fromkeys(filter(None, labels)))

    def mark(self, title: str, figure: str) -> str:
        """A title, followed by the figure's label in brackets if it has one."""
        return f"{title} ({label})" if (label := self.label(figure)) else title

    def group(self, figures: tuple[str, ...] = ALL_COMPONENTS) -> dict[str, list[str]]:
        """Those of the figures that have a label, by their label."""
        groups: dict[str, list[str]] = {}
        for figure in filter(self.label, figures):
            groups.setdefault(self.label(figure), []).append(figure)
        return groups

    def explain(self) -> list[str]:
        """A sentence for each set of components and indicators that share a label and a note."""
        groups: dict[tuple[str, str], list[str]] = {}
        for name in filter(self.label, self.bases):
            groups.setdefault((self.label(name), self.bases[name][1]), []).append(name)
        return [f"{', '.join(names)} ({label}): {note}." for (label, note), names in groups.items()]

    def add_columns(self, frame: pl.DataFrame, column: str) -> pl.DataFrame:
        """Add `basis` and `label` as the last columns, for the figures that `column` names."""
        rows = [(name, self.basis(name), self.label(name) or None) for name in set(frame[column])]
        schema = dict.fromkeys((column, "basis", "label"), pl.String)
        return frame.join(
            pl.DataFrame(rows, schema, orient="row"), column, "left", maintain_order="left"
        )

    def _names_behind(self, figure: str) -> list[str]:
        if figure in self.bases:
            return [figure]
        names = COMPONENTS_OF.get(figure) or _INDICATOR_OF.get(figure, ())
        return [name for name in names if name in self.bases]

    def _label_one(self, name: str) -> str:
        basis, _, schedule = self.bases[name]
        words = [_WORDS[basis]] if basis in _WORDS else []
        if schedule and (basis == "schedule" or name in INDICATORS):
            words.append(f"{schedule} schedule")
        return ", ".join(words)
