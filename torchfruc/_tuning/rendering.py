"""The pyramid method's rendering: which paths a tile paints, their weights, and the filter."""

import itertools
import math

from torchfruc._tuning.units import PHASES

# Paths. A tile draws on the 4x4 blocks that start one above it and one to its left.

TILE = 16  # side of the squares that are painted one at a time; a row is one vector on the CPU
CANDIDATES = 4  # blocks a side
TRUST_LEVELS = 64  # a path's trust is a whole number up to this, so that all back ends merge alike
SAME_PATH = PHASES  # paths whose ends are this near, in all, are painted as one, at their mean
MOST_PATHS = {8: 12, 16: 6}  # in a tile, by block size; more gain under 0.01 dB

# Weights. They are found at a tile's 5x5 nodes, each from the cell of pixels centred on it.

CELL = 4  # side of a cell, and the spacing of the nodes
NODES = TILE // CELL + 1  # a side; those on a tile's edge are its neighbour's too, so no seam shows
SPAN = NODES * CELL  # side of the square that a tile's cells cover
NOISE = 4 * CELL * CELL  # difference between a path's ends that counts as none
FLATNESS = 5 * CELL * CELL  # texture at which a cell's match counts double: flat areas match anyhow
TILE_ERROR_BITS = 8  # each cell bears this shift of all cells' error, so a lucky one counts less
# A pixel that only one frame shows differs by one more than the tile's others do on average, were
# there so many more of them with this difference.
UNKNOWN_PIXELS, UNKNOWN = 64, 16
IN_FRONT = 4  # a path gains this times the square of a cell's pixels that are on an object
STEADY = 8  # quarter pixels from the neighbouring pair's motion at which an end's weight halves

_WINDOW_REACH = {8: 18, 16: 24}  # pixels from a block's centre, by block size
_WINDOW_PEAK = 32


def window(block: int) -> list[list[int]]:
    """Along one axis, the weight of each candidate block at each node: a raised cosine."""
    distances = (
        (abs((k - 0.5) * block - CELL * node) / _WINDOW_REACH[block] for node in range(NODES))
        for k in range(CANDIDATES)
    )
    return [
        [round(_WINDOW_PEAK * math.cos(math.pi / 2 * min(x, 1)) ** 2) for x in row]
        for row in distances
    ]


def between_nodes(step: int) -> list[tuple[int, float]]:
    """For each line of a tile subsampled by `step`: the node before it, and the next's share."""
    places = ((line + 0.5) * step / CELL for line in range(TILE // step))
    return [(int(place), place % 1) for place in places]


# Pixels.

FULL_FADE = 255  # in `fade`, a pixel that is all cross-fade
LIGHT_ROWS = 4  # the change of light is the mean difference on every so many rows
TAPS = 6
TAP_UNIT = 64  # a tap is a byte, and a filtered byte fits 16 bits
LEAD = TAPS // 2 - 1  # taps before the sample


def _lanczos(phase: int) -> list[float]:
    """Taps in whole units. Rounding their running sum keeps the gain, and nearly the position."""
    if phase == 0:
        return [float(tap == LEAD) for tap in range(TAPS)]
    angles = [math.pi * (tap - LEAD - phase / PHASES) for tap in range(TAPS)]
    weights = [math.sin(x) * math.sin(2 * x / TAPS) / x**2 for x in angles]
    sums = [round(TAP_UNIT * sum(weights[:tap]) / sum(weights)) for tap in range(TAPS + 1)]
    return [(after - before) / TAP_UNIT for before, after in itertools.pairwise(sums)]


LANCZOS = [_lanczos(phase) for phase in range(PHASES)]
