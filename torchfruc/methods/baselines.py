"""Methods that estimate no motion. They are the controls of an experiment."""

from typing import Any

import torch
from torch import Tensor

from torchfruc.methods.base import Interpolator
from torchfruc.methods.decomposition import Decomposition
from torchfruc.methods.time_gradient import with_time_gradient
from torchfruc.ops.checks import Time, as_times, check_pair
from torchfruc.ops.frames import as_float, mix, round_to_source


class Blend(Interpolator):
    """The method `"blend"`: a cross-fade, (1 - t) * frame0 + t * frame1."""

    @with_time_gradient(1)
    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        t = as_times(t, frame0)
        return round_to_source(mix(as_float(frame0), as_float(frame1), t), frame0, frame1, t)

    def _decompose(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Tensor) -> Decomposition:
        return _unmoved_parts(Blend.render(self, frame0, frame1, motion, t), frame0, frame1, t)


class _Copying(Interpolator):
    """A method whose `shown_time` is always 0 or 1."""

    copies_frames = True

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        check_pair(frame0, frame1)
        is_later = self.shown_time(as_times(t, frame0)).view(-1, 1, 1, 1) == 1
        if frame0.dtype == torch.uint16:  # which `where` lacks
            return torch.where(is_later, frame1.int(), frame0.int()).to(torch.uint16)
        return torch.where(is_later, frame1, frame0).contiguous()

    def _decompose(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Tensor) -> Decomposition:
        frame = _Copying.render(self, frame0, frame1, motion, t)
        return _unmoved_parts(frame, frame0, frame1, self.shown_time(t))


class Repeat(_Copying):
    """The method `"repeat"`: the earlier frame, held until the later one is due."""

    def shown_time(self, t: Tensor) -> Tensor:
        return t.floor()


class Nearest(_Copying):
    """The method `"nearest"`: the nearer source frame, and the earlier one at a tie."""

    def shown_time(self, t: Tensor) -> Tensor:
        return (t > 0.5).to(t.dtype)


def _unmoved_parts(frame: Tensor, frame0: Tensor, frame1: Tensor, t: Tensor) -> Decomposition:
    count, _, height, width = frame.shape
    mask = (1 - t).to(frame.dtype).view(-1, 1, 1, 1).repeat(1, 1, height, width)
    flow = frame.new_zeros(count, 4, height, width, dtype=torch.float32)
    return Decomposition(frame, frame0.clone(), frame1.clone(), mask, flow)
