"""Clips a second through a DataLoader, and the peak memory of a stream.

    python benchmarks/dataloader.py [--methods fast quality]

The results replace the marked blocks of docs/benchmarks.md. Needs Linux or macOS.
"""

import argparse
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from reporting import best_of, peak_bytes, seconds, table, write_block
from torch.utils.data import DataLoader

import torchfruc
from torchfruc.datasets import TransformedDataset
from torchfruc.evaluation.synthetic import moving_scene
from torchfruc.transforms import UpconvertFrameRate

WORKERS = (0, 1, 2)
BATCH = 2


def epoch_seconds(loader: DataLoader[torch.Tensor]) -> float:
    """How long one pass over a loader takes."""
    return seconds(lambda: sum(map(len, loader)))


def loader_table(methods: list[str], count: int, epochs: int) -> str:
    """Each method's rate by the number of workers."""
    scenes = [moving_scene(16, 224, 224, seed=seed) for seed in range(4)]
    clips = list(itertools.islice(itertools.cycle(scenes), count))
    alone = f"0 workers ({torch.get_num_threads()} threads)"
    rows = []
    for method in methods:
        dataset = TransformedDataset(clips, UpconvertFrameRate(2, method=method))
        loaders = [
            DataLoader(dataset, BATCH, num_workers=n, persistent_workers=n > 0) for n in WORKERS
        ]
        trials = {loader: partial(epoch_seconds, loader) for loader in loaders}
        best_of(1, trials)  # starts the workers and loads the kernels
        rates = [count / best for best in best_of(epochs, trials).values()]
        rows.append(
            [f"`{method}`", *(f"{rate:.1f}" for rate in rates), f"{rates[2] / rates[1]:.2f}"]
        )
    headings = ["clips a second", alone, "1 worker", "2 workers", "2 over 1"]
    note = f"16x3x224x224 uint8 clips at 2x; the best of {epochs} interleaved epochs of {count}."
    return f"{table(headings, rows)}\n\n{note}"


def stream_peak(method: str, frames: int) -> int:
    """Double the rate of a stream, and give this process's peak resident memory in bytes."""
    scene = moving_scene(4, 720, 1280)
    to_and_fro = itertools.islice(itertools.cycle((0, 1, 2, 3, 2, 1)), frames)
    for _ in torchfruc.upconvert_stream((scene[k] for k in to_and_fro), 2, method=method):
        pass
    return peak_bytes()


def memory_table(methods: list[str], frames: int) -> str:
    """Each method's peak on a stream and on one ten times longer, each in a new process."""
    rows = []
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for method in methods:
            pool.submit(stream_peak, method, 4).result()  # compiling the kernels takes memory too
            low, high = pool.map(stream_peak, [method] * 2, [frames, 10 * frames])
            peaks = (f"{peak / 1e6:.0f} MB" for peak in (low, high))
            rows.append([f"`{method}`", *peaks, f"{high / low - 1:+.1%}"])
    headings = [
        "peak memory of a 720p stream",
        f"{frames} frames",
        f"{10 * frames} frames",
        "growth",
    ]
    return table(headings, rows)


def main() -> None:
    """Write the tables."""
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
    add("--epochs", type=int, default=5, help="timed epochs, of which the best counts")
    add("--frames", type=int, default=60, help="length of the shorter stream")
    args = parser.parse_args()

    if args.only != "memory":
        write_block("dataloader", loader_table(args.methods, args.clips, args.epochs))
    if args.only != "time":
        write_block("stream-memory", memory_table(args.methods, args.frames))


if __name__ == "__main__":
    main()
