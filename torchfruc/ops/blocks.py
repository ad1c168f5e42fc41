"""Indexing helpers that cut frames into blocks and put them back together.

A grid holds one value for each block, and is shaped (..., h, w). A `block` argument is the blocks'
(height, width). Every read outside a frame or a grid gets the nearest value on its edge, as with
`F.pad(mode="replicate")`, but for any dtype and any distance.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc._utils.tables import resident
from torchfruc._utils.torch_internals import active_fake_mode


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Return `tensor` on `device`, without blocking if that is a CUDA device.

    Other devices block, because a non-blocking copy to MPS can read memory that has been freed.
    """
    if tensor.is_cpu and device.type == "cuda":
        # If the caller's tensor is pinned, the device would read it later, perhaps once refilled.
        return tensor.clone().to(device, non_blocking=True)
    return tensor.to(device)


def constant(values: Any, device: torch.device, dtype: torch.dtype = torch.int64) -> Tensor:
    """Return a small table of numbers as a tensor on `device`. The caller must not modify it.

    On an accelerator the tensor is cached, so that it is uploaded only once. On the CPU it is not:
    small tensors that stay on the heap keep the memory of freed frames from being reused.
    """
    if device.type == "cpu":
        return torch.tensor(values, dtype=dtype, device=device)
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or active_fake_mode():
        # A tracer's tensors are valid only in its own graph, so they bypass the cache.
        table = torch.tensor(values, dtype=dtype, device="cpu")
        return table.to(device, non_blocking=device.type == "cuda")
    return resident(values, device, dtype)


def pad(planes: Tensor, before: int, height: int, width: int) -> Tensor:
    """Extend the last two dimensions to `height` x `width`, adding `before` above and left."""
    y = torch.arange(-before, height - before, device=planes.device).clamp(0, planes.shape[-2] - 1)
    x = torch.arange(-before, width - before, device=planes.device).clamp(0, planes.shape[-1] - 1)
    return planes.index_select(-2, y).index_select(-1, x)


def neighbours(grid: Tensor, size: int = 3) -> Tensor:
    """Gather each cell's neighbourhood in raster order, from (..., h, w) to (..., h, w, size^2)."""
    padded = pad(grid, size // 2, grid.shape[-2] + size - 1, grid.shape[-1] + size - 1)
    return padded.unfold(-2, size, 1).unfold(-2, size, 1).flatten(-2)


def window_sums(grid: Tensor, rows: int, columns: int) -> Tensor:
    """Sum a `rows` x `columns` window centred on each cell. The shape stays (..., h, w)."""
    height, width = grid.shape[-2:]
    margin = max(rows, columns) // 2
    padded = pad(grid, margin, height + 2 * margin, width + 2 * margin)
    sums = padded.unfold(-2, rows, 1).sum(-1).unfold(-1, columns, 1).sum(-1)
    return sums.narrow(-2, margin - rows // 2, height).narrow(-1, margin - columns // 2, width)


def corners(grid: Tensor, block: tuple[int, ...] | list[int]) -> Tensor:
    """Return the (x, y) of the top left pixel of each block, as (2, h, w).

    Only the shape and the device of the (..., h, w) `grid` are read. With blocks of (1, 1), the
    result is the coordinates of every cell.
    """
    y = torch.arange(grid.shape[-2], device=grid.device) * block[0]
    x = torch.arange(grid.shape[-1], device=grid.device) * block[1]
    return torch.stack(torch.meshgrid(x, y, indexing="xy"))


def pick(planes: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Read (N, C, H, W) planes at integer coordinates that broadcast to (N, ...). (N, C, ...)"""
    count, channels, height, width = planes.shape
    index = y.clamp(0, height - 1) * width + x.clamp(0, width - 1)
    flat = index.flatten(1)[:, None].expand(count, channels, -1)
    return planes.flatten(2).gather(2, flat).unflatten(2, index.shape[1:])


def patches(planes: Tensor, at: Tensor, height: int, width: int) -> Tensor:
    """Cut out patches with top left corners `at` (N, 2, h, w), as (N, C, height, width, h, w)."""
    y = torch.arange(height, device=at.device).view(-1, 1, 1, 1)
    x = torch.arange(width, device=at.device).view(-1, 1, 1)
    return pick(planes, at[:, 0, None, None] + x, at[:, 1, None, None] + y)


def overlap_add(pieces: Tensor, block: tuple[int, ...] | list[int]) -> Tensor:
    """Lay (N, C, height, width, h, w) patches one block apart, and sum them where they overlap."""
    _, _, height, width, rows, columns = pieces.shape
    size = (rows - 1) * block[0] + height, (columns - 1) * block[1] + width
    return F.fold(pieces.flatten(4).flatten(1, 3), size, (height, width), stride=tuple(block))


def per_pixel(grid: Tensor, block: tuple[int, ...] | list[int], frames: Tensor) -> Tensor:
    """Repeat each block's value over its pixels, from (..., h, w) to the H x W of `frames`."""
    y = torch.arange(frames.shape[-2], device=grid.device) // block[0]
    x = torch.arange(frames.shape[-1], device=grid.device) // block[1]
    return grid.index_select(-1, x).index_select(-2, y)
