"""A model applied to one table: its coefficients, their prior precision and its hyperparameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from popproj.bayes.model.axes import Axis, NamedProcess, Values, name_settings
from popproj.bayes.model.predictor import Constants, Slot, Structure, predict
from popproj.bayes.model.priors import Prior, Setting, Unknown, independent
from popproj.bayes.model.terms import Model, Term
from popproj.numerics.arrays import Floats
from popproj.tables.ages import midpoints
from popproj.tables.events import Events
from popproj.tables.grid import Grid

_MAX_ENTRIES = 60_000_000


@dataclass(frozen=True)
class DesignTerm:
    """A term on one table's levels, with an axis for each of its dimensions.

    A term with local coefficients has no axis for the block dimension. That dimension's `sd`
    multiplies the whole term instead.
    """

    name: str
    axes: tuple[Axis, ...]
    sd: float | str = 1.0

    @property
    def has_time(self) -> bool:
        return bool(self.axes) and self.axes[0].dimension == "year"

    def scale(self, values: Values) -> Floats:
        return values[self.sd] if isinstance(self.sd, str) else np.array(self.sd)


class PriorPrecision(NamedTuple):
    """The prior precision of the shared coefficients, and of one block's local ones.

    `log_determinant` is that of the whole matrix, with every block.
    """

    shared: Floats
    local: Floats
    log_determinant: float


def flatten(coefficients: tuple[Floats, Floats]) -> Floats:
    """Join the shared and then the local coefficients into one vector."""
    return np.concatenate([coefficients[0], coefficients[1].ravel()])


class Design:
    """The coefficients and hyperparameters that a model has on one table.

    A term that is independent along the model's block dimension (usually region) has local
    coefficients, a set for each block. The other terms' coefficients are shared. `shared_size`
    counts the shared ones, and `local_size` those of one block. `entries` counts the entries of the
    precision matrix. `unknowns` has the prior of each hyperparameter that is not fixed.
    `declared_terms` are those of the model that the table has the dimensions for.
    """

    def __init__(self, model: Model, events: Events) -> None:
        self.dimensions = tuple(events.labels)
        self.unknowns: dict[str, Unknown] = {}
        self._fixed: dict[str, Floats] = {}
        self._replacements = model.priors
        self._declare({"sd_cell": model.sd_cell})
        self.intercept = model.intercept
        self.declared_terms: list[Term] = []
        self.terms = [DesignTerm("intercept", (), model.intercept.sd)]
        self._slots = [Slot((), (), 0, is_local=False)]
        self.shared_size, self.local_size = 1, 0
        for term in model.terms:
            if _applies(term, events):
                loading = None
                if term.loading and _applies(term.loading, events):
                    loading = self._add_term(term.loading, model.block, events, is_loading=True)
                self._add_term(term, model.block, events, loading=loading)
        block = self.dimensions.index(model.block) if self.local_size else None
        self.blocks = 1 if block is None else events.counts.shape[block]
        self.redistributing = [
            index for index, term in enumerate(self.terms) if term.name in model.redistributing
        ]
        shared, local = self.shared_size, self.local_size
        self.size = shared + self.blocks * local
        self.entries = shared**2 + self.blocks * local * (local + shared)
        if self.entries > _MAX_ENTRIES:
            raise ValueError(f"its {self.size:,} effects would not fit in memory")
        self.structure = Structure(events.counts.shape, block, tuple(self._slots))
        self.constants = Constants(
            tuple(tuple(axis.basis for axis in term.axes) for term in self.terms),
            tuple(self._prior_mean(term) for term in self.terms),
            self._offset(model, events),
        )

    def values(self, unconstrained: Floats) -> dict[str, Floats]:
        """Every hyperparameter's value by name, including those that are fixed.

        `unconstrained` is [unknown, ...], on the scale where each prior is standard normal.
        """
        pairs = zip(self.unknowns.items(), unconstrained, strict=True)
        return self._fixed | {name: prior.from_score(value) for (name, prior), value in pairs}

    def setting(self, name: str) -> Setting:
        """A hyperparameter's prior, or its value if it is fixed."""
        return self.unknowns[name] if name in self.unknowns else float(self._fixed[name])

    def zeros(self) -> tuple[Floats, Floats]:
        """Shared and local coefficients that are all zero."""
        return np.zeros(self.shared_size), np.zeros((self.blocks, self.local_size))

    def split(self, flat: Floats) -> tuple[Floats, Floats]:
        """Split a flattened vector into the shared and the local coefficients."""
        size = self.shared_size
        return flat[:size], flat[size:].reshape(self.blocks, self.local_size)

    def by_term(self, coefficients: Floats) -> list[Floats]:
        """Split flattened coefficients [..., coefficient] into each term's.

        A term's array is [..., block or 1, *ranks].
        """
        batch, size = coefficients.shape[:-1], self.shared_size
        shared = coefficients[..., None, :size]
        local = coefficients[..., size:].reshape(*batch, self.blocks, self.local_size)
        terms = []
        for slot in self.structure.slots:
            source = local if slot.is_local else shared
            terms.append(source[..., slot.span].reshape(*source.shape[:-1], *slot.ranks))
        return terms

    def predict(self, shared: Floats, local: Floats) -> Floats:
        """The log rate of every cell, without cell noise."""
        total = predict(self.structure, self.constants, shared, local)
        return np.broadcast_to(total, self.structure.shape)

    def directional_derivative(
        self, at: tuple[Floats, Floats], step: tuple[Floats, Floats]
    ) -> Floats:
        """The predictor's derivative along a step. A central difference is exact for it."""
        ahead, behind = (
            self.predict(at[0] + half * step[0], at[1] + half * step[1]) for half in (0.5, -0.5)
        )
        return ahead - behind

    def prior_precision(self, values: Values) -> PriorPrecision:
        """The coefficients' prior precision: for each term, a Kronecker product over its axes."""
        shared, local = (np.zeros((size, size)) for size in (self.shared_size, self.local_size))
        total = 0.0
        for term, slot in zip(self.terms, self.structure.slots, strict=True):
            if not (size := math.prod(slot.ranks)):
                continue
            precision = np.array([[float(term.scale(values)) ** -2]])
            log_determinant = size * math.log(precision[0, 0])
            for axis in term.axes:
                factor, factor_determinant = axis.precision(values)
                side = len(precision) * len(factor)
                precision = (precision[:, None, :, None] * factor[:, None, :]).reshape(side, side)
                log_determinant += size / axis.rank * factor_determinant
            (local if slot.is_local else shared)[slot.span, slot.span] = precision
            total += log_determinant * (self.blocks if slot.is_local else 1)
        return PriorPrecision(shared, local, total)

    def _declare(self, settings: Mapping[str, Setting]) -> None:
        """Record each hyperparameter as unknown or fixed, after the model's replacements."""
        for name, declared in settings.items():
            if isinstance(setting := self._replacements.get(name, declared), Unknown):
                self.unknowns[name] = setting
            else:
                self._fixed[name] = np.array(float(setting))

    def _add_term(
        self,
        term: Term,
        block: str,
        events: Events,
        loading: int | None = None,
        is_loading: bool = False,
    ) -> int:
        """Add a term and a slot for its coefficients, and return its index."""
        if any(existing.name == term.name for existing in self.terms):
            raise ValueError(f"two terms are called {term.name!r}")
        processes, unknowns = name_settings(term.name, term.priors)
        self._declare(unknowns)
        prior = term.priors.get(block)
        is_local = prior is not None and prior == independent(prior.processes[0].sd)
        axes = [
            _build_axis(name, term.priors[name], processes[name], events)
            for name in term.priors
            if not (is_local and name == block)
        ]
        axes.sort(key=lambda axis: self.dimensions.index(axis.dimension))
        if len({axis.dimension for axis in axes}) < len(axes):
            raise ValueError(f"term {term.name!r} has two dimensions that group the same one")
        design_term = DesignTerm(
            term.name, tuple(axes), processes[block][0].sd if is_local else 1.0
        )
        ranks = tuple(axis.rank for axis in axes)
        positions = tuple(self.dimensions.index(axis.dimension) for axis in axes)
        self.terms.append(design_term)
        self.declared_terms.append(term)
        start = self.local_size if is_local else self.shared_size
        self._slots.append(Slot(positions, ranks, start, is_local, loading, is_loading))
        if is_local:
            self.local_size += math.prod(ranks)
        else:
            self.shared_size += math.prod(ranks)
        return len(self.terms) - 1

    def _reshape_along(self, dimension: str, values: Floats) -> Floats:
        """Reshape values to broadcast along one dimension of the grid."""
        return values.reshape([-1 if name == dimension else 1 for name in self.dimensions])

    def _prior_mean(self, term: DesignTerm) -> Floats:
        mean = np.zeros([1] * len(self.dimensions))
        for axis in term.axes:
            if any(process.slope for process in axis.processes):
                mean = mean + self._reshape_along(axis.dimension, axis.mean(axis.levels))
        return mean

    def _offset(self, model: Model, events: Events) -> Floats:
        offset = np.full([1] * len(self.dimensions), float(model.intercept.mean))
        if model.standard and "age" in events.labels:
            offset = offset + self._reshape_along("age", np.log(model.standard(events.age_edges)))
        return offset


def _applies(term: Term, events: Events) -> bool:
    """Whether the table has all of a term's dimensions, with two levels or more except in year."""
    return all(len(events.levels(name)) > (name != "year") for name in term.priors)


def _build_axis(
    name: str, prior: Prior, processes: tuple[NamedProcess, ...], events: Events
) -> Axis:
    """Build the axis for a dimension of the table, or for a grouping of one."""
    dimension, groups = events.groupings.get(name, (name, None))
    totals = Grid(events.labels, np.nan_to_num(events.counts)).sum_to([dimension]).values
    if groups is None:
        axis = Axis.build(name, prior, processes, _coordinates(name, events), totals)
        return replace(axis, width=events.interval) if name == "year" else axis
    members = np.array(
        [[group == level for level in events.levels(name)] for group in groups], dtype=float
    )
    axis = Axis.build(name, prior, processes, _coordinates(name, events), totals @ members)
    basis = members if axis.basis is None else members @ axis.basis
    return replace(
        axis, dimension=dimension, grouping=name, levels=members @ axis.levels, basis=basis
    )


def _coordinates(dimension: str, events: Events) -> Floats:
    """The levels as numbers: years since the first period, age midpoints, or positions."""
    if dimension == "year":
        return np.asarray(events.times - events.times[0])
    if dimension == "age":
        return midpoints(events.age_edges)
    return np.arange(len(events.levels(dimension)), dtype=float)
