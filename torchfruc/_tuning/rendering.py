"""Constants of the pyramid method's rendering: a tile's paths, their weights, and the filter.

A new frame is painted in square tiles. Each tile blends the paths of the blocks around it, with
weights that are found on a grid of nodes and interpolated in between.

The nodes on a tile's edge belong to the next tile too. Both tiles must give them the same weights,
or the edge shows. So the weights at a node may depend only on what all of its tiles can see.
"""

import itertools
import math

from torchfruc._tuning.units import PHASES

# Paths

TILE = 16  # a tile's side, in pixels
CANDIDATES = 4  # a tile draws on 4x4 blocks, which start one block above it and one to its left
TRUST_LEVELS = 64  # a path's trust is a whole number up to this, so that all back ends merge alike
SAME_PATH = PHASES  # paths whose ends are this near, in total, are painted as one, at their mean
# How many blocks have any weight in a tile, by block size. None of their paths may be dropped,
# because the next tile might keep it.
MOST_PATHS = {8: 16, 16: 9}

# Weights. Those at a node are measured on its cell, which is the square of pixels centred on it.

CELL = 4  # a cell's side, and the spacing of the nodes
NODES = TILE // CELL + 1  # nodes along a tile's side, counting both corners
SPAN = NODES * CELL  # side of the square that a tile's cells cover
NOISE = 4 * CELL * CELL  # added to a cell's error, so that smaller errors all count as a match
FLATNESS = 5 * CELL * CELL  # added to a cell's texture; a flat cell matches along any path
IN_FRONT = 4  # a path gains this times the square of a cell's pixels that are on an object
STEADY = 8  # quarter pixels from the neighbouring pair's motion at which an end's weight halves
# A pixel that only one frame shows cannot be compared, so it gets the mean error of the pixels
# around it. There may be none, so that mean includes so many made-up pixels with this error.
PRIOR_PIXELS = 16
PRIOR_ERROR = 16

_WINDOW_REACH = {8: 18, 16: 24}  # pixels from a block's centre, by block size
_WINDOW_PEAK = 32


def window(block: int) -> list[list[int]]:
    """Return the weight of each candidate block at each node, along one axis.

    It is a raised cosine of their distance. On a tile's edge, it is zero for the blocks that are
    not candidates of the next tile.
    """
    blocks_per_tile = TILE // block

    def weight(candidate: int, node: int) -> int:
        if node == 0 and candidate + blocks_per_tile >= CANDIDATES:
            return 0
        if node == NODES - 1 and candidate - blocks_per_tile < 0:
            return 0
        distance = abs((candidate - 0.5) * block - CELL * node) / _WINDOW_REACH[block]
        return round(_WINDOW_PEAK * math.cos(math.pi / 2 * min(distance, 1)) ** 2)

    return [[weight(candidate, node) for node in range(NODES)] for candidate in range(CANDIDATES)]


def between_nodes(step: int) -> list[tuple[int, float]]:
    """For each line of a tile subsampled by `step`: the node before it, and the next's share."""
    places = ((line + 0.5) * step / CELL for line in range(TILE // step))
    return [(int(place), place % 1) for place in places]


# Pixels

FULL_FADE = 255  # in `fade`, a pixel that is all cross-fade
LIGHT_ROWS = 4  # the change of light is the mean difference on every so many rows
# Floats are painted at this scale, so that the filter's overshoot cannot overflow even on the
# largest, which is a common fill value. Scaling by a power of two is exact.
SAFE_SCALE = 1 / 8
TAPS = 6  # of the Lanczos filter
TAP_UNIT = 64  # taps are multiples of one over this, so a tap fits 8 bits and a filtered byte 16
LEAD = TAPS // 2 - 1  # taps before the sample


def _lanczos(phase: int) -> list[float]:
    """Return the taps for a sample that lies `phase` steps past a pixel."""
    if phase == 0:
        return [float(tap == LEAD) for tap in range(TAPS)]
    angles = [math.pi * (tap - LEAD - phase / PHASES) for tap in range(TAPS)]
    weights = [math.sin(x) * math.sin(2 * x / TAPS) / x**2 for x in angles]
    # Rounding the running sum, and not each tap, keeps the gain at exactly 1.
    sums = [round(TAP_UNIT * sum(weights[:tap]) / sum(weights)) for tap in range(TAPS + 1)]
    return [(after - before) / TAP_UNIT for before, after in itertools.pairwise(sums)]


LANCZOS = [_lanczos(phase) for phase in range(PHASES)]
