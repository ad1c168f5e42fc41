"""Defining a kernel, and running it on several threads.

A kernel is a serial function of one *task*: a band of rows of one sample. Each thread claims the
next task from a shared counter until none is left, so a slow band holds up no other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc._kernels.cpu.runtime.memory import thread_memory
from torchfruc._kernels.cpu.runtime.simd import Pointer, address
from torchfruc._kernels.cpu.runtime.threads import Workers

SMALL = 1 << 20  # elements; a pass over fewer is not worth a second thread

_NEXT_TASK, _TASKS, _BANDS, _ROWS = range(4)  # the entries of the queue that threads share


class Band(NamedTuple):
    """One task of a kernel.

    Attributes:
        n: The sample.
        top, bottom: The first row, and the one after the last. The entry function decides what a
            row is: of pixels, of blocks, or anything else that it can count.
        scratch: The thread's scratch memory, as bytes.
    """

    n: int
    top: int
    bottom: int
    scratch: Pointer


@inline
def share(part: int, parts: int, count: int) -> tuple[int, int]:
    """Cut `range(count)` into equal `parts`, and return the start and end of one of them."""
    return part * count // parts, (part + 1) * count // parts


def kernel(function: Callable[..., None]) -> Kernel:
    """Make a kernel for `run` from a function of a `Band` and any further arguments."""
    do_task = inline(function)

    def do_tasks(queue: np.ndarray, scratch: np.ndarray, args: tuple[Any, ...]) -> None:
        tasks = queue[_TASKS]
        parts = queue[_BANDS]
        rows = queue[_ROWS]
        task = simd.fetch_and_increment(address(queue, _NEXT_TASK))
        while task < tasks:
            top, bottom = share(task % parts, parts, rows)
            band = Band(task // parts, top, bottom, address(scratch))
            do_task(band, *args)
            task = simd.fetch_and_increment(address(queue, _NEXT_TASK))

    # These name the kernel's symbols and its file in the cache.
    for name in ("__module__", "__name__", "__qualname__"):
        setattr(do_tasks, name, getattr(function, name))
    return Kernel(do_tasks)


def run(
    kernel: Kernel,
    size: tuple[int, int],
    *args: Any,
    scratch: int = 0,
    parts: int | None = None,
    alone: bool = False,
) -> None:
    """Call `kernel(band, *args)` for bands that together cover every row of every sample.

    Args:
        kernel: A function marked `@kernel`.
        size: The number of samples, and of rows in each.
        args: Arrays, numbers, and tuples of these.
        scratch: The bytes that a task needs. They hold whatever the thread last left there.
        parts: The number of bands in a sample. By default, `bands` chooses it.
        alone: Use only the calling thread, since the work takes less time than waking another.
    """
    samples, rows = size
    alone = alone or torch.get_num_threads() == 1
    if not parts:
        parts = 1 if alone else bands(samples, rows)
    tasks = samples * parts
    queue = np.array((0, tasks, parts, rows), np.int64)
    memory = thread_memory(scratch)
    compiled = kernel.entry((queue, memory, args))
    if alone:
        compiled(queue, memory, args)
        return
    with Workers(lambda: compiled(queue, thread_memory(scratch), args), tasks - 1):
        compiled(queue, memory, args)


def bands(samples: int, most: int, each: int = 8) -> int:
    """Return into how many bands, up to `most`, to cut a sample so that a thread gets `each`.

    Bands differ in cost, and threads in speed, so with one band each some thread would wait long.
    """
    threads = torch.get_num_threads()
    if threads == 1 or samples == 0:
        return 1
    wanted = (each * threads + samples - 1) // samples
    return max(min(wanted, most), 1)
