"""What several checks ask of a stock's counts: whether they are real, and how they are rounded."""

import numpy as np

from popproj.numerics.arrays import Floats
from popproj.tables.grid import Grid

STOCK_AXES = ("year", "region", "sex", "age")


def is_lifelike(stock: Grid) -> bool:
    """Whether the counts vary as real ones do. A made-up table repeats a few numbers."""
    cells = stock
    if "age" in stock.labels:
        cells = Grid(stock.labels, np.nan_to_num(stock.values)).sum_to({"age"})
    return len(np.unique(cells.values[cells.values > 0])) >= max(3, min(cells.values.size / 2, 8))


def find_rounding(counts: Floats) -> float:
    """The largest unit of which the counts are multiples, or 0 if they have over three decimals."""
    thousandths = 1000 * counts[np.isfinite(counts)].clip(max=1e12)
    if not thousandths.size or abs(thousandths - thousandths.round()).max() > 1e-3:
        return 0.0
    return float(np.gcd.reduce(thousandths.round().astype(np.int64))) / 1000
