"""Moving whole frames in and out of batches."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchfruc.dispatch.backend import is_eager, kernels, uses_numba
from torchfruc.dispatch.tracking import transformed
from torchfruc.private import detached_view

_SERIAL = 1 << 15  # elements; torch copies fewer on one thread, and so leaves no others spinning


def slice_size(device: torch.device) -> int:
    """Elements in a temporary: what fits a CPU's cache, or enough to make a GPU launch pay."""
    return 1 << 20 if device.type == "cpu" else 3 << 24  # a 1080p pair then fits in 1 GiB


def runs(indices: Sequence[int]) -> Iterator[tuple[slice, slice]]:
    """Cut a list into evenly rising runs: for each, its place in the list and its values."""
    start = 0
    while start < len(indices):
        stop = start + 1
        step = max(indices[stop] - indices[start], 1) if stop < len(indices) else 1
        while stop < len(indices) and indices[stop] - indices[stop - 1] == step:
            stop += 1
        yield slice(start, stop), slice(indices[start], indices[stop - 1] + 1, step)
        start = stop


def allocate(count: int, like: Tensor) -> Tensor:
    """Room for `count` frames like the (..., C, H, W) ones given."""
    shape = count, *like.shape[-3:]
    return (
        kernels("runtime.arrays").empty(shape, like.dtype)
        if uses_numba(like)
        else like.new_empty(shape)
    )


def reshaped(frames: Tensor, shape: Sequence[int]) -> Tensor:
    """New `frames` in another shape, as a tensor that may be changed in place.

    Autograd forbids that for a view made under `no_grad`, once the change has a gradient.
    """
    if frames.requires_grad or transformed() or torch.compiler.is_compiling():
        return frames.view(shape)
    return detached_view(frames, shape)


def room_for(out: Tensor, slots: Sequence[int]) -> Tensor | None:
    """`out[slots]`, if that is a view that a kernel may write to."""
    (_, targets), *others = runs(slots)
    return out[targets] if not others and is_eager(out) else None


def place(out: Tensor, slots: Sequence[int], frames: Tensor) -> None:
    """`out[slots] = frames`, unless they were rendered there."""
    room = room_for(out, slots) if is_eager(frames) else None
    if room is not None and frames.is_set_to(room):
        return
    if uses_numba(out, frames):
        kernels("runtime.arrays").copy_frames(out, slots, [frames])
    else:
        for part, targets in runs(slots):
            out[targets] = frames[part]


def fill(out: Tensor | None, frames: Tensor) -> Tensor:
    """`frames`, copied to `out` if that is given."""
    if out is None:
        return frames
    if not uses_numba(out, frames) or (out.shape, out.dtype) != (frames.shape, frames.dtype):
        return out.copy_(frames)
    if len(out):
        place(out, range(len(out)), frames)
    return out


def concatenate(batches: Sequence[Tensor]) -> Tensor:
    """`torch.cat`, into memory of its own."""
    if not uses_numba(*batches) or sum(batch.numel() for batch in batches) < _SERIAL:
        return torch.cat(list(batches))
    out = allocate(sum(map(len, batches)), batches[0])
    kernels("runtime.arrays").copy_frames(out, range(len(out)), batches)
    return out


def take(frames: Tensor, indices: Sequence[int]) -> Tensor:
    """`frames[indices]`: a view where they rise evenly."""
    parts = [frames[values] for _, values in runs(indices)]
    return parts[0] if len(parts) == 1 else concatenate(parts)
