"""Constants for finding duplicate frames (`rate.repeats`).

Lossy coding makes a duplicate differ a little from the frame before it. The allowances here cover
the noise of x264 up to CRF 28. Changes are in levels.
"""

from typing import NamedTuple

# The most duplicates in a row that are replaced. A picture that is held longer is a still.
MOST_REPEATS = 3
# Sides in pixels. The difference of two frames is averaged over cells, which cancels much coding
# noise. A block's change is the mean magnitude of that over its cells.
CELL = 4
BLOCK = 16
# A block that changes this much is surely in motion.
MOVING = 4
# A frame counts as new only if some block changes by more than this.
LEAST_PEAK = 2


class Leeway(NamedTuple):
    """Two upper bounds on a duplicate's mean change."""

    share: float  # as a share of the mean change of the new frames around it
    noise: float  # as a multiple of `mean_noise`


# The bounds for a clear duplicate, and the looser ones for a likely duplicate.
CLEAR = Leeway(1 / 3, 1)
LIKELY = Leeway(1 / 2, 4)
# For this many frames after a clear duplicate, likely ones are replaced too.
TRUST = 30


def mean_noise(breadth: float) -> float:
    """Return the mean change that coding noise can give a duplicate.

    Encoders are coarser where more of the picture moves. `breadth` measures that: it is the mean
    change of the new frames around the duplicate, with each block's clamped to `MOVING`.
    """
    return 1 / 32 + breadth**2 / 12


def peak_noise(breadth: float) -> float:
    """Return the largest change that coding noise can give any one block of a duplicate."""
    return min(3 + 2 * breadth, 8)
