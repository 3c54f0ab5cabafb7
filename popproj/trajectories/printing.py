"""Describes a fitted component in a screenful of text."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from popproj.bayes.draws import format_diagnostics
from popproj.components.factors import Factors
from popproj.errors import InputError, listing
from popproj.forecasting.predicted_counts import compute_indicators
from popproj.tables.events import Events
from popproj.tables.grid import Grid, product, shape_of
from popproj.tables.printing import escape_controls, format_table, format_warnings
from popproj.trajectories.fitting import FittedComponent

_TRAJECTORIES, _YEARS_AHEAD, _REGIONS_SHOWN = 100, 9, 10


def describe_fit(fitted: FittedComponent) -> str:
    """The model and its data, its terms and posterior, headline figures, and the warnings."""
    fit = fitted.fit
    heading = f"{fit.label[0].upper()}{fit.label[1:]}, from the base year {fit.history.base_year}"
    if fit.events and fit.method:
        first, last = fit.events.labels["year"][0], fit.events.labels["year"][-1]
        heading += f"\nFitted to {fit.events.name} of {first} to {last} by the {fit.method} method"
    if fit.history.regions:
        heading += f"\nRegions: {listing(fit.history.regions)}"
    parts = [escape_controls(heading)]
    if not (terms := fit.terms).is_empty():
        parts.append(format_table(terms.drop("component").fill_null(""), "Terms and priors"))
    if not (diagnostics := fit.diagnostics).is_empty():
        parts.append(format_diagnostics(diagnostics, hide_effects=not terms.is_empty()))
    # A user's own table or steering may lack these years or trajectories.
    with suppress(InputError):
        parts += _format_headlines(fitted)
    return "\n\n".join(filter(None, [*parts, format_warnings(fitted.warnings)]))


def _format_headlines(fitted: FittedComponent) -> Iterator[str]:
    fit, count = fitted.fit, min(_TRAJECTORIES, len(fitted.trajectories))
    first = fit.history.base_year
    last = min(first + _YEARS_AHEAD, fitted.years[-1] if fitted.years else first + _YEARS_AHEAD)
    selection = fitted.select([first, last], count)
    pieces = [range(start, min(start + 10, count + 1)) for start in range(1, count + 1, 10)]
    frames = []
    for trajectories in pieces:
        factors = Factors(selection.drawing.draw_in_groups(trajectories), selection.measure, 0)
        grids = _compute_headlines(
            fit.component, factors, fit.events, selection.drawing.years, trajectories
        )
        frames += [grid.to_frame().cast({pl.Enum: pl.String}) for grid in grids]
    if not frames:
        return
    figures = pl.concat(frames)
    if "region" in figures.columns:
        figures = figures.filter(pl.col("region").is_in(fit.history.regions[:_REGIONS_SHOWN]))
    keys = [name for name in ("indicator", "region", "subgroup", "year") if name in figures.columns]
    levels = {"median": 0.5, "q10": 0.1, "q90": 0.9}
    quantiles = {name: pl.col("value").quantile(at, "linear") for name, at in levels.items()}
    table = figures.group_by(keys).agg(**quantiles).sort(keys)
    rounded = table.with_columns(pl.col(*levels).round_sig_figs(3))
    yield format_table(rounded, f"Forecast, from {count} trajectories")


def _compute_headlines(
    component: str,
    factors: Factors,
    events: Events | None,
    years: tuple[int, ...],
    trajectories: range,
) -> list[Grid]:
    """Total fertility or life expectancy, or else the events at the table's latest exposure."""
    if component in ("fertility", "mortality") and factors.kind == "rate":
        if "subgroup" not in factors.labels:
            return list(compute_indicators(component, factors, years, trajectories))
        return [
            Grid({**grid.labels, "subgroup": (group,)}, grid.values[..., None])
            for group in factors.labels["subgroup"]
            for grid in _compute_headlines(
                component, factors.of_group(group), events, years, trajectories
            )
        ]
    grid, name = factors.product_by_region(component, factors.labels.get("origin", ())), "events"
    if factors.kind == "rate":
        if events is None or events.exposure is None:
            return []
        labels = events.exposure_labels
        exposure = Grid(labels, events.exposure.reshape(shape_of(labels)))
        latest = exposure.rename(origin="region").select("year", events.labels["year"][-1:])
        latest = latest.sum_to(latest.labels.keys() - {"year"})
        if any(grid.labels.get(name, levels) != levels for name, levels in latest.labels.items()):
            return []
        if grid.labels.keys() - latest.labels.keys() - {"trajectory", "year"}:
            return []
        people = Grid(latest.labels, np.nan_to_num(latest.values) / events.interval)
        grid, name = product([grid, people]), "events at the latest exposure"
    totals = grid.sum_to(("trajectory", "year", "region", "subgroup"))
    return [Grid({**totals.labels, "indicator": (name,)}, totals.values[..., None])]
