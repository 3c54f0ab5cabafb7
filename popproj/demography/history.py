"""All that a model may know: the tables up to the base date."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from popproj.demography.annual_flows import AffinityUncertainty
from popproj.errors import refuse
from popproj.tables.events import Events
from popproj.tables.grid import Grid
from popproj.tables.pair_counts import PairCounts

TABLES_OF = {
    "fertility": ("births",),
    "mortality": ("deaths",),
    "internal_migration": ("internal_migration", "internal_out", "internal_in"),
    "immigration": ("immigration",),
    "emigration": ("emigration",),
    "subgroup_change": ("subgroup_changes",),
    "child_subgroup": ("child_subgroups",),
}
GROUP_TABLES = ("subgroup_changes", "child_subgroups")
INTERNATIONAL = ("immigration", "emigration")


@dataclass(frozen=True)
class History:
    """The observed events and stocks up to the base date, to which models are fitted.

    `tables` holds the tables of events by their names in `[data]`. Census transitions have been
    converted to the moves that explain them. `population` holds the stocks, and `stock_date` is the
    fraction of each year at which they were counted.

    An older origin-destination table with annual in and out totals has been converted to annual
    flows. `pair_doubt` is then the uncertainty of each pair's affinity, which popproj adds to the
    forecast of those flows.

    For the default model of internal migration, a sparse table of flows may have been added up into
    in and out totals. `pairs` then has its totals by pair.

    With [groups], the tables and stocks are everyone's, and `subgroups` has each group's own
    history. Among a group's tables, those that are `shared_out` are only its part of everyone's, in
    proportion to its people. `group_column` is the user's word for a group.
    """

    base_year: int
    stock_date: float
    regions: tuple[str, ...]
    sexes: tuple[str, ...]
    tables: Mapping[str, Events]
    population: Grid | None = None
    pair_doubt: AffinityUncertainty | None = None
    subgroups: Mapping[str, "History"] = field(default_factory=dict)
    group_column: str | None = None
    shared_out: frozenset[str] = frozenset()
    pairs: PairCounts | None = None

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of the groups, in order. There are none without [groups]."""
        return tuple(self.subgroups)

    def events(self, name: str) -> Events:
        """The table of this name. Raises an InputError if there is none."""
        if name not in self.tables:
            remedy = f'Add {name} = "FILE" to [data], or give the rates with model = "given"'
            raise refuse("[data]", f"the model needs a {name} table", remedy)
        return self.tables[name]
