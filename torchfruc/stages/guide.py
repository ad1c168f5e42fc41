"""The stage that decides what the pyramid method sees of a pair."""

from torch import Tensor

from torchfruc.ops.frames import Planes
from torchfruc.ops.pyramid.guide import guide
from torchfruc.stages.base import Stage


class Guide(Stage):
    """Reduce frames to their *guides*, the 8-bit pictures on which motion is estimated.

    For ordinary footage the guide is the luma. Data in other units is scaled to its own range, and
    colour or alpha is mixed in where luma alone would hide motion. Replace this stage to estimate
    motion on something else, such as one band of multispectral data. See
    :func:`~torchfruc.ops.guide`.

    Example:
        >>> import torch
        >>> guide0, guide1 = Guide()(*torch.rand(2, 1, 3, 32, 48))
        >>> guide0.shape, guide0.dtype
        (torch.Size([1, 1, 32, 48]), torch.uint8)
    """

    def forward(self, frame0: Tensor | Planes, frame1: Tensor | Planes) -> tuple[Tensor, Tensor]:
        """Make the guides of a batch of pairs.

        Args:
            frame0: The earlier frames, detached, in the user's dtype. (N, C, H, W) When a video
                file is converted, this is a tuple of groups of planes, such as Y and UV.
            frame1: The later frames, likewise.

        Returns:
            The guides of `frame0` and of `frame1`, each uint8 (N, 1, H, W).
        """
        return guide(frame0, frame1)
