"""The stages of `PyramidFRUC` that detect what block motion cannot describe."""

from torch import Tensor

from torchfruc import _migrations, ops
from torchfruc.ops import MotionField, Neighbours, Objects
from torchfruc.stages.base import Stage


class Bars(Stage):
    """Find the *picture*, which is the box between any letterbox or pillarbox bars.

    Later stages treat its edges as the frame's. See :func:`~torchfruc.ops.find_picture`.

    Example:
        >>> import torch
        >>> frames = torch.nn.functional.pad(torch.rand(2, 1, 1, 24, 40), (0, 0, 4, 6))
        >>> Bars()(*frames).tolist()
        [[0, 4, 40, 28]]
    """

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        """Find the picture of each pair.

        Args:
            frame0: The guide of the earlier frames. uint8 (N, 1, H, W)
            frame1: That of the later frames.

        Returns:
            Boxes as (left, top, right, bottom) in pixels, where right and bottom are exclusive.
            With no bars a box is (0, 0, W, H). int32 (N, 4)
        """
        return ops.find_picture(frame0, frame1)


class LightMatching(Stage):
    """Match the brightness of the two guides, so that motion is found in fades and flashes too.

    The result is used only to compare the frames. See :func:`~torchfruc.ops.match_light`.

    Example:
        >>> import torch
        >>> frame = torch.randint(200, (1, 1, 48, 48), dtype=torch.uint8)
        >>> luma0, luma1, relit = LightMatching()(frame, frame + 40)
        >>> luma0.equal(luma1), relit
        (True, tensor([True]))
    """

    def forward(
        self, frame0: Tensor, frame1: Tensor, *, picture: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Match the brightness within each pair.

        Args:
            frame0: The guide of the earlier frames. uint8 (N, 1, H, W)
            frame1: That of the later frames.
            picture: The box between the bars, from `Bars`. int32 (N, 4)

        Returns:
            Both brightness-matched pictures, each uint8 (N, 1, H, W), and a flag for each pair
            whose lighting changed, bool (N,).
        """
        return ops.match_light(frame0, frame1, picture=picture)


class StaticMask(Stage):
    """Mark the bars, and the overlays that are exactly equal in both frames of a pair.

    Marked pixels are cross-faded in place. Replace this stage to protect an area that you know,
    such as a scoreboard. See :func:`~torchfruc.ops.static_mask`.

    Example:
        >>> import torch
        >>> frames = torch.nn.functional.pad(torch.rand(2, 1, 1, 24, 40), (0, 0, 4, 4))
        >>> static = StaticMask()(*frames, *ops.pyramid_search(*frames))
        >>> static[0, 0, :6, 0]  # the top bar
        tensor([ True,  True,  True,  True, False, False])
    """

    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        forward: MotionField,
        backward: MotionField,
        *,
        picture: Tensor | None = None,
    ) -> Tensor:
        """Find the static pixels of each pair.

        Args:
            frame0: The guide of the earlier frames. uint8 (N, 1, H, W)
            frame1: That of the later frames.
            forward: The field from frame0 to frame1.
            backward: The field from frame1 to frame0.
            picture: The box between the bars, from `Bars`. int32 (N, 4)

        Returns:
            True for pixels that must not be moved. bool (N, 1, H, W)
        """
        return ops.static_mask(frame0, frame1, forward, backward, picture=picture)


class Overlays(Stage):
    """Find overlays that lossy coding has altered, and text that changes in place.

    It needs the neighbouring pairs, so it runs only in clips. See
    :func:`~torchfruc.ops.find_overlays`.

    Example:
        >>> import torch
        >>> clip = torch.zeros(4, 1, 1, 64, 64)
        >>> clip[:2, ..., 24:40, 16:48] = torch.rand(16, 32).round()  # text that then disappears
        >>> before, pair, after = (clip[0], clip[1]), (clip[1], clip[2]), (clip[2], clip[3])
        >>> still = MotionField(torch.zeros(1, 2, 8, 8), torch.zeros(1, 8, 8), (8, 8), (64, 64))
        >>> static, fade = Overlays()(pair, still, still, before, after, torch.ones(1, 2))
        >>> fade[0, 0, 32, 32].item()
        255
    """

    def forward(
        self,
        guides: tuple[Tensor, Tensor],
        forward: MotionField,
        backward: MotionField,
        before: tuple[Tensor, Tensor],
        after: tuple[Tensor, Tensor],
        gaps: Tensor,
        *,
        static: Tensor | None = None,
        picture: Tensor | None = None,
        neighbours: Neighbours | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Find what to cross-fade in consecutive pairs.

        Args:
            guides: The guides of the earlier and of the later frames. 2 x uint8 (N, 1, H, W)
            forward: The forward fields of N consecutive pairs, in order of time.
            backward: Their backward fields.
            before: Both guides of the pair before the first. 2 x uint8 (1, 1, H, W)
            after: Both guides of the pair after the last. 2 x uint8 (1, 1, H, W)
            gaps: The duration of the previous and of the next pair, over each pair's own. It is 0
                where there is no such pair in the same shot. (N, 2)
            static: The result of `StaticMask`. bool (N, 1, H, W)
            picture: The box between the bars, from `Bars`. int32 (N, 4)
            neighbours: The result of `NeighbouringMotion`, or None if that stage is off.

        Returns:
            A static mask that replaces `static`, bool (N, 1, H, W), and the cross-fade's weight in
            each pixel from 0 to 255, uint8 (N, 1, H, W).
        """
        return ops.find_overlays(
            guides,
            forward,
            backward,
            before,
            after,
            gaps,
            static=static,
            picture=picture,
            neighbours=neighbours,
        )


class ObjectSearch(Stage):
    """Find small objects that move further than their own size, which the pyramid search misses.

    See :func:`~torchfruc.ops.find_objects`.

    Example:
        >>> import torch
        >>> frame0, frame1 = torch.zeros(2, 1, 1, 96, 96)
        >>> frame0[..., 20:30, 20:30] = frame1[..., 50:60, 60:70] = 1
        >>> objects = ObjectSearch()(frame0, frame1, *ops.pyramid_search(frame0, frame1))
        >>> objects.seeds[0, 2:, objects.found[0]].T / 2  # its motion, in pixels
        tensor([[40., 30.]])
    """

    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        forward: MotionField,
        backward: MotionField,
        *,
        picture: Tensor | None = None,
    ) -> Objects:
        """Find the objects of each pair.

        Args:
            frame0: The brightness-matched luma of the earlier frames. uint8 (N, 1, H, W)
            frame1: That of the later frames.
            forward: The field from frame0 to frame1.
            backward: The field from frame1 to frame0.
            picture: The box between the bars, from `Bars`. int32 (N, 4)

        Returns:
            `Objects`, whose `seeds` are int32 (N, 4, K), `found` is bool (N, K), and `masks` are
            bool (N, 2, H, W).
        """
        return ops.find_objects(frame0, frame1, forward, backward, picture=picture)


__getattr__ = _migrations.former_names(__name__)
