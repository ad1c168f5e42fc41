"""The memory that kernels work in. A new page costs more to touch than most kernels spend on it."""

import ctypes
import mmap
import threading
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_MOST_KEPT_BYTES = 64 << 20  # of scratch memory, by each thread
_HUGE_PAGE = 2 << 20

_local = threading.local()


def thread_memory(size: int, name: str = "scratch") -> np.ndarray:
    """Return at least `size` bytes of this thread's working memory, aligned to a cache line."""
    buffer = getattr(_local, name, None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size + 64, np.uint8)
        buffer = buffer[-buffer.ctypes.data % 64 :]
        if size <= _MOST_KEPT_BYTES:
            setattr(_local, name, buffer)
    return buffer


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Return an uninitialised CPU tensor. Linux is asked to give a large one huge pages.

    Those are about ten times quicker to touch for the first time, and torch does not ask for them.
    """
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    if tensor.nbytes >= 2 * _HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        start = ctypes.c_void_p(tensor.data_ptr() + skipped)
        length = ctypes.c_size_t(tensor.nbytes - skipped)
        ctypes.pythonapi.madvise(start, length, mmap.MADV_HUGEPAGE)
    return tensor
