"""Naderi and Rahmati's triple motion estimation."""

import dataclasses

from torch import Tensor, nn

from torchfruc import ops, stages
from torchfruc.calls.modules import is_stock
from torchfruc.calls.slope import sloped
from torchfruc.dispatch.copying import fill
from torchfruc.methods.base import Interpolator, as_batch, stage
from torchfruc.ops import MotionField, Projected
from torchfruc.ops.checks import Time, as_times, check_out, check_pair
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
        >>> import torch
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

    @sloped(1 / 4)  # wide, since blocks move by whole pixels
    def render(
        self,
        frame0: Tensor,
        frame1: Tensor,
        motion: TripleMotion,
        t: Time = 0.5,
        *,
        out: Tensor | None = None,
    ) -> Tensor:
        check_pair(frame0, frame1)
        check_out(out, frame0)
        t = as_times(t, frame0)
        if self.output == "bilateral":
            frame = settle(self.obmc(frame0, frame1, motion.bilateral, t), frame0, frame1, t)
        elif (fused := self._render_at_once(frame0, frame1, motion, t, out)) is not None:
            return fused
        else:
            frame = self._render_in_stages(frame0, frame1, motion, t).frame
        return fill(out, frame)

    def analyze(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> TripleAnalysis:
        """Like a call, but keeps every intermediate. Leading dimensions become one N."""
        a, b, t = as_batch(frame0, frame1, t)
        return self._render_in_stages(a, b, self.estimate(a, b), t)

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

    def _render_at_once(
        self, a: Tensor, b: Tensor, motion: TripleMotion, t: Tensor, out: Tensor | None
    ) -> Tensor | None:
        """The same frame from one op, unless a rendering stage is replaced or watched by a hook."""
        obmc, fusion = self.obmc, self.fusion
        chain = obmc, self.projection, self.hole_filling, fusion
        kinds = stages.OBMC, stages.Projection, stages.HoleFilling, stages.AdaptiveFusion
        if (
            not all(is_stock(module, kind) for module, kind in zip(chain, kinds, strict=True))
            or motion.forward.block_size != motion.backward.block_size
        ):
            return None
        fused = self.output == "fused"
        shares = (fusion.reliable_weight, fusion.unreliable_weight) if fused else (0, 0)
        weights = bilateral_weights(motion.bilateral.costs, *shares)
        fields = [field.fitted(a) for field in (motion.bilateral, motion.forward, motion.backward)]
        bilateral, forward, backward = (field.vectors.detach() for field in fields)
        large, small = list(fields[0].block_size), list(fields[1].block_size)
        return triple_render(
            a, b, bilateral, forward, backward, weights, t, large, small, obmc.overlap, out=out
        )
