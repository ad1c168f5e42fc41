"""Rendering by weighted patches."""

import math

from torchfruc.tuning.units import PHASES

PATCH = 32  # side of the window that each trajectory paints
CELL = 4  # side of the squares over which the two frames' disagreement is summed
NOISE = 4 * CELL * CELL  # disagreement that counts as none
TAPS = 6
LEAD = TAPS // 2 - 1  # taps before the sample


def _lanczos(phase: int) -> list[float]:
    if phase == 0:
        return [float(tap == LEAD) for tap in range(TAPS)]
    angles = [math.pi * (tap - LEAD - phase / PHASES) for tap in range(TAPS)]
    weights = [math.sin(x) * math.sin(2 * x / TAPS) / x**2 for x in angles]
    return [weight / sum(weights) for weight in weights]


LANCZOS = [_lanczos(phase) for phase in range(PHASES)]


def window(size: int) -> list[float]:
    """The weight of each row or column of a patch."""
    return [math.sin(math.pi * (i + 0.5) / size) ** 1.5 for i in range(size)]
