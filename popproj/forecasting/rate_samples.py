"""Takes the rates of those trajectories whose quantiles the results store."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popproj.components.factors import Factors
from popproj.demography.history import History
from popproj.forecasting.pooled_fit import PooledFit
from popproj.group_differences.shares import pool_groups
from popproj.tables.grid import Grid, Labels, shape_of
from popproj.tables.schemas import GROUP_COMPONENTS

_MOST_TRAJECTORIES, _FEWEST_TRAJECTORIES, _MOST_SAMPLED_RATES = 500, 100, 1e9


class RateSample(NamedTuple):
    """One component's fitted or forecast rates, for a chunk of trajectories.

    `values` is [trajectory, cell], with one row if the rates are the same in all.
    """

    component: str
    stage: str
    kind: str
    labels: Labels
    trajectories: range
    values: NDArray[np.float32]

    @property
    def table(self) -> str:
        return "subgroup_rates" if "subgroup" in self.labels else "rates"

    @property
    def name(self) -> str:
        """The part of its file's name that differs among samples of the same trajectories."""
        return f"{self.component}-{self.stage}" + "-subgroups" * ("subgroup" in self.labels)


def count_rates(history: History, years: int) -> int:
    """About how many rates one trajectory has, in the past and in so many `years` to come."""
    tables = [events for name, events in history.tables.items() if name != "internal_in"]
    cells = (
        math.prod(shape_of(events.exposure_labels)[1:]) * (len(events.times) + years)
        for events in tables
    )
    return sum(cells) * (1 + len(history.groups))


def count_sampled(history: History, years: int) -> int:
    """How many trajectories give the quantiles. A very large country's would fill the disk."""
    fitting = int(_MOST_SAMPLED_RATES / max(count_rates(history, years), 1))
    return min(max(fitting, _FEWEST_TRAJECTORIES), _MOST_TRAJECTORIES)


def select_sampled(trajectories: range, history: History, years: int) -> range:
    """Those of the `trajectories` that count towards the quantiles."""
    return trajectories[: max(count_sampled(history, years) + 1 - trajectories.start, 0)]


def sample_rates(
    fit: PooledFit,
    estimates: Factors | None,
    forecast: Factors,
    trajectories: range,
    years: tuple[int, ...],
) -> list[RateSample]:
    """Take the rates of those trajectories that count towards the quantiles."""
    wanted = select_sampled(trajectories, fit.history, len(years))
    if not wanted:
        return []
    samples = []
    for stage, factors, grid in _list_rates(fit, estimates, forecast):
        stage_years = fit.events_of(factors).labels["year"] if stage == "fitted" else years
        labels = {
            "year": stage_years,
            **{name: levels for name, levels in grid.labels.items() if name != "trajectory"},
        }
        values = grid.along(("trajectory", *labels))[: len(wanted)]
        values = np.broadcast_to(values, (len(values), *shape_of(labels))).reshape(len(values), -1)
        if "trajectory" not in grid.labels and wanted.start > 1:
            continue
        samples.append(
            RateSample(
                fit.component, stage, factors.kind, labels, wanted, values.astype(np.float32)
            )
        )
    return samples


def _list_rates(
    fit: PooledFit, estimates: Factors | None, forecast: Factors
) -> Iterator[tuple[str, Factors, Grid]]:
    """Each stage's factors with everyone's rates, and then with the groups' if they differ."""
    component, history = fit.component, fit.history
    for stage, factors in (("fitted", estimates), ("forecast", forecast)):
        if factors is None:
            continue
        grid = factors.product_by_region(component, history.regions)
        if component not in GROUP_COMPONENTS:
            everyone = pool_groups(replace(factors, grids=(grid,)), component, history)
            yield stage, factors, everyone.grids[0]
        if "subgroup" in grid.labels:
            yield stage, factors, grid.sum_to(grid.labels.keys() - {"new_subgroup"})
