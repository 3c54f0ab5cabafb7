"""The weighted least-squares equations of a model, linearised at given coefficients."""

import math
from itertools import combinations_with_replacement
from string import ascii_lowercase

import numpy as np

from popproj.bayes.gaussian.block_arrowhead import BlockArrowhead
from popproj.bayes.model.design import Design
from popproj.bayes.model.predictor import effects
from popproj.numerics.arrays import Floats


class Linearisation:
    """A model's predictor near given coefficients, as `offset + X @ coefficients`.

    The design matrix X is never built. Its cross products are marginal sums of the weights,
    multiplied by each axis's basis.
    """

    def __init__(self, design: Design, shared: Floats, local: Floats) -> None:
        self._design = design
        structure, constants = design.structure, design.constants
        fields = effects(structure, constants, shared, local)
        self._multipliers: dict[int, Floats] = {}
        self.offset = constants.offset
        for index, slot in enumerate(structure.slots):
            mean = constants.means[index]
            if slot.loading is not None:
                loading = fields[slot.loading]
                self._multipliers |= {index: 1 + loading, slot.loading: fields[index]}
                change = loading - constants.means[slot.loading]
                self.offset = self.offset + mean * (1 + loading) - fields[index] * change
            elif not slot.is_loading:
                self.offset = self.offset + mean

    def equations(self, weights: Floats, cell_scores: Floats) -> BlockArrowhead:
        """Build the normal equations: X' diag(weights) X and X' cell_scores."""
        design = self._design
        slots = design.structure.slots
        shared_score, local_score = design.zeros()
        blocks, p, q = design.blocks, design.local_size, design.shared_size
        shared, local, cross = np.zeros((q, q)), np.zeros((blocks, p, p)), np.zeros((blocks, p, q))
        present = [index for index, slot in enumerate(slots) if math.prod(slot.ranks)]
        present.sort(key=lambda index: not slots[index].is_local)

        margins = _MarginCache(weights, self._multipliers)
        for first, second in combinations_with_replacement(present, 2):
            block = self._cross_product(margins, first, second)
            rows, columns = slots[first].span, slots[second].span
            if slots[first].is_local and not slots[second].is_local:
                cross[:, rows, columns] = block
            else:
                target = local if slots[first].is_local else shared[None]
                target[:, rows, columns], target[:, columns, rows] = block, block.swapaxes(1, 2)
        margins = _MarginCache(cell_scores, self._multipliers)
        for index in present:
            target = local_score if slots[index].is_local else shared_score[None]
            # The intercept's column is all ones.
            target[:, slots[index].span] = self._cross_product(margins, index, 0)[:, :, 0]
        return BlockArrowhead(shared, local, cross, shared_score, local_score)

    def _cross_product(self, margins: "_MarginCache", first: int, second: int) -> Floats:
        """The block of X' diag(weights) X that belongs to the slots `first` and `second`.

        Its axes are [block or 1, first's coefficient, second's coefficient].
        """
        structure, bases = self._design.structure, self._design.constants.bases
        pair = [dict(zip(structure.slots[i].axes, bases[i], strict=True)) for i in (first, second)]
        block = structure.axes_of(structure.slots[first])[: structure.slots[first].is_local]
        axes = sorted((pair[0].keys() | pair[1].keys()) - set(block))
        result = margins.over((*block, *axes), (first, second))
        result = result if block else result[None]
        # Each round replaces the leading axis by a trailing pair: first's rank, second's rank.
        for axis in axes:
            size = structure.shape[axis]
            left, right = (_basis(slot_bases, axis, size) for slot_bases in pair)
            result = np.moveaxis(result, 1, -1)
            if result.size < size * min(left.shape[1], right.shape[1]):
                result = (result[..., None, :] * left.T) @ right
            else:
                products = (left[:, :, None] * right[:, None, :]).reshape(size, -1)
                result = (result.reshape(-1, size) @ products).reshape(
                    *result.shape[:-1], left.shape[1], right.shape[1]
                )
        result = result.transpose(0, *range(1, result.ndim, 2), *range(2, result.ndim, 2))
        if block and block[0] in pair[1]:
            # A shared term that runs over the blocks meets each through one row of its basis.
            basis = _basis(pair[1], block[0], len(result))
            place = 1 + len(axes) + sum(axis < block[0] for axis in axes)
            shape = [1] * (result.ndim + 1)
            shape[0], shape[place] = basis.shape
            result = np.expand_dims(result, place) * basis.reshape(shape)
        return result.reshape(len(result), math.prod(structure.slots[first].ranks), -1)


def _basis(bases: dict[int, Floats | None], axis: int, size: int) -> Floats:
    """A term's basis along an axis: a column of ones if the term does not vary along it."""
    if axis not in bases:
        return np.ones((size, 1))
    basis = bases[axis]
    return np.eye(size) if basis is None else basis


class _MarginCache:
    """Marginal sums of an array of cells, each computed from the smallest sum already cached."""

    def __init__(self, cells: Floats, multipliers: dict[int, Floats]) -> None:
        self._shape, self._multipliers = cells.shape, multipliers
        self._cache = {frozenset(range(cells.ndim)): cells}

    def over(self, axes: tuple[int, ...], slots: tuple[int, ...]) -> Floats:
        """The margin over `axes` of the cells times these slots' multipliers."""
        factors = [self._multipliers[slot] for slot in slots if slot in self._multipliers]
        varying = {axis for factor in factors for axis, size in enumerate(factor.shape) if size > 1}
        margin = self._plain_margin(frozenset({*axes, *varying}))
        if not factors:
            ordered = margin.reshape([self._shape[axis] for axis in sorted(axes)])
            return ordered.transpose([sorted(axes).index(axis) for axis in axes])
        all_letters = ascii_lowercase[: margin.ndim]
        kept_letters = "".join(all_letters[axis] for axis in axes)
        multiplier = factors[0] if len(factors) == 1 else factors[0] * factors[1]
        return np.asarray(
            np.einsum(f"{all_letters},{all_letters}->{kept_letters}", margin, multiplier)
        )

    def _plain_margin(self, axes: frozenset[int]) -> Floats:
        """The margin over `axes` with no multipliers. The other axes are kept with length one."""
        cache = self._cache
        kept = min(
            (superset for superset in cache if superset >= axes),
            key=lambda superset: cache[superset].size,
        )
        for axis in sorted(kept - axes):
            cache[kept - {axis}] = cache[kept].sum(axis=axis, keepdims=True)
            kept -= {axis}
        return cache[kept]
