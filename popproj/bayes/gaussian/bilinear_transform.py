"""Straightens the curved ridge of a bilinear term.

The data fix the product of an index k and its loading b far better than either, so along the
ridge b goes as 1 / k, which no Gaussian follows. This change of variables gives b the mean and
spread that it has given k. At the point of linearisation it changes nothing, to first order.
"""

from typing import Any, NamedTuple

import numpy as np

from popproj.bayes.gaussian.block_arrowhead import Root
from popproj.bayes.model.design import Design, PriorPrecision, flatten
from popproj.bayes.model.predictor import Array, Slot
from popproj.numerics.arrays import Floats

_TINY = 1e-12


class BilinearTransform(NamedTuple):
    """Arrays are [bilinear term, coefficient], zero outside the term's index or loading.

    `information` is the data's precision for a loading over its prior's, per unit of k².
    """

    is_index: Array
    is_loading: Array
    index_mean: Array
    index: Array
    loading: Array
    information: Array

    @classmethod
    def at(
        cls, design: Design, flat: Floats, strength: Floats, prior: PriorPrecision
    ) -> "BilinearTransform":
        """`strength` is the data's precision for each loading, per unit of k²."""
        is_index, is_loading, mean = _masks(design)
        information = strength / _prior_strength(is_loading, prior)
        return cls(
            is_index, is_loading, mean, is_index * flat + mean, is_loading * flat, information
        )

    @property
    def learned(self) -> Floats:
        """The share of each loading's prior variance that the data remove."""
        return np.asarray(1 - 1 / self._precision(self.index))

    @property
    def pull(self) -> Floats:
        """For each coefficient, a precision towards an index of zero: the Jacobian's stand-in."""
        strength = self.is_loading.sum(axis=1) * self.information / self._precision(self.index)
        return np.asarray(strength @ self.is_index)

    def _precision(self, index: Array) -> Array:
        return 1 + self.information * (index**2).sum(axis=1)

    def apply(self, flat: Array, xp: Any = np) -> tuple[Array, Array]:
        """The model's coefficients from straightened ones, and the log Jacobian."""
        precision = self._precision(self.index)
        variance = precision / self._precision(self.is_index * flat + self.index_mean)
        size = self.sizes(flat)
        tangent = 1 + (2 / precision - 1) * (size - 1)
        loading = self.is_loading * flat
        bent = (size * variance)[:, None] * self.loading + xp.sqrt(variance)[:, None] * (
            loading - tangent[:, None] * self.loading
        )
        return flat + (bent - loading).sum(axis=0), (
            self.is_loading.sum(axis=1) * xp.log(variance)
        ).sum() / 2

    def step(self, here: Floats, goal: Floats) -> tuple[Floats, float]:
        """A Gauss-Newton step along the ridges, and the largest relative change of an index."""
        if not self.information.any():
            return goal, float(len(self.information) > 0)
        # An index too small to tell anything of its loading is measured against one that would.
        scales = np.sqrt(self.information / self._precision(self.index))
        travel = float((np.linalg.norm(self.is_index * (goal - here), axis=1) * scales).max())
        # Far from here the linearisation says little, so no index changes by more than half.
        return self.apply(here + (goal - here) * min(0.8, 0.5 / (travel + _TINY)))[0], travel

    def sizes(self, flat: Array) -> Array:
        """Of each index, along and in units of the one at this point."""
        index = self.is_index * flat + self.index_mean
        return (index * self.index).sum(axis=1) / ((self.index**2).sum(axis=1) + _TINY)

    def resized(self, flat: Floats, sizes: Floats) -> Floats:
        """This point with each index multiplied, and its loading divided, by its size."""
        return np.asarray(flat + (sizes - 1) @ self.index + (1 / sizes - 1) @ self.loading)

    def strength(self, root: Root, prior: PriorPrecision) -> Floats:
        """Measured by how much of each loading's prior variance is left at this point."""
        if not len(self.information):
            return np.zeros(0)
        left = flatten(
            (
                ((root.shared @ prior.shared) * root.shared).sum(axis=0),
                ((root.local @ prior.local) * root.local).sum(axis=1),
            )
        )
        learned = np.clip(1 - self.is_loading @ left / self.is_loading.sum(axis=1), 0, 0.999)
        information = learned / (1 - learned) / ((self.index**2).sum(axis=1) + 1e-8)
        return np.asarray(information * _prior_strength(self.is_loading, prior))


def _prior_strength(is_loading: Floats, prior: PriorPrecision) -> Floats:
    blocks = (is_loading.shape[1] - len(prior.shared)) // max(len(prior.local), 1)
    diagonal = np.concatenate([prior.shared.diagonal(), np.tile(prior.local.diagonal(), blocks)])
    return np.asarray(is_loading @ diagonal / is_loading.sum(axis=1))


def _masks(design: Design) -> Floats:
    """[is_index, is_loading or index_mean, bilinear term, coefficient]."""

    def placed(slot: Slot, values: Floats | float) -> Floats:
        parts = design.zeros()
        parts[slot.is_local][..., slot.span] = values
        return flatten(parts)

    rows = []
    for term, slot in zip(design.terms, design.structure.slots, strict=True):
        if slot.loading is not None:
            mean = term.axes[0].mean_coefficients() if len(term.axes) == 1 else 0.0
            rows.append(
                [
                    placed(slot, 1),
                    placed(design.structure.slots[slot.loading], 1),
                    placed(slot, mean),
                ]
            )
    return np.reshape(rows, (len(rows), 3, design.size)).swapaxes(0, 1)
