"""All that a model may know: the tables up to the base date."""

from collections.abc import Mapping
from dataclasses import dataclass

from popproj.demography.annual_flows import AffinityUncertainty
from popproj.errors import refuse
from popproj.tables.events import Events
from popproj.tables.grid import Grid

TABLES_OF = {
    "fertility": ("births",),
    "mortality": ("deaths",),
    "internal_migration": ("internal_migration", "internal_out", "internal_in"),
    "immigration": ("immigration",),
    "emigration": ("emigration",),
}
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
    """

    base_year: int
    stock_date: float
    regions: tuple[str, ...]
    sexes: tuple[str, ...]
    tables: Mapping[str, Events]
    population: Grid | None = None
    pair_doubt: AffinityUncertainty | None = None

    def events(self, name: str) -> Events:
        """The table of this name. Raises an InputError if there is none."""
        if name not in self.tables:
            remedy = f'Add {name} = "FILE" to [data], or give the rates with model = "given"'
            raise refuse("[data]", f"the model needs a {name} table", remedy)
        return self.tables[name]
