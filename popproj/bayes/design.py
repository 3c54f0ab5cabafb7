"""A model laid over one table: its coefficients, their prior precision and its unknown scales."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from popproj.arrays import Floats
from popproj.bayes.axes import Axis, Values, name_settings
from popproj.bayes.predictor import Constants, Slot, Structure, predict
from popproj.bayes.priors import Unknown
from popproj.bayes.terms import Model, Term
from popproj.tables.ages import midpoints
from popproj.tables.events import Events
from popproj.tables.grid import Grid


@dataclass(frozen=True)
class LaidTerm:
    """`sd` multiplies the whole term. It is that of the block dimension, which has no axis here."""

    name: str
    axes: tuple[Axis, ...]
    sd: float | str = 1.0

    def scale(self, values: Values) -> Floats:
        return values[self.sd] if isinstance(self.sd, str) else np.array(self.sd)


class PriorPrecision(NamedTuple):
    """Of the shared coefficients and of one block's, and the log determinant of the whole."""

    shared: Floats
    local: Floats
    log_determinant: float


class Design:
    def __init__(self, model: Model, events: Events) -> None:
        self.dimensions = tuple(events.labels)
        self.unknowns: dict[str, Unknown] = {}
        self._fixed: dict[str, Floats] = {}
        if isinstance(model.sd_cell, Unknown):
            self.unknowns["sd_cell"] = model.sd_cell
        else:
            self._fixed["sd_cell"] = np.array(float(model.sd_cell))
        self.terms = [LaidTerm("intercept", (), model.intercept.sd)]
        self._slots = [Slot((), (), 0, is_local=False)]
        self.sizes = {False: 1, True: 0}
        for term in model.terms:
            if _applies(term, events):
                loading = None
                if term.loading and _applies(term.loading, events):
                    loading = self._lay(term.loading, model.block, events, is_loading=True)
                self._lay(term, model.block, events, loading=loading)
        block = self.dimensions.index(model.block) if self.sizes[True] else None
        self.blocks = 1 if block is None else events.counts.shape[block]
        self.structure = Structure(events.counts.shape, block, tuple(self._slots))
        self.constants = Constants(
            tuple(tuple(axis.basis for axis in term.axes) for term in self.terms),
            tuple(self._mean(term) for term in self.terms),
            self._offset(model, events),
        )

    def values(self, scores: Floats) -> dict[str, Floats]:
        """The unknowns at these standard normal scores, [unknown, ...]."""
        pairs = zip(self.unknowns.items(), scores, strict=True)
        return self._fixed | {name: prior.from_score(score) for (name, prior), score in pairs}

    def zeros(self) -> tuple[Floats, Floats]:
        return np.zeros(self.sizes[False]), np.zeros((self.blocks, self.sizes[True]))

    def by_term(self, coefficients: Floats) -> list[Floats]:
        """[..., shared and then local coefficient] -> each term's [..., block or 1, *ranks]."""
        batch, size = coefficients.shape[:-1], self.sizes[False]
        parts = {
            False: coefficients[..., None, :size],
            True: coefficients[..., size:].reshape(*batch, self.blocks, self.sizes[True]),
        }
        return [
            parts[slot.is_local][..., slot.span].reshape(
                *parts[slot.is_local].shape[:-1], *slot.ranks
            )
            for slot in self.structure.slots
        ]

    def predict(self, shared: Floats, local: Floats) -> Floats:
        total = predict(self.structure, self.constants, shared, local)
        return np.broadcast_to(total, self.structure.shape)

    def prior_precision(self, values: Values) -> PriorPrecision:
        matrices = {is_local: np.zeros((size, size)) for is_local, size in self.sizes.items()}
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
            matrices[slot.is_local][slot.span, slot.span] = precision
            total += log_determinant * (self.blocks if slot.is_local else 1)
        return PriorPrecision(matrices[False], matrices[True], total)

    def _lay(
        self,
        term: Term,
        block: str,
        events: Events,
        loading: int | None = None,
        is_loading: bool = False,
    ) -> int:
        if any(laid.name == term.name for laid in self.terms):
            raise ValueError(f"two terms are called {term.name!r}")
        processes, unknowns = name_settings(term.name, term.priors)
        self.unknowns |= unknowns
        counts = Grid(events.labels, np.nan_to_num(events.counts))
        axes = tuple(
            Axis.build(
                name,
                term.priors[name],
                processes[name],
                _coordinates(name, events),
                counts.sum_to([name]).values,
            )
            for name in self.dimensions
            if name in term.priors and name != block
        )
        laid = LaidTerm(term.name, axes)
        if is_local := block in term.priors:
            prior = term.priors[block]
            if [process.label for process in prior.processes] != ["noise"] or prior.centre:
                raise ValueError(f"term {term.name!r} must be plainly independent over {block}")
            laid = replace(laid, sd=processes[block][0].sd)
        ranks = tuple(axis.rank for axis in axes)
        positions = tuple(self.dimensions.index(axis.dimension) for axis in axes)
        self.terms.append(laid)
        self._slots.append(
            Slot(positions, ranks, self.sizes[is_local], is_local, loading, is_loading)
        )
        self.sizes[is_local] += math.prod(ranks)
        return len(self.terms) - 1

    def _along(self, dimension: str, values: Floats) -> Floats:
        return values.reshape([-1 if name == dimension else 1 for name in self.dimensions])

    def _mean(self, term: LaidTerm) -> Floats:
        mean = np.zeros([1] * len(self.dimensions))
        for axis in term.axes:
            if any(process.slope for process in axis.processes):
                mean = mean + self._along(axis.dimension, axis.mean(axis.levels))
        return mean

    def _offset(self, model: Model, events: Events) -> Floats:
        offset = np.full([1] * len(self.dimensions), float(model.intercept.mean))
        if model.standard and "age" in events.labels:
            offset = offset + self._along("age", np.log(model.standard(events.age_edges)))
        return offset


def _applies(term: Term, events: Events) -> bool:
    return all(len(events.labels.get(name, ())) > (name != "year") for name in term.priors)


def _coordinates(dimension: str, events: Events) -> Floats:
    if dimension == "year":
        return np.asarray(events.times - events.times[0])
    if dimension == "age":
        return midpoints(events.age_edges)
    return np.arange(len(events.labels[dimension]), dtype=float)
