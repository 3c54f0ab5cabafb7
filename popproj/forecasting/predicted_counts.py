"""What one component's fit predicts alone: counts in the cells of its table, and indicators."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from popproj.components.factors import Factors
from popproj.demography import indicators
from popproj.demography.recording import stock_grid
from popproj.demography.risk import Denominator
from popproj.demography.transitions import transition_shares, years_at_risk
from popproj.forecasting.pooled_fit import PooledFit
from popproj.forecasting.rate_samples import RateSample, sample_rates, select_sampled
from popproj.inputs.loading import Inputs
from popproj.numerics.arrays import Floats
from popproj.numerics.sampling import random_stream
from popproj.numerics.sparse_matrices import MOST_REGIONS_FOR_DENSE_ONES
from popproj.tables.ages import AgeGroups
from popproj.tables.events import Events
from popproj.tables.grid import DIMENSIONS, Grid, SparseGrid, all_pairs, product, shape_of
from popproj.tables.schemas import GROUP_COMPONENTS


@dataclass(frozen=True)
class PredictionJob:
    """All that a worker needs to predict one component's counts.

    `future` is the component's table, if it has one, relabelled with the forecast `years`.
    """

    fit: PooledFit
    years: tuple[int, ...]
    future: Events | None
    is_transitions: bool

    @classmethod
    def of(cls, fit: PooledFit, inputs: Inputs) -> "PredictionJob":
        years, events = inputs.config.projection.years, fit.events
        if events is None:
            return cls(fit, years, None, False)
        future = replace(events, labels={**events.labels, "year": years}, exposure=None, interval=1)
        if (table := inputs.tables.get("exposure")) and fit.component not in GROUP_COMPONENTS:
            person_years = Denominator(table.source, stock_grid(table), None)
            future = replace(future, exposure=person_years.exposure(future))
        is_census = inputs.config.timing(events.name).kind == "transitions"
        return cls(fit, years, future, is_census and not fit.history.pair_doubt)

    @property
    def cell_years(self) -> int:
        """How many cells one trajectory has."""
        if (events := self.fit.events) is None:
            return len(self.years)
        regions = len(self.fit.history.regions)
        is_by_pair = events.name == "internal_out" and regions <= MOST_REGIONS_FOR_DENSE_ONES
        destinations = regions if is_by_pair else 2 if events.name == "internal_out" else 1
        return int(events.counts[0].size) * destinations * (len(events.times) + len(self.years))


class Prediction(NamedTuple):
    """The predictions for a chunk of trajectories. A count that cannot be predicted is NaN."""

    counts: list[Grid]
    indicators: list[Grid]
    rates: list[RateSample]


def predict_chunk(job: PredictionJob, trajectories: range) -> Prediction:
    fit, events = job.fit, job.fit.events
    year_starts = events.year_starts if events else fit.history.stock_date
    forecast = fit.forecast(trajectories, job.years, year_starts, by_cell=True)
    group_forecast = forecast
    if "subgroup" in forecast.labels:
        forecast = fit.forecast(trajectories, job.years, year_starts, by_cell=True, by_group=False)
    has_indicators = fit.component not in ("internal_migration", *GROUP_COMPONENTS)
    estimates = None
    if has_indicators or select_sampled(trajectories, fit.history, len(job.years)):
        estimates = fit.fitted(trajectories, replicate=False)
    counts: list[Grid] = []
    measures: list[Grid] = []
    if future := job.future:
        if replicates := fit.fitted(trajectories, replicate=True):
            counts += _draw_counts(
                job, replicates, fit.events_of(replicates), trajectories, job.is_transitions
            )
        counts += _draw_counts(job, forecast, future, trajectories, False)
        if has_indicators:
            if estimates:
                measures += compute_indicators(
                    fit.component, estimates, fit.events_of(estimates).labels["year"], trajectories
                )
            measures += compute_indicators(fit.component, forecast, job.years, trajectories)
    return Prediction(
        counts, measures, sample_rates(fit, estimates, group_forecast, trajectories, job.years)
    )


def _draw_counts(
    job: PredictionJob, factors: Factors, table: Events, trajectories: range, as_transitions: bool
) -> list[Grid]:
    """Draw counts, with any dispersion that the fit divided out.

    Of `table`, only the name, labels, exposure and interval are used. The list is empty if the
    rates do not have the table's cells, or have no exposure.
    """
    labels = {"trajectory": tuple(trajectories), **table.labels}
    if is_in_and_out := table.name == "internal_out":
        labels |= dict.fromkeys(("origin", "destination"), labels.pop("region"))
        labels = {name: labels[name] for name in DIMENSIONS if name in labels}
    if any(labels.get(name) != levels for name, levels in factors.labels.items()):
        return []
    if factors.kind == "count":
        exposure = np.array(float(table.interval))
    elif table.exposure is None:
        return []
    else:
        exposure = np.expand_dims(table.exposure, 2) if is_in_and_out else table.exposure
    parts = factors.migration_factors(labels["origin"]) if "origin" in labels else factors.grids
    if is_in_and_out and not as_transitions and factors.kind == "rate":
        origin, pair, destination = parts
        if isinstance(pair, SparseGrid):
            return _draw_totals(job, (origin, destination), pair, table, trajectories)
    rates = product(parts).along(labels)
    if as_transitions and factors.kind == "rate":
        rates = _as_transitions(rates, years_at_risk(table))
    if "origin" in labels and not is_in_and_out:
        is_move = all_pairs(("origin", "destination"), labels["origin"]).along(table.labels)
        exposure = np.where(is_move, exposure, np.nan)
    # Years with no exposure at all are often most of a forecast.
    is_known = np.broadcast_to(np.isfinite(exposure), shape_of(labels)[1:])
    years = np.flatnonzero(is_known.reshape(len(is_known), -1).any(axis=1))
    if not len(years):
        return []
    means = np.broadcast_to(rates * np.nan_to_num(exposure), shape_of(labels))[:, years]
    labels["year"] = tuple(labels["year"][index] for index in years)
    stream = (job.fit.seed, job.fit.component, "counts", table.labels["year"][0])

    def draw(name: str) -> Grid:
        counts = np.empty(means.shape)
        for number, cells, drawn in zip(trajectories, means, counts, strict=True):
            dispersion, rng = job.fit.dispersion(name, number), random_stream(*stream, number)
            drawn[...] = np.where(is_known[years], dispersion.draw_counts(cells, rng), np.nan)
        return Grid(labels, counts)

    # The cells of flows vary as their totals by origin do. Totals by pair may vary more.
    grids = [draw("internal_out" if "origin" in labels else table.name)]
    if is_in_and_out:
        # Departures and arrivals are sums of the same moves, unless their dispersions differ.
        is_alike = all(
            job.fit.dispersion("internal_in", index) == job.fit.dispersion("internal_out", index)
            for index in range(len(job.fit.fits))
        )
        arriving = grids[0] if is_alike else draw("internal_in")
        grids = [
            grids[0].sum_to(labels.keys() - {"destination"}),
            arriving.sum_to(labels.keys() - {"origin"}),
        ]
    # Dispersed counts are multiples of a sampling weight, but are stored as whole numbers.
    return [Grid(grid.labels, np.rint(grid.values)) for grid in grids]


def _draw_totals(
    job: PredictionJob,
    sides: tuple[Grid, Grid],
    pair: SparseGrid,
    table: Events,
    trajectories: range,
) -> list[Grid]:
    """Draw departures and arrivals among many regions, without a count for each pair.

    The drawn departures are shared among the destinations, unless arrivals are more dispersed.
    """
    assert table.exposure is not None
    labels = {"trajectory": tuple(trajectories), **table.labels}
    shape = (*shape_of(labels)[:3], -1)
    origin, destination = (
        side.rename(origin="region", destination="region")
        .broadcast_to(labels)
        .values.reshape(shape)
        for side in sides
    )
    exposure = table.exposure.reshape(shape[1:])
    senders, is_known = origin * np.nan_to_num(exposure), np.isfinite(exposure)
    if not is_known.any():
        return []
    leaving, arriving = (
        senders * (pair.by_year @ destination),
        destination * (pair.by_year.mT @ senders),
    )
    stream = (job.fit.seed, job.fit.component, "counts", table.labels["year"][0])
    for number, out, into in zip(trajectories, leaving, arriving, strict=True):
        rng = random_stream(*stream, number)
        first, second = (
            job.fit.dispersion(name, number) for name in ("internal_out", "internal_in")
        )
        out[...] = first.draw_counts(out, rng)
        if first == second:
            into[...] = first.share_counts(out.sum(axis=1), into.mT, rng).mT
        else:
            into[...] = second.draw_counts(into, rng)
    known = is_known, is_known.all(axis=1, keepdims=True)
    return [
        Grid(labels, np.where(is_there, np.rint(counts), np.nan).reshape(shape_of(labels))).rename(
            region=place
        )
        for place, counts, is_there in zip(
            ("origin", "destination"), (leaving, arriving), known, strict=True
        )
    ]


def _as_transitions(rates: Floats, years: Floats) -> Floats:
    """Transitions per person-year at risk, from [trajectory, year, origin, destination, ...]."""
    shares = transition_shares(np.moveaxis(rates * years, (2, 3), (-2, -1)))
    return np.moveaxis(shares, (-2, -1), (2, 3)) / years


def compute_indicators(
    component: str, factors: Factors, years: tuple[int, ...], trajectories: range
) -> Iterator[Grid]:
    """Compute the indicators that need only rates, where the rates cover the necessary ages."""
    grid = product(factors.grids)
    if factors.kind == "count" or not ("age" in grid.labels or component == "fertility"):
        return
    labels = {"trajectory": tuple(trajectories), "year": years}
    labels |= {"region": grid.labels["region"]} if "region" in grid.labels else {}
    rates = grid.along([*labels, "sex", "age"])
    ages = AgeGroups.from_labels(grid.labels.get("age", ["25"]))
    sexes = grid.labels.get("sex", ())
    if component == "fertility":
        measures = {"tfr": indicators.total_fertility(rates[..., 0, :], ages)}
    elif ages.lower[0] > 0 or not ages.is_open:
        return
    elif component == "mortality":
        expectancy = indicators.life_expectancy(rates, ages, factors.age_shift)
        measures = indicators.by_sex("e0", expectancy, sexes)
    else:
        name = "total_arrival_rate" if component == "immigration" else "total_departure_rate"
        measures = indicators.total_migration_rates(name, rates, ages, sexes)
    for name, values in measures.items():
        yield Grid(
            {**labels, "indicator": (name,)}, np.broadcast_to(values, shape_of(labels))[..., None]
        )
