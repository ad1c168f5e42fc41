"""Vector instructions for painting uint8 frames in int16, which has twice the lanes of float32.

A sample has `TAP_UNIT` steps to a level, and a factor from -1 to 1 has `ONE` steps to 1. Rounding
moves a pixel by a few hundredths of a level, so it may end up one level from that of the torch ops.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types

from torchfruc._kernels.cpu.runtime.simd import BYTE_PAIRS
from torchfruc._kernels.cpu.runtime.target import LEVEL, REGISTER
from torchfruc._kernels.cpu.runtime.vectors import Emitter, Vector, primitive
from torchfruc._tuning.rendering import TAPS

ONE = 2**15 - 1  # the largest int16, which is as near as a factor gets to 1

_ROUNDED_PRODUCT = {
    "avx512": "llvm.x86.avx512.pmul.hr.sw.512",
    "avx2": "llvm.x86.avx2.pmul.hr.sw",
    "neon": "llvm.aarch64.neon.sqrdmulh.v8i16",
}


@primitive
def scale(values: Any, factors: Any) -> Any:
    """Multiply int16 lanes by int16 factors over 2**15, and round."""

    def emit(e: Emitter, a: Any, b: Any) -> Any:
        if LEVEL in _ROUNDED_PRODUCT and 2 * values.count % REGISTER == 0:
            return e.by_registers(_ROUNDED_PRODUCT[LEVEL], a.type, a, b)
        wide = e.type(Vector(types.int32, values.count))
        products = e.ir.mul(e.ir.sext(a, wide), e.ir.sext(b, wide))
        rounded = e.ir.add(products, wide([1 << 14] * values.count))
        return e.ir.trunc(e.ir.ashr(rounded, wide([15] * values.count)), a.type)

    return values, emit


@primitive
def saturated_sum(a: Any, b: Any) -> Any:
    """Add int16 lanes. A sum that does not fit stops at the limit."""
    return a, lambda e, x, y: e.generic("sadd.sat", x, y)


@primitive
def filter_across(rows: Any, taps: Any) -> Any:
    """Filter two rows of bytes with int8 `taps`, to give 16 int16 samples of each.

    Each row comes as two runs of 16 bytes, and each run gives 8 samples. That is because most
    processors shuffle bytes quickly only within 16.
    """
    starts = [16 * run + x for run in range(4) for x in range(8)]
    result = Vector(types.int16, len(starts))
    taps_at_once = 2 if LEVEL in BYTE_PAIRS else 1

    def emit(e: Emitter, pixels: Any, filter_: Any) -> Any:
        words = ir.VectorType(ir.IntType(16), result.count)
        terms = []
        for first in range(0, TAPS, taps_at_once):
            lanes = [(start, first + k) for start in starts for k in range(taps_at_once)]
            under = e.shuffle(pixels, pixels, (start + tap for start, tap in lanes))
            factors = e.shuffle(filter_, filter_, (tap for _, tap in lanes))
            if taps_at_once == 2:
                terms.append(e.by_registers(BYTE_PAIRS[LEVEL], words, under, factors))
            else:
                terms.append(e.ir.mul(e.ir.zext(under, words), e.ir.sext(factors, words)))
        return functools.reduce(e.ir.add, terms)

    return result, emit
