"""Four pixels in a uint32, the leftmost in the lowest byte."""

import triton
import triton.language as tl
from triton.language.target_info import is_cuda

from torchfruc._kernels.gpu.runtime import launching

_COMPILED = launching.fixed(not launching.INTERPRETED)
_HIGH_BITS = launching.fixed(0xFEFEFEFE)  # so that a shift moves no bit into the next byte


@triton.jit
def sad(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """The sum of the four absolute differences, as int32. NVIDIA has an instruction for it."""
    a, b = tl.broadcast(a, b)
    total = tl.zeros(a.shape, tl.int32)
    if _COMPILED and is_cuda():
        code: tl.constexpr = "vabsdiff4.u32.u32.u32.add $0, $1, $2, $3;"
        total = tl.inline_asm_elementwise(code, "=r,r,r,r", [a, b, total], tl.int32, True, 1)
    else:
        for shift in tl.static_range(0, 32, 8):
            total += tl.abs((a >> shift & 255).to(tl.int32) - (b >> shift & 255).to(tl.int32))
    return total


@triton.jit
def mean(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """The mean of two words, byte by byte, rounded down."""
    return (a & b) + (((a ^ b) & _HIGH_BITS) >> 1)


@triton.jit
def window(low: tl.tensor, high: tl.tensor, start: tl.tensor) -> tl.tensor:
    """The four bytes from `start`, 0 to 4, of two words that lie side by side."""
    return ((high.to(tl.uint64) << 32 | low) >> (8 * start).to(tl.uint64)).to(tl.uint32)
