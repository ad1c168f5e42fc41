"""The stage that keeps clips from morphing across scene cuts."""

from torch import Tensor

from torchfruc import ops
from torchfruc._utils.limits import check_share
from torchfruc.ops.cuts import CUT_THRESHOLD
from torchfruc.stages.base import Stage


class SceneCutDetector(Stage):
    """`ops.detect_cuts`: (N, C, H, W) pairs to (N,) flags. Pass one as `scene_cuts`.

    In a clip, a flagged pair is a cut only if it also stands out from the pairs around it.

    Args:
        threshold: From 0 to 1; higher finds fewer cuts.
    """

    def __init__(self, *, threshold: float = CUT_THRESHOLD) -> None:
        super().__init__()
        self.threshold = check_share("threshold", threshold)

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        return ops.detect_cuts(frame0, frame1, threshold=self.threshold)
