"""Sub-pixel, multi-scale interpolation."""

import dataclasses
import functools
from typing import Any

from torch import Tensor, nn

from torchfruc import _migrations, stages
from torchfruc._utils.modules import accepted, inherits, is_stock
from torchfruc.methods.base import Interpolator, as_batch, stage
from torchfruc.methods.decomposition import Decomposition, decompose_rendering
from torchfruc.methods.time_gradient import with_time_gradient
from torchfruc.ops import MotionField, Neighbours, Objects, Trajectories
from torchfruc.ops.checks import Time, as_times, check_pair
from torchfruc.ops.field import Record, record, refuse_motion_derivative
from torchfruc.ops.flow import occlusions
from torchfruc.ops.frames import Planes
from torchfruc.ops.pyramid.obmc.painting import SceneInfo, obmc_planes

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
        # With the frames detached, a derivative in the guides can only be a stage's own.
        first = tuple([_detached(group) for group in starts])
        second = tuple([_detached(group) for group in ends])
        guides = self.guide(first, second) if len(first) > 1 else self.guide(first[0], second[0])
        refuse_motion_derivative(*guides)
        return guides

    def estimate(self, frame0: Tensor, frame1: Tensor, *, guided: bool = False) -> PyramidMotion:
        """Estimate the motion of a batch of pairs, each by itself.

        Args:
            frame0: The earlier frames. (N, C, H, W)
            frame1: The later frames, likewise.
            guided: Whether these come from `guides` already, as they do in a clip.

        Returns:
            A `PyramidMotion`, with no acceleration or neighbours. `link` adds those.
        """
        if guided:
            guides = frame0, frame1
        else:
            check_pair(frame0, frame1)
            guides = PyramidFRUC.guides(self, (frame0,), (frame1,))
        picture = self.bars(*guides)
        a, b, relit = self.light(*guides, **accepted(self.light, picture=picture))
        refuse_motion_derivative(a, b)
        fields = self.search(a, b, **accepted(self.search, picture=picture))
        static = self.static_mask(*guides, *fields, **accepted(self.static_mask, picture=picture))
        objects = None
        if self.object_search is not None:
            options = accepted(self.object_search, picture=picture)
            objects = self.object_search(a, b, *fields, **options)
        forward, backward = fields
        return PyramidMotion(
            forward=forward,
            backward=backward,
            acceleration=None,
            static=static,
            luma0=a,
            luma1=b,
            picture=picture,
            relit=relit,
            objects=objects,
            guides=guides,
        )

    def link(
        self, motion: PyramidMotion, before: PyramidMotion, after: PyramidMotion, gaps: Tensor
    ) -> PyramidMotion:
        fields = motion.forward, motion.backward
        chain = *fields, before.backward.vectors, after.forward.vectors, gaps
        neighbours = None if self.neighbours is None else self.neighbours(*chain)
        found: dict[str, Any] = {"neighbours": neighbours}
        if self.acceleration is not None:
            options = accepted(self.acceleration, neighbours=neighbours)
            found["acceleration"] = self.acceleration(*chain, **options)
        if self.overlays is not None:
            # Records that version 0.2 or earlier stored have no guides.
            own, earlier, later = (m.guides or (m.luma0, m.luma1) for m in (motion, before, after))
            options = accepted(
                self.overlays, static=motion.static, picture=motion.picture, neighbours=neighbours
            )
            masks = self.overlays(own, *fields, earlier, later, gaps, **options)
            found["static"], found["fade"] = masks
        return dataclasses.replace(motion, **found)

    @with_time_gradient(1 / 16)
    def render(
        self, frame0: Tensor, frame1: Tensor, motion: PyramidMotion, t: Time = 0.5
    ) -> Tensor:
        t = as_times(t, frame0)
        return self.obmc(frame0, frame1, self._trace(motion, t), t, **self._obmc_options(motion))

    def render_groups(self, starts: Planes, ends: Planes, motion: Any, t: Time) -> Planes:
        """Call `render` for each group of planes. The stock stages trace the paths only once."""
        stock = inherits(self, PyramidFRUC, "render") and is_stock(self.obmc, stages.WeightedOBMC)
        if not stock or (isinstance(t, Tensor) and t.requires_grad):
            return super().render_groups(starts, ends, motion, t)
        t = as_times(t, starts[0])
        return obmc_planes(starts, ends, self._trace(motion, t), t, _scene_info(motion))

    def analyze(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> PyramidAnalysis:
        """Make the frame at time t, and keep every intermediate.

        Args:
            frame0: The earlier frames. Leading dimensions become one N. (..., C, H, W)
            frame1: The later frames, likewise.
            t: From 0 to 1: a number, or one for each sample. It has no derivative here.

        Returns:
            A `PyramidAnalysis`: the motion, the paths and the frame.
        """
        a, b, t = as_batch(frame0, frame1, t)
        t = as_times(t, a)
        motion = self.estimate(a, b)
        paths = self._trace(motion, t)
        frame = self.obmc(a, b, paths, t, **self._obmc_options(motion))
        return PyramidAnalysis(**vars(motion), paths=paths, frame=frame)

    def _decompose(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Tensor) -> Decomposition:
        # Not `self.render`, which a subclass may have built on `decompose`.
        render = functools.partial(PyramidFRUC.render, self, motion=motion, t=t)
        flow = self._trace(motion, t.detach()).to_flow()
        # Static pixels are not moved, whatever path their block has.
        return decompose_rendering(render, frame0, frame1, flow.masked_fill(motion.static, 0))

    def _trace(self, motion: PyramidMotion, t: Tensor) -> Trajectories:
        options = accepted(self.tracing, acceleration=motion.acceleration)
        paths = self.tracing(motion.forward, motion.backward, t, **options)
        return paths if motion.objects is None else self.object_tracing(paths, motion.objects, t)

    def _obmc_options(self, motion: PyramidMotion) -> dict[str, Any]:
        return accepted(self.obmc, **_scene_info(motion)._asdict())


def _scene_info(motion: PyramidMotion) -> SceneInfo:
    return SceneInfo(
        luma=(motion.luma0, motion.luma1),
        static=motion.static,
        picture=motion.picture,
        relit=motion.relit,
        objects=motion.objects,
        fade=motion.fade,
        neighbours=motion.neighbours,
    )


def _detached(frames: Tensor) -> Tensor:
    return frames.detach() if frames.is_floating_point() else frames
