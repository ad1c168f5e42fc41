"""Motion vector smoothing (section II-B)."""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._utils.limits import check_integer
from torchfruc.ops.blocks import neighbours


def vector_median(vectors: Tensor, *, size: int = 3) -> Tensor:
    """Replace each vector by the one around it with the least summed distance to the others.

    Distances are Euclidean and the field's edges repeat. A tie goes to the centre, then to the
    first in raster order.

    Args:
        vectors: (N, 2, h, w)
        size: The side of the neighbourhood, an odd number of blocks.

    Example:
        >>> vectors = torch.ones(1, 2, 3, 3)
        >>> vectors[0, :, 1, 1] = 8
        >>> vector_median(vectors)[0, :, 1, 1]
        tensor([1., 1.])
    """
    if not isinstance(vectors, Tensor):
        raise TypeError(
            f"vectors must be a tensor, got {type(vectors).__name__}. Pass field.vectors."
        )
    if vectors.ndim != 4 or vectors.shape[1] != 2:
        raise ValueError(f"vectors must be shaped (N, 2, h, w), got {tuple(vectors.shape)}.")
    return _vector_median(vectors.detach().float(), check_median_size(size))


def check_median_size(size: int) -> int:
    """The size of a median, if it is odd and within the limit."""
    if check_integer("size", size, 1, 15) % 2 == 0:
        raise ValueError(f"size must be odd, so that it has a centre, got {size}.")
    return int(size)


@twin(fake=lambda vectors, size: vectors.new_empty(vectors.shape))
def _vector_median(vectors: Tensor, size: int) -> Tensor:
    around = neighbours(vectors, size)
    # Sums of square roots that are equal on paper differ in their last bits.
    dtype, slack = (torch.float32, 1e-4) if vectors.is_mps else (torch.float64, 1e-9)
    exact = around.to(dtype)
    sums = torch.zeros_like(exact[:, 0])
    for row in exact.split(size, dim=-1):
        sums += (exact[..., None] - row[..., None, :]).square().sum(1).sqrt().sum(-1)
    tied = sums <= sums.amin(-1, keepdim=True) + slack
    centre = size * size // 2
    winner = torch.where(tied[..., centre], centre, tied.byte().argmax(-1))
    return around.take_along_dim(winner[:, None, ..., None], dim=-1)[..., 0]
