"""Repeated frames. Changes are in luma levels. The noise is that of x264 up to CRF 28."""

from typing import NamedTuple

MOST_REPEATS = 3  # a picture held for longer is a still, and meant to be one
CELL, BLOCK = 4, 16  # a block's change is the mean size of the changes of its cells' means
MOVING = 4  # a block that changes this much is surely in motion
LEAST_PEAK = 2  # a frame is new only if some block changes more than this


class Leeway(NamedTuple):
    """How large a repeat's mean change may be."""

    share: float  # of that of the new frames around it
    noise: float  # times `mean_noise`


CLEAR, LIKELY = Leeway(1 / 3, 1), Leeway(1 / 2, 4)
TRUST = 30  # frames after a clear repeat in which a likely one counts too


def mean_noise(breadth: float) -> float:
    """A repeat's mean change. Encoders are coarser where more moves: `breadth` is 0 to `MOVING`."""
    return 1 / 32 + breadth**2 / 12


def peak_noise(breadth: float) -> float:
    """The most that any one block of a repeat changes."""
    return min(3 + 2 * breadth, 8)
