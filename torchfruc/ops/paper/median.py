"""Motion vector smoothing by a vector median filter (section II-B).

Unlike a median of x and y taken separately, the vector median is always one of its inputs. So it
removes outliers without inventing a motion that no block has.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._utils.limits import check_integer
from torchfruc.ops.blocks import neighbours


def vector_median(vectors: Tensor, *, size: int = 3) -> Tensor:
    """Replace each vector by the vector median of its neighbourhood.

    That is the vector with the least summed Euclidean distance to the others. The field's edges
    repeat. A tie goes to the centre, and then to the first in raster order.

    Args:
        vectors: The `vectors` of a `MotionField`. (N, 2, h, w)
        size: The side of the neighbourhood in blocks, an odd number up to 15.

    Returns:
        The smoothed vectors. float32 (N, 2, h, w)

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
    """Return `size` as an int, or raise unless it is odd and within the limit."""
    if check_integer("size", size, 1, 15) % 2 == 0:
        raise ValueError(f"size must be odd, so that it has a centre, got {size}.")
    return int(size)


@twin(fake=lambda vectors, size: vectors.new_empty(vectors.shape))
def _vector_median(vectors: Tensor, size: int) -> Tensor:
    candidates = neighbours(vectors, size)  # (N, 2, h, w, size * size)
    # Sums of square roots that are mathematically equal can differ in their last bits, so ties
    # need a tolerance. MPS has no float64.
    dtype, tolerance = (torch.float32, 1e-4) if vectors.is_mps else (torch.float64, 1e-9)
    precise = candidates.to(dtype)
    distances = torch.zeros_like(precise[:, 0])
    for row in precise.split(size, dim=-1):  # a row at a time, to bound the memory
        distances += (precise[..., None] - row[..., None, :]).square().sum(1).sqrt().sum(-1)
    is_best = distances <= distances.amin(-1, keepdim=True) + tolerance
    centre = size * size // 2
    winner = torch.where(is_best[..., centre], centre, is_best.byte().argmax(-1))
    return candidates.take_along_dim(winner[:, None, ..., None], dim=-1)[..., 0]
