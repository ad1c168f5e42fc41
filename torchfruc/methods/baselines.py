"""Methods that estimate no motion of their own."""

from typing import Any

import torch
from torch import Tensor, nn

from torchfruc.methods.base import Interpolator
from torchfruc.ops.checks import Time, as_times, check_pair
from torchfruc.ops.frames import as_float, mix, settle


class Blend(Interpolator):
    """A cross-fade."""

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


class Wrapped(Interpolator):
    """Any module called as `module(frame0, frame1, t)`, such as a network, as a method."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        t = as_times(t, frame0)
        frame = self.module(frame0, frame1, t)
        if not isinstance(frame, Tensor) or frame.shape != frame0.shape:
            raise ValueError(
                f"A method must return one tensor shaped like its frames, {tuple(frame0.shape)}; "
                f"{type(self.module).__name__} gave {getattr(frame, 'shape', type(frame))}."
            )
        return settle(as_float(frame), frame0, frame1, t)
