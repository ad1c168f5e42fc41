"""Kernels that take each pair through a list of steps, each of which can be cut into parts.

Where there are small pairs enough for all threads, a task takes some pairs through every step, so
their memory stays in one core's cache. Otherwise the threads share one pair's memory, and do each
large step together. A part must not read what another part of the same step writes.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfruc._kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc._kernels.cpu.runtime.memory import thread_memory
from torchfruc._kernels.cpu.runtime.tasks import Band, run, share

# Bytes of a pair's memory that each thread may have to itself: the first if the pairs share out
# evenly, and otherwise the second, since a thread would then wait for a whole large pair.
_OWN_MEMORY = 1 << 25, 1 << 23
_TASK = 50  # microseconds, roughly; less work is not worth a task


class Job(NamedTuple):
    """Some steps of some pairs. The pairs make `runs`, and a task is a part of a run."""

    first_pair: int
    pairs: int
    runs: int
    first_step: int
    end_step: int
    parts: int


def run_steps(
    kernel: Kernel, pairs: int, work: Sequence[int], *args: Any, memory: int, scratch: int
) -> None:
    """Call `kernel(band, shared, job, *args)` until all pairs have taken all steps.

    The band's `n` is the run, and its `top` the part.

    Args:
        work: Each step's rough time, in microseconds.
        memory: Bytes for one pair. They are `shared`, or if that is empty they follow `scratch`.
    """
    threads = torch.get_num_threads()
    if threads == 1 or (pairs >= threads and memory <= _OWN_MEMORY[pairs % threads > 0]):
        job = Job(0, pairs, min(pairs, 8 * threads - 7), 0, len(work), 1)
        nothing = np.empty(0, np.uint8)
        return run(kernel, (job.runs, 1), nothing, job, *args, scratch=scratch + memory)
    groups: list[tuple[int, int, int]] = []
    for step, time in enumerate(work):
        parts = max(min(time // _TASK, 4 * threads), 1)
        joins = groups and parts == groups[-1][2] == 1
        groups.append((groups.pop()[0] if joins else step, step + 1, parts))
    shared = thread_memory(memory, "shared")
    for n, group in itertools.product(range(pairs), groups):
        job = Job(n, 1, 1, *group)
        run(kernel, (1, job.parts), shared, job, *args, scratch=scratch, parts=job.parts)


@inline
def turns(job: Job, band: Band, steps: int) -> tuple[int, int]:
    """The range of a task's turns. A turn is its pair's number times `steps`, plus its step."""
    first, end = share(band.n, job.runs, job.pairs)
    first, last = job.first_pair + first, job.first_pair + end - 1
    return first * steps + job.first_step, last * steps + job.end_step
