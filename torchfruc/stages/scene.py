"""The stages of `PyramidFRUC` that look for what is not plain motion."""

from torch import Tensor

from torchfruc import _migrations, ops
from torchfruc.ops import MotionField, Neighbours, Objects
from torchfruc.stages.base import Stage


class Bars(Stage):
    """`ops.find_picture`: the part of the frame between letterbox or pillarbox bars."""

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        return ops.find_picture(frame0, frame1)


class LightMatching(Stage):
    """`ops.match_light`: both frames in the same light, and whether they were not."""

    def forward(
        self, frame0: Tensor, frame1: Tensor, *, picture: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        return ops.match_light(frame0, frame1, picture=picture)


class StaticMask(Stage):
    """`ops.static_mask`: the bars, and the overlays that are exactly equal in both frames."""

    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        forward: MotionField,
        backward: MotionField,
        *,
        picture: Tensor | None = None,
    ) -> Tensor:
        return ops.static_mask(frame0, frame1, forward, backward, picture=picture)


class Overlays(Stage):
    """`ops.find_overlays`: overlays and changed text, from the neighbouring pairs."""

    def forward(
        self,
        guides: tuple[Tensor, Tensor],
        forward: MotionField,
        backward: MotionField,
        before: tuple[Tensor, Tensor],
        after: tuple[Tensor, Tensor],
        gaps: Tensor,
        *,
        static: Tensor | None = None,
        picture: Tensor | None = None,
        neighbours: Neighbours | None = None,
    ) -> tuple[Tensor, Tensor]:
        pairs = guides, forward, backward, before, after, gaps
        return ops.find_overlays(*pairs, static=static, picture=picture, neighbours=neighbours)


class ObjectSearch(Stage):
    """`ops.find_objects`: small things that move further than their own size."""

    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        forward: MotionField,
        backward: MotionField,
        *,
        picture: Tensor | None = None,
    ) -> Objects:
        return ops.find_objects(frame0, frame1, forward, backward, picture=picture)


__getattr__ = _migrations.former_names(__name__)
