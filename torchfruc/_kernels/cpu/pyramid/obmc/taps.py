"""The Lanczos filter across two rows of bytes at once, in fixed point."""

import functools
from typing import Any

from llvmlite import ir
from numba import types

from torchfruc._kernels.cpu.runtime.simd import BYTE_PAIRS
from torchfruc._kernels.cpu.runtime.target import ANY_BYTE_SHUFFLE, LEVEL
from torchfruc._kernels.cpu.runtime.vectors import Emitter, Vector, primitive
from torchfruc._tuning.rendering import TAPS


def _filter(e: Emitter, pixels: Any, taps: Any, starts: list[int]) -> Any:
    """One sample from each of these `starts` in `pixels`."""
    words, terms = ir.VectorType(ir.IntType(16), len(starts)), []
    at_once = 2 if LEVEL in BYTE_PAIRS else 1
    for first in range(0, TAPS, at_once):
        lanes = [(start, first + k) for start in starts for k in range(at_once)]
        under = e.shuffle(pixels, pixels, (x + k for x, k in lanes))
        factors = e.shuffle(taps, taps, (k for _, k in lanes))
        if at_once == 2:
            terms.append(e.by_registers(BYTE_PAIRS[LEVEL], words, under, factors))
        else:
            terms.append(e.ir.mul(e.ir.zext(under, words), e.ir.sext(factors, words)))
    return functools.reduce(e.ir.add, terms)


@primitive
def filter_across(rows: Any, taps: Any) -> Any:
    """Sixteen int16 samples of each of two rows, alternating. The taps are int8.

    A row is two halves of 16 bytes, and each half gives eight samples.
    """
    starts = [32 * row + 16 * half + x for row in (0, 1) for half in (0, 1) for x in range(8)]
    alternating = [16 * row + x for x in range(16) for row in (0, 1)]

    def emit(e: Emitter, pixels: Any, factors: Any) -> Any:
        if ANY_BYTE_SHUFFLE:
            return _filter(e, pixels, factors, [starts[k] for k in alternating])
        samples = _filter(e, pixels, factors, starts)
        return e.shuffle(samples, samples, alternating)

    return Vector(types.int16, 32), emit
