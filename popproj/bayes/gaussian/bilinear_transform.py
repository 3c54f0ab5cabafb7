"""A change of variables that makes the posterior of a bilinear term nearly Gaussian.

The data fix the product of an index k and its loading b far better than either. The posterior
therefore has a curved ridge, along which b goes as 1 / k, and no Gaussian follows that. This change
of variables gives b the mean and spread that it has given k. At the point of linearisation it
changes nothing, to first order.
"""

from typing import Any, NamedTuple

import numpy as np

from popproj.bayes.gaussian.block_arrowhead import ArrowheadFactor
from popproj.bayes.model.design import Design, PriorPrecision, flatten
from popproj.bayes.model.predictor import Array, Slot
from popproj.numerics.arrays import Floats

_TINY = 1e-12


class BilinearTransform(NamedTuple):
    """The change of variables for all bilinear terms, at one point of linearisation.

    Arrays are [bilinear term, coefficient], and zero outside the term's index or loading. The
    exception is `information`, [bilinear term]: the data's precision for a loading over its
    prior's, per unit of k².
    """

    is_index: Array
    is_loading: Array
    index_mean: Array
    index: Array
    loading: Array
    information: Array

    @classmethod
    def at(
        cls, design: Design, flat: Floats, data_precision: Floats, prior: PriorPrecision
    ) -> "BilinearTransform":
        """Build the transform at the flattened coefficients `flat`.

        `data_precision` is the data's precision for each loading, per unit of k².
        """
        is_index, is_loading, mean = _build_masks(design)
        information = data_precision / _mean_prior_precision(is_loading, prior)
        return cls(
            is_index, is_loading, mean, is_index * flat + mean, is_loading * flat, information
        )

    @property
    def explained_share(self) -> Floats:
        """The share of each loading's prior variance that the data remove."""
        return np.asarray(1 - 1 / self._precision_ratio(self.index))

    @property
    def index_penalty(self) -> Floats:
        """A precision for each coefficient that shrinks the indices towards zero.

        It is the Gaussian approximation of the transform's Jacobian.
        """
        penalty = self.is_loading.sum(axis=1) * self.information / self._precision_ratio(self.index)
        return np.asarray(penalty @ self.is_index)

    def _precision_ratio(self, index: Array) -> Array:
        """Each loading's posterior precision over its prior's, given its index."""
        return 1 + self.information * (index**2).sum(axis=1)

    def apply(self, flat: Array, xp: Any = np) -> tuple[Array, Array]:
        """Map nearly Gaussian variables to the model's coefficients, with the log Jacobian.

        `xp` is the array module: NumPy or `jax.numpy`.
        """
        precision = self._precision_ratio(self.index)
        variance = precision / self._precision_ratio(self.is_index * flat + self.index_mean)
        size = self.sizes(flat)
        tangent = 1 + (2 / precision - 1) * (size - 1)
        loading = self.is_loading * flat
        curved = (size * variance)[:, None] * self.loading + xp.sqrt(variance)[:, None] * (
            loading - tangent[:, None] * self.loading
        )
        return flat + (curved - loading).sum(axis=0), (
            self.is_loading.sum(axis=1) * xp.log(variance)
        ).sum() / 2

    def step(self, current: Floats, goal: Floats) -> tuple[Floats, float]:
        """Take a damped Gauss-Newton step towards `goal`, following the ridges.

        Returns the new coefficients, and the largest relative change of an index in a full step.
        """
        if not self.information.any():
            return goal, float(len(self.information) > 0)
        # An index too small to inform its loading is measured against one just large enough.
        scales = np.sqrt(self.information / self._precision_ratio(self.index))
        index_change = float(
            (np.linalg.norm(self.is_index * (goal - current), axis=1) * scales).max()
        )
        # The linearisation holds only nearby, so no index may change by more than half.
        return self.apply(current + (goal - current) * min(0.8, 0.5 / (index_change + _TINY)))[
            0
        ], index_change

    def sizes(self, flat: Array) -> Array:
        """The size of each index in `flat`, as a multiple of the index at this point.

        It is the coefficient of the projection of one on the other.
        """
        index = self.is_index * flat + self.index_mean
        return (index * self.index).sum(axis=1) / ((self.index**2).sum(axis=1) + _TINY)

    def rescale(self, flat: Floats, sizes: Floats) -> Floats:
        """Multiply each index of this point by its size, and divide its loading by the same."""
        return np.asarray(flat + (sizes - 1) @ self.index + (1 / sizes - 1) @ self.loading)

    def estimate_data_precision(self, factor: ArrowheadFactor, prior: PriorPrecision) -> Floats:
        """Estimate the data's precision for each loading, per unit of k².

        It follows from how much of the loading's prior variance remains at this point.
        """
        if not len(self.information):
            return np.zeros(0)
        remaining_share = flatten(
            (
                ((factor.shared @ prior.shared) * factor.shared).sum(axis=0),
                ((factor.local @ prior.local) * factor.local).sum(axis=1),
            )
        )
        explained_share = np.clip(
            1 - self.is_loading @ remaining_share / self.is_loading.sum(axis=1), 0, 0.999
        )
        information = explained_share / (1 - explained_share) / ((self.index**2).sum(axis=1) + 1e-8)
        return np.asarray(information * _mean_prior_precision(self.is_loading, prior))


def _mean_prior_precision(is_loading: Floats, prior: PriorPrecision) -> Floats:
    """The mean diagonal prior precision of each loading's coefficients."""
    blocks = (is_loading.shape[1] - len(prior.shared)) // max(len(prior.local), 1)
    diagonal = np.concatenate([prior.shared.diagonal(), np.tile(prior.local.diagonal(), blocks)])
    return np.asarray(is_loading @ diagonal / is_loading.sum(axis=1))


def _build_masks(design: Design) -> Floats:
    """Stack `is_index`, `is_loading` and `index_mean`, each [bilinear term, coefficient]."""

    def place_in_slot(slot: Slot, values: Floats | float) -> Floats:
        parts = design.zeros()
        parts[slot.is_local][..., slot.span] = values
        return flatten(parts)

    rows = []
    for term, slot in zip(design.terms, design.structure.slots, strict=True):
        if slot.loading is not None:
            mean = term.axes[0].mean_coefficients() if len(term.axes) == 1 else 0.0
            rows.append(
                [
                    place_in_slot(slot, 1),
                    place_in_slot(design.structure.slots[slot.loading], 1),
                    place_in_slot(slot, mean),
                ]
            )
    return np.reshape(rows, (len(rows), 3, design.size)).swapaxes(0, 1)
