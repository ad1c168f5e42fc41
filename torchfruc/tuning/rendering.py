"""Rendering by weighted patches."""

import itertools
import math

from torchfruc.tuning.units import PHASES

PATCH = 32  # side of the window that each trajectory paints
CELL = 4  # side of the squares over which the two frames' disagreement is summed
NOISE = 4 * CELL * CELL  # disagreement that counts as none
FLATNESS = 5 * CELL * CELL  # texture at which a cell's agreement counts double
# A pixel that only one frame shows disagrees by one more than the patch's others do on average,
# were there so many more of them with this disagreement.
UNKNOWN_PIXELS, UNKNOWN = 128, 16
IN_FRONT = 256  # the gain of a path whose ends are both on an object
SAME_PATH = PHASES  # motions no further apart than this are painted as one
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


def blend(step: int) -> list[tuple[int, float, float]]:
    """For each row or column of a patch subsampled by `step`: a cell, its share and the next one's.

    Weights are linear between the cells' centres, under a sine window. That is cut away at the
    rim, where a patch that outweighs its neighbours would otherwise end in a step.
    """
    size, last, rows = PATCH // step, PATCH // CELL - 1, []
    for i in range(size):
        rim = (min(i, size - 1 - i) + 0.5) * step
        window = math.sin(math.pi * (i + 0.5) / size) * min(rim / 2.5, 1)
        at = min(max((i + 0.5) * step / CELL - 0.5, 0), last)
        cell = min(int(at), last - 1)
        rows.append((cell, window * (cell + 1 - at), window * (at - cell)))
    return rows
