"""Sub-pixel, multi-scale interpolation."""

import dataclasses
from typing import Any

from torch import Tensor, nn

from torchfruc import _migrations, stages
from torchfruc.calls.modules import call_stage, inherits, into, is_stock, taken
from torchfruc.calls.slope import sloped
from torchfruc.methods.base import Interpolator, as_batch, stage
from torchfruc.ops import MotionField, Neighbours, Objects, Trajectories
from torchfruc.ops.checks import Time, as_times, check_out, check_pair
from torchfruc.ops.field import Record, record
from torchfruc.ops.flow import occlusions
from torchfruc.ops.frames import Planes
from torchfruc.ops.pyramid.obmc.painting import Shown, obmc_planes

_PRESETS = {"fast": {"block_size": 16, "effort": 1}, "quality": {"block_size": 8, "effort": 2}}


@record
class PyramidMotion(Record):
    """All that is known about a pair before a time is chosen.

    Attributes:
        forward, backward: From frame0 to frame1, and back.
        acceleration: In pixels per pair squared; None for straight paths. (N, 2, h, w)
        static: True for pixels that are only cross-faded. (N, 1, H, W)
        luma0, luma1: What the motion was estimated on. (N, 1, H, W)
        picture: The part between the bars: left, top, right and bottom. (N, 4)
        relit: Whether the light changes. (N,)
        objects: Small fast things; None if they were not sought.
        guides: The luma before its light was matched. 2 x (N, 1, H, W)
        neighbours: The motion before and after the pair; None for a lone pair.
        fade: The cross-fade's share of each pixel, up to 255; None for a lone pair. (N, 1, H, W)
    """

    forward: MotionField
    backward: MotionField
    acceleration: Tensor | None
    static: Tensor
    luma0: Tensor
    luma1: Tensor
    _: dataclasses.KW_ONLY
    picture: Tensor | None = None
    relit: Tensor | None = None
    objects: Objects | None = None
    guides: tuple[Tensor, Tensor] | None = None
    neighbours: Neighbours | None = None
    fade: Tensor | None = None

    def occlusions(self) -> tuple[Tensor, Tensor]:
        """The pixels of frame0 that frame1 lacks, and the reverse. 2 x bool (N, 1, H, W)"""
        return occlusions(self.forward, self.backward, (self.luma0, self.luma1))


@record
class PyramidAnalysis(PyramidMotion):
    """The motion of a pair, the `paths` through the new frame, and that `frame` (N, C, H, W)."""

    paths: Trajectories
    frame: Tensor


class PyramidFRUC(Interpolator):
    """Coarse-to-fine search in both directions, rendered by error-weighted OBMC.

    Each stage defaults to one from `torchfruc.stages`. Any module with the same call can take its
    place, as an argument or by assignment. It gets each keyword argument that it can take.
    `acceleration`, `neighbours` and `overlays` need the pairs before and after, so only clips run
    them. Assign None to any of those, or to `object_search`, to do without it.

    Args:
        preset: `"quality"` has a vector every 8 pixels, and looks for small fast objects. `"fast"`
            has one every 16 pixels, and does not.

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
        guide: nn.Module | None = None,
        bars: nn.Module | None = None,
        light: nn.Module | None = None,
        search: nn.Module | None = None,
        static_mask: nn.Module | None = None,
        object_search: nn.Module | None = None,
        acceleration: nn.Module | None = None,
        tracing: nn.Module | None = None,
        object_tracing: nn.Module | None = None,
        obmc: nn.Module | None = None,
        neighbours: nn.Module | None = None,
        overlays: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if preset not in _PRESETS:
            raise ValueError(f"preset must be one of {', '.join(_PRESETS)}, got {preset!r}.")
        self.guide = stage(guide, stages.Guide)
        self.bars = stage(bars, stages.Bars)
        self.light = stage(light, stages.LightMatching)
        self.search = stage(search, stages.PyramidSearch, **_PRESETS[preset])
        self.static_mask = stage(static_mask, stages.StaticMask)
        spared = preset == "fast" and object_search is None
        self.object_search = None if spared else stage(object_search, stages.ObjectSearch)
        self.acceleration: nn.Module | None = stage(acceleration, stages.Acceleration)
        self.neighbours: nn.Module | None = stage(neighbours, stages.NeighbouringMotion)
        self.overlays: nn.Module | None = stage(overlays, stages.Overlays)
        self.tracing = stage(tracing, stages.Tracing)
        self.object_tracing = stage(object_tracing, stages.ObjectTracing)
        self.obmc = stage(obmc, stages.WeightedOBMC)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _migrations.upgrade_pyramid(self)

    @property
    def uses_neighbours(self) -> bool:
        return not (self.acceleration is None and self.neighbours is None and self.overlays is None)

    def guides(self, starts: Planes, ends: Planes) -> tuple[Tensor, Tensor]:
        return self.guide(starts, ends) if len(starts) > 1 else self.guide(starts[0], ends[0])

    def estimate(self, frame0: Tensor, frame1: Tensor) -> PyramidMotion:
        raw = self.guide(frame0, frame1)
        picture = self.bars(*raw)
        a, b, relit = call_stage(self.light, *raw, picture=picture)
        forward, backward = call_stage(self.search, a, b, picture=picture)
        static = call_stage(self.static_mask, *raw, forward, backward, picture=picture)
        objects = None
        if self.object_search is not None:
            objects = call_stage(self.object_search, a, b, forward, backward, picture=picture)
        scene = {"picture": picture, "relit": relit, "objects": objects}
        return PyramidMotion(forward, backward, None, static, a, b, **scene, guides=raw)

    def link(
        self, motion: PyramidMotion, before: PyramidMotion, after: PyramidMotion, gaps: Tensor
    ) -> PyramidMotion:
        outer = before.backward.vectors, after.forward.vectors
        chain = motion.forward, motion.backward, *outer, gaps
        neighbours = None if self.neighbours is None else self.neighbours(*chain)
        found: dict[str, Any] = {"neighbours": neighbours}
        if self.acceleration is not None:
            found["acceleration"] = call_stage(self.acceleration, *chain, neighbours=neighbours)
        if self.overlays is not None:
            own, earlier, later = (m.guides or (m.luma0, m.luma1) for m in (motion, before, after))
            pairs = own, motion.forward, motion.backward, earlier, later, gaps
            known = {"static": motion.static, "picture": motion.picture, "neighbours": neighbours}
            found["static"], found["fade"] = call_stage(self.overlays, *pairs, **known)
        return dataclasses.replace(motion, **found)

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

    def render_groups(self, starts: Planes, ends: Planes, motion: Any, t: Time) -> Planes:
        """With the stock stages, the paths are traced once for all groups."""
        stock = inherits(self, PyramidFRUC, "render") and is_stock(self.obmc, stages.WeightedOBMC)
        if not stock or (isinstance(t, Tensor) and t.requires_grad):
            return super().render_groups(starts, ends, motion, t)
        t = as_times(t, starts[0])
        return obmc_planes(starts, ends, self._trace(motion, t), t, _shown(motion))

    def _trace(self, motion: PyramidMotion, t: Tensor) -> Trajectories:
        paths = self.tracing(motion.forward, motion.backward, t, acceleration=motion.acceleration)
        return paths if motion.objects is None else self.object_tracing(paths, motion.objects, t)

    def _render(
        self, a: Tensor, b: Tensor, motion: PyramidMotion, t: Tensor, out: Tensor | None = None
    ) -> tuple[Trajectories, Tensor]:
        paths, scene = self._trace(motion, t), _shown(motion)._asdict()
        known = {name: scene.pop(name) for name in ("luma", "static")}
        return paths, into(out, self.obmc, a, b, paths, t, **known, **taken(self.obmc, scene))


def _shown(motion: PyramidMotion) -> Shown:
    luma = motion.luma0, motion.luma1
    return Shown(luma, *(getattr(motion, name) for name in Shown._fields[1:]))
