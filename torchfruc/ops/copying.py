"""Moving whole frames in and out of batches."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchfruc.ops.backend import kernels, plain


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
    return kernels("arrays").empty(shape, like.dtype) if plain(like) else like.new_empty(shape)


def room_for(out: Tensor, slots: Sequence[int]) -> Tensor | None:
    """`out[slots]`, if that is a view that a kernel may write to."""
    (_, targets), *others = runs(slots)
    return out[targets] if not others and plain(out) else None


def place(out: Tensor, slots: Sequence[int], frames: Tensor) -> None:
    """`out[slots] = frames`, unless they were rendered there."""
    if not plain(out, frames):
        for part, targets in runs(slots):
            out[targets] = frames[part]
    elif (room := room_for(out, slots)) is None or not frames.is_set_to(room):
        kernels("arrays").copy_frames(out, slots, [frames])


def concatenate(batches: Sequence[Tensor]) -> Tensor:
    """`torch.cat`, into memory of its own."""
    if not plain(*batches):
        return torch.cat(list(batches))
    out = allocate(sum(map(len, batches)), batches[0])
    kernels("arrays").copy_frames(out, range(len(out)), batches)
    return out


def take(frames: Tensor, indices: Sequence[int]) -> Tensor:
    """`frames[indices]`: a view where they rise evenly."""
    parts = [frames[values] for _, values in runs(indices)]
    return parts[0] if len(parts) == 1 else concatenate(parts)
