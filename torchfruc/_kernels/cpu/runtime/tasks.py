"""Kernels as tasks: each takes a band of one sample, and threads claim them from a counter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfruc._kernels.cpu.runtime import simd
from torchfruc._kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc._kernels.cpu.runtime.memory import thread_memory
from torchfruc._kernels.cpu.runtime.simd import Pointer, address
from torchfruc._kernels.cpu.runtime.threads import together

SMALL = 1 << 20  # elements; a pass over fewer is not worth a second thread


class Band(NamedTuple):
    """A task: the rows from `top` up to `bottom` of sample n, and the thread's scratch memory."""

    n: int
    top: int
    bottom: int
    scratch: Pointer


@inline
def share(part: int, parts: int, count: int) -> tuple[int, int]:
    """The start and end of one of `parts` equal shares of `count` rows."""
    return part * count // parts, (part + 1) * count // parts


def kernel(function: Callable[..., None]) -> Kernel:
    """Mark a function of a `Band` and any further arguments, for `run`."""
    work = inline(function)

    def serve(queue: np.ndarray, scratch: np.ndarray, args: tuple[Any, ...]) -> None:
        tasks, parts, rows = queue[1], queue[2], queue[3]
        task = simd.take_next(address(queue))
        while task < tasks:
            top, bottom = share(task % parts, parts, rows)
            band = Band(task // parts, top, bottom, address(scratch))
            work(band, *args)
            task = simd.take_next(address(queue))

    for name in ("__module__", "__name__", "__qualname__"):  # they name its symbols and its file
        setattr(serve, name, getattr(function, name))
    return Kernel(serve)


def run(
    kernel: Kernel,
    size: tuple[int, int],
    *args: Any,
    scratch: int = 0,
    parts: int | None = None,
    alone: bool = False,
) -> None:
    """Call `kernel(band, *args)` for bands that cover so many (samples, rows).

    Args:
        scratch: The bytes that a task needs. They hold whatever the thread last left there.
        parts: The bands of a sample, if the usual `bands` will not do.
        alone: For jobs shorter than waking a thread.
    """
    samples, rows = size
    parts = parts or (1 if alone else bands(samples, rows))
    queue = np.array((0, samples * parts, parts, rows), np.int64)
    entry = kernel.entry((queue, thread_memory(0), args))
    if alone or torch.get_num_threads() == 1:
        entry(queue, thread_memory(scratch), args)
    else:
        together(lambda: entry(queue, thread_memory(scratch), args), samples * parts)


def bands(samples: int, most: int, each: int = 8) -> int:
    """Into how many bands, up to `most`, to cut each sample so that `each` falls to a thread.

    Bands differ in cost, and threads in speed, so with one each some thread would wait long.
    """
    threads = torch.get_num_threads()
    return max(min(-(-each * threads // max(samples, 1)), most), 1) if threads > 1 else 1
