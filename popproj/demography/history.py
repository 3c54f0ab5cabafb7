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
ARRIVAL_TABLES = ("immigration", "internal_in")
"""The tables whose events do not happen to the people who live in a region."""


@dataclass(frozen=True)
class History:
    """The observed events and stocks up to the base date, to which models are fitted.

    popproj builds it from the tables in `[data]`, and passes it to a forecaster's `fit` and
    `check`. In a projection, the tables have usually been reconciled with the stocks, so they may
    include births, deaths or migration that were inferred.

    Attributes
    ----------
    base_year
        The year of the population from which the projection starts.
    stock_date
        The day of each year on which the stocks are counted, as a fraction of the year. It is 0 for
        1 January.
    regions
        The names of the regions, in the order that they have in every table.
    sexes
        The sexes, in alphabetical order.
    tables
        The tables of events, by their names in `[data]`. Census transitions have been converted to
        the moves that explain them.
    population
        The stocks, with the axes year, region, sex and age, or as many of those as their table has.
        An unknown count is NaN. It is None if `[data]` has no population.
    pair_doubt
        This is None unless annual flows were estimated from an older origin-destination table and
        annual in and out totals. It is then the uncertainty in how strongly each pair of regions is
        linked. popproj adds that to the forecast, so a model need not use it.
    subgroups
        With `[groups]`, each group's own history, by the group's name. `tables` and `population`
        are then those of all groups together.
    group_column
        The name of the column that holds the groups in the user's tables. It is None without
        `[groups]`.
    shared_out
        In a group's history, the names of the tables that were not recorded by group. Each is only
        the group's part of everyone's table, in proportion to its people.
    pairs
        This is None unless a sparse origin-destination table was added up into `internal_in` and
        `internal_out`, for a model that needs no more. It then has the moves of each year between
        the pairs of regions that had any. `flow_totals` reads both forms.

    Examples
    --------
    To look at a history without fitting anything, check a forecaster that only keeps it.

    >>> import popproj
    >>> class Inspector:
    ...     def check(self, history, request):
    ...         self.history = history
    ...
    ...     def fit(self, history, component, sampling):
    ...         raise NotImplementedError
    >>> model = Inspector()
    >>> _ = popproj.check("popproj-demo/projection.toml", overrides={"mortality.model": model})
    >>> model.history.base_year, model.history.sexes
    (2025, ('female', 'male'))
    >>> deaths = model.history.events("deaths")
    >>> list(deaths.labels), deaths.counts.shape
    (['year', 'region', 'sex', 'age'], (12, 4, 2, 18))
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
        """The names of the groups, in order. There are none without `[groups]`."""
        return tuple(self.subgroups)

    def events(self, name: str) -> Events:
        """Give one table of events, which the model cannot do without.

        Parameters
        ----------
        name
            The table's name in `[data]`, such as `"births"` or `"deaths"`.

        Returns
        -------
        Events
            The table's counts, with their exposure.

        Raises
        ------
        InputError
            If there is no such table. The message tells the user how to add it.
        """
        if name not in self.tables:
            remedy = f'Add {name} = "FILE" to [data], or give the rates with model = "given"'
            raise refuse("[data]", f"the model needs a {name} table", remedy)
        return self.tables[name]
