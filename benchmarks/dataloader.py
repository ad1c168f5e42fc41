"""Clips a second through a DataLoader, and the peak memory of a stream, as Markdown tables.

    python benchmarks/dataloader.py [--methods fast quality]

Needs Linux or macOS.
"""

import argparse
import itertools
import multiprocessing
import os
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from torch.utils.data import DataLoader

import torchfruc
from torchfruc.datasets import TransformedDataset
from torchfruc.evaluation.synthetic import moving_scene
from torchfruc.transforms import UpconvertFrameRate

WORKERS = (0, 1, 2)
BATCH = 2


def clips_per_second(clips: list[torch.Tensor], method: str, workers: int, epochs: int) -> float:
    """The rate of the best epoch, after one that starts the workers and loads the kernels."""
    dataset = TransformedDataset(clips, UpconvertFrameRate(2, method=method))
    loader = DataLoader(dataset, BATCH, num_workers=workers, persistent_workers=workers > 0)
    rates = []
    for _ in range(1 + epochs):
        started = time.perf_counter()
        rates.append(sum(map(len, loader)) / (time.perf_counter() - started))
    return max(rates[1:])


def loader_table(methods: list[str], count: int, epochs: int) -> None:
    """Print each method's rate by the number of workers."""
    scenes = [moving_scene(16, 224, 224, seed=seed) for seed in range(4)]
    clips = list(itertools.islice(itertools.cycle(scenes), count))
    alone = f"0 workers ({torch.get_num_threads()} threads)"
    print(f"| 16x3x224x224 at 2x, clips a second | {alone} | 1 worker | 2 workers | 2 over 1 |")
    print("|---|---|---|---|---|")
    for method in methods:
        rates = [clips_per_second(clips, method, workers, epochs) for workers in WORKERS]
        cells = " | ".join(f"{rate:.1f}" for rate in rates)
        print(f"| `{method}` | {cells} | {rates[2] / rates[1]:.2f}x |", flush=True)


def stream_peak(method: str, frames: int) -> int:
    """Double the rate of a stream, and give this process's peak resident memory in bytes."""
    scene = moving_scene(4, 720, 1280)
    to_and_fro = itertools.islice(itertools.cycle((0, 1, 2, 3, 2, 1)), frames)
    for _ in torchfruc.upconvert_stream((scene[k] for k in to_and_fro), 2, method=method):
        pass
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def memory_table(methods: list[str], frames: int) -> None:
    """Print each method's peak on a stream and on one ten times longer, each in a new process."""
    print(f"| 720p at 2x, peak memory | {frames} frames | {10 * frames} frames | growth |")
    print("|---|---|---|---|")
    # A spawned process would start with this one's peak as its own.
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for method in methods:
            pool.submit(stream_peak, method, 4).result()  # compiling the kernels takes memory too
            low, high = pool.map(stream_peak, [method] * 2, [frames, 10 * frames])
            cells = f"{low / 1e6:.0f} MB | {high / 1e6:.0f} MB | {high / low - 1:+.1%}"
            print(f"| `{method}` | {cells} |", flush=True)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add(
        "--methods",
        nargs="+",
        choices=torchfruc.list_methods(),
        default=["paper", "fast", "quality"],
    )
    add("--only", choices=("time", "memory"))
    add("--clips", type=int, default=128, help="clips in an epoch")
    add("--epochs", type=int, default=3, help="timed epochs, of which the best counts")
    add("--frames", type=int, default=60, help="length of the shorter stream")
    args = parser.parse_args()

    print(f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}\n")
    if args.only != "memory":
        loader_table(args.methods, args.clips, args.epochs)
        print()
    if args.only != "time":
        memory_table(args.methods, args.frames)


if __name__ == "__main__":
    main()
