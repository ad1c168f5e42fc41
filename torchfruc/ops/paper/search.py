"""The paper's exhaustive block matching (section II-A).

Every whole-pixel shift in the search range is tried for every block, and the shift with the least
sum of absolute differences (SAD) wins. A *unilateral* search keeps a block of one frame fixed and
shifts the other frame. A *bilateral* search shifts both frames, in opposite directions.

The torch code keeps the blocks in the last dimension, so that every op works on long contiguous
rows, and takes them in chunks to bound its memory.
"""

import dataclasses

import torch
from torch import Tensor

from torchfruc._dispatch.copying import slice_size
from torchfruc._dispatch.twins import twin
from torchfruc._utils.limits import MAX_BLOCK_SIZE, MAX_SEARCH_RANGE, check_integer
from torchfruc.ops.blocks import corners, pad, patches
from torchfruc.ops.field import MotionField, fixed_point, grid_size
from torchfruc.ops.frames import luma


def bilateral_search(
    frame0: Tensor, frame1: Tensor, *, block_size: int = 16, search_range: int = 8
) -> MotionField:
    """Find a symmetric motion vector through each block of the middle frame.

    The vector v is the one for which frame0 at -v best matches frame1 at +v, so it is half of the
    motion. The cost is the sum of absolute luma differences. Among equal costs the shortest vector
    wins, then the smallest y, and then the smallest x.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.
        block_size: A block's side, in pixels.
        search_range: The largest magnitude of either component of v, in pixels.

    Returns:
        A `MotionField` of whole-pixel vectors (N, 2, h, w) and their costs (N, h, w).

    Example:
        >>> frame = torch.rand(1, 1, 48, 48)
        >>> bilateral_search(frame, frame.roll(4, dims=-1)).vectors[0, :, 1, 1]
        tensor([2., 0.])
    """
    return _search(frame0, frame1, block_size, search_range, mirrored=True)


def unilateral_search(
    source: Tensor, target: Tensor, *, block_size: int = 8, search_range: int = 16
) -> MotionField:
    """Find the vector from each block of `source` to its best match in `target`.

    Pass `(frame0, frame1)` for the forward field, and `(frame1, frame0)` for the backward one.
    Costs and ties are as in `bilateral_search`.

    Args:
        source: The frames that are divided into blocks. (N, C, H, W)
        target: The frames that are searched, likewise.
        block_size: A block's side, in pixels.
        search_range: The largest magnitude of either component of a vector, in pixels.

    Returns:
        A `MotionField` of whole-pixel vectors (N, 2, h, w) and their costs (N, h, w).

    Example:
        >>> frame = torch.rand(1, 1, 40, 40)
        >>> unilateral_search(frame, frame.roll(3, dims=-1)).vectors[0, :, 2, 2]
        tensor([3., 0.])
    """
    return _search(source, target, block_size, search_range, mirrored=False)


def check_search(block_size: int, search_range: int) -> tuple[int, int]:
    """Return the settings of a search as ints, or raise unless they are within the limits."""
    return (
        check_integer("block_size", block_size, 1, MAX_BLOCK_SIZE),
        check_integer("search_range", search_range, 0, MAX_SEARCH_RANGE),
    )


def _search(frame0: Tensor, frame1: Tensor, block: int, reach: int, mirrored: bool) -> MotionField:
    block, reach = check_search(block, reach)
    vectors, costs = _full_search(*luma(frame0, frame1), block, reach, mirrored)
    return MotionField(vectors, costs, (block, block), (frame0.shape[2], frame0.shape[3]))


def empty_field(luma0: Tensor, luma1: Tensor, block: int, *_: object) -> tuple[Tensor, Tensor]:
    """The fake implementation of a search, which returns vectors and costs."""
    count = luma0.shape[0]
    grid = grid_size(luma0.shape[2:], (block, block))
    vectors = luma0.new_empty(count, 2, *grid, dtype=torch.float32)
    return vectors, luma0.new_empty(count, *grid, dtype=torch.int32)


@twin(fake=empty_field)
def _full_search(
    luma0: Tensor, luma1: Tensor, block: int, reach: int, mirrored: bool
) -> tuple[Tensor, Tensor]:
    """Try all shifts up to `reach` pixels. If `mirrored`, `luma0` shifts the opposite way."""
    span = 2 * reach + 1
    steps = torch.arange(-reach, reach + 1, device=luma0.device)
    # Ties go to the shift of lowest rank: the shortest, and then the first in raster order.
    shifts_by_rank = (steps[:, None] ** 2 + steps**2).flatten().argsort(stable=True)
    ranks = shifts_by_rank.argsort().float()[:, None]

    windows0 = _search_windows(luma0, block, reach if mirrored else 0)
    windows1 = _search_windows(luma1, block, reach)
    chunk = max(2 * slice_size(luma0.device) // (span * max(block * block, 2 * span)), 1)
    chunk += -chunk % 64  # round up, so that rows fill whole SIMD registers
    costs = []
    winning_ranks = []
    for chunk0, chunk1 in zip(windows0.split(chunk, 2), windows1.split(chunk, 2), strict=True):
        # float32 holds these sums exactly, and torch reduces it far faster than integers.
        sads = _all_sads(chunk0, chunk1, block).float()
        least = sads.amin(0)
        # (SAD - least) * span^2 + rank is smallest for the best-ranked of the cheapest shifts, and
        # there it is the rank itself. So `amin` breaks the ties, with no slower `argmin`.
        keys = torch.add(ranks, sads.sub_(least), alpha=span**2, out=sads)
        costs.append(least)
        winning_ranks.append(keys.amin(0))

    shape = -1, *grid_size(luma0.shape[2:], (block, block))
    shift = shifts_by_rank[torch.cat(winning_ranks).long()].view(shape)
    vectors = torch.stack([shift % span, shift // span], dim=1) - reach
    return vectors.float(), torch.cat(costs).int().view(shape)


def _all_sads(windows0: Tensor, windows1: Tensor, block: int) -> Tensor:
    """Return the SAD of every block at every shift, as (shifts, blocks).

    `windows0` is either the bare blocks, which stay fixed, or as large as `windows1`. Then its
    shifts run the opposite way.
    """
    blocks0 = _shifted_blocks(windows0, block, reverse_x=True)
    blocks1 = _shifted_blocks(windows1, block, reverse_x=False)
    span = len(blocks1)
    chunk = max(2 * slice_size(blocks1.device) // blocks1[0].numel(), 1)  # vertical shifts at once
    fits_int16 = 255 * block**2 < 2**15
    dtype = torch.int16 if fits_int16 else torch.int32
    sads = blocks1.new_empty(span, span, blocks1.shape[4], dtype=dtype)
    buffer = blocks1.new_empty(blocks1[:chunk].shape)
    for start in range(0, span, chunk):
        stop = min(start + chunk, span)
        # Reverse y one chunk at a time, because `flip` copies.
        opposite = blocks0[span - stop : span - start] if len(blocks0) > 1 else blocks0
        if len(opposite) > 1:
            opposite = opposite.flip(0)
        errors = torch.sub(blocks1[start:stop], opposite, out=buffer[: stop - start]).abs_()
        # Sum in int16 for as long as it cannot overflow. One column of any block fits.
        errors = errors.flatten(2, 3) if fits_int16 else errors.sum(2, dtype=torch.int16)
        torch.sum(errors, 2, dtype=dtype, out=sads[start:stop])
    return sads.flatten(0, 1)


def _search_windows(planes: Tensor, block: int, reach: int) -> Tensor:
    """Cut out each block with a margin of `reach` pixels, as (side, side, N * h * w)."""
    rows, columns = grid_size(planes.shape[2:], (block, block))
    side = block + 2 * reach
    extra = (side - 1) // block  # further blocks that a window reaches into
    padded = pad(planes[:, 0], reach, (rows + extra) * block, (columns + extra) * block)
    # First group the pixels by their offset within a block, as `pixel_unshuffle` does. The large
    # copy in `reshape` then moves whole rows of blocks instead of single pixels.
    by_offset = padded.unfold(1, block, block).unfold(2, block, block).movedim((3, 4), (0, 1))
    windows = by_offset.contiguous().unfold(3, rows, 1).unfold(4, columns, 1)
    padded_side = (extra + 1) * block
    # To (block row, y in the block, block column, x in the block, N, h, w).
    windows = windows.permute(3, 0, 4, 1, 2, 5, 6)
    return windows.reshape(padded_side, padded_side, -1)[:side, :side]


def _shifted_blocks(windows: Tensor, block: int, *, reverse_x: bool) -> Tensor:
    """Return the blocks at every shift, as int16 (y shift, x shift, block, block, blocks)."""
    windows = windows.short().contiguous()
    if reverse_x:
        columns = torch.arange(len(windows), device=windows.device).unfold(0, block, 1).flip(0)
        across = windows.index_select(1, columns.flatten()).unflatten(1, columns.shape)
    else:
        across = windows.unfold(1, block, 1).movedim(2, 3)
    return across.unfold(0, block, 1).movedim(4, 2)


def bilateral_sad(frame0: Tensor, frame1: Tensor, field: MotionField) -> MotionField:
    """Measure the costs of a bilateral field again, after its vectors have been changed.

    The paper's BlockSAD is this cost at the smoothed vectors.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.
        field: A bilateral field with square blocks. Its vectors are rounded to whole pixels.

    Returns:
        A `MotionField` with the same vectors, and their costs as int32 (N, h, w).
    """
    luma0, luma1 = luma(frame0, frame1)
    field = field.fitted(frame0)
    height, width = field.block_size
    if height != width or height > MAX_BLOCK_SIZE:
        raise ValueError(
            f"Blocks must be square and at most {MAX_BLOCK_SIZE}, got {height}x{width}."
        )
    costs = _bilateral_sad(luma0, luma1, field.vectors.detach(), height)
    return dataclasses.replace(field, costs=costs)


@twin(fake=lambda luma0, luma1, vectors, block: empty_field(luma0, luma1, block)[1])
def _bilateral_sad(luma0: Tensor, luma1: Tensor, vectors: Tensor, block: int) -> Tensor:
    origins = corners(vectors, (block, block))
    half_motion = fixed_point(vectors, 1)
    blocks0 = patches(luma0, origins - half_motion, block, block)
    blocks1 = patches(luma1, origins + half_motion, block, block)
    return (blocks0.short() - blocks1).abs().sum((1, 2, 3), dtype=torch.int32)
