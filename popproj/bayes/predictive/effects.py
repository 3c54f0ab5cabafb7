"""Turns draws of a model's coefficients into each term's effects, and adds the terms up.

Effects are shaped to broadcast over [trajectory, *grid]. Every matrix product has the trajectory as
a batch axis, so a trajectory is the same to the last bit whichever others are computed with it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from popproj.bayes.model.axes import Axis
from popproj.bayes.model.design import Design
from popproj.numerics.arrays import Floats
from popproj.tables.events import Events
from popproj.tables.grid import Grid, Labels, shape_of


def term_effects(design: Design, index: int, coefficients: Floats) -> Floats:
    """A term's effects on the table's own cells, from [trajectory, block or 1, *ranks]."""
    return np.asarray(apply_bases(design, index, coefficients) + design.constants.means[index])


def apply_bases(
    design: Design, index: int, coefficients: Floats, *, keep_first: bool = False
) -> Floats:
    """Turn a term's coefficients, [trajectory, block or 1, *ranks], into effects with mean zero.

    With `keep_first`, the term's first axis holds effects already, so its basis is not applied.
    """
    structure = design.structure
    slot, field = structure.slots[index], coefficients
    for position, axis in enumerate(design.terms[index].axes, start=2):
        if axis.basis is not None and not (keep_first and position == 2):
            field = multiply_axis(field, position, axis.basis)
    axes = structure.axes_of(slot)
    field = field if slot.is_local else field[:, 0]
    field = field.transpose(0, *(1 + axes.index(axis) for axis in sorted(axes)))
    absent = [1 + axis for axis in range(len(structure.shape)) if axis not in axes]
    return np.expand_dims(field, absent)


def sum_effects(design: Design, effects: list[Floats]) -> Floats:
    """Add up every term's effects, which gives the log rates without cell noise.

    Terms without time come first, and small before large, so that few sums span the whole grid.
    That order does not depend on the request, and so neither does the rounding.
    """
    structure, terms = design.structure, _apply_loadings(design, effects)
    keys = [(0 in slot.axes, len(structure.axes_of(slot))) for slot in structure.slots]
    ordered = (terms[index] for index in sorted(terms, key=keys.__getitem__))
    return np.asarray(sum(ordered, design.constants.offset[None]))


def to_factors(design: Design, events: Events, effects: list[Floats], labels: Labels) -> list[Grid]:
    """Exponentiate each term's effects, as a grid over only those `labels` that it varies along."""
    grids = []
    for index, field in _apply_loadings(design, effects).items():
        factor_labels = {
            name: levels
            for (name, levels), size in zip(labels.items(), field.shape, strict=True)
            if size > 1 or name == "trajectory"
        }
        grid = Grid(factor_labels, np.exp(field).reshape(shape_of(factor_labels)))
        loading, terms = design.structure.slots[index].loading, design.terms
        axes = [*terms[index].axes, *(() if loading is None else terms[loading].axes)]
        grids.append(_collapse_groups(grid, axes, events))
    return grids


def _apply_loadings(design: Design, effects: list[Floats]) -> dict[int, Floats]:
    """Each term's effects by its index, with any loading multiplied in."""
    return {
        index: field if slot.loading is None else field * (1 + effects[slot.loading])
        for index, (slot, field) in enumerate(zip(design.structure.slots, effects, strict=True))
        if not slot.is_loading
    }


def _collapse_groups(grid: Grid, axes: list[Axis], events: Events) -> Grid:
    """Where a factor varies only between groups, replace their members by the groups."""
    for name, (dimension, groups) in events.groupings.items():
        if {axis.grouping for axis in axes if axis.dimension == dimension} == {name}:
            levels = events.levels(name)
            members = [grid.labels[dimension][groups.index(level)] for level in levels]
            grid = grid.select(dimension, members).rename(**{dimension: name})
            grid = Grid({**grid.labels, name: levels}, grid.values)
    return grid


def multiply_axis(array: Floats, position: int, matrix: NDArray[np.floating]) -> Floats:
    """Multiply one axis of [trajectory, ...] by a matrix, or by one for each trajectory."""
    moved = np.moveaxis(array, position, -1)
    rows = np.ascontiguousarray(moved).reshape(
        len(moved), math.prod(moved.shape[1:-1]), moved.shape[-1]
    )
    product = rows @ np.ascontiguousarray(matrix.swapaxes(-1, -2))
    return np.moveaxis(product.reshape(*moved.shape[:-1], matrix.shape[-2]), -1, position)
