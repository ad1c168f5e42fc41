"""The Lanczos filter across two rows of bytes at once, in fixed point."""

import functools
from typing import Any

from llvmlite import ir
from numba import types

from torchfruc.kernels.cpu.runtime.simd import LEVEL
from torchfruc.kernels.cpu.runtime.vectors import Emitter, Vector, primitive
from torchfruc.tuning.rendering import TAPS

_BYTE_PAIRS = {"avx512": "llvm.x86.avx512.pmaddubs.w.512", "avx2": "llvm.x86.avx2.pmadd.ub.sw"}


def _filter(e: Emitter, rows: Any, taps: Any, starts: tuple[int, ...]) -> Any:
    """Sixteen samples from each of these `starts` in `rows`, alternating."""
    words, terms = ir.VectorType(ir.IntType(16), 16 * len(starts)), []
    at_once = 2 if LEVEL in _BYTE_PAIRS else 1
    for first in range(0, TAPS, at_once):
        lanes = [(s + i, first + k) for i in range(16) for s in starts for k in range(at_once)]
        pixels = e.shuffle(rows, rows, (x + k for x, k in lanes))
        factors = e.shuffle(taps, taps, (k for _, k in lanes))
        if at_once == 2:
            terms.append(e.call(_BYTE_PAIRS[LEVEL], words, pixels, factors))
        else:
            terms.append(e.ir.mul(e.ir.zext(pixels, words), e.ir.sext(factors, words)))
    return functools.reduce(e.ir.add, terms)


@primitive
def filter_across(rows: Any, taps: Any) -> Any:
    """Sixteen int16 samples of each of two rows of 32 bytes, alternating. The taps are int8."""

    def emit(e: Emitter, pixels: Any, factors: Any) -> Any:
        if LEVEL == "avx512":
            return _filter(e, pixels, factors, (0, 32))
        upper, lower = (_filter(e, pixels, factors, (start,)) for start in (0, 32))
        return e.shuffle(upper, lower, (16 * row + i for i in range(16) for row in range(2)))

    return Vector(types.int16, 32), emit
