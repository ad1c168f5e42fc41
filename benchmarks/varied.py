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
TILE = 16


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


def steps(frames: Tensor, offset: int) -> int:
    """Count the steps on the lines that lie `offset` pixels past the edges of the 16x16 tiles.

    A step is 16 pixels of a row or column that differ from the next line by five levels more than
    the lines on either side do.
    """
    count = 0
    for planes in (frames.float(), frames.float().mT):
        rises = planes.diff(dim=3)
        lines = torch.arange(TILE - 1 + offset, rises.shape[3] - 2, TILE)
        excess = rises[..., lines] - (rises[..., lines - 1] + rises[..., lines + 1]) / 2
        count += int((excess.unfold(2, TILE, TILE).mean(4).abs() > 5).sum())
    return count


def edge_ratio(clips: list[Tensor], name: str) -> float:
    """Return the steps on the tiles' edges over those inside tiles, with four times the motion."""
    offsets = 0, 3, 5, 11, 13  # all but the first are on no edge of a block or of a cell
    counts = torch.zeros(len(offsets))
    for clip in clips:
        sources = clip[::4]
        luma, _ = torchfruc.ops.luma(sources, sources)
        new = torchfruc.upconvert(luma, method=name, scene_cuts=False)[1::2]
        counts += torch.tensor([steps(new, offset) for offset in offsets])
    return (counts[0] / counts[1:].mean()).item()


def edges(clips: dict[str, Tensor]) -> str:
    """How much the tiles show, over all clips and in the one with the most confused motion."""
    groups = {f"{len(clips)} clips": list(clips.values())}
    if "taxi" in clips:
        groups["taxi"] = [clips["taxi"]]
    rows = [
        [label, *(f"{edge_ratio(group, name):.2f}" for name in PRESETS)]
        for label, group in groups.items()
    ]
    return table(["steps on edges, over those between", *(f"`{name}`" for name in PRESETS)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clips", type=Path, required=True, metavar="DIR", help="has varied/")
    parser.add_argument("--count", type=int, help="of clips; by default, all")
    args = parser.parse_args()
    paths = sorted((args.clips / "varied").glob("*.mp4"))[: args.count]
    footage = {path.stem: read(path) for path in paths}
    clips = [view for clip in footage.values() for view in views(clip)]
    write_block("tile-edges", edges(footage))
    write_block("varied", accuracy(clips))
    write_block("stage-gains", gains(clips))


if __name__ == "__main__":
    main()
