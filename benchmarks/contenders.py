"""Our methods and their peers behind one call, which times the interpolation and nothing else."""

import itertools
import json
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
import torch
from reporting import ffmpeg_version, use_threads
from torch import Tensor

import torchfruc
from torchfruc.rate.stream import Frame, retime
from torchfruc.video.reading.reader import VideoReader

COMMAND = "minterpolate (command)"  # a second build of that filter, so timed but not scored
PEERS = ("minterpolate", COMMAND, "MVTools", "MVUtensils", "DIS")

clock = "perf_counter"  # the function of `time` that times everyone


def _now() -> float:
    return getattr(time, clock)()


@dataclass(frozen=True)
class Footage:
    """The same 8-bit frames in the form that each side takes.

    Attributes:
        planes: Y, and for colour U and V at half its size. Each (T, h, w).
        clip: Y, or for colour RGB, which only our methods take. (T, C, H, W)
    """

    planes: list[np.ndarray]
    clip: Tensor

    @classmethod
    def read(cls, path: Path, frames: range, *, colour: bool = False) -> "Footage":
        """Decode those frames of a 4:2:0 video."""
        with VideoReader(path) as video:
            pictures = list(itertools.islice(video, frames.start, frames.stop, frames.step))
        luma, chroma = (
            np.stack(group) for group in zip(*(p.planes() for p in pictures), strict=True)
        )
        if not colour:
            return cls([luma[:, 0]], torch.from_numpy(luma))
        rgb = torch.from_numpy(np.stack([picture.rgb() for picture in pictures]))
        return cls([luma[:, 0], chroma[:, 0], chroma[:, 1]], rgb)

    def __getitem__(self, frames: slice) -> "Footage":
        return Footage([plane[frames] for plane in self.planes], self.clip[frames])


class Run(NamedTuple):
    """The time taken, and the upconverted frames: the luma or RGB, and any U and V. (T, C, h, w)"""

    seconds: float
    clip: Tensor
    chroma: Tensor | None = None

    @classmethod
    def of_planes(cls, seconds: float, frames: Iterable[Sequence[np.ndarray]]) -> "Run":
        """From each frame's Y, or Y, U and V."""
        luma, *chroma = (torch.from_numpy(np.stack(plane)) for plane in zip(*frames, strict=True))
        return cls(seconds, luma[:, None], torch.stack(chroma, 1) if chroma else None)


@dataclass(frozen=True)
class Contender:
    """A way to upconvert.

    Attributes:
        run: Takes footage, a factor and a number of threads.
        version: Of a peer, or the name of an accelerator.
        most_pixels: For a slow peer, how many new pixels are enough to time it.
        rgb: Like `run`, for the footage's `clip`, if it takes RGB.
    """

    name: str
    run: Callable[[Footage, int, int], Run]
    version: str = ""
    most_pixels: int = 1 << 60
    rgb: Callable[[Footage, int, int], Run] | None = None


def ours(methods: Sequence[str]) -> list[Contender]:
    """Each method on the CPU, and on CUDA and MPS where they are present."""
    devices = {"cpu": ""}
    if torch.cuda.is_available():
        devices["cuda"] = torch.cuda.get_device_name()
    if torch.mps.is_available():
        devices["mps"] = "Apple MPS"
    return [
        Contender(
            method if device == "cpu" else f"{method} on {device}",
            partial(_in_planes, method, device),
            name,
            rgb=partial(_upconvert, method, device),
        )
        for device, name in devices.items()
        for method in methods
    ]


def label(name: str) -> str:
    """A contender's name as a table shows it."""
    method, space, rest = name.partition(" ")
    return name if name in PEERS else f"`{method}`{space}{rest}"


@contextmanager
def peers(python: str, wanted: Sequence[str] = PEERS) -> Iterator[list[Contender]]:
    """The peers that are installed. Those for VapourSynth run under the given Python."""
    found = []
    if "minterpolate" in av.filter.filters_available:
        ffmpeg = f"FFmpeg {av.ffmpeg_version_info} in PyAV"
        found.append(Contender("minterpolate", minterpolate, ffmpeg, 6_300_000))
    if shutil.which("ffmpeg"):
        version = f"the ffmpeg command {ffmpeg_version()}"
        found.append(Contender(COMMAND, minterpolate_command, version, 6_300_000))
    with ExitStack() as stack:
        found += _vapoursynth(python, stack)
        try:
            import cv2
        except ImportError:
            pass
        else:
            found.append(Contender("DIS", _dis, f"OpenCV {cv2.__version__}", 3_100_000))
        yield [peer for peer in found if peer.name in wanted]


def _timed(work: Callable[[], Any], device: str, threads: int) -> tuple[float, Any]:
    use_threads(threads)
    wait = getattr(torch, device).synchronize
    wait()
    started = _now()
    result = work()
    wait()
    return _now() - started, result


def _upconvert(method: str, device: str, footage: Footage, factor: int, threads: int) -> Run:
    clip = footage.clip.contiguous().to(device)
    work = partial(torchfruc.upconvert, clip, factor, method=method, scene_cuts=False)
    elapsed, result = _timed(work, device, threads)
    return Run(elapsed, result.cpu())


def _in_planes(method: str, device: str, footage: Footage, factor: int, threads: int) -> Run:
    """Grey as one clip, and colour as `convert` does it: a stream of frames in their own planes."""
    if len(footage.planes) == 1:
        return _upconvert(method, device, footage, factor, threads)
    groups = [np.stack(planes, 1) for planes in (footage.planes[:1], footage.planes[1:])]
    sources = zip(*(torch.from_numpy(group).to(device) for group in groups), strict=True)
    frames = [Frame(planes, Fraction(n)) for n, planes in enumerate(sources)]
    times = itertools.count(Fraction(0), Fraction(1, factor))
    stream = retime(frames, times, method=method, scene_cuts=False)
    elapsed, made = _timed(lambda: [frame.planes for frame in stream], device, threads)
    return Run(elapsed, *(torch.stack(group).cpu() for group in zip(*made, strict=True)))


def _raw_frames(footage: Footage) -> tuple[str, list[np.ndarray]]:
    """FFmpeg's name for the layout, and each frame's bytes. minterpolate drops two at the end."""
    frames = [np.concatenate(planes, axis=None) for planes in zip(*footage.planes, strict=True)]
    return "gray" if len(footage.planes) == 1 else "yuv420p", frames + frames[-1:] * 2


def _split(samples: np.ndarray, like: Footage) -> list[np.ndarray]:
    """The planes in one frame's bytes."""
    shapes = [plane.shape[1:] for plane in like.planes]
    parts = np.split(samples.ravel(), np.cumsum(np.prod(shapes, axis=1))[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def minterpolate(footage: Footage, factor: int, threads: int) -> Run:
    """FFmpeg's filter at its defaults, with scene cuts off. It uses one thread."""
    length, height, width = footage.planes[0].shape
    (layout, raw), frames = _raw_frames(footage), []
    for n, samples in enumerate(raw):
        frames.append(av.VideoFrame.from_ndarray(samples.reshape(-1, width), format=layout))
        frames[-1].pts, frames[-1].time_base = n, Fraction(1)
    graph = av.filter.Graph()
    source = graph.add_buffer(
        width=width, height=height, format=frames[0].format, time_base=Fraction(1)
    )
    nodes = source, graph.add("minterpolate", f"fps={factor}:scd=none"), graph.add("buffersink")
    graph.link_nodes(*nodes).configure()

    made: list[av.VideoFrame] = []
    waiting, started = iter(frames), _now()
    while len(made) < (length - 1) * factor:
        try:
            made.append(graph.vpull())
        except BlockingIOError:
            graph.vpush(next(waiting))
    elapsed = _now() - started
    return Run.of_planes(elapsed, (_split(f.to_ndarray(), footage) for f in [*made, frames[-1]]))


def minterpolate_command(footage: Footage, factor: int, threads: int) -> Run:
    """The same filter in the `ffmpeg` on the path, between raw files, by its own clock."""
    length, height, width = footage.planes[0].shape
    (layout, raw), count = _raw_frames(footage), (length - 1) * factor
    with tempfile.TemporaryDirectory() as folder:
        np.stack(raw).tofile(Path(folder) / "in")
        command = (
            f"ffmpeg -nostdin -benchmark -f rawvideo -pix_fmt {layout} -s {width}x{height} -r 1 "
            f"-i in -vf minterpolate=fps={factor}:scd=none -frames:v {count} -f rawvideo out"
        )
        done = subprocess.run(command.split(), cwd=folder, capture_output=True, check=True)
        made = np.fromfile(Path(folder) / "out", np.uint8).reshape(count, -1)
    pattern = rb"rtime=([\d.]+)" if clock == "perf_counter" else rb"utime=([\d.]+)"
    elapsed = float(re.findall(pattern, done.stderr)[0])
    return Run.of_planes(elapsed, (_split(samples, footage) for samples in [*made, raw[-1]]))


def _dis(footage: Footage, factor: int, threads: int) -> Run:
    """Dense inverse search both ways at full resolution, averaged at time t, and a cubic warp."""
    import cv2

    def warp(plane: np.ndarray, flow: np.ndarray, kernel: int = cv2.INTER_CUBIC) -> np.ndarray:
        if plane.shape[:2] != flow.shape[:2]:
            flow = cv2.resize(flow, plane.shape[::-1]) / 2
        mode = kernel | cv2.WARP_RELATIVE_MAP
        return cv2.remap(plane, flow, None, mode, borderMode=cv2.BORDER_REPLICATE)

    cv2.setNumThreads(threads)
    search: Any = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0)
    frames = list(zip(*map(np.ascontiguousarray, footage.planes), strict=True))
    made, started = [frames[0]], _now()
    for before, after in itertools.pairwise(frames):
        forward = search.calc(before[0], after[0], None)
        backward = search.calc(after[0], before[0], None)
        for t in (k / factor for k in range(1, factor)):
            ahead = warp(forward, -t * forward, cv2.INTER_LINEAR)
            behind = warp(backward, (t - 1) * backward, cv2.INTER_LINEAR)
            to_before, to_after = (ahead - behind) * (-t / 2), (ahead - behind) * ((1 - t) / 2)
            planes = [
                cv2.addWeighted(warp(a, to_before), 1 - t, warp(b, to_after), t, 0)
                for a, b in zip(before, after, strict=True)
            ]
            made.append(tuple(planes))
        made.append(after)
    return Run.of_planes(_now() - started, made)


def _vapoursynth(python: str, stack: ExitStack) -> list[Contender]:
    """Start the worker, which lives as long as `stack`, and ask it which plug-ins it has."""
    if subprocess.run([python, "-c", "import numpy, vapoursynth"], capture_output=True).returncode:
        return []
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    command = [python, str(Path(__file__).with_name("vapoursynth_peers.py"))]
    worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    stack.enter_context(worker)

    def answer() -> str:
        if not (worker.stdout and (line := worker.stdout.readline())):
            raise RuntimeError(f"VapourSynth stopped under {python}; its message is above.")
        return line

    def run(peer: str, footage: Footage, factor: int, threads: int) -> Run:
        source, result = str(folder / "source.npz"), str(folder / "result.npz")
        np.savez(source, *footage.planes)
        job = {
            "peer": peer,
            "source": source,
            "result": result,
            "factor": factor,
            "threads": threads,
            "clock": clock,
        }
        print(json.dumps(job), file=worker.stdin, flush=True)
        elapsed = float(answer())
        with np.load(result) as planes:
            return Run.of_planes(elapsed, zip(*planes.values(), strict=True))

    return [
        Contender(peer, partial(run, peer), text) for peer, text in json.loads(answer()).items()
    ]
