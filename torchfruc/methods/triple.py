"""The `"paper"` method, which composes the stages of Naderi and Rahmati's paper.

It is called triple because it estimates three motion fields: a bilateral one on the new frame, and
a forward and a backward one on the sources. `torchfruc.stages.paper` has the equations.
"""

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
from torchfruc.ops.field import Record, record, refuse_motion_derivative
from torchfruc.ops.flow import occlusions
from torchfruc.ops.frames import round_to_source
from torchfruc.ops.paper.fusion import bilateral_weights, reliable_blocks
from torchfruc.ops.paper.triple import triple_render

_OUTPUTS = ("fused", "bilateral", "unilateral")


@record
class TripleMotion(Record):
    """The three motion fields of a batch of pairs, as `TripleFRUC.estimate` returns them.

    Attributes:
        bilateral: The `MotionField` on the middle frame, after smoothing. Its vectors are half of
            the motion, and its costs are the paper's BlockSAD.
        forward: The `MotionField` from frame0 to frame1.
        backward: The `MotionField` from frame1 to frame0.
        raw_bilateral: The bilateral field before smoothing.
    """

    bilateral: MotionField
    forward: MotionField
    backward: MotionField
    raw_bilateral: MotionField

    def occlusions(self) -> tuple[Tensor, Tensor]:
        """Find the blocks of each frame that the other frame does not show.

        Returns:
            The occluded pixels of frame0, and those of frame1, each bool (N, 1, H, W).
        """
        return occlusions(self.forward, self.backward)


@record
class TripleAnalysis(TripleMotion):
    """A `TripleMotion` with every intermediate frame, as `TripleFRUC.analyze` returns it.

    Attributes:
        bilateral_frame: The result of eq. 2-4, as unrounded floats on the scale of the sources.
            (N, C, H, W)
        forward_projection: The result of eq. 5 for frame0, with its `frame` and its `holes`.
        backward_projection: The same for frame1.
        unilateral_frame: The result of eq. 6, unrounded. (N, C, H, W)
        reliable: True for the bilateral blocks below the adaptive threshold. (N, h, w)
        frame: The method's result, in the dtype of the sources. (N, C, H, W)
    """

    bilateral_frame: Tensor
    forward_projection: Projected
    backward_projection: Projected
    unilateral_frame: Tensor
    reliable: Tensor
    frame: Tensor


class TripleFRUC(Interpolator):
    """The method `"paper"`, from Naderi and Rahmati.

    Their paper is "Triple Motion Estimation and Frame Interpolation based on Adaptive Threshold for
    Frame Rate Up-Conversion". It renders one candidate frame from a bilateral search and another
    from a forward and a backward search, and mixes the two block by block. The module has no
    parameters, and is called as `model(frame0, frame1, t)`.

    Every argument but `output` is a stage, which you can replace here or by assigning to the
    attribute of that name. Each class linked below gives the stage's equation, and its `forward`
    says what the stage takes and returns.

    Args:
        output: `"fused"` is the paper's result. `"bilateral"` and `"unilateral"` are the two
            candidates alone.
        bilateral_search: From the luma of both frames to a `MotionField` on the middle frame. The
            default is :class:`~torchfruc.stages.BilateralSearch`.
        unilateral_search: From the luma of a source and a target to a `MotionField` on the source.
            The default is :class:`~torchfruc.stages.UnilateralSearch`.
        smoothing: From the bilateral vectors to smoothed ones. The default is
            :class:`~torchfruc.stages.VectorMedian`.
        obmc: From the frames, the bilateral field and t to the bilateral frame. The default is
            :class:`~torchfruc.stages.OBMC`.
        projection: From a source, a target, their field and t to a frame with holes. The default is
            :class:`~torchfruc.stages.Projection`.
        hole_filling: From both projections and the bilateral frame to the unilateral frame. The
            default is :class:`~torchfruc.stages.HoleFilling`.
        fusion: From both candidates and the bilateral field to the new frame. The default is
            :class:`~torchfruc.stages.AdaptiveFusion`.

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
        """Estimate the three motion fields of a batch of pairs.

        Args:
            frame0: The earlier frames. (N, C, H, W)
            frame1: The later frames, likewise.

        Returns:
            A `TripleMotion`.
        """
        luma0, luma1 = ops.luma(frame0, frame1)
        raw = self.bilateral_search(luma0, luma1)
        refuse_motion_derivative(raw.vectors)  # smoothing would silently detach them
        smoothed = dataclasses.replace(raw, vectors=self.smoothing(raw.vectors))
        forward = self.unilateral_search(luma0, luma1)
        backward = self.unilateral_search(luma1, luma0)
        # Fusion judges a block by its SAD at the smoothed vector, so measure the costs again.
        bilateral = ops.bilateral_sad(luma0, luma1, smoothed)
        return TripleMotion(bilateral, forward, backward, raw)

    @with_time_gradient(1 / 4)  # a wide secant, since blocks move by whole pixels
    def render(self, frame0: Tensor, frame1: Tensor, motion: TripleMotion, t: Time = 0.5) -> Tensor:
        t = as_times(t, frame0)
        if self.output == "bilateral":
            frame = self.obmc(frame0, frame1, motion.bilateral, t)
            return round_to_source(frame, frame0, frame1, t)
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
            A `TripleAnalysis`, with the three fields, the candidate frames and the result.
        """
        frame0, frame1, t = as_batch(frame0, frame1, t)
        motion = self.estimate(frame0, frame1)
        return self._render_in_stages(frame0, frame1, motion, as_times(t, frame0))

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
        self, frame0: Tensor, frame1: Tensor, motion: TripleMotion, t: Tensor
    ) -> TripleAnalysis:
        bilateral = self.obmc(frame0, frame1, motion.bilateral, t)
        from_frame0 = self.projection(frame0, frame1, motion.forward, t)
        from_frame1 = self.projection(frame1, frame0, motion.backward, 1 - t)
        unilateral = self.hole_filling(from_frame0, from_frame1, bilateral)
        fused = self.fusion(bilateral, unilateral, motion.bilateral)
        outputs = {"fused": fused, "bilateral": bilateral, "unilateral": unilateral}
        return TripleAnalysis(
            bilateral=motion.bilateral,
            forward=motion.forward,
            backward=motion.backward,
            raw_bilateral=motion.raw_bilateral,
            bilateral_frame=bilateral,
            forward_projection=from_frame0,
            backward_projection=from_frame1,
            unilateral_frame=unilateral,
            reliable=reliable_blocks(motion.bilateral.costs),
            frame=round_to_source(outputs[self.output], frame0, frame1, t),
        )

    def _can_fuse_stages(self, motion: TripleMotion) -> bool:
        """Return whether no rendering stage has been replaced, or is watched by a hook."""
        return (
            is_stock(self.obmc, stages.OBMC)
            and is_stock(self.projection, stages.Projection)
            and is_stock(self.hole_filling, stages.HoleFilling)
            and is_stock(self.fusion, stages.AdaptiveFusion)
            and motion.forward.block_size == motion.backward.block_size
        )

    def _render_in_one_op(
        self, frame0: Tensor, frame1: Tensor, motion: TripleMotion, t: Tensor
    ) -> Tensor:
        """Return the frame of `_render_in_stages`, with no frames between the stages."""
        shares: tuple[Any, Any]
        if self.output == "fused":
            shares = self.fusion.reliable_weight, self.fusion.unreliable_weight
        else:  # the unilateral frame is a fusion that gives the bilateral one no share
            shares = 0, 0
        weights = bilateral_weights(motion.bilateral.costs, *shares)
        bilateral = motion.bilateral.fitted(frame0)
        forward = motion.forward.fitted(frame0)
        backward = motion.backward.fitted(frame0)
        vectors = [field.vectors.detach() for field in (bilateral, forward, backward)]
        block_sizes = list(bilateral.block_size), list(forward.block_size)
        return triple_render(frame0, frame1, *vectors, weights, t, *block_sizes, self.obmc.overlap)
