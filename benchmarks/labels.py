"""How well masks stay on their objects in generated scenes, and what moving them costs.

python benchmarks/labels.py
"""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from reporting import best_of, table, use_threads, write_block
from torch import Tensor
from torch.nn import functional as F
from torchvision.tv_tensors import Mask, Video

from torchfruc.evaluation.synthetic import moving_scene
from torchfruc.transforms import UpconvertFrameRate

HEIGHT, WIDTH = 144, 192
FRAMES = 4
SEEDS = range(2)


class Thing(NamedTuple):
    """A textured shape. Lengths are in pixels, angles in radians and times in source frames."""

    radius: float
    speed: float
    lobes: int = 0
    spin: float = 0
    growth: float = 0
    acceleration: float = 0
    contrast: float = 1
    label: int = 1
    offset: float = 0  # from the middle of the frame, across the path


SCENES = {  # the things, and the speed of the background
    "slow disc": ([Thing(24, 3.3)], 0),
    "fast disc": ([Thing(24, 14.6)], 0),
    "small disc": ([Thing(10, 7.4)], 0),
    "plain disc": ([Thing(24, 9.1, contrast=0)], 0),
    "against a pan": ([Thing(26, 8.7, lobes=3)], -5.2),
    "turning star": ([Thing(30, 6.2, lobes=5, spin=0.14)], 2.1),
    "growing": ([Thing(24, 5.5, lobes=4, growth=0.1)], 0),
    "accelerating": ([Thing(22, 9.3, acceleration=4)], 0),
    "two of one class": ([Thing(18, 9.4, offset=26), Thing(20, -7.7, offset=-26)], 1.6),
    "one behind another": ([Thing(28, 7.3), Thing(18, -8.8, label=2, offset=22)], 0),
    "mostly hidden": ([Thing(14, -10, label=2, offset=24), Thing(30, 7)], 0),
    "20 degrees a frame": ([Thing(34, 2, lobes=5, spin=0.35)], 0),
}


def texture(points: Tensor, seed: int) -> Tensor:
    """Smooth colour noise at complex (H, W) points. (3, H, W)"""
    generator = torch.Generator().manual_seed(seed)
    total = 0.35 + 0.3 * torch.rand(3, 1, 1, generator=generator)
    for cells in (16, 48, 160):
        noise = torch.randn(1, 3, cells, cells, generator=generator)
        grid = torch.view_as_real(points / WIDTH)[None]
        total = total + 0.09 * F.grid_sample(noise, grid, "bicubic", "reflection", False)[0]
    return total


def draw(things: Sequence[Thing], pan: float, t: float, seed: int) -> tuple[Tensor, Tensor]:
    """The frame and its mask, `t` frames from the middle of the clip."""
    y, x = torch.meshgrid(*(torch.arange(n) - n / 2 for n in (HEIGHT, WIDTH)), indexing="ij")
    heading = 0.4 + 2.3 * seed
    points = torch.complex(x, y) / complex(math.cos(heading), math.sin(heading))
    frame, mask = texture(points - pan * t, seed), torch.zeros(HEIGHT, WIDTH, dtype=torch.uint8)
    for number, thing in enumerate(things, 1):
        centre = complex(thing.speed * t + thing.acceleration * t**2 / 2, thing.offset)
        own = (points - centre) / math.e ** (complex(thing.growth, thing.spin) * t)
        outline = thing.radius * (1 + 0.25 * bool(thing.lobes) * (thing.lobes * own.angle()).cos())
        depth = outline - own.abs()
        paint = 0.8 + thing.contrast * (texture(own, seed + 100 * number) - 0.8)
        frame = frame.lerp(paint, (depth + 0.5).clamp(0, 1))
        mask[depth > 0] = thing.label
    return (255 * frame.clamp(0, 1)).round().byte(), mask


def overlap(things: Sequence[Thing], pan: float, factor: int, **options: str) -> float:
    """The mean intersection over union of each object class, in the new frames."""
    scores = []
    for seed in SEEDS:
        times = [k / factor - (FRAMES - 1) / 2 for k in range((FRAMES - 1) * factor + 1)]
        clip, truth = map(
            torch.stack, zip(*(draw(things, pan, t, seed) for t in times), strict=True)
        )
        transform = UpconvertFrameRate(factor, **options)
        _, masks = transform(Video(clip[::factor]), Mask(truth[::factor]))
        new = torch.arange(len(times)) % factor > 0
        for label in {thing.label for thing in things}:
            ours, true = masks[new] == label, truth[new] == label
            scores.append((ours & true).sum((1, 2)) / (ours | true).sum((1, 2)))
    return torch.cat(scores).mean().item()


def accuracy_table() -> str:
    """The mean and the worst overlap. That of each scene is printed."""
    columns = {
        "`nearest`": (2, {"annotations": "nearest"}),
        "`interpolate`": (2, {}),
        "with `fast`": (2, {"method": "fast"}),
        "at factor 3": (3, {}),
    }
    scores = {
        name: [overlap(*scene, factor, **options) for factor, options in columns.values()]
        for name, scene in SCENES.items()
    }
    scores["mean"] = torch.tensor(list(scores.values())).mean(0).tolist()
    rows = [[name, *(f"{score:.3f}" for score in row)] for name, row in scores.items()]
    print(table(["scene", *columns], rows), end="\n\n")
    worst = min(rows[:-1], key=lambda row: row[2])
    return table(
        [f"IoU in {len(SCENES)} scenes", *columns], [rows[-1], [f"worst: {worst[0]}", *worst[1:]]]
    )


def processor_seconds(transform: UpconvertFrameRate, *sample: Tensor) -> float:
    """The processor time of one call."""
    started = time.process_time()
    transform(*sample)
    return time.process_time() - started


def cost_table() -> str:
    """What a mask adds to the time of its frames, for several kinds of mask."""
    use_threads(1)
    clip = moving_scene(16, 224, 224)
    y, x = torch.meshgrid(torch.arange(224), torch.arange(224), indexing="ij")

    def disc(left: int, top: int, radius: int) -> Tensor:
        return torch.stack(
            [(x - left - 4 * k) ** 2 + (y - top) ** 2 < radius**2 for k in range(16)]
        )

    places = [(left, top) for left in (30, 130) for top in (28, 84, 140, 196)]
    masks = {
        "one object": disc(70, 112, 50),
        "8 instances": torch.stack([disc(left, top, 24) for left, top in places], 1),
        "4 classes all over, int64": clip[:, 1].long() // 64,
    }
    columns = {"`quality`": (2, "quality"), "at factor 4": (4, "quality"), "`fast`": (2, "fast")}
    ratios: dict[str, list[str]] = {name: [] for name in masks}
    for factor, method in columns.values():
        timer = partial(processor_seconds, UpconvertFrameRate(factor, method=method), clip)
        trials = {"frames": timer} | {name: partial(timer, Mask(x)) for name, x in masks.items()}
        best = best_of(5, trials)
        for name in masks:
            ratios[name].append(f"{best[name] / best['frames'] - 1:.1f}")
    return table(
        ["mask time over frame time", *columns],
        [[name, *row] for name, row in ratios.items()],
    )


def main() -> None:
    """Write the tables."""
    write_block("labels", accuracy_table())
    write_block("labels-cost", cost_table())


if __name__ == "__main__":
    main()
