"""Names for the array types that every layer uses."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]


def ratio(numerator: Floats, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """Divide, giving `otherwise` wherever the denominator is not positive."""
    result = np.full(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)), otherwise)
    return np.asarray(np.divide(numerator, denominator, out=result, where=denominator > 0))


def sorted_quantiles(ordered: NDArray[np.floating], levels: list[float]) -> Floats:
    """The quantiles, [level, row], of rows that are in ascending order.

    Sorting first is quicker than NumPy's own selection.
    """
    position = np.array(levels) * (ordered.shape[1] - 1)
    below, above, share = (
        np.floor(position).astype(int),
        np.ceil(position).astype(int),
        position % 1,
    )
    return np.asarray((ordered[:, below] * (1 - share) + ordered[:, above] * share).T)


def fill_years(values: Floats) -> Floats:
    """Replace each NaN in [year, ...] by the nearest earlier value, or else the nearest later."""
    filled = values.copy()
    for order in (filled, filled[::-1]):
        for year in range(1, len(order)):
            np.copyto(order[year], order[year - 1], where=np.isnan(order[year]))
    return filled


def as_contiguous(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Broadcast to `shape`, as a contiguous and writeable array of floats.

    Numba would compile a loop once more for each other kind of array.
    """
    whole = values if values.shape == shape else np.broadcast_to(values, shape)
    return np.require(whole, np.float64, ("C", "W"))


def sum_logs(values: Floats) -> float:
    """The sum of the logarithms of numbers from 1e-18 to 1e18.

    The numbers are first multiplied 16 at a time, since a logarithm is slower than a product.
    """
    flat, whole = values.ravel(), values.size // 16 * 16
    return float(
        np.log(flat[:whole].reshape(16, -1).prod(axis=0)).sum() + np.log(flat[whole:]).sum()
    )


def interpolation_weights(wanted: ArrayLike, known: ArrayLike) -> Floats:
    """The matrix, [known point, wanted point], that interpolates along straight lines.

    Beyond the first and last known points, their values are repeated.
    """
    x, points = np.asarray(wanted), np.asarray(known)
    return np.array([np.interp(x, points, unit) for unit in np.eye(len(points))])
