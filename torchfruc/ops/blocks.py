"""Cutting frames into blocks and putting them back. Outside a frame, its edge repeats."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc._utils.tables import resident
from torchfruc._utils.torch_internals import active_fake_mode


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Return `tensor` on `device`. Only CUDA does not wait: MPS would read freed memory."""
    if tensor.is_cpu and device.type == "cuda":
        # If the caller's tensor is pinned, the device would read it later, perhaps once refilled.
        return tensor.clone().to(device, non_blocking=True)
    return tensor.to(device)


def constant(values: Any, device: torch.device, dtype: torch.dtype = torch.int64) -> Tensor:
    """A small table on `device`, to be read only. Unless a tracer asks, it is uploaded once.

    The CPU keeps none. Times differ from call to call, and each small tensor that stayed in the
    heap would keep a frame's freed memory from being used again.
    """
    if device.type == "cpu":
        return torch.tensor(values, dtype=dtype, device=device)
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or active_fake_mode():
        return upload(torch.tensor(values, dtype=dtype, device="cpu"), device)
    return resident(values, device, dtype)


def pad(planes: Tensor, before: int, height: int, width: int) -> Tensor:
    """Planes of any dtype, extended to `height` x `width` with `before` of that above and left."""
    y = torch.arange(-before, height - before, device=planes.device).clamp(0, planes.shape[-2] - 1)
    x = torch.arange(-before, width - before, device=planes.device).clamp(0, planes.shape[-1] - 1)
    return planes.index_select(-2, y).index_select(-1, x)


def neighbours(grid: Tensor, size: int = 3) -> Tensor:
    """Each cell's `size` x `size` surroundings in raster order: (..., h, w) to (..., h, w, K)."""
    padded = pad(grid, size // 2, grid.shape[-2] + size - 1, grid.shape[-1] + size - 1)
    return padded.unfold(-2, size, 1).unfold(-2, size, 1).flatten(-2)


def window_sums(grid: Tensor, rows: int, columns: int) -> Tensor:
    """Over a window round each cell. Outside the grid, its edge repeats."""
    height, width = grid.shape[-2:]
    margin = max(rows, columns) // 2
    padded = pad(grid, margin, height + 2 * margin, width + 2 * margin)
    sums = padded.unfold(-2, rows, 1).sum(-1).unfold(-1, columns, 1).sum(-1)
    return sums.narrow(-2, margin - rows // 2, height).narrow(-1, margin - columns // 2, width)


def corners(grid: Tensor, block: tuple[int, ...] | list[int]) -> Tensor:
    """The (x, y) of the top left pixel of each block of a (..., h, w) grid. (2, h, w)"""
    y = torch.arange(grid.shape[-2], device=grid.device) * block[0]
    x = torch.arange(grid.shape[-1], device=grid.device) * block[1]
    return torch.stack(torch.meshgrid(x, y, indexing="xy"))


def pick(planes: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """(N, C, H, W) planes at coordinates that broadcast to (N, ...). (N, C, ...)"""
    count, channels, height, width = planes.shape
    index = y.clamp(0, height - 1) * width + x.clamp(0, width - 1)
    flat = index.flatten(1)[:, None].expand(count, channels, -1)
    return planes.flatten(2).gather(2, flat).unflatten(2, index.shape[1:])


def patches(planes: Tensor, at: Tensor, height: int, width: int) -> Tensor:
    """The patches whose top left corners are `at` (N, 2, h, w). (N, C, height, width, h, w)"""
    y = torch.arange(height, device=at.device).view(-1, 1, 1, 1)
    x = torch.arange(width, device=at.device).view(-1, 1, 1)
    return pick(planes, at[:, 0, None, None] + x, at[:, 1, None, None] + y)


def overlap_add(pieces: Tensor, block: tuple[int, ...] | list[int]) -> Tensor:
    """The sum of (N, C, height, width, h, w) patches laid out one block apart."""
    _, _, height, width, rows, columns = pieces.shape
    size = (rows - 1) * block[0] + height, (columns - 1) * block[1] + width
    return F.fold(pieces.flatten(4).flatten(1, 3), size, (height, width), stride=tuple(block))


def per_pixel(grid: Tensor, block: tuple[int, ...] | list[int], frames: Tensor) -> Tensor:
    """Each block's value at each of its pixels: (..., h, w) to the (..., H, W) of `frames`."""
    y = torch.arange(frames.shape[-2], device=grid.device) // block[0]
    x = torch.arange(frames.shape[-1], device=grid.device) // block[1]
    return grid.index_select(-1, x).index_select(-2, y)
