"""The stage that decides what the pyramid method sees of a pair."""

from torch import Tensor

from torchfruc.ops.frames import Planes
from torchfruc.ops.pyramid.guide import guide
from torchfruc.stages.base import Stage


class Guide(Stage):
    """`ops.guide`: luma, scaled to the data's range and tinted where it would hide motion."""

    def forward(self, frame0: Tensor | Planes, frame1: Tensor | Planes) -> tuple[Tensor, Tensor]:
        return guide(frame0, frame1)
