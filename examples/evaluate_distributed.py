"""Score every method on a dataset, in one process or shared among many.

python examples/evaluate_distributed.py
torchrun --standalone --nproc-per-node 2 examples/evaluate_distributed.py
"""

import os
import statistics
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

import torchfruc
from torchfruc.evaluation import moving_scene

CLIP_COUNT = 5
METHODS = torchfruc.list_methods()


class Row(NamedTuple):
    """A clip's number, the process that scored it, and each method's PSNR."""

    clip: int
    rank: int
    scores: list[float]


def score(clip_number: int, device: str) -> list[float]:
    """Drop every second frame of a clip, and return each method's PSNR at rebuilding them."""
    clip = moving_scene(9, 72, 96, seed=clip_number)  # or the path of a video
    result = torchfruc.evaluate(clip, METHODS, device=device)
    return [result.mean(method).psnr for method in METHODS]


def report(rows: list[Row]) -> None:
    """Print a line for each clip, and the means."""
    print("clip", "rank", *(f"{method:>10}" for method in METHODS))
    for row in rows:
        print(f"{row.clip:4} {row.rank:4}", *(f"{value:10.4f}" for value in row.scores))
    columns = zip(*(row.scores for row in rows), strict=True)
    print("mean  all", *(f"{statistics.fmean(column):10.4f}" for column in columns))


def main() -> None:
    rank = int(os.environ.get("RANK", 0))
    world_size = int(os.environ.get("WORLD_SIZE", 1))
    device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu"
    if world_size > 1:
        dist.init_process_group("gloo")  # only scores travel, so this serves GPUs too

    # Not DistributedSampler: it repeats clips to even out the shares, which would bias the mean.
    own_clips = range(rank, CLIP_COUNT, world_size)
    rows = [Row(number, rank, score(number, device)) for number in own_clips]

    if world_size > 1:
        rows_by_rank: list[Any] = [None] * world_size
        dist.all_gather_object(rows_by_rank, rows)
        dist.destroy_process_group()
        rows = sorted(row for rows_of_rank in rows_by_rank for row in rows_of_rank)
    if rank == 0:
        report(rows)


if __name__ == "__main__":
    main()
