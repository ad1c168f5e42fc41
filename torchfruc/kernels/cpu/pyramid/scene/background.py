"""Twin of `ops.pyramid.scene.background`."""

import numpy as np

from torchfruc.kernels.cpu.runtime.compiler import Kernel
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import address, bitmask, count_bits, load, retype
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning.scene import TILE, TILE_SPREAD, reduction

_ALL = (1 << 25) - 1


def background_motion(
    forward: np.ndarray, block: int, luma: np.ndarray, box: np.ndarray
) -> np.ndarray:
    """From vectors in quarter pixels."""
    scale = reduction(*luma.shape[-2:])
    grid = (-(-side // (TILE * scale)) for side in luma.shape[-2:])
    out = np.empty((len(luma), 2, *grid), np.int32)
    args = forward, block.bit_length() - 1, scale, box, out
    run(_background_motion, len(out), *args, scratch=256, alone=out.size < 4096)
    return out


@Kernel
def _background_motion(
    queue: np.ndarray,
    scratch: np.ndarray,
    forward: np.ndarray,
    bits: int,
    scale: int,
    box: np.ndarray,
    out: np.ndarray,
) -> None:
    values = retype(address(scratch), np.int32)
    for n in claim(queue):
        for j in range(out.shape[2]):
            for i in range(out.shape[3]):
                for k in range(25):
                    x = (TILE * i + TILE // 2 + (k % 5 - 2) * TILE_SPREAD) * scale
                    y = (TILE * j + TILE // 2 + (k // 5 - 2) * TILE_SPREAD) * scale
                    u, v = clamp(x, box[n, 0], box[n, 2]), clamp(y, box[n, 1], box[n, 3])
                    values[k] = address(forward, n, 0, v >> bits)[u >> bits]
                    values[32 + k] = address(forward, n, 1, v >> bits)[u >> bits]
                for axis in range(2):
                    each = load(values + 32 * axis, 32)
                    for k in range(25):
                        value = values[32 * axis + k]
                        below, above = bitmask(each < value) & _ALL, bitmask(each > value) & _ALL
                        if max(count_bits(below), count_bits(above)) <= 12:
                            out[n, axis, j, i] = value
                            break
