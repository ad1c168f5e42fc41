"""Kernels that take each pair through a list of steps, each of which can be cut into parts.

Where there are small pairs enough for all threads, a task takes some pairs through every step, so
their memory stays in one core's cache. Otherwise the threads share one pair's memory, and do each
large step together. A part must not read what another part of the same step writes.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc.kernels.cpu.runtime.planes import share
from torchfruc.kernels.cpu.runtime.threads import run, shared_memory

_CACHED = 1 << 23  # bytes of a pair's memory that each thread may have to itself
_TASK = 50  # microseconds, roughly; less work is not worth a task

# The first pair, the number of pairs, and of the runs that they make. Then the first step, the one
# after the last, and the number of parts. A task is one part of one run.
Job = tuple[int, int, int, int, int, int]


def run_steps(
    kernel: Kernel, pairs: int, work: Sequence[int], *args: Any, memory: int, scratch: int
) -> None:
    """Call `kernel(queue, scratch, shared, job, *args)` until all pairs have taken all steps.

    Args:
        work: Each step's rough time, in microseconds.
        memory: Bytes for one pair. They are `shared`, or if that is empty they follow `scratch`.
    """
    threads = torch.get_num_threads()
    if threads == 1 or (pairs >= threads and memory <= _CACHED):
        runs = min(pairs, 16 * threads - 15)
        job = 0, pairs, runs, 0, len(work), 1
        return run(kernel, runs, np.empty(0, np.uint8), job, *args, scratch=scratch + memory)
    jobs: list[tuple[int, int, int]] = []
    for step, time in enumerate(work):
        parts = max(min(time // _TASK, 4 * threads), 1)
        joins = jobs and parts == jobs[-1][2] == 1
        jobs.append((jobs.pop()[0] if joins else step, step + 1, parts))
    shared = shared_memory(memory)
    for n, steps in itertools.product(range(pairs), jobs):
        run(kernel, steps[2], shared, (n, 1, 1, *steps), *args, scratch=scratch)


@inline
def turns(job: Job, task: int, steps: int) -> tuple[int, int]:
    """The range of a task's turns. A turn is its pair's number times `steps`, plus its step."""
    first, end = share(task // job[5], job[2], job[1])
    return (job[0] + first) * steps + job[3], (job[0] + end - 1) * steps + job[4]
