"""Score every method on a dataset, in one process or shared among many.

python examples/evaluate_distributed.py
torchrun --standalone --nproc-per-node 2 examples/evaluate_distributed.py
"""

import os
import statistics
from typing import Any

import torch
import torch.distributed as dist

import torchfruc
from torchfruc.evaluation.synthetic import moving_scene

CLIPS = 5


@torch.inference_mode()
def score(index: int, device: str) -> list[float]:
    """Drop every other frame of a clip, and give each method's PSNR at restoring them."""
    clip = moving_scene(9, 72, 96, seed=index).to(device)
    scores = []
    for method in torchfruc.list_methods():
        restored = torchfruc.upconvert(clip[::2], 2, method=method)
        error = (restored[1::2].double() - clip[1::2]).square().mean()
        scores.append(10 * (255**2 / error).log10().item())
    return scores


def report(rows: list[tuple[int, int, list[float]]]) -> None:
    print("clip", "rank", *(f"{method:>10}" for method in torchfruc.list_methods()))
    for index, rank, scores in rows:
        print(f"{index:4} {rank:4}", *(f"{value:10.4f}" for value in scores))
    columns = zip(*(scores for _, _, scores in rows), strict=True)
    print("mean  all", *(f"{statistics.fmean(column):10.4f}" for column in columns))


def main() -> None:
    rank, world = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu"
    if world > 1:
        dist.init_process_group("gloo")  # only scores travel, so this serves GPUs too

    # Not DistributedSampler: it repeats clips to even out the shares, which would bias the mean.
    rows = [(index, rank, score(index, device)) for index in range(rank, CLIPS, world)]

    if world > 1:
        shares: list[Any] = [None] * world
        dist.all_gather_object(shares, rows)
        dist.destroy_process_group()
        rows = sorted(row for share in shares for row in share)
    if rank == 0:
        report(rows)


if __name__ == "__main__":
    main()
