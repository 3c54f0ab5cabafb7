"""The sum of a model's terms over the grid of cells. It runs on NumPy and on JAX arrays alike.

Coefficients come in two parts: `local`, [block, coefficient], for the terms that have the block
dimension, and `shared`, [coefficient], for the rest.
"""

import math
from typing import Any, NamedTuple

Array = Any


class Slot(NamedTuple):
    """Where a term's coefficients are kept, and which axes of the grid its effects have.

    `ranks` are the numbers of coefficients along those axes. A bilinear term's `loading` is the
    index of its loading's slot.
    """

    axes: tuple[int, ...]
    ranks: tuple[int, ...]
    start: int
    is_local: bool
    loading: int | None = None
    is_loading: bool = False

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.ranks))


class Structure(NamedTuple):
    """The grid's shape and the terms' slots: all that decides the shape of the computation.

    `block` is the grid's axis for the block dimension. The `axes` of a local slot leave it out.
    """

    shape: tuple[int, ...]
    block: int | None
    slots: tuple[Slot, ...]

    def axes_of(self, slot: Slot) -> tuple[int, ...]:
        """The axes of a term's coefficients: the block's first, if it has that."""
        return (self.block, *slot.axes) if slot.is_local and self.block is not None else slot.axes


class Constants(NamedTuple):
    """The predictor's fixed arrays: each slot's bases and prior mean, and the cells' offset."""

    bases: tuple[tuple[Array | None, ...], ...]
    means: tuple[Array, ...]
    offset: Array


def effects(structure: Structure, constants: Constants, shared: Array, local: Array) -> list[Array]:
    """Each slot's effects, shaped to broadcast over the grid."""
    fields = []
    for slot, bases, mean in zip(structure.slots, constants.bases, constants.means, strict=True):
        source = local if slot.is_local else shared
        field = source[..., slot.span].reshape((*source.shape[:-1], *slot.ranks))
        for position, basis in enumerate(bases, start=slot.is_local):
            if basis is not None:
                field = (field.swapaxes(position, -1) @ basis.T).swapaxes(position, -1)
        axes = structure.axes_of(slot)
        field = field.transpose([axes.index(axis) for axis in sorted(axes)])
        shape = [size if axis in axes else 1 for axis, size in enumerate(structure.shape)]
        fields.append(field.reshape(shape) + mean)
    return fields


def add_up(structure: Structure, fields: list[Array], offset: Array) -> Array:
    """Add the terms' effects to the offset, with any loadings multiplied in.

    Small terms are first added into larger ones, so that few sums span the whole grid.
    """
    terms = [offset]
    for slot, field in zip(structure.slots, fields, strict=True):
        if not slot.is_loading:
            terms.append(field if slot.loading is None else field * (1 + fields[slot.loading]))
    terms.sort(key=lambda term: term.size)
    while len(terms) > 1:
        small = terms.pop(0)
        targets = (
            index for index, term in enumerate(terms) if _broadcasts_to(small.shape, term.shape)
        )
        target = next(targets, len(terms) - 1)
        terms[target] = terms[target] + small
    return terms[0]


def _broadcasts_to(small: tuple[int, ...], large: tuple[int, ...]) -> bool:
    return all(size in (1, other) for size, other in zip(small, large, strict=True))


def predict(structure: Structure, constants: Constants, shared: Array, local: Array) -> Array:
    """The log rates without cell noise, shaped to broadcast over the grid."""
    return add_up(structure, effects(structure, constants, shared, local), constants.offset)
