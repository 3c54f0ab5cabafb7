"""The default models of changes of group, and of children who are not in their mothers' groups."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from popproj.bayes import HalfNormal, Model, Normal, Term, autoregressive, independent, smooth
from popproj.plugin import (
    Events,
    Fit,
    Forecast,
    Grid,
    History,
    ModelFit,
    Request,
    Sampling,
    TableModel,
)

_KNOTS = (0, 5, 10, 14, 17, 20, 24, 28, 33, 40, 50, 60, 70, 85)
_ENDS = ("subgroup", "new_subgroup")


@dataclass(frozen=True)
class PairRates(TableModel):
    """Rates by pair of groups, region, sex, age and time, with a level that returns to its mean.

    The model's dimension `subgroup` has the pairs that have had changes. No other pair ever does.
    """

    def events(self, history: History, component: str) -> Events:
        events = super().events(history, component)
        assert events.exposure is not None
        old, new = _find_pairs(events).T
        axis, groups = list(events.labels).index("subgroup"), events.labels["subgroup"]
        names = tuple(f"{groups[i]} to {groups[j]}" for i, j in zip(old, new, strict=True))
        before = (slice(None),) * axis
        return replace(
            events,
            labels={**events.exposure_labels, "subgroup": names},
            counts=events.counts[*before, old, new],
            exposure=events.exposure[*before, old, 0 * new],
            doubts=None,
        )

    def model(self, events: Events) -> Model:
        level = autoregressive(HalfNormal(0.1), 0.85) + independent(HalfNormal(0.05))
        return _declare_model(
            Term("time", year=level), Term("pair_time", subgroup=independent(), year=level)
        )

    def fit(self, history: History, component: str, sampling: Sampling) -> Fit:
        table = TableModel.events(self, history, component)
        if not len(pairs := _find_pairs(table)):
            return _NoChanges()
        return PairsFit(self.posterior(history, component, sampling), pairs, history.groups)


@dataclass(frozen=True)
class ChildGroups(PairRates):
    """The same for the share of a group's births who are in each other group. It changes slowly."""

    def model(self, events: Events) -> Model:
        level = autoregressive(HalfNormal(0.03), 0.95)
        return _declare_model(
            Term("pair_time", subgroup=independent(), year=level), Term("time", year=level)
        )

    def fit(self, history: History, component: str, sampling: Sampling) -> Fit:
        fit = super().fit(history, component, sampling)
        return replace(fit, are_shares=True) if isinstance(fit, PairsFit) else fit


def _declare_model(*time: Term) -> Model:
    by_age = (smooth(HalfNormal(1), 15) + independent(HalfNormal(0.1))).at(_KNOTS).centred()
    return Model(
        [
            Term("pair", subgroup=independent(2.0)),
            Term("age", age=by_age),
            Term(
                "pair_age",
                subgroup=independent(),
                age=smooth(HalfNormal(0.5), 15).at(_KNOTS).centred(),
            ),
            Term("sex", sex=independent(0.3).centred("equal")),
            Term("region", region=independent(HalfNormal(0.5))),
            Term("region_pair", region=independent(), subgroup=independent(HalfNormal(0.3))),
            *time,
        ],
        intercept=Normal(-4, 5),
        dispersed=True,
    )


def _find_pairs(events: Events) -> np.ndarray:
    """The pairs of different groups that have events, [pair, old and new group]."""
    totals = Grid(events.labels, np.nan_to_num(events.counts)).sum_to(_ENDS).values
    return np.argwhere(totals * (1 - np.eye(len(totals))))


@dataclass(frozen=True)
class PairsFit(ModelFit):
    """The fit of some `pairs` of the `groups`. Values that `are_shares` add up to at most 1."""

    pairs: np.ndarray
    groups: tuple[str, ...]
    are_shares: bool = False

    def answer(self, *factors: Grid) -> Forecast:
        [rates] = map(self._by_groups, factors)
        if self.are_shares:
            totals = rates.sum_to(rates.labels.keys() - {"new_subgroup"}).along(rates.labels)
            rates = Grid(rates.labels, rates.values / np.maximum(totals, 1))
        # This factor tells popproj which pairs it need not follow.
        has_changes = self._by_groups(Grid({"subgroup": (*self.pairs,)}, np.ones(len(self.pairs))))
        return super().answer(rates, has_changes)

    def _by_groups(self, grid: Grid) -> Grid:
        """Replace the dimension of the pairs by those of the old group and the new."""
        items, axis = list(grid.labels.items()), list(grid.labels).index("subgroup")
        labels = dict([*items[:axis], *((name, self.groups) for name in _ENDS), *items[axis + 1 :]])
        values = np.zeros([len(levels) for levels in labels.values()])
        values[*(slice(None),) * axis, *self.pairs.T] = grid.values
        return Grid(labels, values)


class _NoChanges:
    """The fit of a table in which everyone keeps their group."""

    def forecast(self, request: Request) -> Forecast:
        return Forecast([pl.DataFrame({"value": [0.0]})])
