"""Methods that estimate no motion of their own."""

from typing import Any

import torch
from torch import Tensor

from torchfruc.calls.slope import sloped
from torchfruc.methods.base import Interpolator
from torchfruc.ops.checks import Time, as_times, check_pair
from torchfruc.ops.frames import as_float, mix, settle


class Blend(Interpolator):
    """A cross-fade."""

    @sloped(1)
    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        check_pair(frame0, frame1)
        t = as_times(t, frame0)
        return settle(mix(as_float(frame0), as_float(frame1), t), frame0, frame1, t)


class Repeat(Interpolator):
    """The earlier frame, held until the later one is due."""

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        check_pair(frame0, frame1)
        due = as_times(t, frame0).view(-1, 1, 1, 1) == 1
        return torch.where(due, as_float(frame1), as_float(frame0)).to(frame0.dtype)
