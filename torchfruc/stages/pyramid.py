"""The stages of `PyramidFRUC`. The defaults are those of its `quality` preset."""

from torch import Tensor

from torchfruc import _migrations, ops
from torchfruc.ops import MotionField, Neighbours, Objects, Trajectories
from torchfruc.ops.checks import Time
from torchfruc.ops.pyramid.search import check_pyramid
from torchfruc.stages.base import Stage


class PyramidSearch(Stage):
    """`ops.pyramid_search`: forward and backward fields, to a quarter pixel."""

    def __init__(self, *, block_size: int = 8, effort: int = 2, smoothness: int = 7) -> None:
        super().__init__()
        self.block_size, self.effort, self.smoothness = check_pyramid(
            block_size, effort, smoothness
        )

    def forward(
        self, frame0: Tensor, frame1: Tensor, *, picture: Tensor | None = None
    ) -> tuple[MotionField, MotionField]:
        return ops.pyramid_search(
            frame0,
            frame1,
            block_size=self.block_size,
            effort=self.effort,
            smoothness=self.smoothness,
            picture=picture,
        )


class NeighbouringMotion(Stage):
    """`ops.neighbouring_motion`: the motion before and after a pair, which shows occlusions."""

    def forward(
        self,
        forward: MotionField,
        backward: MotionField,
        before: Tensor,
        after: Tensor,
        gaps: Tensor,
    ) -> Neighbours:
        return ops.neighbouring_motion(forward, backward, before, after, gaps)


class Acceleration(Stage):
    """`ops.measure_acceleration`: how paths bend, from one neighbouring pair or both."""

    def forward(
        self,
        forward: MotionField,
        backward: MotionField,
        before: Tensor,
        after: Tensor,
        gaps: Tensor,
        *,
        neighbours: Neighbours | None = None,
    ) -> Tensor:
        chain = forward, backward, before, after, gaps
        return ops.measure_acceleration(*chain, one_sided=True, neighbours=neighbours)


class Tracing(Stage):
    """`ops.trace`: the path through each block of the frame at time t."""

    def forward(
        self,
        forward: MotionField,
        backward: MotionField,
        t: Time = 0.5,
        *,
        acceleration: Tensor | None = None,
    ) -> Trajectories:
        return ops.trace(forward, backward, t, acceleration=acceleration)


class ObjectTracing(Stage):
    """`ops.trace_objects`: the paths of small objects, over those of the fields."""

    def forward(self, paths: Trajectories, objects: Objects, t: Time = 0.5) -> Trajectories:
        return ops.trace_objects(paths, objects, t)


class WeightedOBMC(Stage):
    """`ops.weighted_obmc`: the finished frame, from paths weighted by how well they match."""

    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        paths: Trajectories,
        t: Time = 0.5,
        *,
        luma: tuple[Tensor, Tensor],
        static: Tensor | None = None,
        picture: Tensor | None = None,
        relit: Tensor | None = None,
        objects: Objects | None = None,
        fade: Tensor | None = None,
        neighbours: Neighbours | None = None,
    ) -> Tensor:
        return ops.weighted_obmc(
            frame0,
            frame1,
            paths,
            t,
            luma=luma,
            static=static,
            picture=picture,
            relit=relit,
            objects=objects,
            fade=fade,
            neighbours=neighbours,
        )


__getattr__ = _migrations.former_names(__name__)
