"""Reducing whole frames in two launches, with no atomics and nothing to clear beforehand.

Up to `PARTS` programs each leave a partial result. Whoever needs the whole one combines them.
"""

import triton
import triton.language as tl

from torchfruc._kernels.gpu.runtime.launching import fixed, spread

PARTS = fixed(128)


def split(items: int, lanes: int) -> tuple[int, int]:
    """Return how many programs share `items`, and how many items each takes at once."""
    runs, lanes = spread(items, lanes)
    return min(max(runs, 1), int(PARTS)), lanes


@triton.jit
def largest(first: tl.tensor, parts: int, stride: tl.constexpr) -> tl.tensor:
    """The maximum of partial results that lie `stride` apart, for a column of pointers."""
    part = tl.minimum(tl.arange(0, PARTS), parts - 1)[None, :]
    return tl.max(tl.load(first + part * stride), 1, keep_dims=True)
