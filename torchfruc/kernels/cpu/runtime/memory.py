"""Memory that is used again. A new page costs more to touch than most kernels spend on it."""

import math
import threading
import weakref
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

KEPT_BYTES = 64 << 20  # the most that is held on to: by each thread, and in arrays that nobody uses
_LEAST_BYTES = 1 << 17  # less than this comes from the heap, which keeps its pages anyway

_local = threading.local()
# By size and identity, the oldest first. Whoever pops a block owns it, so no lock is needed.
_unused: dict[tuple[int, int], np.ndarray] = {}


def thread_memory(size: int, name: str = "scratch") -> np.ndarray:
    """This thread's working memory, aligned to a cache line."""
    buffer = getattr(_local, name, None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size + 64, np.uint8)
        buffer = buffer[-buffer.ctypes.data % 64 :]
        if size <= KEPT_BYTES:
            setattr(_local, name, buffer)
    return buffer


def recycled(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """`np.empty`, but once the array and all its views are gone, a later one gets its memory."""
    count = math.prod(shape)
    size = count * np.dtype(dtype).itemsize
    if not _LEAST_BYTES <= size <= KEPT_BYTES // 4:
        return np.empty(shape, dtype)
    block = _take(size + -size % (1 << size.bit_length() - 4))  # so that near sizes share blocks
    owner = np.frombuffer(block.data, dtype, count)  # views refer to this, and not to the block
    weakref.finalize(owner, _give_back, block).atexit = False  # it may still be in use then
    return owner.reshape(shape)


def _take(size: int) -> np.ndarray:
    for key in reversed(list(_unused)):
        if key[0] == size and (block := _unused.pop(key, None)) is not None:
            return block
    return np.empty(size, np.uint8)


def _give_back(block: np.ndarray) -> None:
    _unused[len(block), id(block)], kept = block, 0
    for key in reversed(list(_unused)):
        if (kept := kept + key[0]) > KEPT_BYTES:
            _unused.pop(key, None)
