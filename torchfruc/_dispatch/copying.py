"""Moving whole frames in and out of batches."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchfruc._dispatch.backend import kernels, uses_numba
from torchfruc._utils.tables import plan_table
from torchfruc._utils.torch_internals import detached_view, transformed

_SERIAL = 1 << 15  # torch copies fewer elements than this on one thread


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
    """Return room for `count` frames like the (..., C, H, W) ones given."""
    shape = count, *like.shape[-3:]
    if uses_numba(like):
        return kernels("runtime.memory").empty(shape, like.dtype)
    return like.new_empty(shape)


def reshaped(frames: Tensor, shape: Sequence[int]) -> Tensor:
    """New `frames` in another shape, as a tensor that may be changed in place.

    Autograd forbids that for a view made under `no_grad`, once the change has a gradient.
    """
    if frames.requires_grad or transformed() or torch.compiler.is_compiling():
        return frames.view(shape)
    return detached_view(frames, shape)


def place(out: Tensor, slots: Sequence[int], frames: Tensor) -> None:
    """Do `out[slots] = frames`."""
    if _spares_threads(out, frames, size=frames.numel()):
        kernels("runtime.arrays").copy_frames(out, slots, [frames])
        return
    parts = list(runs(slots))
    if out.is_cpu or len(parts) <= 1:
        for part, targets in parts:
            out[targets] = frames[part]
    else:  # one launch, however the slots are spread
        _indexable(out)[plan_table(slots, out.device)] = _indexable(frames)


def copy_rows(out: Tensor, slots: Sequence[int], frames: Tensor, rows: Sequence[int]) -> None:
    """Do `out[slots] = frames[rows]`."""
    if out.is_cpu:  # run by run, so that nothing is copied twice
        for part, sources in runs(rows):
            place(out, slots[part], frames[sources])
    elif rows:
        place(out, slots, take(frames, rows))


def concatenate(batches: Sequence[Tensor]) -> Tensor:
    """Return `torch.cat(batches)`, which has memory of its own."""
    if not _spares_threads(*batches, size=sum(batch.numel() for batch in batches)):
        return torch.cat(list(batches))
    out = allocate(sum(map(len, batches)), batches[0])
    kernels("runtime.arrays").copy_frames(out, range(len(out)), batches)
    return out


def take(frames: Tensor, rows: Sequence[int]) -> Tensor:
    """Return `frames[rows]`, as a view if the rows rise evenly."""
    parts = [values for _, values in runs(rows)]
    if len(parts) == 1:
        return frames[parts[0]]
    if _spares_threads(frames, size=len(rows) * frames.shape[1:].numel()):
        return concatenate([frames[part] for part in parts])
    return select(frames, plan_table(rows, frames.device))


def select(tensor: Tensor, rows: Tensor) -> Tensor:
    """Return `tensor[rows]` for a tensor of any dtype. It copies whole rows, so it is quicker."""
    picked = _indexable(tensor).index_select(0, rows)
    return picked.view(torch.uint16) if tensor.dtype == torch.uint16 else picked


def _indexable(tensor: Tensor) -> Tensor:
    """torch has few indexing kernels for uint16, and moving bits needs none."""
    return tensor.view(torch.int16) if tensor.dtype == torch.uint16 else tensor


def _spares_threads(*tensors: Tensor, size: int) -> bool:
    """Return whether to copy on the kernels' threads.

    A parallel copy by torch leaves its own threads spinning, on the cores that a kernel needs next.
    """
    return size >= _SERIAL and torch.get_num_threads() > 1 and uses_numba(*tensors)
