"""The Lanczos filter on bytes, in fixed point, for both frames of a pair at once.

The two frames' samples alternate in the lanes, so one multiply-add of neighbouring lanes both
filters them and mixes them by time.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types

from torchfruc.kernels.cpu.runtime.simd import LEVEL
from torchfruc.kernels.cpu.runtime.vectors import Emitter, Vector, primitive
from torchfruc.tuning.rendering import TAPS

_BYTE_PAIRS = {"avx512": "llvm.x86.avx512.pmaddubs.w.512", "avx2": "llvm.x86.avx2.pmadd.ub.sw"}


def _filter(e: Emitter, rows: tuple[Any, Any], taps: tuple[Any, Any], frames: range) -> Any:
    """Sixteen samples of each of these `frames`, alternating."""
    words, terms = ir.VectorType(ir.IntType(16), 16 * len(frames)), []
    at_once = 2 if LEVEL in _BYTE_PAIRS else 1
    for first in range(0, TAPS, at_once):
        lanes = [(i, f, first + k) for i in range(16) for f in frames for k in range(at_once)]
        pixels = e.shuffle(*rows, (32 * f + i + k for i, f, k in lanes))
        factors = e.shuffle(*taps, (8 * f + k for _, f, k in lanes))
        if at_once == 2:
            terms.append(e.call(_BYTE_PAIRS[LEVEL], words, pixels, factors))
        else:
            terms.append(e.ir.mul(e.ir.zext(pixels, words), e.ir.sext(factors, words)))
    return functools.reduce(e.ir.add, terms)


@primitive
def filter_across(row0: Any, row1: Any, taps0: Any, taps1: Any) -> Any:
    """Sixteen int16 samples of each of two rows of 32 bytes, whose taps are in 8 int8 lanes."""

    def emit(e: Emitter, a: Any, b: Any, *taps: Any) -> Any:
        if LEVEL == "avx512":
            return _filter(e, (a, b), taps[:2], range(2))
        first, second = (_filter(e, (a, b), taps[:2], range(f, f + 1)) for f in range(2))
        return e.shuffle(first, second, (16 * f + i for i in range(16) for f in range(2)))

    return Vector(types.int16, 32), emit


@primitive
def mix_pairs(samples: Any, factors: Any) -> Any:
    """The sums of the products of neighbouring int16 lanes, as int32."""

    def emit(e: Emitter, a: Any, b: Any) -> Any:
        wide = e.type(Vector(types.int32, samples.count))
        products = e.ir.mul(e.ir.sext(a, wide), e.ir.sext(b, wide))
        even, odd = (e.shuffle(products, products, range(k, samples.count, 2)) for k in (0, 1))
        return e.ir.add(even, odd)

    return Vector(types.int32, samples.count // 2), emit
