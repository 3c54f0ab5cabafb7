"""A Bayesian model of each group's rates relative to the others', and its forecast factors.

The factors leave everyone's forecast as it is for the people of the base year. So they suit any
model of a component, and the total changes only as the groups' sizes do.
"""

from dataclasses import dataclass

import numpy as np

from popproj.bayes import (
    HalfNormal,
    Model,
    Normal,
    Posterior,
    Term,
    autoregressive,
    independent,
    sample,
    smooth,
)
from popproj.components.contract import Request
from popproj.components.factors import Factors
from popproj.demography.history import ARRIVAL_TABLES, History
from popproj.demography.subgroups import count_latest_people, find_shares
from popproj.group_differences.fertility_limit import limit_fertility
from popproj.group_differences.tables import compare_groups, list_compared_tables
from popproj.numerics.arrays import interpolation_weights, ratio
from popproj.numerics.sampling import Sampling
from popproj.tables.ages import AgeGroups, midpoints
from popproj.tables.grid import Grid, product, shape_of

_KNOTS, _REGION_KNOTS = (2, 12, 17, 22, 27, 32, 37, 47, 57, 72, 87), (2, 17, 22, 32, 47, 72)

# A group that has nobody in a region has only its prior there, whose tail has impossible rates.
_LARGEST_DEATH_RATIO, _LARGEST_RATIO = 8.0, 50.0


def declare_model(component: str) -> Model:
    """The terms of the log relative rate. `region` stands for a group in a region."""
    is_vital = component in ("fertility", "mortality")
    size = 1 if is_vital else 2
    by_age = smooth(HalfNormal(0.3 * size), 15).at(_KNOTS).centred()
    by_sex = independent(HalfNormal(0.1 * size)).centred("equal")
    in_time = (
        autoregressive(HalfNormal(0.02), 0.95)
        if is_vital
        else autoregressive(HalfNormal(0.1), 0.85)
    )
    return Model(
        [
            Term("subgroup", subgroup=independent(HalfNormal(0.5 * size))),
            Term("subgroup_age", subgroup=independent(), age=by_age),
            Term("subgroup_sex", subgroup=independent(), sex=by_sex),
            Term("subgroup_time", subgroup=independent(), year=in_time),
            Term("subgroup_region", region=independent(HalfNormal(0.2 * size))),
            Term(
                "subgroup_region_age",
                region=independent(),
                age=smooth(HalfNormal(0.1 * size), 15).at(_REGION_KNOTS).centred(),
            ),
        ],
        sd_cell=HalfNormal(0.1),
        intercept=Normal(0, 0.5),
    )


@dataclass(frozen=True)
class GroupDifferences:
    """The forecaster of the differences between groups. It is fitted beside a component's own."""

    def fit(self, history: History, component: str, sampling: Sampling) -> "DifferencesFit":
        tables = {
            name: compare_groups(history, name) for name in list_compared_tables(history, component)
        }
        model = declare_model(component)
        return DifferencesFit(
            {name: sample(model, events, sampling) for name, events in tables.items() if events}
        )


@dataclass(frozen=True)
class DifferencesFit:
    """The posteriors of the groups' relative rates, by the name of the table."""

    posteriors: dict[str, Posterior]

    def split(self, factors: Factors, request: Request, history: History) -> Factors:
        """Turn everyone's forecast into each group's."""
        result = factors
        for name, posterior in self.posteriors.items():
            cells = {**factors.labels, "region": history.regions}
            if name == "internal_in":
                cells = {"region": history.regions}
            relative = _forecast_relative(posterior, request, history, cells, factors.age_shift)
            shares = _find_base_shares(name, history, cells, factors.age_shift)
            weighted = product([relative, shares])
            mean = weighted.sum_to(weighted.labels.keys() - {"subgroup"}).along(weighted.labels)
            # Counts are shared among the groups, and so are the moves into a region.
            is_share = factors.kind == "count" or name == "internal_in"
            values = (weighted if is_share else relative).along(weighted.labels) / mean
            if not is_share:
                largest = _LARGEST_DEATH_RATIO if name == "deaths" else _LARGEST_RATIO
                values = np.minimum(values, largest)
            factor = Grid(weighted.labels, values)
            if name == "births" and not is_share:
                factor = limit_fertility(factor, product(factors.grids))
            if name == "internal_in":
                result = _with_destinations(result, factor.rename(region="destination"), history)
            else:
                result = result.times(
                    factor.rename(region="origin") if name == "internal_out" else factor
                )
        return result


def _forecast_relative(
    posterior: Posterior,
    request: Request,
    history: History,
    cells: dict[str, tuple[str, ...]],
    age_shift: float,
) -> Grid:
    """The relative rates in the sexes and ages of `cells`, or their mean where it has none."""
    events = posterior.events
    grid = posterior.forecast(
        request.trajectories, request.years, request.seed, request.year_starts
    )
    logs = np.log(grid.along(("trajectory", "year", "region", "sex", "age")))
    labels = {name: grid.labels[name] for name in ("trajectory", "year")}
    if logs.shape[2] > len(history.groups) or len(history.regions) == 1:
        labels["region"] = history.regions
    labels["subgroup"] = history.groups
    if "sex" in grid.labels and "sex" in cells:
        labels["sex"] = history.sexes
    else:
        logs = logs.mean(axis=-2, keepdims=True)
    if "age" in grid.labels and "age" in cells:
        labels["age"] = cells["age"]
        middles = midpoints(AgeGroups.from_labels(cells["age"]).at_event(age_shift))
        logs = logs @ interpolation_weights(middles, midpoints(events.age_edges))
    else:
        weights = Grid(events.labels, events.counts).sum_to(["age"]).values.reshape(-1)
        logs = logs @ (weights / weights.sum())[:, None]
    return Grid(labels, np.exp(logs).reshape(shape_of(labels)))


def _find_base_shares(
    name: str, history: History, cells: dict[str, tuple[str, ...]], age_shift: float
) -> Grid:
    """Each group's share of the base year's people at risk, or of the region's for arrivals."""
    if name in ARRIVAL_TABLES:
        cells = {"region": history.regions}
    people = count_latest_people(history, cells, age_shift, women=name == "births")
    return find_shares(people, of_arrivals=name in ARRIVAL_TABLES)


def _with_destinations(factors: Factors, preferences: Grid, history: History) -> Factors:
    """Weight each group's destinations, and keep the number of those who leave."""
    chosen = factors.times(preferences)
    before, after = (
        each.product_by_region("internal_migration", history.regions) for each in (factors, chosen)
    )
    kept = Grid(after.labels, ratio(before.along(after.labels), after.values))
    return chosen.times(kept.rename(region="origin"))
