"""The stages of `TripleFRUC`, which are the boxes in Fig. 1 of Naderi and Rahmati's paper.

The defaults are the paper's values. Its equations are for t = 1/2, and those here are for any t.
They call the sources f_0 and f_1, where the paper has f_p and f_n.
"""

from torch import Tensor

from torchfruc import ops
from torchfruc._utils.limits import check_share
from torchfruc.ops import MotionField, Projected
from torchfruc.ops.checks import Time
from torchfruc.ops.paper.median import check_median_size
from torchfruc.ops.paper.overlap import check_overlap
from torchfruc.ops.paper.search import check_search
from torchfruc.stages.base import Stage


class BilateralSearch(Stage):
    r"""Find a symmetric vector through each block of the middle frame (eq. 1).

    For each block :math:`B`, every whole-pixel vector in the search range is tried:

    .. math:: v_B = \arg\min_v \sum_{p \in B} \lvert f_0(p - v) - f_1(p + v) \rvert

    Here :math:`f_0` and :math:`f_1` are the luma of the two frames. The sum is the block's SAD, and
    :math:`v_B` is half of its motion. See :func:`~torchfruc.ops.bilateral_search`.

    Args:
        block_size: A block's side, in pixels.
        search_range: The largest magnitude of either component of a vector, in pixels.

    Example:
        >>> import torch
        >>> frame = torch.rand(1, 1, 48, 48)
        >>> BilateralSearch()(frame, frame.roll(4, dims=-1)).vectors[0, :, 1, 1]
        tensor([2., 0.])
    """

    def __init__(self, *, block_size: int = 16, search_range: int = 8) -> None:
        super().__init__()
        self.block_size, self.search_range = check_search(block_size, search_range)

    def forward(self, frame0: Tensor, frame1: Tensor) -> MotionField:
        """Search a batch of pairs.

        Args:
            frame0: The luma of the earlier frames. uint8 (N, 1, H, W)
            frame1: That of the later frames.

        Returns:
            A `MotionField` on the middle frame, with square blocks. Its vectors (N, 2, h, w) are
            half of the motion from `frame0` to `frame1`.
        """
        return ops.bilateral_search(
            frame0, frame1, block_size=self.block_size, search_range=self.search_range
        )


class UnilateralSearch(Stage):
    r"""Find the best match in one frame for each block of the other (eq. 1).

    For each block :math:`B` of the source's luma :math:`f_s`, every whole-pixel vector into the
    target's luma :math:`f_t` is tried:

    .. math:: v_B = \arg\min_v \sum_{p \in B} \lvert f_s(p) - f_t(p + v) \rvert

    The method calls this stage twice, for the forward and for the backward field. See
    :func:`~torchfruc.ops.unilateral_search`.

    Args:
        block_size: A block's side, in pixels.
        search_range: The largest magnitude of either component of a vector, in pixels.

    Example:
        >>> import torch
        >>> frame = torch.rand(1, 1, 40, 40)
        >>> UnilateralSearch()(frame, frame.roll(3, dims=-1)).vectors[0, :, 2, 2]
        tensor([3., 0.])
    """

    def __init__(self, *, block_size: int = 8, search_range: int = 16) -> None:
        super().__init__()
        self.block_size, self.search_range = check_search(block_size, search_range)

    def forward(self, source: Tensor, target: Tensor) -> MotionField:
        """Search a batch of pairs in one direction.

        Args:
            source: The luma that is divided into blocks. uint8 (N, 1, H, W)
            target: The luma that is searched, likewise.

        Returns:
            A `MotionField` on `source`, whose vectors (N, 2, h, w) point into `target`.
        """
        return ops.unilateral_search(
            source, target, block_size=self.block_size, search_range=self.search_range
        )


class VectorMedian(Stage):
    r"""Remove outliers from the bilateral field with a vector median filter (section II-B).

    Each vector is replaced by the one in its neighbourhood :math:`V` that is nearest to all others:

    .. math:: \hat{v} = \arg\min_{v \in V} \sum_{u \in V} \lVert v - u \rVert_2

    Use `nn.Identity()` in its place for no smoothing. See :func:`~torchfruc.ops.vector_median`.

    Args:
        size: The side of the neighbourhood in blocks, an odd number up to 15.

    Example:
        >>> import torch
        >>> vectors = torch.ones(1, 2, 3, 3)
        >>> vectors[0, :, 1, 1] = 8
        >>> VectorMedian()(vectors)[0, :, 1, 1]
        tensor([1., 1.])
    """

    def __init__(self, *, size: int = 3) -> None:
        super().__init__()
        self.size = check_median_size(size)

    def forward(self, vectors: Tensor) -> Tensor:
        """Smooth a batch of fields.

        Args:
            vectors: The vectors of the bilateral field, in pixels. float32 (N, 2, h, w)

        Returns:
            The smoothed vectors. float32 (N, 2, h, w)
        """
        return ops.vector_median(vectors, size=self.size)


class OBMC(Stage):
    r"""Render the bilateral frame by overlapped block motion compensation (eq. 2-4).

    Blocks are enlarged so that they overlap. If :math:`K` of them cover the pixel :math:`p`, with
    vectors :math:`v_1, \dots, v_K`, then

    .. math::
        f_{bi}(p) = \frac{1}{K} \sum_{k=1}^{K}
        \big[ (1 - t) \, f_0(p - 2 t v_k) + t \, f_1(p + 2 (1 - t) v_k) \big]

    Positions are rounded to whole pixels. At :math:`t = 1/2`, :math:`K` = 1, 4 and 2 give the
    paper's equations 2, 3 and 4. See :func:`~torchfruc.ops.obmc`.

    Args:
        overlap: Pixels added to each side of a block. 2 turns 16x16 into 20x20.

    Example:
        >>> import torch
        >>> frame0 = torch.rand(1, 3, 48, 48)
        >>> frame1 = frame0.roll(4, dims=-1)
        >>> middle = OBMC()(frame0, frame1, BilateralSearch()(frame0, frame1))
        >>> middle[..., 20:28].allclose(frame0.roll(2, dims=-1)[..., 20:28])
        True
    """

    def __init__(self, *, overlap: int = 2) -> None:
        super().__init__()
        self.overlap = check_overlap(overlap)

    def forward(self, frame0: Tensor, frame1: Tensor, field: MotionField, t: Time = 0.5) -> Tensor:
        """Render a batch of bilateral frames.

        Args:
            frame0: The earlier frames, in the user's dtype. A video file's chroma planes come
                subsampled. (N, C, H, W)
            frame1: The later frames, likewise.
            field: The smoothed bilateral field, for the full-size frames.
            t: The time of each new frame, from 0 to 1. A method passes it as an (N,) tensor.

        Returns:
            Unrounded floats on the scale of the sources, such as 0 to 255 for uint8. They are
            float32, or float64 if the sources are. (N, C, H, W)
        """
        return ops.obmc(frame0, frame1, field, t, overlap=self.overlap)


class Projection(Stage):
    r"""Forward-warp the blocks of one frame to time t (eq. 5).

    A pixel :math:`p` of the source :math:`f_s`, whose block has the vector :math:`v` into the
    target :math:`f_t`, is written to

    .. math:: f_f(p + t v) = (1 - t) \, f_s(p) + t \, f_t(p + v)

    where :math:`t v` is truncated toward zero. Pixels that are written several times take the mean,
    and those never written are holes. The method calls this stage a second time, with the frames
    swapped and :math:`1 - t`, for :math:`f_b`. See :func:`~torchfruc.ops.project`.

    Example:
        >>> import torch
        >>> frame = torch.rand(1, 1, 8, 8)
        >>> vectors = torch.tensor([4.0, 0.0]).view(1, 2, 1, 1)
        >>> field = MotionField(vectors, torch.zeros(1, 1, 1), (8, 8), (8, 8))
        >>> projected = Projection()(frame, frame.roll(4, dims=-1), field)
        >>> projected.holes[0, 0, 0, :4]  # nothing lands on the left edge
        tensor([ True,  True, False, False])
    """

    def forward(
        self, source: Tensor, target: Tensor, field: MotionField, t: Time = 0.5
    ) -> Projected:
        """Project a batch of frames in one direction.

        Args:
            source: The frames that the field's blocks belong to, as `OBMC` gets them. (N, C, H, W)
            target: The frames that its vectors point into, likewise.
            field: The motion from `source` to `target`.
            t: From 0 (`source`) to 1 (`target`). A method passes it as an (N,) tensor.

        Returns:
            A `Projected`. Its `frame` is unrounded floats like those of `OBMC` (N, C, H, W), and
            its `holes` are bool (N, 1, H, W).
        """
        return ops.project(source, target, field, t)


class HoleFilling(Stage):
    r"""Join the forward and the backward projection into the unilateral frame (eq. 6).

    .. math::
        f_i(p) = \begin{cases}
        \tfrac{1}{2} \big( f_f(p) + f_b(p) \big) & \text{if neither has a hole at } p \\
        f_f(p) & \text{if only } f_b \text{ has one} \\
        f_b(p) & \text{if only } f_f \text{ has one} \\
        f_{bi}(p) & \text{if both have one}
        \end{cases}

    See :func:`~torchfruc.ops.fill_holes`.

    Example:
        >>> import torch
        >>> ones = torch.ones(1, 1, 1, 4)
        >>> forward = Projected(10 * ones, torch.tensor([0, 0, 1, 1]).bool().view_as(ones))
        >>> backward = Projected(20 * ones, torch.tensor([0, 1, 0, 1]).bool().view_as(ones))
        >>> HoleFilling()(forward, backward, 99 * ones).flatten()
        tensor([15., 10., 20., 99.])
    """

    def forward(self, forward: Projected, backward: Projected, bilateral: Tensor) -> Tensor:
        """Fill the holes of a batch of projections.

        Args:
            forward: The `Projection` of frame0.
            backward: The `Projection` of frame1.
            bilateral: The frame from `OBMC`. (N, C, H, W)

        Returns:
            A frame with no holes, in the shape, dtype and scale of `bilateral`.
        """
        return ops.fill_holes(forward, backward, bilateral)


class AdaptiveFusion(Stage):
    r"""Mix the bilateral and the unilateral frame by an adaptive threshold (eq. 7).

    In the :math:`k`-th bilateral block, counted from 0 in raster order,

    .. math::
        f_u = w_k \, f_{bi} + (1 - w_k) \, f_i, \qquad
        w_k = \begin{cases}
        2/3 & \text{if } \mathrm{SAD}_k < \frac{1}{k} \sum_{j < k} \mathrm{SAD}_j \\
        1/2 & \text{otherwise, and for } k = 0
        \end{cases}

    See :func:`~torchfruc.ops.adaptive_fusion`.

    Args:
        reliable_weight: The bilateral frame's weight in a block below the threshold, from 0 to 1.
        unreliable_weight: Its weight in any other block.

    Example:
        >>> import torch
        >>> costs = torch.tensor([[[9, 1]]])  # two blocks of one pixel each
        >>> field = MotionField(torch.zeros(1, 2, 1, 2), costs, (1, 1), (1, 2))
        >>> AdaptiveFusion()(torch.ones(1, 1, 1, 2), torch.zeros(1, 1, 1, 2), field).flatten()
        tensor([0.5000, 0.6667])
    """

    def __init__(self, *, reliable_weight: float = 2 / 3, unreliable_weight: float = 1 / 2) -> None:
        super().__init__()
        self.reliable_weight = check_share("reliable_weight", reliable_weight)
        self.unreliable_weight = check_share("unreliable_weight", unreliable_weight)

    def forward(self, bilateral: Tensor, unilateral: Tensor, field: MotionField) -> Tensor:
        """Fuse a batch of candidate frames.

        Args:
            bilateral: The frame from `OBMC`. (N, C, H, W)
            unilateral: The frame from `HoleFilling`. (N, C, H, W)
            field: The smoothed bilateral field, whose costs are the blocks' SADs.

        Returns:
            Unrounded floats on the same scale. The method rounds them. (N, C, H, W)
        """
        return ops.adaptive_fusion(
            bilateral,
            unilateral,
            field,
            reliable_weight=self.reliable_weight,
            unreliable_weight=self.unreliable_weight,
        )
