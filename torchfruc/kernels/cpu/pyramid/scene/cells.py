"""An 8x8 cell as one vector of bytes, so that a test on it is 64 bits."""

from torchfruc.kernels.cpu.runtime.compiler import inline
from torchfruc.kernels.cpu.runtime.simd import Lanes, Pointer, join, load


@inline
def _half(at: Pointer, pitch: int) -> Lanes:
    upper = join(load(at, 8), load(at + pitch, 8))
    return join(upper, join(load(at + 2 * pitch, 8), load(at + 3 * pitch, 8)))


@inline
def cell(at: Pointer, pitch: int) -> Lanes:
    """The cell whose corner is `at`."""
    return join(_half(at, pitch), _half(at + 4 * pitch, pitch))
