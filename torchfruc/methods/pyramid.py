"""The `"quality"` and `"fast"` methods, which compose the stages of the pyramid search.

The work is split by how often it is needed. `estimate` runs once for each pair. In a clip, `link`
then adds what the neighbouring pairs show. `render` runs once for each new frame.
"""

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
    """The motion of a batch of pairs, as `PyramidFRUC.estimate` returns it.

    It does not depend on t, so one record serves every new frame between a pair.

    Attributes:
        forward: The `MotionField` from frame0 to frame1.
        backward: The `MotionField` from frame1 to frame0.
        acceleration: In pixels per squared duration of the pair, or None for straight paths.
            (N, 2, h, w)
        static: True for pixels that are only cross-faded. bool (N, 1, H, W)
        luma0: The brightness-matched guide of frame0, which was searched. uint8 (N, 1, H, W)
        luma1: That of frame1.
        picture: The box between any black bars, as (left, top, right, bottom). int32 (N, 4)
        relit: Whether the lighting changes within each pair. bool (N,)
        objects: The small fast objects, or None if the method does not look for them.
        guides: Both guides, before their brightness was matched. 2 x uint8 (N, 1, H, W)
        neighbours: The motion before and after each pair, or None outside a clip.
        fade: The cross-fade's weight in each pixel from 0 to 255, or None outside a clip.
            uint8 (N, 1, H, W)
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
        """Find the pixels of each frame that the other frame does not show.

        Returns:
            The occluded pixels of frame0, and those of frame1, each bool (N, 1, H, W).
        """
        return occlusions(self.forward, self.backward, (self.luma0, self.luma1))


@record
class PyramidAnalysis(PyramidMotion):
    """A `PyramidMotion` with the result for one time, as `PyramidFRUC.analyze` returns it.

    Attributes:
        paths: The `Trajectories` through the blocks of the new frame.
        frame: The new frame, in the dtype of the sources. (N, C, H, W)
    """

    paths: Trajectories
    frame: Tensor


class PyramidFRUC(Interpolator):
    """The methods `"quality"` and `"fast"`: a coarse-to-fine search, and error-weighted blending.

    Motion is estimated in both directions, to a quarter pixel. Each block of the new frame gets a
    path into both sources. Neighbouring paths are blended, each weighted by how well its two ends
    match. The module has no parameters, and is called as `model(frame0, frame1, t)`.

    Every argument but `preset` is a stage, which you can replace here or by assigning to the
    attribute of that name. The `forward` of each class linked below says what the stage takes and
    returns. A replacement gets only the keyword arguments that it names, or all if it takes
    `**kwargs`.

    `neighbours`, `acceleration` and `overlays` need the pairs before and after, so they run only in
    clips. To turn off one of those or `object_search`, assign None to its attribute.

    Args:
        preset: `"quality"` has a vector every 8 pixels, and looks for small fast objects. `"fast"`
            has one every 16 pixels, and does not.
        guide: From the frames to the 8-bit pictures on which motion is estimated. The default is
            :class:`~torchfruc.stages.Guide`.
        bars: From the guides to the box between any black bars. The default is
            :class:`~torchfruc.stages.Bars`.
        light: From the guides to brightness-matched ones, and a flag for changed lighting. The
            default is :class:`~torchfruc.stages.LightMatching`.
        search: From those to the forward and the backward `MotionField`. The default is
            :class:`~torchfruc.stages.PyramidSearch`.
        static_mask: From the guides and the fields to a mask of pixels that must not move. The
            default is :class:`~torchfruc.stages.StaticMask`.
        object_search: From the brightness-matched guides and the fields to `Objects`. The default
            is :class:`~torchfruc.stages.ObjectSearch`, or none for `"fast"`.
        acceleration: From the fields of consecutive pairs to an acceleration for each block. The
            default is :class:`~torchfruc.stages.Acceleration`.
        tracing: From the fields and t to `Trajectories`. The default is
            :class:`~torchfruc.stages.Tracing`.
        object_tracing: From those and the objects to `Trajectories` that follow the objects too.
            The default is :class:`~torchfruc.stages.ObjectTracing`.
        obmc: From the frames and the trajectories to the new frame. The default is
            :class:`~torchfruc.stages.WeightedOBMC`.
        neighbours: From the fields of consecutive pairs to `Neighbours`. The default is
            :class:`~torchfruc.stages.NeighbouringMotion`.
        overlays: From the guides and the fields of consecutive pairs to a static mask and
            cross-fade weights. The default is :class:`~torchfruc.stages.Overlays`.

    Example:
        >>> import torch
        >>> frame = torch.rand(1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> model = PyramidFRUC("fast")
        >>> model(frame, frame.roll(3, dims=-2), 0.25).shape
        torch.Size([1, 3, 64, 64])
        >>> model.estimate(frame, frame.roll(3, dims=-2)).forward.to_flow()[0, :, 32, 32]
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
        finds_objects = preset == "quality" or object_search is not None
        self.object_search = stage(object_search, stages.ObjectSearch) if finds_objects else None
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
        # Detach the frames, so that a guide that requires a gradient must have it from the stage's
        # own parameters. Those cannot be trained through the vectors, which is an error.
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
            guided: Whether the frames are already the result of `guides`, as they are in a clip.

        Returns:
            A `PyramidMotion`, with no acceleration or neighbours. `link` adds those.
        """
        if guided:
            guides = frame0, frame1
        else:
            check_pair(frame0, frame1)
            guides = PyramidFRUC.guides(self, (frame0,), (frame1,))
        picture = self.bars(*guides)
        luma0, luma1, relit = self.light(*guides, **accepted(self.light, picture=picture))
        refuse_motion_derivative(luma0, luma1)
        forward, backward = self.search(luma0, luma1, **accepted(self.search, picture=picture))
        # Overlays keep their brightness when the scene's changes, so they are sought in the guides.
        options = accepted(self.static_mask, picture=picture)
        static = self.static_mask(*guides, forward, backward, **options)
        objects = None
        if self.object_search is not None:
            options = accepted(self.object_search, picture=picture)
            objects = self.object_search(luma0, luma1, forward, backward, **options)
        return PyramidMotion(
            forward=forward,
            backward=backward,
            acceleration=None,
            static=static,
            luma0=luma0,
            luma1=luma1,
            picture=picture,
            relit=relit,
            objects=objects,
            guides=guides,
        )

    def link(
        self, motion: PyramidMotion, before: PyramidMotion, after: PyramidMotion, gaps: Tensor
    ) -> PyramidMotion:
        fields = motion.forward, motion.backward
        outer_vectors = before.backward.vectors, after.forward.vectors
        neighbours = None
        if self.neighbours is not None:
            neighbours = self.neighbours(*fields, *outer_vectors, gaps)
        updates: dict[str, Any] = {"neighbours": neighbours}
        if self.acceleration is not None:
            options = accepted(self.acceleration, neighbours=neighbours)
            updates["acceleration"] = self.acceleration(*fields, *outer_vectors, gaps, **options)
        if self.overlays is not None:
            options = accepted(
                self.overlays, static=motion.static, picture=motion.picture, neighbours=neighbours
            )
            updates["static"], updates["fade"] = self.overlays(
                _guides_of(motion), *fields, _guides_of(before), _guides_of(after), gaps, **options
            )
        return dataclasses.replace(motion, **updates)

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
            A `PyramidAnalysis`, with the motion, the paths and the frame.
        """
        frame0, frame1, t = as_batch(frame0, frame1, t)
        t = as_times(t, frame0)
        motion = self.estimate(frame0, frame1)
        paths = self._trace(motion, t)
        frame = self.obmc(frame0, frame1, paths, t, **self._obmc_options(motion))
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


def _guides_of(motion: PyramidMotion) -> tuple[Tensor, Tensor]:
    """Return a record's guides. One that version 0.2 or earlier stored has only its luma."""
    return motion.guides or (motion.luma0, motion.luma1)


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
