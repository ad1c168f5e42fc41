"""The stage that keeps clips from morphing across scene cuts."""

from torch import Tensor

from torchfruc import ops
from torchfruc._utils.limits import check_share
from torchfruc.ops.cuts import CUT_THRESHOLD
from torchfruc.stages.base import Stage


class SceneCutDetector(Stage):
    """Find scene cuts, across which no frames should be interpolated.

    Pass one as `scene_cuts` to change the threshold. In a clip, a pair that it flags is a cut only
    if it also stands out from the pairs around it. See :func:`~torchfruc.ops.detect_cuts`.

    Args:
        threshold: From 0 to 1. A higher one finds fewer cuts.

    Example:
        >>> import torch
        >>> one, other = torch.rand(2, 1, 3, 64, 64)
        >>> SceneCutDetector(threshold=0.5)(one, other)
        tensor([True])
    """

    def __init__(self, *, threshold: float = CUT_THRESHOLD) -> None:
        super().__init__()
        self.threshold = check_share("threshold", threshold)

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        """Judge each pair by itself.

        Args:
            frame0: The earlier frames. A clip passes their uint8 guides. (N, C, H, W)
            frame1: The later frames, likewise.

        Returns:
            True for each pair that is a cut. bool (N,)
        """
        return ops.detect_cuts(frame0, frame1, threshold=self.threshold)
