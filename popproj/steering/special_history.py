"""Takes a special population out of the history, so that models are fitted to everyone else.

The statistics do not say which migrants were special. But a population that keeps its ages must
gain and lose known numbers of each cohort, and those are taken from the recorded moves.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from popproj.demography.history import GROUP_TABLES, TABLES_OF, History
from popproj.demography.risk import Denominator
from popproj.demography.transitions import quasi_independent
from popproj.errors import ValidationLog
from popproj.numerics.arrays import Floats, interpolation_weights, ratio
from popproj.steering.special_population import MAX_MOVING_AGE, SpecialPopulation
from popproj.tables.ages import AGE_LIMIT, AgeGroups, overlap
from popproj.tables.events import Events
from popproj.tables.grid import Grid
from popproj.tables.strata import Strata

_RECENT_YEARS = 5
# Each table of moves, with the place of those who arrive and of those who leave.
_ARRIVALS = {"immigration": "region", "internal_in": "region", "internal_migration": "destination"}
_DEPARTURES = {"emigration": "region", "internal_out": "region", "internal_migration": "origin"}


class _RecentMoves(NamedTuple):
    """A table's recent moves a year into or out of each region, [region, sex or 1, group].

    `cohorts[group, age]` is 1 if those who reach that age in a year can move in that group.
    """

    events: Events
    place: str
    counts: Floats
    cohorts: Floats


@dataclass(frozen=True)
class SpecialHistory:
    """The special people in past stocks, and their share of each table of moves.

    `people` has the labels of the stocks, and `by_group` the same for each group. `kept` has, for
    each table, the share of each cell's moves that ordinary people made. `sources` and
    `destinations` are those of `SpecialPopulation`.
    """

    source: str
    people: Floats
    kept: dict[str, list[Grid]]
    sources: Floats | None
    destinations: Floats | None
    by_group: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(
        cls, special: SpecialPopulation, history: History, log: ValidationLog
    ) -> "SpecialHistory":
        stocks = history.population
        assert stocks is not None
        strata = Strata(history.groups, history.sexes)
        singles = _count_past_people(
            replace(special, singles=strata.sum_groups(special.singles)), stocks
        )
        gains = _find_cohort_gains(singles, stocks.labels["year"])
        kept, sources, destinations = _take_from_moves(gains, history, special.source, log)
        groups = overlap(AgeGroups.from_labels(stocks.labels["age"]).edges).T
        by_group = {}
        for index, (name, each) in enumerate(history.subgroups.items()):
            assert each.population is not None
            part = replace(special, singles=strata.split(special.singles)[:, :, index])
            by_group[name] = _count_past_people(part, each.population) @ groups
        return cls(special.source, singles @ groups, kept, sources, destinations, by_group)

    def remove_from(
        self, history: History, untouched: Collection[str], log: ValidationLog
    ) -> History:
        """The history of the ordinary people. The tables `untouched` stay everyone's."""
        everyone = history.population
        assert everyone is not None
        ordinary = Grid(everyone.labels, np.maximum(everyone.values - self.people, 0))
        denominators = [
            Denominator(self.source, _extend_back(stocks), history.stock_date)
            for stocks in (ordinary, everyone)
        ]
        tables = dict(history.tables)
        for name in sorted(tables.keys() - {*untouched, *GROUP_TABLES}):
            events = tables[name]
            counts, exposure = events.counts, events.exposure
            for share in self.kept.get(name, ()):
                if all(events.labels.get(key) == levels for key, levels in share.labels.items()):
                    counts = counts * share.along(events.labels)
            if exposure is not None:
                part, whole = (denominator.exposure(events) for denominator in denominators)
                exposure = exposure * np.minimum(ratio(part, whole, 1.0), 1)
                lost = np.nansum(counts * ((part == 0) & (whole > 0)))
                if lost and name in ("births", "deaths"):
                    message = f"{lost:,.0f} {name} are of ages at which everyone is special"
                    log.warn(self.source, f"{message}, and are left out. See special_events")
            tables[name] = replace(events, counts=counts, exposure=exposure)
        # The tables do not say which group's migrants were special, so all lose the same share.
        subgroups = {
            name: replace(self, people=self.by_group[name]).remove_from(
                each, untouched, ValidationLog()
            )
            for name, each in history.subgroups.items()
        }
        return replace(history, tables=tables, population=ordinary, subgroups=subgroups)


def _take_from_moves(
    gains: Floats, history: History, source: str, log: ValidationLog
) -> tuple[dict[str, list[Grid]], Floats | None, Floats | None]:
    """Take the special cohorts' gains and losses out of the recorded moves.

    Returns the `kept`, `sources` and `destinations` of a `SpecialHistory`.
    """
    pairs = _count_recent_pairs(history)
    kept: dict[str, list[Grid]] = {}
    partners = []
    for word, needed, tables, opposite, pattern in (
        ("arrivals", np.maximum(gains, 0), _ARRIVALS, "internal_out", pairs.T),
        ("departures", np.maximum(-gains, 0), _DEPARTURES, "internal_in", pairs),
    ):
        sides = list(_list_recent_moves(history, tables))
        between_regions, total = np.zeros(len(history.regions)), 0.0
        choices = ratio(pattern, pattern.sum(axis=1, keepdims=True))
        for side, taken in zip(sides, _allocate(needed, sides), strict=True):
            kept.setdefault(side.events.name, []).append(_find_kept_share(side, taken))
            total += taken.sum()
            if side.events.name in TABLES_OF["internal_migration"]:
                between_regions += taken.sum(axis=(1, 2))
                # In and out totals count each move a second time, at its other end.
                for other in _list_recent_moves(history, {opposite: "region"}):
                    share = _find_kept_share(other, np.tensordot(choices.T, taken, 1))
                    kept.setdefault(opposite, []).append(share)
        partners.append(choices * ratio(between_regions, needed.sum(axis=(1, 2)))[:, None])
        if sides and needed.any():
            message = (
                f"these people need {needed.sum():,.0f} {word} a year to keep their ages, and "
                f"{total:,.0f} are taken out of the recorded moves"
            )
            (log.warn if total < 0.9 * needed.sum() else log.note)(source, message)
    sources, destinations = partners if pairs.any() else (None, None)
    return kept, sources, destinations


def _extend_back(stocks: Grid) -> Grid:
    """Repeat the first stocks far in the past, for events that have an exposure of their own."""
    labels = {**stocks.labels, "year": (0, *stocks.labels["year"])}
    return Grid(labels, np.concatenate([stocks.values[:1], stocks.values]))


def _count_past_people(special: SpecialPopulation, stocks: Grid) -> Floats:
    """The special people in the years of the stocks, [year, region, sex, single age].

    Before their table starts, they are the share of each age group that they are in its first year.
    """
    years = stocks.labels["year"]
    people = np.array([special.in_year(year) for year in years])
    if 0 < (first := int(np.searchsorted(years, special.years[0]))) < len(years):
        sizes = ratio(stocks.values[:first], stocks.values[first], 1.0)
        groups = overlap(AgeGroups.from_labels(stocks.labels["age"]).edges)
        people[:first] = people[first] * (np.nan_to_num(sizes, nan=1.0) @ groups)
    return people


def _find_cohort_gains(singles: Floats, years: tuple[int, ...]) -> Floats:
    """The recent yearly gain of each cohort, [region, sex, age at the end of the year]."""
    recent = np.arange(max(years[-1] - _RECENT_YEARS, min(years[0], years[-1] - 1)), years[-1] + 1)
    weights = interpolation_weights(recent, years)
    annual = np.tensordot(weights.T, singles, 1)
    gains = annual[1:].mean(axis=0)
    gains[..., 1:] -= annual[:-1, ..., :-1].mean(axis=0)
    return np.asarray(gains * (np.arange(AGE_LIMIT) < MAX_MOVING_AGE))


def _average_recent_counts(events: Events, dimensions: tuple[str, ...]) -> Floats:
    """The counts a year in the latest periods that have any, with an axis for each dimension."""
    known = Grid(events.labels, np.nan_to_num(events.counts)).sum_to(["year", *dimensions])
    counts = known.along(("year", *dimensions))
    counts = counts[counts.reshape(len(counts), -1).any(axis=1)]
    counts = counts[-max(_RECENT_YEARS // events.interval, 1) :]
    return np.asarray(counts.sum(axis=0) / max(len(counts), 1) / events.interval)


def _list_recent_moves(history: History, places: dict[str, str]) -> Iterator[_RecentMoves]:
    for name, place in places.items():
        if events := history.tables.get(name):
            edges, birthdays = events.age_edges[:, None], np.arange(AGE_LIMIT)
            cohorts = (edges[:-1] <= birthdays) & (birthdays <= edges[1:])
            counts = _average_recent_counts(events, (place, "sex", "age"))
            yield _RecentMoves(events, place, counts, cohorts.astype(float))


def _count_recent_pairs(history: History) -> Floats:
    """The recent moves a year between regions, [origin, destination]."""
    tables, regions = history.tables, len(history.regions)
    if "internal_migration" in tables:
        return _average_recent_counts(tables["internal_migration"], ("origin", "destination"))
    if "internal_out" not in tables:
        return np.zeros((regions, regions))
    return quasi_independent(
        *(
            _average_recent_counts(tables[name], ("region",))
            for name in ("internal_out", "internal_in")
        )
    )


def _allocate(needed: Floats, sides: list[_RecentMoves]) -> Iterator[Floats]:
    """Take each cohort's moves from the cells of its ages, in proportion to their counts."""
    sexes = needed.shape[1]
    by_sex = [side.counts * np.ones((sexes, 1)) * side.counts.shape[1] / sexes for side in sides]
    available = sum(counts @ side.cohorts for side, counts in zip(sides, by_sex, strict=True))
    for side, counts in zip(sides, by_sex, strict=True):
        taken = counts * np.minimum(ratio(needed, np.asarray(available)) @ side.cohorts.T, 1)
        yield taken if side.counts.shape[1] == sexes else taken.sum(axis=1, keepdims=True)


def _find_kept_share(side: _RecentMoves, taken: Floats) -> Grid:
    labels = side.events.labels
    present = {name: labels[name] for name in (side.place, "sex", "age") if name in labels}
    share = 1 - np.minimum(ratio(taken, side.counts), 1)
    return Grid(present, share.reshape([len(levels) for levels in present.values()]))
