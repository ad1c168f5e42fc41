"""The blocks of the paper's Fig. 1. The defaults are its values."""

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
    """`ops.bilateral_search`: symmetric vectors through the blocks of the middle frame."""

    def __init__(self, *, block_size: int = 16, search_range: int = 8) -> None:
        super().__init__()
        self.block_size, self.search_range = check_search(block_size, search_range)

    def forward(self, frame0: Tensor, frame1: Tensor) -> MotionField:
        return ops.bilateral_search(
            frame0, frame1, block_size=self.block_size, search_range=self.search_range
        )


class UnilateralSearch(Stage):
    """`ops.unilateral_search`: vectors from the blocks of one frame into the other."""

    def __init__(self, *, block_size: int = 8, search_range: int = 16) -> None:
        super().__init__()
        self.block_size, self.search_range = check_search(block_size, search_range)

    def forward(self, source: Tensor, target: Tensor) -> MotionField:
        return ops.unilateral_search(
            source, target, block_size=self.block_size, search_range=self.search_range
        )


class VectorMedian(Stage):
    """`ops.vector_median`: removes outliers from (N, 2, h, w) vectors."""

    def __init__(self, *, size: int = 3) -> None:
        super().__init__()
        self.size = check_median_size(size)

    def forward(self, vectors: Tensor) -> Tensor:
        return ops.vector_median(vectors, size=self.size)


class OBMC(Stage):
    """`ops.obmc`: the bilateral frame, from overlapping blocks (eq. 2-4)."""

    def __init__(self, *, overlap: int = 2) -> None:
        super().__init__()
        self.overlap = check_overlap(overlap)

    def forward(self, frame0: Tensor, frame1: Tensor, field: MotionField, t: Time = 0.5) -> Tensor:
        return ops.obmc(frame0, frame1, field, t, overlap=self.overlap)


class Projection(Stage):
    """`ops.project`: the forward or the backward frame, with its holes (eq. 5)."""

    def forward(
        self, source: Tensor, target: Tensor, field: MotionField, t: Time = 0.5
    ) -> Projected:
        return ops.project(source, target, field, t)


class HoleFilling(Stage):
    """`ops.fill_holes`: the unilateral frame, from both projections (eq. 6)."""

    def forward(self, forward: Projected, backward: Projected, bilateral: Tensor) -> Tensor:
        return ops.fill_holes(forward, backward, bilateral)


class AdaptiveFusion(Stage):
    """`ops.adaptive_fusion`: the final mix of the bilateral and unilateral frames (eq. 7)."""

    def __init__(self, *, reliable_weight: float = 2 / 3, unreliable_weight: float = 1 / 2) -> None:
        super().__init__()
        self.reliable_weight = check_share("reliable_weight", reliable_weight)
        self.unreliable_weight = check_share("unreliable_weight", unreliable_weight)

    def forward(self, bilateral: Tensor, unilateral: Tensor, field: MotionField) -> Tensor:
        return ops.adaptive_fusion(
            bilateral,
            unilateral,
            field,
            reliable_weight=self.reliable_weight,
            unreliable_weight=self.unreliable_weight,
        )
