"""What floats and threads cost.

python benchmarks/scaling.py --clips DIR
"""

import argparse
import multiprocessing
from collections.abc import Callable
from functools import partial
from pathlib import Path
from threading import Barrier

import numpy as np
import torch
from contenders import Footage
from reporting import best_of, say, seconds, table, use_threads, write_block
from torch import Tensor

import torchfruc

METHODS = ("paper", "fast", "quality")
SECTIONS = ("scaling", "threads")
CIF, HD = "paper/foreman_cif.mp4", "extra/street_1080p.264"

Trial = Callable[[str], float]  # the seconds that a method takes


def upconverting(clip: Tensor, count: int = 2) -> Trial:
    def trial(method: str) -> float:
        use_threads(count)
        return seconds(lambda: torchfruc.upconvert(clip, method=method))

    return trial


def ratio_table(cif: Tensor, hd: Tensor, rounds: int) -> str:
    comparisons = {
        f"float32 over uint8, {name}": (upconverting(clip / 255), upconverting(clip))
        for name, clip in (("CIF", cif), ("1080p", hd))
    }
    rows = [[name, *_ratios(name, *two, rounds)] for name, two in comparisons.items()]
    note = (
        f"RGB clips of {len(cif)} CIF or {len(hd)} 1080p frames through `upconvert` with its "
        f"defaults, on two threads; the best of {rounds} interleaved turns."
    )
    return f"{table(['ratio of times', *(f'`{m}`' for m in METHODS)], rows)}\n\n{note}"


def _ratios(name: str, slow: Trial, quick: Trial, rounds: int) -> list[str]:
    say(name)
    trials = {(m, trial): partial(trial, m) for m in METHODS for trial in (slow, quick)}
    best = best_of(rounds, trials, turn_seconds=0.08, most_seconds=1.5)
    return [f"{best[m, slow] / best[m, quick]:.2f}" for m in METHODS]


def _alongside(clip: np.ndarray, method: str, start: Barrier) -> float:
    """In a process of its own: the seconds on one thread, from when the other starts too."""
    trial = upconverting(torch.from_numpy(clip), 1)
    trial(method)
    start.wait()
    return trial(method)


def thread_table(hd: Tensor, rounds: int) -> str:
    spawn, columns = multiprocessing.get_context("spawn"), []
    with spawn.Manager() as manager, spawn.Pool(2) as pool:
        job = hd.numpy(), manager.Barrier(2)

        def two_processes(method: str) -> float:
            return max(pool.starmap(_alongside, [(job[0], method, job[1])] * 2, chunksize=1)) / 2

        trials = upconverting(hd, 1), upconverting(hd, 2), two_processes
        for method in METHODS:
            say(method)
            best = best_of(rounds, {trial: partial(trial, method) for trial in trials})
            one, threads, processes = (best[trial] for trial in trials)
            columns.append(
                [f"{one / threads:.2f}x", f"{one / processes:.2f}x", f"{processes / threads:.2f}"]
            )
    names = "two threads", "two processes, a clip each", "threads over processes"
    note = (
        f"An RGB clip of {len(hd) - 1} 1080p pairs through `upconvert` with its defaults. "
        "Processes share nothing but the machine, so theirs is the most that threads could reach."
    )
    rows = [list(row) for row in zip(names, *columns, strict=True)]
    return f"{table(['speed-up over one thread', *(f'`{m}`' for m in METHODS)], rows)}\n\n{note}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--clips", type=Path, required=True, metavar="DIR", help="the test footage")
    add("--only", choices=SECTIONS, nargs="+", default=SECTIONS)
    add("--rounds", type=int, default=4, metavar="N", help="runs to take the best of (default: 4)")
    add("--quick", action="store_true", help="small frames, only to see that the script works")
    add("--page", type=Path)
    args = parser.parse_args()
    cif, hd = (
        Footage.read(args.clips / name, range(1, 2 * pairs + 2, 2), colour=True).clip
        for name, pairs in ((CIF, 30), (HD, 8))
    )
    if args.quick:
        cif, hd = (clip[:3, :, :128, :128].contiguous() for clip in (cif, hd))
    if "scaling" in args.only:
        write_block("scaling", ratio_table(cif, hd[:5], args.rounds), args.page)
    if "threads" in args.only:
        write_block("threads", thread_table(hd, args.rounds), args.page)


if __name__ == "__main__":
    main()
