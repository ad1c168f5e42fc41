"""Moving whole frames in and out of batches."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchfruc.ops.backend import kernels, uses_kernels


def _plain(*tensors: Tensor) -> bool:
    """Whether these are real CPU tensors, which may be copied without autograd knowing."""
    return (
        not torch.compiler.is_compiling()
        and all(type(x) is Tensor and not x.requires_grad for x in tensors)
        and uses_kernels(tensors[0].device)
    )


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
    return kernels("arrays").empty(shape, like.dtype) if _plain(like) else like.new_empty(shape)


def place(out: Tensor, slots: Sequence[int], frames: Tensor) -> None:
    """`out[slots] = frames`."""
    if _plain(out, frames):
        kernels("arrays").copy_frames(out, slots, [frames])
    else:
        for part, targets in runs(slots):
            out[targets] = frames[part]


def concatenate(batches: Sequence[Tensor]) -> Tensor:
    """`torch.cat`, into memory of its own."""
    if not _plain(*batches):
        return torch.cat(list(batches))
    out = allocate(sum(map(len, batches)), batches[0])
    kernels("arrays").copy_frames(out, range(len(out)), batches)
    return out


def take(frames: Tensor, indices: Sequence[int]) -> Tensor:
    """`frames[indices]`: a view where they rise evenly."""
    parts = [frames[values] for _, values in runs(indices)]
    return parts[0] if len(parts) == 1 else concatenate(parts)
