"""Sub-pixel, multi-scale interpolation."""

import dataclasses

from torch import Tensor, nn

from torchfruc import ops, stages
from torchfruc.methods.base import Interpolator, as_batch, stage
from torchfruc.methods.slope import sloped
from torchfruc.ops import MotionField, Trajectories
from torchfruc.ops.checks import Time, as_times, check_out, check_pair
from torchfruc.ops.copying import into
from torchfruc.ops.field import Record

_PRESETS = {"fast": {"block_size": 16, "effort": 1}, "quality": {"block_size": 8, "effort": 2}}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PyramidMotion(Record):
    """All that is known about a pair before a time is chosen.

    Attributes:
        forward, backward: From frame0 to frame1, and back.
        acceleration: In pixels per pair squared; None for straight paths. (N, 2, h, w)
        static: True for the pixels of overlays. (N, 1, H, W)
        luma0, luma1: What the motion was estimated on. (N, 1, H, W)
    """

    forward: MotionField
    backward: MotionField
    acceleration: Tensor | None
    static: Tensor
    luma0: Tensor
    luma1: Tensor


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PyramidAnalysis(PyramidMotion):
    """The motion of a pair, the `paths` through the new frame, and that `frame` (N, C, H, W)."""

    paths: Trajectories
    frame: Tensor


class PyramidFRUC(Interpolator):
    """Coarse-to-fine search in both directions, rendered by error-weighted OBMC.

    Each stage defaults to one from `torchfruc.stages`. Any module with the same call can take its
    place, as an argument or by assignment.

    Args:
        preset: `"quality"` has a vector every 8 pixels and, on clips, follows acceleration.
            `"fast"` has one every 16 pixels and keeps to straight lines.

    Example:
        >>> import torch
        >>> frame = torch.rand(1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> motion = PyramidFRUC("fast").estimate(frame, frame.roll(3, dims=-2))
        >>> motion.forward.to_flow()[0, :, 32, 32]
        tensor([0., 3.])
    """

    def __init__(
        self,
        preset: str = "quality",
        *,
        search: nn.Module | None = None,
        static_mask: nn.Module | None = None,
        acceleration: nn.Module | None = None,
        tracing: nn.Module | None = None,
        obmc: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if preset not in _PRESETS:
            raise ValueError(f"preset must be one of {', '.join(_PRESETS)}, got {preset!r}.")
        self.search = stage(search, stages.PyramidSearch, **_PRESETS[preset])
        self.static_mask = stage(static_mask, stages.StaticMask)
        straight = preset == "fast" and acceleration is None
        self.acceleration = None if straight else stage(acceleration, stages.Acceleration)
        self.tracing = stage(tracing, stages.Tracing)
        self.obmc = stage(obmc, stages.WeightedOBMC)

    @property
    def uses_neighbours(self) -> bool:
        return self.acceleration is not None

    def estimate(self, frame0: Tensor, frame1: Tensor) -> PyramidMotion:
        a, b = ops.luma(frame0, frame1)
        forward, backward = self.search(a, b)
        static = self.static_mask(a, b, forward, backward)
        return PyramidMotion(forward, backward, None, static, a, b)

    def link(
        self, motion: PyramidMotion, before: PyramidMotion, after: PyramidMotion, gaps: Tensor
    ) -> PyramidMotion:
        if self.acceleration is None:
            return motion
        outer = before.backward.vectors, after.forward.vectors
        bend = self.acceleration(motion.forward, motion.backward, *outer, gaps)
        return dataclasses.replace(motion, acceleration=bend)

    @sloped(1 / 16)
    def render(
        self,
        frame0: Tensor,
        frame1: Tensor,
        motion: PyramidMotion,
        t: Time = 0.5,
        *,
        out: Tensor | None = None,
    ) -> Tensor:
        check_pair(frame0, frame1)
        check_out(out, frame0)
        return self._render(frame0, frame1, motion, as_times(t, frame0), out)[1]

    def analyze(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> PyramidAnalysis:
        """Like a call, but keeps every intermediate. Leading dimensions become one N."""
        a, b, t = as_batch(frame0, frame1, t)
        motion = self.estimate(a, b)
        paths, frame = self._render(a, b, motion, t)
        return PyramidAnalysis(**vars(motion), paths=paths, frame=frame)

    def _render(
        self, a: Tensor, b: Tensor, motion: PyramidMotion, t: Tensor, out: Tensor | None = None
    ) -> tuple[Trajectories, Tensor]:
        paths = self.tracing(motion.forward, motion.backward, t, acceleration=motion.acceleration)
        luma = motion.luma0, motion.luma1
        return paths, into(out, self.obmc, a, b, paths, t, luma=luma, static=motion.static)
