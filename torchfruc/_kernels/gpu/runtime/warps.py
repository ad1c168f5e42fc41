"""Tiles for kernels in which a program is one warp.

Their last dimension is the warp's 32 lanes. Their first holds *layers*: values that lie in the
registers of one thread. Triton cannot index a tile, so a layer is picked by a masked sum.
"""

import triton
import triton.language as tl

from torchfruc._kernels.gpu.runtime.launching import fixed

WARP = fixed(32)


@triton.jit
def lanes() -> tl.tensor:
    """The number of each lane. (1, WARP)"""
    return tl.arange(0, WARP)[None, :]


@triton.jit
def layers(COUNT: tl.constexpr) -> tl.tensor:
    """The numbers of the values that each thread holds. (COUNT, 1, 1)"""
    return tl.arange(0, COUNT)[:, None, None]


@triton.jit
def shuffle(values: tl.tensor, lane: tl.tensor) -> tl.tensor:
    """The values that another lane holds."""
    values, lane = tl.broadcast(values, lane)
    return tl.gather(values, lane, len(values.shape) - 1)


@triton.jit
def layer(values: tl.tensor, k: tl.tensor) -> tl.tensor:
    """One layer of 32-bit values. If the compiler knows `k`, this costs no instruction."""
    chosen = tl.where(layers(values.shape[0]) == k, values.to(tl.int32, bitcast=True), 0)
    return tl.sum(chosen, 0).to(values.dtype, bitcast=True)


@triton.jit
def relayered(values: tl.tensor, k: tl.tensor) -> tl.tensor:
    """`layer` for each layer of `k`. One that does not exist is zero."""
    wanted = layers(values.shape[0])[:, None] == k
    chosen = tl.where(wanted, values.to(tl.int32, bitcast=True)[:, None], 0)
    return tl.sum(chosen, 0).to(values.dtype, bitcast=True)
