"""Accuracy on varied footage, and what each optional stage gains there and how often it harms.

python benchmarks/varied.py --clips DIR
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import av
import torch
from reporting import say, table, write_block
from torch import Tensor, nn
from torch.nn import functional as F

import torchfruc
from torchfruc.evaluation import psnr

PRESETS = "fast", "quality"
VIEWS = "as it is", "twice the motion", "upright at 224 px"
HARM = 0.1, 1  # dB


class Instead(nn.Module):
    """A function in the place of a stage."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, *args: Any) -> Any:
        return self.function(*args)


NO_MASK = Instead(lambda luma, *_: torch.zeros_like(luma, dtype=torch.bool))
WITHOUT: dict[str, dict[str, nn.Module | None]] = {  # the stages that leave each thing out
    "tint": {"guide": Instead(torchfruc.ops.luma)},
    "bars": {"bars": Instead(lambda *_: None)},
    "light": {"light": Instead(lambda a, b: (a, b, None))},
    "overlays and text": {"static_mask": NO_MASK, "overlays": None},
    "objects": {"object_search": None},
    "acceleration": {"acceleration": None},
    "occlusions": {"neighbours": None},
}


def read(path: Path) -> Tensor:
    """An odd number of RGB frames."""
    with av.open(path) as video:
        frames = [torch.from_numpy(f.to_ndarray(format="rgb24")) for f in video.decode(video=0)]
    return torch.stack(frames[: len(frames) - 1 + len(frames) % 2]).permute(0, 3, 1, 2).contiguous()


def views(clip: Tensor) -> Iterator[Tensor]:
    """The clip in each of `VIEWS`."""
    size = [round(side * 224 / min(clip.shape[2:])) for side in clip.shape[2:]]
    yield from (clip, clip[::2])
    yield F.interpolate(clip.float(), size, mode="bilinear").round().byte().mT.contiguous()


def scores(clip: Tensor, name: str, *, lone: bool = False, **stages: nn.Module | None) -> Tensor:
    """The PSNR of every second frame, rebuilt by a method with these stages."""
    model, sources = torchfruc.get_method(name), clip[::2]
    for place, stage in stages.items():
        setattr(model, place, stage)
    if lone:
        made = model(sources[:-1], sources[1:])
    else:
        made = torchfruc.upconvert(sources, method=model, scene_cuts=False)[1::2]
    return psnr(made, clip[1::2][: len(made)])


def mean(clips: list[Tensor]) -> float:
    """Of the clips' means."""
    return torch.stack([frames.mean() for frames in clips]).mean().item()


def accuracy(clips: list[Tensor]) -> str:
    """Each method in each view."""
    methods = [(name, False) for name in ("blend", "paper", *PRESETS)] + [
        (n, True) for n in PRESETS
    ]
    rows = []
    for name, lone in methods:
        found = [scores(clip, name, lone=lone) for clip in clips]
        means = [mean(found[k :: len(VIEWS)]) for k in range(len(VIEWS))] + [mean(found)]
        rows.append([f"`{name}`" + " from two frames" * lone, *(f"{x:.2f}" for x in means)])
    return table([f"{len(clips) // len(VIEWS)} clips, RGB PSNR (dB)", *VIEWS, "mean"], rows)


def gains(clips: list[Tensor]) -> str:
    """`quality`, less `quality` without each stage."""
    whole, rows = [scores(clip, "quality") for clip in clips], []
    for name, stages in WITHOUT.items():
        say(name)
        each = [
            own - scores(clip, "quality", **stages) for own, clip in zip(whole, clips, strict=True)
        ]
        frames = torch.cat(each)
        counts = (frames > HARM[0]).sum(), *((frames < -limit).sum() for limit in HARM)
        rows.append(
            [name, f"{mean(each):+.3f}", *(str(int(n)) for n in counts), f"{frames.min():.2f}"]
        )
    headings = [f"`quality`, {len(frames)} frames", "mean gain (dB)", f"better by {HARM[0]}"]
    return table([*headings, *(f"worse by {limit}" for limit in HARM), "worst (dB)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clips", type=Path, required=True, metavar="DIR", help="has varied/")
    parser.add_argument("--count", type=int, help="of clips; by default, all")
    args = parser.parse_args()
    paths = sorted((args.clips / "varied").glob("*.mp4"))[: args.count]
    clips = [view for path in paths for view in views(read(path))]
    write_block("varied", accuracy(clips))
    write_block("stage-gains", gains(clips))


if __name__ == "__main__":
    main()
