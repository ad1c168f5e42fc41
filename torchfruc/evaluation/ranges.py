"""Which values are black and white in the frames that are scored."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

Peak = float | tuple[float, float]

# Bicubic resizing leaves values outside the range at sharp edges, by up to this share of it.
_OVERSHOOT = 0.25
# If a whole source stays below this share of the range, its values are on a smaller scale.
_DARKEST = 1 / 128

_EXAMPLES = "such as peak=255, peak=1023 for 10 bits, or peak=(-1, 1)"


class PixelRange(NamedTuple):
    """The values of black and of white."""

    black: float
    white: float

    def __str__(self) -> str:
        return f"[{self.black:g}, {self.white:g}]"

    def normalize(self, frames: Tensor) -> Tensor:
        """Return a float32 copy of the frames, with black at 0 and white at 1."""
        return (frames.float() - self.black) / (self.white - self.black)

    def check_holds(self, lowest: float, highest: float, name: str) -> None:
        """Refuse values that lie further outside the range than resizing can leave them."""
        margin = _OVERSHOOT * (self.white - self.black)
        if lowest < self.black - margin or highest > self.white + margin:
            raise ValueError(_misfit(lowest, highest, self, name))


UINT8_RANGE = PixelRange(0, 255)


def parse_peak(peak: Peak) -> PixelRange:
    """Return the range that a user's `peak` states: white alone, or (black, white)."""
    bounds = peak if isinstance(peak, tuple | list) else (0, peak)
    if len(bounds) != 2 or not -math.inf < bounds[0] < bounds[1] < math.inf:
        raise ValueError(
            f"peak must be the value of white or a pair (black, white), {_EXAMPLES}; got {peak}."
        )
    return PixelRange(float(bounds[0]), float(bounds[1]))


def range_of(dtype: torch.dtype, peak: Peak | None, name: str) -> PixelRange:
    """Return the range that `peak` states, or else [0, 1] for floats and [0, 255] for uint8."""
    if peak is not None:
        return parse_peak(peak)
    if dtype.is_floating_point:
        return PixelRange(0, 1)
    if dtype == torch.uint8:
        return UINT8_RANGE
    raise ValueError(
        f"{name}: {dtype} does not say which value is white. Pass peak=1023 for 10 bits, "
        "peak=4095 for 12 or peak=65535 for 16."
    )


def extremes(frames: Tensor) -> tuple[float, float]:
    """Return the lowest and the highest finite value of (..., C, H, W) frames."""
    lowest = math.inf
    highest = -math.inf
    for frame in frames.detach().reshape(-1, *frames.shape[-3:]):  # to keep temporaries small
        values = frame.float()
        lowest = min(lowest, values.nan_to_num(math.inf, math.inf, math.inf).min().item())
        highest = max(highest, values.nan_to_num(-math.inf, -math.inf, -math.inf).max().item())
    return lowest, highest


class RangeCheck:
    """Checks that the tensors of one source fit its `peak`, as they come one after another."""

    def __init__(self, peak: Peak | None, name: str) -> None:
        self.peak = peak
        self.name = name
        self.lowest = math.inf
        self.highest = -math.inf

    def add(self, frames: Tensor) -> PixelRange:
        """Refuse frames that exceed their range, and return that range."""
        pixel_range = range_of(frames.dtype, self.peak, self.name)
        lowest, highest = extremes(frames)
        pixel_range.check_holds(lowest, highest, self.name)
        self.lowest = min(self.lowest, lowest)
        self.highest = max(self.highest, highest)
        return pixel_range

    def finish(self) -> None:
        """Refuse a `peak` that is far too high. A single sample cannot show it: it may be dark."""
        if self.peak is None:
            return
        stated = parse_peak(self.peak)
        if 0 < self.highest - stated.black <= _DARKEST * (stated.white - stated.black):
            raise ValueError(_misfit(self.lowest, self.highest, stated, self.name))


def _misfit(lowest: float, highest: float, expected: PixelRange, name: str) -> str:
    return (
        f"{name}: values from {lowest:g} to {highest:g} do not fit the range {expected}. Pass the "
        f"value of white or a pair (black, white), {_EXAMPLES}. If only a few values overshoot, "
        "clamp them."
    )
