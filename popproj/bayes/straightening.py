"""Straightens the curved ridge of a bilinear term.

The data fix the product of an index k and its loading b far better than either, so along the
ridge b goes as 1 / k, which no Gaussian follows. This change of variables gives b the mean and
spread that it has given k. At the point of linearisation it changes nothing, to first order.
"""

from typing import Any, NamedTuple

import numpy as np

from popproj.arrays import Floats
from popproj.bayes.design import Design, PriorPrecision
from popproj.bayes.predictor import Array, Slot

Coefficients = tuple[Floats, Floats]


class Straightening(NamedTuple):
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
    def at(cls, design: Design, flat: Floats, learned: Floats) -> "Straightening":
        """`learned` is the share of each loading's prior variance that the data remove."""
        is_index, is_loading, mean = _masks(design)
        index = is_index * flat + mean
        information = learned / (1 - learned) / ((index**2).sum(axis=1) + 1e-12)
        return cls(is_index, is_loading, mean, index, is_loading * flat, information)

    @property
    def pull(self) -> Floats:
        """A precision, towards an index of zero, that stands in for the Jacobian."""
        strength = self.is_loading.sum(axis=1) * self.information / self._precision(self.index)
        return np.asarray(strength @ self.is_index)

    def _precision(self, index: Array) -> Array:
        return 1 + self.information * (index**2).sum(axis=1)

    def apply(self, flat: Array, xp: Any = np) -> tuple[Array, Array]:
        """The model's coefficients from straightened ones, and the log Jacobian."""
        index = self.is_index * flat + self.index_mean
        precision = self._precision(self.index)
        variance = precision / self._precision(index)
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
        sizes = np.linalg.norm(self.index, axis=1)
        if not len(sizes) or sizes.min() < 1e-6:
            return goal, float(bool(len(sizes)) and not here.any())
        travel = float((np.linalg.norm(self.is_index * (goal - here), axis=1) / sizes).max())
        # Far from here the linearisation says little, so no index changes by more than half.
        return self.apply(here + (goal - here) * min(0.8, 0.5 / (travel + 1e-12)))[0], travel

    def sizes(self, flat: Array) -> Array:
        """Of each index, along and in units of the one at this point."""
        index = self.is_index * flat + self.index_mean
        return (index * self.index).sum(axis=1) / ((self.index**2).sum(axis=1) + 1e-12)

    def resized(self, flat: Floats, sizes: Floats) -> Floats:
        """This point with each index multiplied, and its loading divided, by its size."""
        return np.asarray(flat + (sizes - 1) @ self.index + (1 / sizes - 1) @ self.loading)

    def learned(self, prior: PriorPrecision, deviations: list[Coefficients]) -> Floats:
        """From draws of the coefficients less their mean."""
        left = np.mean(
            [
                flatten((shared * (prior.shared @ shared), local * (local @ prior.local)))
                for shared, local in deviations
            ],
            axis=0,
        )
        return np.asarray(
            np.clip(1 - self.is_loading @ left / self.is_loading.sum(axis=1), 0, 0.999)
        )


def flatten(coefficients: Coefficients) -> Floats:
    return np.concatenate([coefficients[0], coefficients[1].ravel()])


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
    return np.reshape(rows, (len(rows), 3, len(flatten(design.zeros())))).swapaxes(0, 1)
