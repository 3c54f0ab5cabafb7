"""Synthetic countries whose past and future rates are one draw from the default models' priors.

Only the overall, regional and age levels are set by hand, since their priors allow any number.
The priors come from popproj, but none of its code for forecasts does: a fault there would cancel.
"""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from helpers import SEXES, table
from microsimulation import AnnualRates, simulate_population
from popproj.bayes.model.design import Design
from popproj.bayes.predictive.persistent_noise import _PERSISTENCES, _SHARES, _split_noise
from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs
from popproj.plugin import Grid
from popproj_internal_migration.margins import split_margins

BASE_YEAR, HORIZON, MAX_AGE = 2020, 5, 65
YEARS = range(2014, BASE_YEAR)
# Single ages leave nothing to be spread, which the truth would have to do in popproj's way.
AGES = [*map(str, range(MAX_AGE)), f"{MAX_AGE}+"]
CELLS = {"region": "ABCDEF", "sex": SEXES, "age": AGES}
SHAPE = tuple(map(len, CELLS.values()))
CHILDREN, MOTHERS = slice(15), slice(15, 45)
# In a cell. With far fewer, chance would hide the models' share of the intervals.
PEOPLE = 5000
LEVELS = {"births": 0.0, "deaths": 0.0, "immigration": -4.8, "emigration": 0.0}
LEVELS |= {"internal_out": 0.8, "internal_in": 0.0}
PAIRS = {
    ("immigration", "emigration"): ("time", "region_time"),
    ("internal_out", "internal_in"): ("region_time",),
}


def country(seed):
    """The configuration with its history, and the true population [year, region, sex, age].

    The truth stops short of the open group, whose future depends on ages that the models lack.
    """
    data = {name: table(20, **CELLS, year=YEARS) for name in LEVELS}
    data["births"] = table(20, region=CELLS["region"], age=AGES[MOTHERS], year=YEARS)
    data["population"] = table(PEOPLE, **CELLS, year=[*YEARS, BASE_YEAR])
    projection = {
        "base_year": BASE_YEAR,
        "end_year": BASE_YEAR + HORIZON,
        "max_age": MAX_AGE,
        "sex_ratio_at_birth": 1.0,
        # The past stocks are fixed exposures, which no events lead to.
        "reconcile": False,
        "residual_doubt": False,
        # Arrivals and departures are drawn apart, so their net has no model of its own.
        "forecast_net": False,
    }
    config = {"projection": projection, "data": data}
    # Terms are centred on the table's events, so the same draw is made again on its own counts.
    for _ in range(2):
        rng = np.random.default_rng(seed)
        models = _default_models(config)
        rates = _draw_rates(models, rng)
        data |= _draw_tables(models, rates, rng)
    future = {name: values[len(YEARS) :] for name, values in rates.items()}
    # The default models of migration give girls and boys the same future.
    for name in future.keys() - {"births", "deaths"}:
        future[name][..., CHILDREN] = future[name][..., CHILDREN].mean(axis=2, keepdims=True)
    fertility = np.zeros((HORIZON, *SHAPE))
    fertility[:, :, SEXES.index("female"), MOTHERS] = future["births"]
    years = map(
        AnnualRates,
        fertility,
        future["deaths"],
        future["emigration"],
        future["immigration"] * models["immigration"][1].exposure[-1],
        future["internal_out"][..., None] * _destination_shares(future["internal_in"]),
    )
    return config, simulate_population(np.full(SHAPE, PEOPLE), years, rng)[..., :MAX_AGE]


def _default_models(config):
    """Each table's design and events, by its name."""
    inputs = load_inputs(load_config(config), project=True)
    models = {}
    for component, spec in inputs.specs.items():
        if component == "internal_migration":
            parts = spec.forecaster._build_parts(split_margins(inputs.history), component).values()
        else:
            events = spec.forecaster.events(inputs.history, component)
            parts = [(spec.forecaster.model(events), events)]
        models |= {events.name: (Design(model, events), events) for model, events in parts}
    return models


def _draw_tables(models, rates, rng):
    past = {name: values[: len(YEARS)] for name, values in rates.items()}
    shares = _destination_shares(past.pop("internal_in"))
    counts = {name: rng.poisson(past[name] * models[name][1].exposure) for name in past}
    moves = rng.multinomial(counts["internal_out"], shares)
    counts["internal_in"] = np.moveaxis(moves.sum(axis=1), -1, 1)
    return {
        name: Grid(events.labels, counts[name].astype(float))
        .to_frame("count")
        .with_columns(pl.col(pl.Enum).cast(pl.String))
        for name, (_, events) in models.items()
    }


def _destination_shares(attraction):
    """Each destination's share of movers, [year, origin, sex, age, destination]."""
    weights = np.moveaxis(attraction, 1, -1)[:, None] * (1 - np.eye(SHAPE[0]))[:, None, None]
    return weights / weights.sum(axis=-1, keepdims=True)


def _draw_rates(models, rng):
    """Each table's rates [year, ...], in the years of its history and then of the projection."""
    shocks = {
        name: {term.name: rng.standard_normal(_shape(design, term)) for term in design.terms[1:]}
        for name, (design, _) in models.items()
    }
    for (first, second), terms in PAIRS.items():
        for term in terms:
            correlation = 2 * rng.beta(2, 2) - 1
            shocks[second][term] *= np.sqrt(1 - correlation**2)
            shocks[second][term] += correlation * shocks[first][term]
    return {name: _rates(*model, shocks[name], rng) for name, model in models.items()}


def _rates(design, events, shocks, rng):
    values = design.values(rng.standard_normal(len(design.unknowns)))
    effects = {
        index: _effects(design, term, values, shocks[term.name])
        for index, term in enumerate(design.terms[1:], start=1)
    }
    lasting, transient = _draw_noise(events, values["sd_cell"], rng)
    level = design.constants.offset + LEVELS[events.name]
    rates = np.exp(level + _add_up(design, effects) + lasting)
    # In the future, redistributing terms and lasting noise leave each region's total alone.
    latest, future = len(YEARS) - 1, slice(len(YEARS), None)
    held = effects | {index: effects[index][latest] for index in design.redistributing}
    held_rates = np.exp(level + _add_up(design, held) + lasting[latest])
    held_total, total = (
        (cells[future] * events.exposure[latest]).sum(tuple(range(2, rates.ndim)), keepdims=True)
        for cells in (held_rates, rates)
    )
    rates[future] *= held_total / total
    return rates * np.exp(transient)


def _later(axis):
    """The years of the projection, on a time axis."""
    return axis.levels[-1] + np.arange(1, HORIZON + 1) if axis.dimension == "year" else np.zeros(0)


def _shape(design, term):
    """The shape of a term's shocks: [region or 1, the points of each axis]."""
    regions = design.blocks if _slot(design, term).is_local else 1
    return (regions, *(len(axis.points) + len(_later(axis)) for axis in term.axes))


def _slot(design, term):
    return design.structure.slots[[other.name for other in design.terms].index(term.name)]


def _effects(design, term, values, shocks):
    """A term's effects, shaped to broadcast over [year, region, ...]."""
    effects = shocks * term.scale(values)
    for position, axis in enumerate(term.axes, start=1):
        later = _later(axis)
        root = np.linalg.cholesky(replace(axis, projection=None).covariance(values, later))
        process = np.moveaxis(effects, position, -1) @ root.T
        process += axis.mean(np.append(axis.points, later))
        process -= process[..., : len(axis.points)] @ axis.weights[:, None]
        knots = [np.interp(axis.levels, axis.points, unit) for unit in np.eye(len(axis.points))]
        effects = np.moveaxis(process @ block_diag(knots, np.eye(len(later))), -1, position)
    if term.name in ("region", "age"):
        effects *= 0.3 / max(np.abs(effects).max(), 0.3)
    dimensions = [axis.dimension for axis in term.axes]
    if _slot(design, term).is_local:
        dimensions.insert(0, "region")
    else:
        effects = effects[0]
    places = [design.dimensions.index(dimension) for dimension in dimensions]
    effects = effects.reshape(effects.shape + (1,) * (len(design.dimensions) - effects.ndim))
    return np.moveaxis(effects, range(len(places)), places)


def _add_up(design, effects):
    return sum(
        effects[index] * (1 if slot.loading is None else 1 + effects[slot.loading])
        for index, slot in enumerate(design.structure.slots)
        if index and not slot.is_loading
    )


def _draw_noise(events, sd, rng):
    """Each cell's lasting and transient noise."""
    split = _split_noise(rng.choice(_SHARES), rng.choice(_PERSISTENCES), events.times)
    shape, kept = (len(YEARS) + HORIZON, *events.counts.shape[1:]), split.persistence
    lasting = rng.normal(0, sd * split.lasting**0.5, shape)
    for year in range(1, len(lasting)):
        lasting[year] = kept * lasting[year - 1] + np.sqrt(1 - kept**2) * lasting[year]
    return lasting, rng.normal(0, sd * split.transient**0.5, shape)
