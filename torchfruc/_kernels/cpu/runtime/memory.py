"""The memory that kernels work in.

The first touch of a new page costs more than most kernels spend on its contents. So scratch memory
is kept from call to call, and large results ask for huge pages.
"""

import ctypes
import mmap
import threading
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_MOST_KEPT_BYTES = 64 << 20  # of scratch memory, by each thread
_HUGE_PAGE = 2 << 20
_CPU = torch.device("cpu")

_local = threading.local()

# glibc hands freed memory back to the system, to be faulted in again by the next call, once it has
# twice as much as the largest block that was ever freed. A clip's temporaries pass that mark. This
# block is never touched, and is just under the 32 MiB up to which glibc counts one.
np.empty(31 << 20, np.uint8)


def thread_memory(size: int, name: str = "scratch") -> np.ndarray:
    """Return at least `size` bytes, aligned to a cache line. Each thread has a buffer per name."""
    buffer = getattr(_local, name, None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size + 64, np.uint8)
        unaligned_bytes = -buffer.ctypes.data % 64
        buffer = buffer[unaligned_bytes:]
        if size <= _MOST_KEPT_BYTES:
            setattr(_local, name, buffer)
    return buffer


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Return an uninitialised CPU tensor. Linux is asked to give a large one huge pages.

    Those are about ten times quicker to touch for the first time, and torch does not ask for them.
    """
    tensor = torch.empty(shape, dtype=dtype, device=_CPU)
    if tensor.nbytes >= 2 * _HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -tensor.data_ptr() % mmap.PAGESIZE  # `madvise` takes the start of a page
        start = ctypes.c_void_p(tensor.data_ptr() + skipped)
        length = ctypes.c_size_t(tensor.nbytes - skipped)
        ctypes.pythonapi.madvise(start, length, mmap.MADV_HUGEPAGE)
    return tensor
