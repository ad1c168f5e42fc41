"""The paper's full searches (section II-A), as reductions over unfolded blocks."""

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
    """For each block of the middle frame, the v that best matches frame0 at -v to frame1 at +v.

    The cost is the sum of absolute luma differences (eq. 1). Of equal costs the shortest vector
    wins, then the smallest y, then the smallest x.

    Args:
        frame0, frame1: (N, C, H, W)
        block_size: A block's side, in pixels.
        search_range: The largest |x| and |y| of v, which is half the motion.
    """
    return _search(frame0, frame1, block_size, search_range, mirrored=True)


def unilateral_search(
    source: Tensor, target: Tensor, *, block_size: int = 8, search_range: int = 16
) -> MotionField:
    """For each block of `source`, the vector to its best match in `target`.

    This is the forward search; swap the frames for the backward one. Costs and ties are those of
    `bilateral_search`.

    Example:
        >>> frame = torch.rand(1, 1, 40, 40)
        >>> unilateral_search(frame, frame.roll(3, dims=-1)).vectors[0, :, 2, 2]
        tensor([3., 0.])
    """
    return _search(source, target, block_size, search_range, mirrored=False)


def check_search(block_size: int, search_range: int) -> tuple[int, int]:
    """The settings of a full search, if they are within the limits."""
    return (
        check_integer("block_size", block_size, 1, MAX_BLOCK_SIZE),
        check_integer("search_range", search_range, 0, MAX_SEARCH_RANGE),
    )


def _search(frame0: Tensor, frame1: Tensor, block: int, reach: int, mirrored: bool) -> MotionField:
    block, reach = check_search(block, reach)
    vectors, costs = _full_search(*luma(frame0, frame1), block, reach, mirrored)
    return MotionField(vectors, costs, (block, block), (frame0.shape[2], frame0.shape[3]))


def empty_field(luma0: Tensor, luma1: Tensor, block: int, *_: object) -> tuple[Tensor, Tensor]:
    """Vectors and costs of the shapes that a search returns."""
    count, grid = luma0.shape[0], grid_size(luma0.shape[2:], (block, block))
    vectors = luma0.new_empty(count, 2, *grid, dtype=torch.float32)
    return vectors, luma0.new_empty(count, *grid, dtype=torch.int32)


@twin(fake=empty_field)
def _full_search(
    luma0: Tensor, luma1: Tensor, block: int, reach: int, mirrored: bool
) -> tuple[Tensor, Tensor]:
    span = 2 * reach + 1
    steps = torch.arange(-reach, reach + 1, device=luma0.device)
    order = (steps[:, None] ** 2 + steps**2).flatten().argsort(stable=True)
    ranks = order.argsort().float()[:, None]

    windows = _windows(luma0, block, reach if mirrored else 0), _windows(luma1, block, reach)
    at_once = max(2 * slice_size(luma0.device) // (span * max(block * block, 2 * span)), 1)
    costs, winners = [], []
    for a, b in zip(*(w.split(at_once + -at_once % 64, dim=2) for w in windows), strict=True):
        sads = _all_sads(a, b, block).float()  # exact, and far quicker to reduce than integers
        costs.append(sads.amin(0))
        winners.append(torch.add(ranks, sads.sub_(costs[-1]), alpha=span**2, out=sads).amin(0))
    shape = -1, *grid_size(luma0.shape[2:], (block, block))
    shift = order[torch.cat(winners).long()].view(shape)
    vectors = torch.stack([shift % span, shift // span], dim=1) - reach
    return vectors.float(), torch.cat(costs).int().view(shape)


def _all_sads(windows0: Tensor, windows1: Tensor, block: int) -> Tensor:
    """(shifts, blocks). The shifts of `windows0`, if it has any, run the other way."""
    a, b = _shifts(windows0, block, backward=True), _shifts(windows1, block, backward=False)
    span, at_once = len(b), max(2 * slice_size(b.device) // b[0].numel(), 1)
    fits = 255 * block**2 < 2**15
    sads = b.new_empty(span, span, b.shape[4], dtype=torch.int16 if fits else torch.int32)
    buffer = b.new_empty(b[:at_once].shape)
    for y in range(0, span, at_once):
        stop = min(y + at_once, span)
        own = a[span - stop : span - y] if len(a) > 1 else a
        own = own.flip(0) if len(own) > 1 else own
        errors = torch.sub(b[y:stop], own, out=buffer[: stop - y]).abs_()
        errors = errors.flatten(2, 3) if fits else errors.sum(2, dtype=torch.int16)
        torch.sum(errors, 2, dtype=sads.dtype, out=sads[y:stop])
    return sads.flatten(0, 1)


def _windows(planes: Tensor, block: int, reach: int) -> Tensor:
    """Each block with `reach` pixels around it, blocks last. (side, side, N * h * w)"""
    rows, columns = grid_size(planes.shape[2:], (block, block))
    side = block + 2 * reach
    extra = (side - 1) // block  # further blocks that a window reaches into
    padded = pad(planes[:, 0], reach, (rows + extra) * block, (columns + extra) * block)
    # Sort the frame by place in the block first, so that the large copy moves whole rows.
    phases = padded.unfold(1, block, block).unfold(2, block, block).movedim((3, 4), (0, 1))
    windows = phases.contiguous().unfold(3, rows, 1).unfold(4, columns, 1)
    whole = (extra + 1) * block
    return windows.permute(3, 0, 4, 1, 2, 5, 6).reshape(whole, whole, -1)[:side, :side]


def _shifts(windows: Tensor, block: int, *, backward: bool) -> Tensor:
    """The blocks at every shift, with x `backward` if so. (y, x, block, block, blocks)"""
    windows = windows.short().contiguous()
    if backward:
        columns = torch.arange(len(windows), device=windows.device).unfold(0, block, 1).flip(0)
        across = windows.index_select(1, columns.flatten()).unflatten(1, columns.shape)
    else:
        across = windows.unfold(1, block, 1).movedim(2, 3)
    return across.unfold(0, block, 1).movedim(4, 2)


def bilateral_sad(frame0: Tensor, frame1: Tensor, field: MotionField) -> MotionField:
    """A bilateral field with its costs measured again, at its present vectors."""
    luma0, luma1 = luma(frame0, frame1)
    field = field.fitted(frame0)
    block, wide = field.block_size
    if block != wide or block > MAX_BLOCK_SIZE:
        raise ValueError(f"Blocks must be square and at most {MAX_BLOCK_SIZE}, got {block}x{wide}.")
    costs = _bilateral_sad(luma0, luma1, field.vectors.detach(), block)
    return dataclasses.replace(field, costs=costs)


@twin(fake=lambda luma0, luma1, vectors, block: empty_field(luma0, luma1, block)[1])
def _bilateral_sad(luma0: Tensor, luma1: Tensor, vectors: Tensor, block: int) -> Tensor:
    home, half = corners(vectors, (block, block)), fixed_point(vectors, 1)
    a, b = patches(luma0, home - half, block, block), patches(luma1, home + half, block, block)
    return (a.short() - b).abs().sum((1, 2, 3), dtype=torch.int32)
