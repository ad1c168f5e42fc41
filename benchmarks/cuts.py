"""How often cuts and repeated frames are missed, or found where there are none.

    python benchmarks/cuts.py --clips DIR

The results replace the marked blocks of docs/cuts.md.
"""

import argparse
import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path

import av
import torch
from reporting import PAGE, table, write_block
from torch import Tensor

from torchfruc import SceneCutDetector
from torchfruc.rate.repeats import drop_repeats
from torchfruc.rate.stream import Frame, retime

FRAMES = 300
CUTS = {"tennis": [89, 148], "news": [90, 150, 240]}  # in News, of the screen that a crop may fill
SLOW = "akiyo", "news", "paris", "silent"
CLIP = 8  # frames, as in a training sample: the ends have a neighbour on one side only
CADENCES = {
    "24 fps stored as 30": torch.arange(41) * 4 // 5,
    "each picture held twice": torch.arange(21) // 2 * 2,
}

Look = Callable[[Tensor], Tensor]


def read(source: str | io.BytesIO) -> Tensor:
    """The Y planes of a video. (T, 1, H, W)"""
    with av.open(source, "r") as container:
        frames = itertools.islice(container.decode(video=0), FRAMES)
        return torch.stack([torch.from_numpy(f.to_ndarray()[: f.height]) for f in frames])[:, None]


def encoded(clip: Tensor, crf: int) -> Tensor:
    """The clip after a pass through x264 with its default settings."""
    file = io.BytesIO()
    with av.open(file, "w", format="matroska") as container:
        stream = container.add_stream("libx264", 30, options={"crf": str(crf), "threads": "1"})
        stream.height, stream.width = clip.shape[2:]
        for frame in clip[:, 0]:
            planes = torch.cat([frame, torch.full_like(frame[::2], 128)]).numpy()
            container.mux(stream.encode(av.VideoFrame.from_ndarray(planes, format="yuv420p")))
        container.mux(stream.encode())
    file.seek(0)
    return read(file)


def cuts_in(clip: Tensor) -> list[Fraction]:
    """The first frame after each cut."""
    found: list[Fraction] = []
    frames = (Frame((frame,), Fraction(n)) for n, frame in enumerate(clip))
    middles = (n + Fraction(1, 2) for n in itertools.count())
    for _ in retime(frames, middles, method="repeat", on_cut=found.append):
        pass
    return found


def sampled(stride: int, height: int = 240, width: int = 352) -> Look:
    top, left = (240 - height) // 2, (352 - width) // 2
    return lambda shot: shot[::stride, :, top : top + height, left : left + width]


def flashed(clip: Tensor) -> Tensor:
    gains = torch.tensor([1, 1, 1.5, 1, 1, 3, 1.5, 1])[: len(clip)].view(-1, 1, 1, 1)
    return (clip * gains + 40 * (gains - 1)).clamp(max=255).byte()


def faded(clip: Tensor) -> Tensor:
    return (16 + (clip - 16.0) * torch.linspace(1, 0, len(clip)).view(-1, 1, 1, 1)).round().byte()


def faded_ground(clip: Tensor) -> Tensor:
    """A small picture on a plain, grainy ground, all fading out."""
    ground = torch.full(clip.shape, 200.0)
    ground[..., 105:135, 154:198] = clip[..., ::8, ::8]
    grain = 2 * torch.randn(clip.shape, generator=torch.Generator().manual_seed(0))
    return (faded(ground) + grain).round().byte()


def share(count: int, total: int) -> str:
    return f"{count} of {total} ({count / total:.1%})"


def false_cuts(clips: Iterable[Tensor]) -> list[str]:
    """By the pairs alone, and in their clips."""
    pairs = alone = confirmed = 0
    for clip in clips:
        pairs += len(clip) - 1
        alone += int(SceneCutDetector()(clip[:-1], clip[1:]).sum())
        confirmed += len(cuts_in(clip))
    return [share(alone, pairs), share(confirmed, pairs)]


def cut_rows(videos: dict[str, Tensor]) -> Iterator[list[str]]:
    shots = [shot for name, v in videos.items() for shot in v.tensor_split(CUTS.get(name, []))]

    def clips(look: Look) -> Iterator[Tensor]:
        return (clip for shot in shots for clip in look(shot).split(CLIP) if len(clip) > 2)

    looks = {"every frame": sampled(1)}
    looks |= {f"stride {stride}": sampled(stride) for stride in (2, 4, 8)}
    looks |= {f"112 px crops, stride {stride}": sampled(stride, 112, 112) for stride in (1, 2, 4)}
    for name, look in looks.items():
        parts = [look(video[20:])[: CLIP // 2] for video in videos.values()]
        splices = [CLIP // 2 in cuts_in(torch.cat(two)) for two in itertools.permutations(parts, 2)]
        yield [name, *false_cuts(clips(look)), share(sum(splices), len(splices))]
    lights = {"flashes": flashed, "fades": faded, "fades over a plain ground": faded_ground}
    for name, light in lights.items():
        lit = (light(clip) for clip in clips(lambda shot: shot[:48, :, :240]))
        yield [name, *false_cuts(lit), ""]


def repeats_in(clip: Tensor) -> set[int]:
    return set(range(len(clip))) - set(drop_repeats(range(len(clip)), clip.__getitem__, None))


def repeat_rows(videos: dict[str, Tensor]) -> Iterator[list[str]]:
    for (name, shown), crf in itertools.product(CADENCES.items(), (23, 28)):
        true = {n for n in range(1, len(shown) - 1) if shown[n] == shown[n - 1]}
        found = [repeats_in(encoded(video[45 + shown], crf)) for video in videos.values()]
        hits, total = sum(len(each & true) for each in found), len(true) * len(found)
        wrong = share(sum(map(len, found)) - hits, len(shown) * len(found) - total)
        yield [f"{name}, CRF {crf}", share(hits, total), wrong]
    slow = [encoded(videos[name][:120], 28) for name in SLOW]
    for name, clips in {"no repeats": videos.values(), "slow, no repeats, CRF 28": slow}.items():
        yield [name, "", share(sum(len(repeats_in(c)) for c in clips), sum(map(len, clips)))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clips", type=Path, required=True, metavar="DIR", help="the test footage")
    parser.add_argument("--page", type=Path, default=PAGE.with_name("cuts.md"))
    options = parser.parse_args()
    paths = sorted(options.clips.glob("paper/*.mp4"))
    if not paths:
        parser.error(f"{options.clips} has no paper/*.mp4")
    videos = {path.name.partition("_")[0]: read(str(path)) for path in paths}
    headings = "footage", "false cuts, pair alone", "false cuts in a clip", "splices found"
    write_block("cuts", table(headings, cut_rows(videos)), options.page)
    headings = "footage", "repeats found", "real frames replaced"
    write_block("repeats", table(headings, repeat_rows(videos)), options.page)


if __name__ == "__main__":
    main()
