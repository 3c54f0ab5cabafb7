"""Bands: matrices so narrow that a row fits in the processor's registers."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from popproj.numerics.arrays import Floats

WIDTH = 32


def aligned_bands(count: int, rows: int) -> Floats:
    """[band, row, WIDTH]. Loads that straddle two lines of the cache take twice as long."""
    size = count * rows * WIDTH
    spare = np.empty(size + 8)
    return spare[-spare.__array_interface__["data"][0] % 64 // 8 :][:size].reshape(
        count, rows, WIDTH
    )


def _weighted_sum(context: Any, weights: Any, band: Any, out: Any) -> Any:
    """`out[:] = weights @ band`, for contiguous arrays [row], [row, WIDTH] and [WIDTH].

    At this size it is several times as fast as BLAS, and Numba cannot vectorise it by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        weights, band, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, values, strict=True)
        )
        row, first = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)(0)
        everywhere = ir.VectorType(first.type, WIDTH)(None)
        total = cgutils.alloca_once_value(builder, row(None))  # type: ignore[no-untyped-call]
        with cgutils.for_range(builder, weights.nitems) as loop:
            weight = builder.load(builder.gep(weights.data, [loop.index]))
            weight = builder.insert_element(row(None), weight, first)
            weight = builder.shuffle_vector(weight, weight, everywhere)
            start = builder.gep(band.data, [builder.mul(loop.index, loop.index.type(WIDTH))])
            cells = builder.load(builder.bitcast(start, row.as_pointer()), align=8)
            product = builder.fmul(weight, cells, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), builder.bitcast(out.data, row.as_pointer()), align=8)

    if all(own.layout == "C" and own.dtype == types.float64 for own in (weights, band, out)):
        return types.void(weights, band, out), generate
    return None


weighted_sum = cast(Callable[[Floats, Floats, Floats], None], intrinsic(_weighted_sum))
