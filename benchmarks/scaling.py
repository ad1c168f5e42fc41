"""What options, dtypes, sizes and threads cost, each as a ratio of two times.

python benchmarks/scaling.py --clips DIR
"""

import argparse
import heapq
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from contenders import Footage
from reporting import best_of, machine, say, seconds, table, use_threads, write_block
from torch import Tensor

import torchfruc
from torchfruc.kernels.cpu.runtime import arrays, threads
from torchfruc.kernels.cpu.runtime.compiler import Kernel

METHODS = ("paper", "fast", "quality")
CIF, HD = "paper/foreman_cif.mp4", "extra/street_1080p.264"
MANY = 16  # threads in the projection

Trial = Callable[[str], float]  # the seconds that a method takes


def upconverting(clip: Tensor, count: int = 2, *, scene_cuts: bool = True) -> Trial:
    def trial(method: str) -> float:
        use_threads(count)
        return seconds(lambda: torchfruc.upconvert(clip, method=method, scene_cuts=scene_cuts))

    return trial


def ratio_table(cif: Tensor, hd: Tensor, rounds: int) -> str:
    long = torch.cat([cif[:-1], cif.flip(0)[:-1]] * 5 + [cif[:1]])
    up = upconverting
    comparisons = {
        "cut detection on over off, CIF": (up(cif), up(cif, scene_cuts=False)),
        "cut detection on over off, 1080p": (up(hd), up(hd, scene_cuts=False)),
        "float32 over uint8, CIF": (up(cif / 255), up(cif)),
        "float32 over uint8, 1080p": (up(hd / 255), up(hd)),
        "ten times the pixels of CIF": (up(cif.repeat(1, 1, 2, 5)), up(cif)),
        "ten times the pixels of 1080p": (up(hd[:3].repeat(1, 1, 2, 5)), up(hd[:3])),
        "ten times the frames, CIF": (up(long), up(cif)),
    }
    rows = [[name, *_ratios(name, *two, rounds)] for name, two in comparisons.items()]
    note = (
        f"RGB clips of {len(cif)} CIF or {len(hd)} 1080p frames through `upconvert` with its "
        f"defaults, on two threads; the best of {rounds} interleaved turns. Larger ones are tiled."
    )
    return f"{table(['ratio of times', *(f'`{m}`' for m in METHODS)], rows)}\n\n{note} {machine()}"


def _ratios(name: str, slow: Trial, quick: Trial, rounds: int) -> list[str]:
    say(name)
    trials = {(m, trial): partial(trial, m) for m in METHODS for trial in (slow, quick)}
    best = best_of(rounds, trials, turn_seconds=0.08, most_seconds=1.5)
    return [f"{best[m, slow] / best[m, quick]:.2f}" for m in METHODS]


class Profile(NamedTuple):
    """One call: the seconds that no threads share, and those of each shared step's tasks."""

    serial: float
    steps: list[np.ndarray]

    def on(self, count: int) -> float:
        """The call's seconds if each of `count` threads takes the next task when it is free."""
        total = self.serial
        for tasks in self.steps:
            free = [0.0] * count
            for task in tasks:
                heapq.heapreplace(free, free[0] + task)
            total += max(free)
        return total


def _worked(work: Callable[[], object]) -> float:
    started = time.thread_time()
    work()
    return time.thread_time() - started


def profile(work: Callable[[], object]) -> Profile:
    """Split `work` as for `MANY` threads, and time its tasks one by one on this one."""
    steps: list[np.ndarray] = []
    tasks: list[float] | None = None  # of the shared step that is running
    shared, find = 0.0, Kernel.entry

    def entry(kernel: Kernel, example: tuple[Any, ...]) -> Callable[..., None]:
        code = find(kernel, example)

        def one_by_one(queue: np.ndarray, *args: Any) -> None:
            if tasks is None:
                return code(queue, *args)
            for task in reversed(range(queue[0])):
                queue[:] = task + 1, task
                tasks.append(_worked(lambda: code(queue, *args)))

        return one_by_one

    def together(step: Callable[[], None], most: int) -> None:
        nonlocal shared, tasks
        if most > 1:
            tasks = []
            shared += (took := _worked(step))
            steps.append(np.array(tasks or [took / most] * most))  # copying frames is no kernel
            tasks = None
        else:
            step()

    use_threads(1)
    with (
        mock.patch.object(Kernel, "entry", entry),
        mock.patch.object(threads, "together", together),
        mock.patch.object(arrays, "together", together),
        mock.patch("torch.get_num_threads", lambda: MANY),
    ):
        whole = _worked(work)
    return Profile(whole - shared, steps)


def best_profile(work: Callable[[], object], rounds: int) -> Profile:
    """Each part's least time over several calls."""
    work()
    serial, steps = zip(*(profile(work) for _ in range(rounds)), strict=True)
    return Profile(min(serial), [np.min(step, axis=0) for step in zip(*steps, strict=True)])


def thread_table(hd: Tensor, rounds: int) -> str:
    rows = []
    for name, clip in {"one 1080p pair": hd[:2], f"{len(hd) - 1} 1080p pairs": hd}.items():
        two = _ratios(name, upconverting(clip, 1), upconverting(clip, 2), rounds)
        calls = [partial(torchfruc.upconvert, clip, method=method) for method in METHODS]
        profiles = [best_profile(call, rounds) for call in calls]
        rows += [
            [f"{name}: two threads, measured", *(f"{ratio}x" for ratio in two)],
            [f"{name}: serial share", *(f"{p.serial / p.on(1):.1%}" for p in profiles)],
            [
                f"{name}: {MANY} threads, projected",
                *(f"{p.on(1) / p.on(MANY):.1f}x" for p in profiles),
            ],
        ]
    note = (
        f"RGB through `upconvert` with its defaults. For the projection, each step is split as for "
        f"{MANY} threads, and each task is timed alone and given to the first thread that would be "
        "free. It leaves out memory bandwidth and waking threads, so it is an upper bound."
    )
    return f"{table(['speed-up over one thread', *(f'`{m}`' for m in METHODS)], rows)}\n\n{note}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--clips", type=Path, required=True, metavar="DIR", help="the test footage")
    add("--only", choices=("scaling", "threads"))
    add("--rounds", type=int, default=4, metavar="N", help="runs to take the best of (default: 4)")
    add("--quick", action="store_true", help="small frames, only to see that the script works")
    add("--page", type=Path)
    args = parser.parse_args()
    cif, hd = (
        Footage.read(args.clips / name, range(1, 2 * pairs + 2, 2), colour=True).clip
        for name, pairs in ((CIF, 30), (HD, 4))
    )
    if args.quick:
        cif, hd = (clip[:3, :, :128, :128].contiguous() for clip in (cif, hd))
    if args.only != "threads":
        write_block("scaling", ratio_table(cif, hd, args.rounds), args.page)
    if args.only != "scaling":
        write_block("threads", thread_table(hd, args.rounds), args.page)


if __name__ == "__main__":
    main()
