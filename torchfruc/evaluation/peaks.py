"""Which value is white in a user's tensors."""

import math

import torch
from torch import Tensor

from torchfruc.evaluation.metrics import peak_of

_OVERSHOOT = 0.25  # of the range; resizing leaves values a little outside it
_DARK = 1 / 16  # of white; footage that is all darker than this is probably on another scale


class Peak:
    """The white level of one source. Its first frames set it, and later ones are checked."""

    def __init__(self, given: float | None) -> None:
        self.given, self.white = given, math.nan
        self.lowest, self.highest, self.dtype = math.inf, -math.inf, torch.uint8

    def see(self, frames: Tensor) -> float:
        """Take note of some (T, C, H, W) frames, and return the white to score them with."""
        for frame in frames.detach():
            lowest, highest = frame.float().nan_to_num(0, 0, 0).aminmax()
            self.lowest = min(self.lowest, lowest.item())
            self.highest = max(self.highest, highest.item())
        if math.isnan(self.white):
            self.dtype, self.white = frames.dtype, peak_of(frames, self.given)
            if self.given is None and frames.is_floating_point() and self._fits(255):
                self.white = 255
        elif frames.dtype != self.dtype:
            raise TypeError(
                f"The samples of a data set need one dtype, got {self.dtype} and {frames.dtype}."
            )
        return self.white

    def doubt(self) -> str | None:
        """What the user should know, if the white was guessed or does not fit what was seen."""
        if self.given is not None:  # it may be the width of a range around 0
            half = (1 + _OVERSHOOT) * self.given
            sure = self.given / 128 < max(self.highest, -self.lowest) <= half
        else:
            guessed = self.dtype.is_floating_point and self.white != 1
            may_be_dark = self.dtype != torch.uint16
            sure = not guessed and self._fits(self.white, dark=may_be_dark)
        if sure or self.lowest >= self.highest == 0:
            return None
        return (
            f"values run from {self.lowest:g} to {self.highest:g}, and were scored with a peak of "
            f"{self.white:g}. Set it with peak=, such as 255, 1023 for 10 bits or 2 for [-1, 1]."
        )

    def _fits(self, white: float, *, dark: bool = False) -> bool:
        inside = self.lowest >= -_OVERSHOOT * white and self.highest <= (1 + _OVERSHOOT) * white
        return inside and (dark or self.highest > _DARK * white)
