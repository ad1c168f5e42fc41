"""Tensors as the NumPy arrays that kernels read and write.

Glue on this side of the ops uses NumPy: a parallel torch op leaves its OpenMP threads spinning
for milliseconds, on the cores that the next kernel needs.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.runtime.memory import recycled
from torchfruc.kernels.cpu.runtime.planes import whole_steps
from torchfruc.kernels.cpu.runtime.simd import address
from torchfruc.kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc.kernels.cpu.runtime.threads import together


def pixels(frames: Tensor, *, min_width: int = 1) -> np.ndarray:
    """uint8, uint16 or float32 pixels in contiguous rows, widened by repeating the last one."""
    frames = frames.detach() if frames.requires_grad else frames
    if frames.is_floating_point():
        frames = frames.float()
    if frames.stride(-1) != 1:
        frames = frames.contiguous()
    array = frames.numpy()
    if array.shape[-1] < min_width:
        array = array.take(np.arange(min_width), axis=-1, mode="clip")
    return array


def numbers(values: Tensor) -> np.ndarray:
    """Times or weights as float32."""
    return (values if values.dtype == torch.float32 else values.float()).numpy(force=True)


def dense(values: Tensor) -> np.ndarray:
    """`numbers` that a kernel may index with no strides."""
    return np.ascontiguousarray(numbers(values))


def fixed_point(vectors: Tensor, steps: int) -> np.ndarray:
    """Vectors as int32 in `steps` to a pixel, made safe to index with."""
    values = numbers(vectors).ravel()
    out = np.empty(len(values), np.int32)
    run(_fixed_point, (1, len(values)), values, steps, out, alone=True)
    return out.reshape(vectors.shape)


@kernel
def _fixed_point(band: Band, values: np.ndarray, steps: int, out: np.ndarray) -> None:
    source, target = address(values), address(out)
    for k in range(band.top, band.bottom):
        target[k] = whole_steps(source[k], steps)


def frames_like(frames: Tensor) -> Tensor:
    """Room for a kernel's finished frames, in the dtype that `pixels` gives."""
    return empty(frames.shape, torch.float32 if frames.is_floating_point() else frames.dtype)


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """An uninitialised tensor. NumPy asks for huge pages, which are far quicker to touch first."""
    raw = recycled(shape, f"u{dtype.itemsize}")
    return torch.from_numpy(raw).view(dtype) if raw.size else torch.empty(shape, dtype=dtype)


def copy_frames(out: Tensor, slots: Sequence[int], batches: Sequence[Tensor]) -> None:
    """Copy the frames of `batches`, in order, to `out[slots]`."""
    bits = getattr(torch, f"uint{8 * out.itemsize}")  # NumPy has no bfloat16
    targets = out.view(bits).numpy()
    frames = [frame for batch in batches for frame in batch.view(bits).numpy()]
    rows = max(SMALL // targets[0, :, 0].nbytes, 1)
    bands = [slice(top, top + rows) for top in range(0, out.shape[2], rows)]
    jobs = itertools.product(zip(slots, frames, strict=True), bands)

    def work() -> None:
        for (slot, frame), band in jobs:
            targets[slot, :, band] = frame[:, band]

    together(work, 1 + len(frames) * targets[0].nbytes // SMALL)
