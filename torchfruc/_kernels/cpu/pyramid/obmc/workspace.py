"""A thread's memory for the tile in hand."""

from typing import NamedTuple

import numpy as np

from torchfruc._kernels.cpu.pyramid.obmc.merging import NODE_LANES
from torchfruc._kernels.cpu.pyramid.obmc.visibility import SQUARE
from torchfruc._kernels.cpu.pyramid.regions import REGION_BYTES
from torchfruc._kernels.cpu.runtime.compiler import inline
from torchfruc._kernels.cpu.runtime.simd import Pointer
from torchfruc._tuning import rendering as tuning

AREA = tuning.TILE**2
MOST_PATHS = max(tuning.MOST_PATHS.values())

# Where each part starts, in bytes. The paths come first.
_FLAGS = 4 * 4 * MOST_PATHS
_NODES = _FLAGS + 4 * MOST_PATHS
_CODES = _NODES + 2 * 4 * NODE_LANES * MOST_PATHS
_PIXELS = _CODES + SQUARE * MOST_PATHS
_SPARE = _PIXELS + 2 * 4 * AREA
WORKSPACE_BYTES = _SPARE + 4 * REGION_BYTES


class Workspace(NamedTuple):
    """Pointers to the parts.

    Attributes:
        paths: The ends of each path, from `merge_paths`.
        flags: What `classify` returned for each path.
        nodes: Each path's support, and later its weights: frame0's, and `MOST_PATHS` rows further
            on, frame1's.
        codes: What `classify` wrote for each path.
        pixels: One path's weights at the pixels: `AREA` for frame0, and then frame1's.
        spare: Room for four regions.
    """

    paths: Pointer
    flags: Pointer
    nodes: Pointer
    codes: Pointer
    pixels: Pointer
    spare: Pointer


@inline
def workspace(memory: Pointer) -> Workspace:
    """Lay out `WORKSPACE_BYTES` of memory."""
    return Workspace(
        memory.bitcast(np.int32),
        (memory + _FLAGS).bitcast(np.int32),
        (memory + _NODES).bitcast(np.float32),
        memory + _CODES,
        (memory + _PIXELS).bitcast(np.float32),
        memory + _SPARE,
    )


@inline
def nodes_of(work: Workspace, k: int, side: int) -> Pointer:
    """Return where the weights of one end of the kth path are."""
    return work.nodes + (side * MOST_PATHS + k) * NODE_LANES
