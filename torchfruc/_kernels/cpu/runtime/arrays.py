"""Tensors as the NumPy arrays that kernels read and write.

Entry functions use NumPy rather than torch: a parallel torch op leaves its OpenMP threads spinning
for milliseconds, on the cores that the next kernel needs. The functions here run about a hundred
times for each clip, so they are written to make few calls.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchfruc._kernels.cpu.runtime.memory import empty
from torchfruc._kernels.cpu.runtime.planes import whole_steps
from torchfruc._kernels.cpu.runtime.simd import address
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._kernels.cpu.runtime.threads import Workers

_NUMPY_DTYPES = {
    getattr(torch, name): np.dtype(name)
    for name in ("bool", "uint8", "uint16", "int16", "int32", "int64", "float32", "float64")
}
_TORCH_DTYPES = {value: key for key, value in _NUMPY_DTYPES.items()}
_TYPE_STRINGS = {key: value.str for key, value in _NUMPY_DTYPES.items()}
_INTEGER_OF_SIZE = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class _Memory:
    """Describes some memory to NumPy, and keeps its `owner` alive for as long as the array."""

    __slots__ = ("__array_interface__", "owner")
    __array_interface__: dict[str, Any]
    owner: Any


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a view of a CPU tensor. `Tensor.numpy` would forbid resizing it from then on."""
    byte_strides = None  # which NumPy takes for contiguous
    if not tensor.is_contiguous():
        byte_strides = tuple(map(tensor.itemsize.__mul__, tensor.stride()))
    memory = _Memory()
    memory.owner = tensor
    memory.__array_interface__ = {
        "version": 3,
        "data": (tensor.data_ptr(), False),
        "shape": tensor.shape,
        "strides": byte_strides,
        "typestr": _TYPE_STRINGS[tensor.dtype],
    }
    return np.asarray(memory)


def as_clip(frame0: np.ndarray, frame1: np.ndarray) -> np.ndarray | None:
    """Return the clip of which these are the views `clip[:-1]` and `clip[1:]`, if there is one.

    Work on each frame of such a clip need be done only once, though it belongs to two pairs.
    """
    if frame0.strides != frame1.strides:
        return None
    interface = frame0.__array_interface__
    if frame1.__array_interface__["data"][0] - interface["data"][0] != frame0.strides[0]:
        return None
    interface["shape"] = (len(frame0) + 1, *frame0.shape[1:])
    interface["strides"] = frame0.strides
    memory = _Memory()
    memory.owner = frame0, frame1
    memory.__array_interface__ = interface
    return np.asarray(memory)


def new_result(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised array that `as_tensor` can hand back without a copy."""
    return as_array(empty(shape, _TORCH_DTYPES[np.dtype(dtype)]))


def as_tensor(array: np.ndarray) -> Tensor:
    """Return a kernel's result as a resizable tensor, which that of `torch.from_numpy` is not.

    An array from `new_result` gives the tensor behind it. Any other is copied.
    """
    if isinstance(array.base, _Memory) and isinstance(array.base.owner, Tensor):
        return array.base.owner
    tensor = empty(array.shape, _TORCH_DTYPES[array.dtype])
    as_array(tensor)[...] = array
    return tensor


def pixels(frames: Tensor, *, min_width: int = 1) -> np.ndarray:
    """Return frames as an array with contiguous rows. Floats of any precision become float32.

    Rows narrower than `min_width` are widened by repeating their last pixel.
    """
    if frames.is_floating_point():
        frames = frames.float()
    array = as_array(frames)
    if array.strides[-1] != array.itemsize:
        array = as_array(frames.contiguous())
    if array.shape[-1] < min_width:
        array = array.take(np.arange(min_width), axis=-1, mode="clip")
    return array


def numbers(values: Tensor) -> np.ndarray:
    """Return times, weights or vectors as a float32 array with any strides."""
    return as_array(values if values.dtype == torch.float32 else values.float())


def dense(values: Tensor) -> np.ndarray:
    """Return a contiguous float32 array, which a kernel may walk with one pointer."""
    if values.dtype != torch.float32:
        values = values.float()
    return np.ascontiguousarray(as_array(values))


def fixed_point(vectors: Tensor, steps: int) -> np.ndarray:
    """`ops.field.fixed_point`: int32 vectors with `steps` to a pixel, safe to index with."""
    values = as_array(vectors.float()).ravel()
    out = np.empty(len(values), np.int32)
    run(_fixed_point, (1, len(values)), values, steps, out, alone=True)
    return out.reshape(vectors.shape)


@kernel
def _fixed_point(band: Band, values: np.ndarray, steps: int, out: np.ndarray) -> None:
    source = address(values)
    target = address(out)
    for k in range(band.top, band.bottom):
        target[k] = whole_steps(source[k], steps)


def frames_like(frames: Tensor) -> Tensor:
    """Return uninitialised frames for a kernel to paint, in the dtype that `pixels` gives."""
    return empty(frames.shape, torch.float32 if frames.is_floating_point() else frames.dtype)


def copy_frames(out: Tensor, slots: Sequence[int], batches: Sequence[Tensor]) -> None:
    """Copy the frames of `batches`, in order, to `out[slots]`, on the kernels' threads."""
    integer = _INTEGER_OF_SIZE[out.itemsize]  # NumPy has no bfloat16, and a copy needs only bits
    targets = as_array(out.view(integer))
    frames = [frame for batch in batches for frame in as_array(batch.view(integer))]
    band_height = max(SMALL // targets[0, :, 0].nbytes, 1)
    bands = [slice(top, top + band_height) for top in range(0, out.shape[2], band_height)]
    # All threads draw from this one iterator, so each band is copied once.
    copies = itertools.product(zip(slots, frames, strict=True), bands)

    def copy() -> None:
        for (slot, frame), band in copies:
            targets[slot, :, band] = frame[:, band]

    with Workers(copy, len(frames) * targets[0].nbytes // SMALL):
        copy()
