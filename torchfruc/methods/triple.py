"""Naderi and Rahmati's triple motion estimation."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor, nn

from torchfruc import ops, stages
from torchfruc._utils.modules import is_stock
from torchfruc.methods.base import Interpolator, as_batch, stage
from torchfruc.methods.decomposition import Decomposition, decompose_rendering
from torchfruc.methods.time_gradient import with_time_gradient
from torchfruc.ops import MotionField, Projected
from torchfruc.ops.checks import Time, as_times
from torchfruc.ops.field import Record, record
from torchfruc.ops.flow import occlusions
from torchfruc.ops.frames import settle
from torchfruc.ops.paper.fusion import bilateral_weights, reliable_blocks
from torchfruc.ops.paper.triple import triple_render

_OUTPUTS = ("fused", "bilateral", "unilateral")


@record
class TripleMotion(Record):
    """The three fields of a pair.

    Attributes:
        bilateral: After the vector median. Its costs are the paper's BlockSAD.
        forward, backward: From frame0 to frame1, and back.
        raw_bilateral: Before the vector median.
    """

    bilateral: MotionField
    forward: MotionField
    backward: MotionField
    raw_bilateral: MotionField

    def occlusions(self) -> tuple[Tensor, Tensor]:
        """The blocks of frame0 that frame1 lacks, and the reverse. 2 x bool (N, 1, H, W)"""
        return occlusions(self.forward, self.backward)


@record
class TripleAnalysis(TripleMotion):
    """The fields of a pair and all that is made from them. Frames are (N, C, H, W).

    Attributes:
        bilateral_frame: Eq. 2-4, as unrounded floats on the sources' scale.
        forward_projection, backward_projection: Eq. 5, each with its `frame` and `holes`.
        unilateral_frame: Eq. 6, unrounded.
        reliable: The bilateral blocks under the adaptive threshold. (N, h, w)
        frame: The method's result, in the sources' dtype.
    """

    bilateral_frame: Tensor
    forward_projection: Projected
    backward_projection: Projected
    unilateral_frame: Tensor
    reliable: Tensor
    frame: Tensor


class TripleFRUC(Interpolator):
    """The method of "Triple Motion Estimation and Frame Interpolation based on Adaptive Threshold
    for Frame Rate Up-Conversion" (Naderi and Rahmati).

    Each stage defaults to its namesake in `torchfruc.stages`. Any module with the same call can
    take its place, as an argument or by assignment.

    Args:
        output: `"fused"` is the paper's result; `"bilateral"` and `"unilateral"` are the two
            candidates that it compares itself with.

    Example:
        >>> model = TripleFRUC(unilateral_search=stages.UnilateralSearch(search_range=8))
        >>> frame = torch.randint(256, (3, 64, 64), dtype=torch.uint8)
        >>> middle = model(frame, frame.roll(4, dims=-1))
        >>> middle[..., 24:40].equal(frame.roll(2, dims=-1)[..., 24:40])
        True
    """

    def __init__(
        self,
        *,
        output: str = "fused",
        bilateral_search: nn.Module | None = None,
        unilateral_search: nn.Module | None = None,
        smoothing: nn.Module | None = None,
        obmc: nn.Module | None = None,
        projection: nn.Module | None = None,
        hole_filling: nn.Module | None = None,
        fusion: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if output not in _OUTPUTS:
            raise ValueError(f"output must be one of {', '.join(_OUTPUTS)}, got {output!r}.")
        self.output = output
        self.bilateral_search = stage(bilateral_search, stages.BilateralSearch)
        self.unilateral_search = stage(unilateral_search, stages.UnilateralSearch)
        self.smoothing = stage(smoothing, stages.VectorMedian)
        self.obmc = stage(obmc, stages.OBMC)
        self.projection = stage(projection, stages.Projection)
        self.hole_filling = stage(hole_filling, stages.HoleFilling)
        self.fusion = stage(fusion, stages.AdaptiveFusion)

    def extra_repr(self) -> str:
        return f"output={self.output!r}"

    def estimate(self, frame0: Tensor, frame1: Tensor) -> TripleMotion:
        a, b = ops.luma(frame0, frame1)
        raw = self.bilateral_search(a, b)
        smooth = dataclasses.replace(raw, vectors=self.smoothing(raw.vectors))
        forward, backward = self.unilateral_search(a, b), self.unilateral_search(b, a)
        return TripleMotion(ops.bilateral_sad(a, b, smooth), forward, backward, raw)

    @with_time_gradient(1 / 4)  # a wide secant, since blocks move by whole pixels
    def render(self, frame0: Tensor, frame1: Tensor, motion: TripleMotion, t: Time = 0.5) -> Tensor:
        t = as_times(t, frame0)
        if self.output == "bilateral":
            return settle(self.obmc(frame0, frame1, motion.bilateral, t), frame0, frame1, t)
        if self._can_fuse_stages(motion):
            return self._render_in_one_op(frame0, frame1, motion, t)
        return self._render_in_stages(frame0, frame1, motion, t).frame

    def analyze(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> TripleAnalysis:
        """Make the frame at time t, and keep every intermediate.

        Args:
            frame0: The earlier frames. Leading dimensions become one N. (..., C, H, W)
            frame1: The later frames, likewise.
            t: From 0 to 1: a number, or one for each sample. It has no derivative here.

        Returns:
            A `TripleAnalysis`: the three fields, the candidate frames and the result.
        """
        a, b, t = as_batch(frame0, frame1, t)
        return self._render_in_stages(a, b, self.estimate(a, b), as_times(t, a))

    def _decompose(
        self, frame0: Tensor, frame1: Tensor, motion: TripleMotion, t: Tensor
    ) -> Decomposition:
        # Not `self.render`, which a subclass may have built on `decompose`.
        render = functools.partial(TripleFRUC.render, self, motion=motion, t=t)
        # Only the bilateral field lies on the new frame. Its vectors are half of the motion.
        whole_way = 2 * motion.bilateral.to_flow()
        share = t.detach().float().view(-1, 1, 1, 1)
        flow = torch.cat([-share * whole_way, (1 - share) * whole_way], dim=1)
        return decompose_rendering(render, frame0, frame1, flow)

    def _render_in_stages(
        self, a: Tensor, b: Tensor, motion: TripleMotion, t: Tensor
    ) -> TripleAnalysis:
        f_bi = self.obmc(a, b, motion.bilateral, t)
        f_f = self.projection(a, b, motion.forward, t)
        f_b = self.projection(b, a, motion.backward, 1 - t)
        f_i = self.hole_filling(f_f, f_b, f_bi)
        f_u = self.fusion(f_bi, f_i, motion.bilateral)
        frame = settle({"fused": f_u, "bilateral": f_bi, "unilateral": f_i}[self.output], a, b, t)
        fields = motion.bilateral, motion.forward, motion.backward, motion.raw_bilateral
        return TripleAnalysis(*fields, f_bi, f_f, f_b, f_i, reliable_blocks(fields[0].costs), frame)

    def _can_fuse_stages(self, motion: TripleMotion) -> bool:
        """Return whether no rendering stage has been replaced, or is watched by a hook."""
        return (
            is_stock(self.obmc, stages.OBMC)
            and is_stock(self.projection, stages.Projection)
            and is_stock(self.hole_filling, stages.HoleFilling)
            and is_stock(self.fusion, stages.AdaptiveFusion)
            and motion.forward.block_size == motion.backward.block_size
        )

    def _render_in_one_op(self, a: Tensor, b: Tensor, motion: TripleMotion, t: Tensor) -> Tensor:
        """Return the frame of `_render_in_stages`, with no frames between the stages."""
        shares: tuple[Any, Any]
        if self.output == "fused":
            shares = self.fusion.reliable_weight, self.fusion.unreliable_weight
        else:  # the unilateral frame is a fusion that gives the bilateral one no share
            shares = 0, 0
        weights = bilateral_weights(motion.bilateral.costs, *shares)
        fields = [field.fitted(a) for field in (motion.bilateral, motion.forward, motion.backward)]
        vectors = [field.vectors.detach() for field in fields]
        blocks = list(fields[0].block_size), list(fields[1].block_size)
        return triple_render(a, b, *vectors, weights, t, *blocks, self.obmc.overlap)
