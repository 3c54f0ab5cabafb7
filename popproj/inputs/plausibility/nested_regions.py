"""Finds regions that are sums of other regions, such as a province beside its districts.

Trying every set of regions is impossible, so two searches propose sets: runs of neighbours in the
file, and a regression with weights from 0 to 1. One test, cell by cell, then judges each proposal.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from popproj.numerics.arrays import Floats, Integers, ratio

MAX_CELLS = 1000
"""More cells than this for each region would cost time, and seldom find more."""

_MIN_CELLS = 8
_MAX_REMAINDER = 0.06
# An unrelated region has a misfit of 1 or more, and a total has about the share that is unlisted.
_MAX_MISFIT = 0.2
_MAX_MISFIT_FROM_ROUNDING = 0.6
# These bound the work of one search, however many regions there are.
_MAX_RUN_TOTALS = 400
_MAX_REGRESSION_WORK = 1e8
_FIRST_ITERATIONS = 20
_MAX_FINALISTS = 40
_ITERATIONS = 120
_MAX_ROUNDS = 8


@dataclass(frozen=True)
class Nest:
    """A region that is the sum of others, by their rows.

    `times` is how often the parts hold each of its people: 2 for provinces beside districts.
    """

    total: int
    parts: Integers
    times: int = 1


def find_nests(counts: Floats, orders: Sequence[Integers], rounding: float) -> list[Nest]:
    """Find the rows of [region, cell] that are sums of other rows.

    Each of `orders` lists the rows in an order that may keep a region's parts together. `rounding`
    is the unit to which the counts may have been rounded.
    """
    nests = _find_copies(counts)
    is_left = np.asarray(counts.any(axis=1))
    is_left[[nest.total for nest in nests]] = False
    # A nation is the sum of many sets of regions until its provinces are set aside.
    for _ in range(_MAX_ROUNDS):
        rows = np.flatnonzero(is_left)
        places = np.cumsum(is_left) - 1
        orders_left = [places[order[is_left[order]]] for order in orders]
        found = _search(counts[rows], orders_left, rounding)
        if not found:
            break
        nests += [Nest(int(rows[nest.total]), rows[nest.parts], nest.times) for nest in found]
        is_left[[nest.total for nest in nests]] = False
    return nests


def _find_copies(counts: Floats) -> list[Nest]:
    """Find regions that are listed twice, as a province with a single district is."""
    first_rows: dict[bytes, int] = {}
    copies = []
    for row, cells in enumerate(counts):
        first = first_rows.setdefault(cells.tobytes(), row)
        if first != row and len(np.unique(cells)) >= _MIN_CELLS:
            copies.append(Nest(row, np.array([first])))
    # Made-up tables repeat a few shapes.
    shapes = {cells.tobytes() for cells in ratio(counts, counts.sum(1, keepdims=True)).round(9)}
    return copies if len(shapes) >= max(4, 0.75 * len(counts)) else []


def _search(counts: Floats, orders: Sequence[Integers], rounding: float) -> list[Nest]:
    """Find totals by the cheapest search that finds any."""
    counts = counts[:, counts.any(axis=0)]
    if len(counts) < 3 or counts.shape[1] < _MIN_CELLS:
        return []
    sizes = counts.sum(axis=1)
    whitened = _whiten(counts)
    for proposals in (
        _propose_runs(whitened, sizes, orders),
        _propose_by_regression(whitened, sizes),
        _propose_nation(sizes),
    ):
        found = {
            nest.total: nest
            for nest, log_choices in proposals
            if _is_sum(counts, nest, log_choices, rounding)
        }
        if found:
            return list(found.values())
    return []


def _whiten(counts: Floats) -> Floats:
    """Transform the counts linearly, so that sums still hold but the common age pattern is damped.

    All regions have much the same ages. It is their small peculiarities that a total inherits.
    """
    scale = np.sqrt(counts.sum(axis=1, keepdims=True))
    scaled = counts / scale / np.sqrt(counts.sum(axis=0))
    is_wide = len(scaled) <= scaled.shape[1]
    variances, axes = np.linalg.eigh(scaled @ scaled.T if is_wide else scaled.T @ scaled)
    variances = np.maximum(variances, 0)
    scores = axes * np.sqrt(variances) if is_wide else scaled @ axes
    # The floor keeps rounding and unlisted remainders from being magnified too.
    floor = 0.1 * np.median(variances) + 1e-13
    return np.asarray(scale * scores / np.sqrt(variances + floor))


def _propose_runs(
    whitened: Floats, sizes: Floats, orders: Sequence[Integers]
) -> Iterator[tuple[Nest, float]]:
    """Propose, for each region, the run of consecutive regions that is most like it.

    Each proposal comes with the logarithm of the number of sets from which it was picked.
    """
    count = len(sizes)
    sketch = whitened[:, :: max(1, whitened.shape[1] // 24)]
    is_large = sizes >= np.sort(sizes)[-_MAX_RUN_TOTALS:][0]
    for order in {order.tobytes(): order for order in orders}.values():
        people = np.concatenate([[0], sizes[order].cumsum()])
        sums = np.concatenate([0 * sketch[:1], sketch[order].cumsum(axis=0)])
        for place, total in enumerate(order):
            # A small total is looked for only beside its parts.
            before = min(int(np.searchsorted(people, people[place] - sizes[total])), place)
            near = np.array([max(before - 1, 0), before, min(place + 1, count - 1)])
            starts = np.arange(count) if is_large[total] else near
            ends = np.searchsorted(people, people[starts] + sizes[total])
            starts, ends = np.tile(starts, 3), np.concatenate([ends - 2, ends - 1, ends])
            ends = ends.clip(0, count)
            shares = (people[ends] - people[starts]) / sizes[total]
            fits = (abs(shares - 1) <= _MAX_REMAINDER) & (ends - starts > 1)
            fits &= (place < starts) | (place >= ends)
            if fits.any():
                starts, ends = starts[fits], ends[fits]
                errors = ((sums[ends] - sums[starts] - sketch[total]) ** 2).sum(axis=1)
                best = errors.argmin()
                parts = order[starts[best] : ends[best]]
                error = whitened[total] - whitened[parts].sum(axis=0)
                if error @ error < whitened[total] @ whitened[total]:
                    yield Nest(int(total), _refine(whitened, total, parts)), 2 * math.log(count)


def _propose_by_regression(whitened: Floats, sizes: Floats) -> Iterator[tuple[Nest, float]]:
    """Propose the sets that come out of regressing regions on the smaller ones."""
    count = len(sizes)
    scale = np.sqrt(sizes)
    basis = (whitened / scale[:, None]).astype(np.float32)
    totals = _choose_totals(basis, sizes, max(8, int(_MAX_REGRESSION_WORK / basis.size)))
    is_smaller = sizes < sizes[totals, None]
    unit = (scale / scale[totals, None]).astype(np.float32)
    # Weights a little above 1 stand in for a remainder that is not listed.
    upper = unit * is_smaller * np.float32(1 + _MAX_REMAINDER)
    # Projected gradient descent with Nesterov's momentum. Whitening makes its step 1.
    weights = ahead = np.zeros_like(upper)
    for step in range(_ITERATIONS):
        if step == _FIRST_ITERATIONS:
            # Go on only with the regions that are settling on whole parts.
            kept = np.argsort(-(weights**2).sum(axis=1), kind="stable")[:_MAX_FINALISTS]
            totals, unit, upper = totals[kept], unit[kept], upper[kept]
            weights, ahead = weights[kept], ahead[kept]
        moved = np.clip(ahead - (ahead @ basis - basis[totals]) @ basis.T, 0, upper)
        weights, ahead = moved, moved + step / (step + 3) * (moved - weights)
    for total, shares in zip(totals, weights / unit, strict=True):
        parts = np.flatnonzero(shares > 0.5)
        # An ordinary region comes out as a blend of many, with small weights.
        if shares[parts] @ sizes[parts] > 0.6 * sizes[total]:
            parts = _refine(whitened, total, parts)
            yield Nest(int(total), parts), math.log(count * math.comb(count, len(parts)))


def _choose_totals(basis: NDArray[np.float32], sizes: Floats, limit: int) -> Integers:
    """Choose the likeliest totals: the largest, and those most like smaller ones."""
    by_size = np.argsort(-sizes, kind="stable")
    if limit >= len(sizes):
        return by_size
    large = by_size[: 8 * limit]
    directions = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    likeness = directions[large] @ directions.T * (sizes < sizes[large, None])
    alike = large[np.argsort(-(np.maximum(likeness, 0) ** 4).sum(axis=1), kind="stable")]
    return np.union1d(by_size[: limit // 2], alike[: limit // 2])


def _refine(whitened: Floats, total: int, parts: Integers) -> Integers:
    """Add and remove single regions while that helps. The searches misplace the smallest."""
    signs = np.ones(len(whitened))
    signs[parts] = -1
    error = whitened[total] - whitened[parts].sum(axis=0)
    lengths = np.einsum("ij,ij->i", whitened, whitened)
    for _ in range(10):
        gains = 2 * signs * (whitened @ error) - lengths
        gains[total] = 0
        if gains[best := gains.argmax()] <= 0:
            break
        error = error - signs[best] * whitened[best]
        signs[best] *= -1
    return np.flatnonzero(signs < 0)


def _propose_nation(sizes: Floats) -> Iterator[tuple[Nest, float]]:
    """Propose that all other regions add up to the largest, once for each level that they have."""
    total = int(sizes.argmax())
    times = round(sizes.sum() / sizes[total]) - 1
    if 1 <= times <= 4:
        yield Nest(total, np.delete(np.arange(len(sizes)), total), times), 0.0


def _is_sum(counts: Floats, nest: Nest, log_choices: float, rounding: float) -> bool:
    """Whether a region follows the sum of the parts far more closely than by coincidence."""
    if len(nest.parts) < 2 * nest.times:
        return False
    total, parts = counts[nest.total] * nest.times, counts[nest.parts]
    summed = parts.sum(axis=0)
    remainder = total - summed
    slack = rounding * math.sqrt(len(parts) + nest.times**2) * len(total) / 2
    if (
        abs(remainder.sum()) > _MAX_REMAINDER * total.sum()
        or np.maximum(-remainder, 0).sum() > slack + 0.003 * total.sum()
    ):
        return False
    # Differences between neighbouring cells leave out smooth contrasts, as of town and country.
    shape = summed / summed.sum()
    errors = np.diff(remainder - remainder.sum() * shape) ** 2
    spread = (np.diff(parts - parts.sum(axis=1, keepdims=True) * shape) ** 2).sum(axis=0)
    # Regions in fixed proportion have no spread, and add up by coincidence.
    varies = spread > (1e-6 * summed.mean()) ** 2
    if varies.sum() < _MIN_CELLS - 1:
        return False
    # The square of a standard normal variable has a median of 0.45.
    misfits = errors[varies] / spread[varies]
    misfit = max(float(np.median(misfits)) / 0.45, float(np.minimum(misfits, 4).mean()), 1e-9)
    # The best of many sets can fit a few cells by chance.
    evidence = -0.5 * min(int(varies.sum()), 200) * math.log(misfit)
    # Rounding to the nearest unit gives a variance of 1/12, and a difference has two cells.
    is_rounding = errors.mean() <= 1.5 * (len(parts) + nest.times**2) * rounding**2 / 6
    limit = _MAX_MISFIT_FROM_ROUNDING if is_rounding else _MAX_MISFIT
    return misfit < limit and evidence > 0.5 * log_choices + 20
