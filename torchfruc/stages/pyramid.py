"""The stages of `PyramidFRUC` that estimate motion and render along it.

The defaults are those of its `"quality"` preset.
"""

from torch import Tensor

from torchfruc import _migrations, ops
from torchfruc.ops import MotionField, Neighbours, Objects, Trajectories
from torchfruc.ops.checks import Time
from torchfruc.ops.pyramid.search import check_pyramid
from torchfruc.stages.base import Stage


class PyramidSearch(Stage):
    """Estimate the forward and the backward motion, coarse to fine, to a quarter pixel.

    Replace this stage to render with motion from elsewhere, such as an optical flow network. See
    :func:`~torchfruc.ops.pyramid_search`.

    Args:
        block_size: The spacing of the vectors, 8 or 16 pixels.
        effort: 1, or 2 for more passes.
        smoothness: How strongly a vector is drawn to its neighbours', from 0 to 1000.

    Example:
        >>> import torch
        >>> frame = torch.rand(1, 1, 48, 48, generator=torch.Generator().manual_seed(0))
        >>> forward, backward = PyramidSearch()(frame, frame.roll(3, dims=-1))
        >>> forward.vectors.shape, forward.vectors[0, :, 2, 2]
        (torch.Size([1, 2, 6, 6]), tensor([3., 0.]))
    """

    def __init__(self, *, block_size: int = 8, effort: int = 2, smoothness: int = 7) -> None:
        super().__init__()
        self.block_size, self.effort, self.smoothness = check_pyramid(
            block_size, effort, smoothness
        )

    def forward(
        self, frame0: Tensor, frame1: Tensor, *, picture: Tensor | None = None
    ) -> tuple[MotionField, MotionField]:
        """Search a batch of pairs in both directions.

        Args:
            frame0: The brightness-matched luma of the earlier frames. uint8 (N, 1, H, W)
            frame1: That of the later frames.
            picture: The box between the bars, from `Bars`. int32 (N, 4)

        Returns:
            The `MotionField` from `frame0` to `frame1`, and the one from `frame1` to `frame0`. Both
            must have blocks of 8x8, or both of 16x16. Their vectors (N, 2, h, w) are in pixels, and
            must not require a gradient. No later stage reads their costs.
        """
        return ops.pyramid_search(
            frame0,
            frame1,
            block_size=self.block_size,
            effort=self.effort,
            smoothness=self.smoothness,
            picture=picture,
        )


class NeighbouringMotion(Stage):
    """Collect the motion before and after each pair of a clip.

    Rendering uses it to tell which frame shows an occluded area. `Acceleration` and `Overlays` use
    it too. See :func:`~torchfruc.ops.neighbouring_motion`.

    Example:
        >>> import torch
        >>> frame = torch.rand(1, 1, 48, 48, generator=torch.Generator().manual_seed(0))
        >>> forward, backward = PyramidSearch()(frame, frame.roll(3, dims=-1))
        >>> gaps = torch.tensor([[0.0, 1.0]])  # the first pair of a shot has no previous one
        >>> NeighbouringMotion()(forward, backward, backward.vectors, forward.vectors, gaps).scales
        tensor([[   0, 4096]], dtype=torch.int32)
    """

    def forward(
        self,
        forward: MotionField,
        backward: MotionField,
        before: Tensor,
        after: Tensor,
        gaps: Tensor,
    ) -> Neighbours:
        """Look up the neighbours of consecutive pairs.

        Args:
            forward: The forward fields of N consecutive pairs, in order of time.
            backward: Their backward fields.
            before: The backward vectors of the pair before the first. (1, 2, h, w)
            after: The forward vectors of the pair after the last. (1, 2, h, w)
            gaps: The duration of the previous and of the next pair, over each pair's own. It is 0
                where there is no such pair in the same shot. (N, 2)

        Returns:
            `Neighbours`, whose `earlier` and `later` are float32 (N, 2, h, w), and whose `scales`
            are int32 (N, 2).
        """
        return ops.neighbouring_motion(forward, backward, before, after, gaps)


class Acceleration(Stage):
    """Estimate acceleration from the neighbouring pairs, so that paths can follow a curve.

    This is :func:`~torchfruc.ops.measure_acceleration` with `one_sided=True`, so the first and the
    last pair of a shot are bent too.

    Example:
        >>> import torch
        >>> def field(speed):
        ...     vectors = torch.full((1, 2, 4, 4), speed)
        ...     return MotionField(vectors, torch.zeros(1, 4, 4), (8, 8), (32, 32))
        >>> before, after = field(-2.0).vectors, field(6.0).vectors  # speeds of 2, 4 and then 6
        >>> Acceleration()(field(4.0), field(-4.0), before, after, torch.ones(1, 2))[0, :, 1, 1]
        tensor([2., 2.])
    """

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
        """Measure the acceleration in consecutive pairs.

        Args:
            forward: The forward fields of N consecutive pairs, in order of time.
            backward: Their backward fields.
            before: The backward vectors of the pair before the first. (1, 2, h, w)
            after: The forward vectors of the pair after the last. (1, 2, h, w)
            gaps: The duration of the previous and of the next pair, over each pair's own. It is 0
                where there is no such pair in the same shot. (N, 2)
            neighbours: The result of `NeighbouringMotion`, or None if that stage is off.

        Returns:
            The acceleration at each block of the middle frame, in pixels per squared duration of
            the pair. float32 (N, 2, h, w)
        """
        return ops.measure_acceleration(
            forward, backward, before, after, gaps, one_sided=True, neighbours=neighbours
        )


class Tracing(Stage):
    r"""Choose a path through each block of the new frame.

    A block with the motion :math:`v` and the acceleration :math:`a` gets these offsets to the two
    sources:

    .. math:: d_0 = -t v + \tfrac{1}{2} t (1 - t) a, \qquad d_1 = d_0 + v

    See :func:`~torchfruc.ops.trace`.

    Example:
        >>> import torch
        >>> frame = torch.rand(1, 1, 48, 48, generator=torch.Generator().manual_seed(0))
        >>> forward, backward = PyramidSearch()(frame, frame.roll(4, dims=-1))
        >>> Tracing()(forward, backward, 0.25).offsets[0, :, 2, 2]
        tensor([-1.,  0.,  3.,  0.])
    """

    def forward(
        self,
        forward: MotionField,
        backward: MotionField,
        t: Time = 0.5,
        *,
        acceleration: Tensor | None = None,
    ) -> Trajectories:
        """Trace the paths of a batch of new frames.

        Args:
            forward: The field from frame0 to frame1.
            backward: The field from frame1 to frame0.
            t: The time of each new frame, from 0 to 1. A method passes it as an (N,) tensor.
            acceleration: The result of `Acceleration`, or None for straight paths. (N, 2, h, w)

        Returns:
            `Trajectories` on the fields' grid, whose `offsets` are float32 (N, 4, h, w), and whose
            `weights` are float32 (N, h, w).
        """
        return ops.trace(forward, backward, t, acceleration=acceleration)


class ObjectTracing(Stage):
    """Give the blocks that a small fast object covers the path of that object.

    It runs only if the method has an `ObjectSearch`. See :func:`~torchfruc.ops.trace_objects`.

    Example:
        >>> import torch
        >>> from torchfruc.stages import ObjectSearch
        >>> frame0, frame1 = torch.zeros(2, 1, 1, 96, 96)
        >>> frame0[..., 20:30, 20:30] = frame1[..., 50:60, 60:70] = 1
        >>> fields = PyramidSearch()(frame0, frame1)
        >>> objects = ObjectSearch()(frame0, frame1, *fields)
        >>> ObjectTracing()(Tracing()(*fields), objects).offsets[0, :, 4, 5]
        tensor([-20., -15.,  20.,  15.])
    """

    def forward(self, paths: Trajectories, objects: Objects, t: Time = 0.5) -> Trajectories:
        """Lay the objects' paths over those of the fields.

        Args:
            paths: The result of `Tracing` for the same t.
            objects: The result of `ObjectSearch`.
            t: The time of each new frame, from 0 to 1. A method passes it as an (N,) tensor.

        Returns:
            `Trajectories` with the same shapes as `paths`.
        """
        return ops.trace_objects(paths, objects, t)


class WeightedOBMC(Stage):
    """Render the new frame by blending nearby paths, weighted by how well their ends match.

    This is the only stage of `PyramidFRUC` through which gradients reach the frames. See
    :func:`~torchfruc.ops.weighted_obmc`.

    Example:
        >>> import torch
        >>> frame = torch.rand(1, 1, 48, 48, generator=torch.Generator().manual_seed(0))
        >>> moved = frame.roll(4, dims=-1)
        >>> paths = Tracing()(*PyramidSearch()(frame, moved))
        >>> middle = WeightedOBMC()(frame, moved, paths, luma=ops.luma(frame, moved))
        >>> middle[..., 20:28].allclose(frame.roll(2, dims=-1)[..., 20:28], atol=0.01)
        True
    """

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
        """Render a batch of new frames.

        Args:
            frame0: The earlier frames, in the user's dtype. A video file's chroma planes come
                subsampled. (N, C, H, W)
            frame1: The later frames, likewise.
            paths: The paths for this t, in the pixels of the full-size frames.
            t: The time of each new frame, from 0 to 1. A method passes it as an (N,) tensor.
            luma: Both pictures from `LightMatching`, at full size. 2 x uint8 (N, 1, H, W)
            static: True for pixels that are only cross-faded. bool (N, 1, H, W)
            picture: The box between the bars, from `Bars`. int32 (N, 4)
            relit: The flags from `LightMatching`. bool (N,)
            objects: The result of `ObjectSearch`, or None.
            fade: The cross-fade's weight from `Overlays`, up to 255, or None. uint8 (N, 1, H, W)
            neighbours: The result of `NeighbouringMotion`, or None.

        Returns:
            The finished frames, in the shape, dtype and scale of `frame0`.
        """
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
