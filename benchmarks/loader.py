"""What a speed-augmented training clip costs, from the file to the tensor, beside torchcodec.

    python benchmarks/loader.py --clips DIR

Needs the `ffmpeg` command, and Linux for the table of memory.
"""

import argparse
import multiprocessing
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import torch
from reporting import peak_bytes, table, use_threads, write_block
from torch import Tensor
from torchcodec.decoders import VideoDecoder
from torchvision.transforms import v2

from torchfruc.datasets import VideoClipDataset, VideoDataset
from torchfruc.video import read_clip

SECTIONS = ("time", "seeking", "memory")
FRAMES = 16
XVID = "-c:v mpeg4 -vtag XVID -g 12 -q:v 4"
H264 = "-c:v libx264 -preset veryfast -crf 23 -g 60"


class Style(NamedTuple):
    """How a well-known data set is stored, and the size and the crop that it is read with."""

    name: str
    footage: tuple[str, ...]
    encoding: str
    suffix: str
    size: tuple[int, int]
    crop: int


UCF101 = Style(
    name="Xvid AVI, 320x240",
    footage=("paper/soccer_cif.mp4", "paper/foreman_cif.mp4", "paper/football_cif.mp4"),
    encoding=f"-s 320x240 -r 25 -t 8 {XVID}",
    suffix=".avi",
    size=(120, 160),
    crop=112,
)
KINETICS = Style(
    name="H.264 MP4, 1280x720",
    footage=("extra/cactus_720p.264", "extra/soccer_4cif_60fps.mp4"),
    encoding=f"-s 1280x720 -r 30 -t 10 {H264}",
    suffix=".mp4",
    size=(252, 448),
    crop=224,
)
SPEEDS = ((0.5, 2), (2, 8))

# Each of these repeats the same 60 frames, so its last clip is as hard to decode as its first.
LONG_SOURCES = {
    "Xvid AVI": ("long.avi", XVID),
    "H.264 MP4": ("long.mp4", H264),
    "H.264 MPEG-TS": ("long.ts", H264),
    "folder of JPEGs": ("long/%04d.jpg", "-q:v 4"),
}
REPEATED_FRAMES = 60


def encode(source: Path, options: str, destination: Path) -> Path:
    """Run `ffmpeg`, and return the file that it wrote."""
    destination.parent.mkdir(exist_ok=True)
    command = ["ffmpeg", "-nostdin", "-v", "error", "-i", str(source), *options.split()]
    subprocess.run([*command, str(destination)], check=True)
    return destination


def mean_milliseconds(readers: Sequence[Callable[[int], object]], draws: int) -> list[float]:
    """Return each reader's processor time for a draw. They take turns, after one to warm up."""
    totals = [0.0] * len(readers)
    for read in readers:
        read(0)
    for draw in range(draws):
        for number, read in enumerate(readers):
            torch.manual_seed(draw)
            started = time.process_time()
            read(draw)
            totals[number] += time.process_time() - started
    return [1e3 * total / draws for total in totals]


def torchfruc_clip(dataset: VideoDataset, draw: int) -> Tensor:
    """Read a clip of the next file."""
    return dataset[draw % len(dataset)]


def torchcodec_clip(
    paths: list[Path], style: Style, speeds: tuple[float, float], draw: int, *, in_decoder: bool
) -> Tensor:
    """Do the same with torchcodec, which resizes either in its decoder or afterwards."""
    resize = v2.Resize(style.size)
    inside = [resize] if in_decoder else None
    decoder = VideoDecoder(paths[draw % len(paths)], num_ffmpeg_threads=1, transforms=inside)
    speed_draw, start_draw = torch.rand(2, dtype=torch.float64).tolist()  # as `VideoDataset` draws
    speed = speeds[0] * (speeds[1] / speeds[0]) ** speed_draw
    start = start_draw * (len(decoder) - 1 - speed * (FRAMES - 1))
    frames = decoder.get_frames_at([round(start + k * speed) for k in range(FRAMES)]).data
    return v2.RandomCrop(style.crop)(frames if in_decoder else resize(frames))


def time_table(clips: Path, folder: Path, draws: int) -> str:
    """Time both loaders on both styles of data set."""
    rows = []
    for style in UCF101, KINETICS:
        paths = [
            encode(clips / name, style.encoding, folder / f"{number}{style.suffix}")
            for number, name in enumerate(style.footage)
        ]
        for speeds in SPEEDS:
            crop = v2.RandomCrop(style.crop)
            dataset = partial(
                VideoDataset, paths, FRAMES, speed=speeds, size=style.size, source_transform=crop
            )
            peer = partial(torchcodec_clip, paths, style, speeds)
            readers = [partial(torchfruc_clip, dataset(method=m)) for m in ("nearest", "quality")]
            readers += [partial(peer, in_decoder=False), partial(peer, in_decoder=True)]
            nearest, quality, *theirs = mean_milliseconds(readers, draws)
            name = f"{style.name} to {style.crop} px, speed {speeds[0]} to {speeds[1]}"
            times = (f"{value:.0f}" for value in (min(theirs), nearest, quality))
            rows.append([name, *times, f"{quality / min(theirs):.2f}"])
    headings = ["ms a clip", "torchcodec", "`nearest`", "`quality`", "`quality` over torchcodec"]
    method = (
        f"Processor time on one thread, as the mean of {draws} interleaved clips of {FRAMES} "
        "frames, each opened, resized and cropped. Both get the same speeds and starts. torchcodec "
        f"{version('torchcodec')} resizes in the quicker of its two ways. The files are stored as "
        "those of UCF101 and Kinetics are."
    )
    return f"{table(headings, rows)}\n\n{method}"


def clip_from(path: Path, first: int, _draw: int) -> Tensor:
    """Read source frames from a number on."""
    rate = 1 if path.is_dir() else 25
    return read_clip(path, [(first + k) / rate for k in range(FRAMES)], size=UCF101.size)


def seeking_table(clips: Path, folder: Path, repeats: int, draws: int) -> str:
    """Time a clip at each end of a long source."""
    length = repeats * REPEATED_FRAMES
    loop = f"scale=320:240,loop=-1:{REPEATED_FRAMES},setpts=N/25/TB"
    rows = []
    for title, (name, encoding) in LONG_SOURCES.items():
        options = f"-vf {loop} -r 25 -frames:v {length} {encoding}"
        path = encode(clips / UCF101.footage[1], options, folder / name)
        source = path.parent if "%" in name else path
        readers = [partial(clip_from, source, first) for first in (0, length - REPEATED_FRAMES)]
        start, end = mean_milliseconds(readers, draws)
        rows.append([title, f"{start:.1f}", f"{end:.1f}", f"{end / start:.2f}"])
    headings = [f"ms a clip, of {length:,} frames", "at the start", "at the end", "end over start"]
    method = (
        f"`read_clip` of {FRAMES} source frames of 320x240, once the process has read the source "
        "before."
    )
    return f"{table(headings, rows)}\n\n{method}"


def memory_growth(path: Path, fps: float) -> tuple[int, int]:
    """Return the bytes of a clip, and by how many reading it raises this process's peak."""
    use_threads(1)
    VideoClipDataset(path, 2, fps=45, size=32)[0]  # loads the kernels
    dataset = VideoClipDataset(path, FRAMES, fps=fps)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak to what is in use
    before = peak_bytes()
    return dataset[0].numel(), peak_bytes() - before


def memory_table(clips: Path, folder: Path) -> str:
    """Measure clips that span most of a video, each in a new process."""
    options = "-vf scale=640:360,loop=1:300,setpts=N/30/TB -r 30 -preset ultrafast -g 30"
    path = encode(clips / KINETICS.footage[0], options, folder / "memory.mp4")
    cases = {"1 fps, source frames": 1, "1.1 fps, mostly new frames": 1.1}
    rows = []
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name, fps in cases.items():
            clip, growth = pool.submit(memory_growth, path, fps).result()
            rows.append([name, f"{clip / 1e6:.0f}", f"{growth / 1e6:.0f}", f"{growth / clip:.1f}"])
    headings = [f"{FRAMES} frames of 640x360", "the clip (MB)", "rise of the peak (MB)", "ratio"]
    return f"{table(headings, rows)}\n\nResident memory, with `VideoClipDataset` on a 30 fps MP4."


def main() -> None:
    """Write the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--clips", type=Path, required=True, metavar="DIR", help="the test footage")
    add("--only", choices=SECTIONS, nargs="+", default=SECTIONS)
    add("--draws", type=int, default=24, help="clips for each figure (default: %(default)s)")
    add("--repeats", type=int, default=50, help="length of a long source, in runs of 60 frames")
    args = parser.parse_args()

    use_threads(1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if "time" in args.only:
            write_block("loader", time_table(args.clips, folder, args.draws))
        if "seeking" in args.only:
            write_block(
                "loader-seeking", seeking_table(args.clips, folder, args.repeats, args.draws)
            )
        if "memory" in args.only:
            write_block("loader-memory", memory_table(args.clips, folder))


if __name__ == "__main__":
    main()
