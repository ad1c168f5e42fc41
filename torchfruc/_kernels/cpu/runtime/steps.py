"""Running a kernel that takes each pair of frames through a list of steps.

Each step needs the whole result of the one before, such as the next level of a pyramid. There are
two ways to share that among threads:

- With enough small pairs for all threads, a task takes some pairs through every step. Their
  working memory then stays in one core's cache.
- Otherwise the threads share one pair's memory, and each does a part of every large step. A part
  must not read what another part of the same step writes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfruc._kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc._kernels.cpu.runtime.memory import thread_memory
from torchfruc._kernels.cpu.runtime.tasks import Band, run, share

# The most working memory, in bytes, with which each thread takes pairs of its own. It is less if
# the pairs do not divide evenly, since the other threads would then wait for a whole large pair.
_MOST_MEMORY_IF_EVEN = 32 << 20
_MOST_MEMORY_IF_UNEVEN = 8 << 20
_SHORTEST_PART = 50  # microseconds, roughly; less work is not worth a task
_NOT_SHARED = np.empty(0, np.uint8)


class Job(NamedTuple):
    """What one run of a kernel covers: a range of steps, for a range of pairs.

    Attributes:
        groups: Into how many groups the pairs are divided. `Band.n` is a task's group.
        parts: Into how many parts each step is cut. `Band.top` is a task's part.
    """

    first_pair: int
    pairs: int
    groups: int
    first_step: int
    end_step: int
    parts: int


def run_steps(
    kernel: Kernel, pairs: int, work: Sequence[int], *args: Any, memory: int, scratch: int
) -> None:
    """Call `kernel(band, shared, job, *args)` until all pairs have taken all steps.

    Args:
        kernel: A function marked `@kernel`. It loops over `turns(job, band, steps)`.
        pairs: The number of pairs.
        work: Each step's rough time, in microseconds.
        args: The kernel's further arguments.
        memory: The bytes of working memory for one pair. They are the array `shared`. If that is
            empty, they follow the first `scratch` bytes of the band's scratch memory.
        scratch: The bytes that a task needs for itself.
    """
    threads = torch.get_num_threads()
    most_memory = _MOST_MEMORY_IF_UNEVEN if pairs % threads else _MOST_MEMORY_IF_EVEN
    if threads == 1 or (pairs >= threads and memory <= most_memory):
        groups = min(pairs, 1 + 8 * (threads - 1))
        job = Job(
            first_pair=0, pairs=pairs, groups=groups, first_step=0, end_step=len(work), parts=1
        )
        run(kernel, (groups, 1), _NOT_SHARED, job, *args, scratch=scratch + memory)
        return
    shared = thread_memory(memory, "shared")
    schedule = _schedule(work, threads)
    for n in range(pairs):
        for first_step, end_step, parts in schedule:
            job = Job(n, pairs=1, groups=1, first_step=first_step, end_step=end_step, parts=parts)
            run(kernel, (1, parts), shared, job, *args, scratch=scratch, parts=parts)


def _schedule(work: Sequence[int], threads: int) -> list[tuple[int, int, int]]:
    """Return the first step, the end step and the number of parts of each run for one pair."""
    schedule: list[tuple[int, int, int]] = []
    previous_parts = 0
    for step, microseconds in enumerate(work):
        parts = max(min(microseconds // _SHORTEST_PART, 4 * threads), 1)
        first_step = step
        if parts == previous_parts == 1:  # consecutive steps on one thread need no new run
            first_step, _, _ = schedule.pop()
        schedule.append((first_step, step + 1, parts))
        previous_parts = parts
    return schedule


@inline
def turns(job: Job, band: Band, steps: int) -> tuple[int, int]:
    """Return the start and end of a task's turns. `divmod(turn, steps)` is a pair and a step."""
    start, end = share(band.n, job.groups, job.pairs)
    first_pair = job.first_pair + start
    last_pair = job.first_pair + end - 1
    return first_pair * steps + job.first_step, last_pair * steps + job.end_step
