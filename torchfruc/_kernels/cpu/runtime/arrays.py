"""Tensors as the NumPy arrays that kernels read and write.

Glue on this side of the ops uses NumPy: a parallel torch op leaves its OpenMP threads spinning
for milliseconds, on the cores that the next kernel needs.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchfruc._kernels.cpu.runtime.memory import empty
from torchfruc._kernels.cpu.runtime.planes import whole_steps
from torchfruc._kernels.cpu.runtime.simd import address
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._kernels.cpu.runtime.threads import together

_NUMPY_DTYPES = {
    getattr(torch, name): np.dtype(name)
    for name in ("bool", "uint8", "uint16", "int16", "int32", "int64", "float32", "float64")
}
_TORCH_DTYPES = {value: key for key, value in _NUMPY_DTYPES.items()}
_SAME_SIZE = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class _Owner:
    """Shows a tensor's memory to NumPy, and keeps the tensor alive for as long as the array."""

    __slots__ = ("__array_interface__", "tensor")

    def __init__(self, tensor: Tensor) -> None:
        dtype = _NUMPY_DTYPES[tensor.dtype]
        self.tensor = tensor
        self.__array_interface__ = {
            "version": 3,
            "data": (tensor.data_ptr(), False),
            "shape": tensor.shape,
            "strides": tuple([stride * dtype.itemsize for stride in tensor.stride()]),
            "typestr": dtype.str,
        }


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a view of a CPU tensor. `Tensor.numpy` would forbid resizing it from then on."""
    return np.asarray(_Owner(tensor))


def new_result(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised array that `as_tensor` can hand back without a copy."""
    return as_array(empty(shape, _TORCH_DTYPES[np.dtype(dtype)]))


def as_tensor(array: np.ndarray) -> Tensor:
    """Return a kernel's result as an ordinary tensor, which `torch.from_numpy`'s is not.

    An array from `new_result` gives the tensor behind it. Any other is copied.
    """
    if isinstance(array.base, _Owner):
        return array.base.tensor
    tensor = empty(array.shape, _TORCH_DTYPES[array.dtype])
    as_array(tensor)[...] = array
    return tensor


def pixels(frames: Tensor, *, min_width: int = 1) -> np.ndarray:
    """uint8, uint16 or float32 pixels in contiguous rows, widened by repeating the last one."""
    if frames.is_floating_point():
        frames = frames.float()
    if frames.stride(-1) != 1:
        frames = frames.contiguous()
    array = as_array(frames)
    if array.shape[-1] < min_width:
        array = array.take(np.arange(min_width), axis=-1, mode="clip")
    return array


def numbers(values: Tensor) -> np.ndarray:
    """Times or weights as float32."""
    return as_array(values if values.dtype == torch.float32 else values.float())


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


def copy_frames(out: Tensor, slots: Sequence[int], batches: Sequence[Tensor]) -> None:
    """Copy the frames of `batches`, in order, to `out[slots]`."""
    bits = _SAME_SIZE[out.itemsize]  # NumPy has no bfloat16
    targets = as_array(out.view(bits))
    frames = [frame for batch in batches for frame in as_array(batch.view(bits))]
    rows = max(SMALL // targets[0, :, 0].nbytes, 1)
    bands = [slice(top, top + rows) for top in range(0, out.shape[2], rows)]
    jobs = itertools.product(zip(slots, frames, strict=True), bands)

    def work() -> None:
        for (slot, frame), band in jobs:
            targets[slot, :, band] = frame[:, band]

    together(work, 1 + len(frames) * targets[0].nbytes // SMALL)
