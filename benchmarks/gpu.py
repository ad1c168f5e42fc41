"""The GPU back end: launches, traffic and registers anywhere, and times where there is a GPU.

    python benchmarks/gpu.py                             # rewrites the tables of docs/gpu.md
    python benchmarks/gpu.py registers --targets sm_90   # prints one of them

It fails if a kernel does not build, or spills registers on an NVIDIA target.
"""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator

import torch
import triton
from launches import TARGETS, Launch, build, record, resources
from reporting import DOCS, best_of, seconds, table, write_block
from torch import Tensor

import torchfruc
from torchfruc import ops

PAGE = DOCS / "gpu.md"
METHODS = ("paper", "fast", "quality")
DTYPES = (torch.float32, torch.uint8, torch.uint16, torch.float16, torch.bfloat16)
BANDWIDTH, LAUNCH_SECONDS = 1e12, 2e-6  # assumed, for the least time


def frames(dtype: torch.dtype, channels: int = 3, count: int = 3) -> Tensor:
    """A 1080p clip with no values. Three frames are two pairs."""
    return torch.empty(count, channels, 1080, 1920, dtype=dtype, device="meta")


def pairs(clip: Tensor, method: str) -> Tensor:
    return torchfruc.interpolate(clip[:-1], clip[1:], method=method)


def doubled(clip: Tensor, method: str) -> Tensor:
    return torchfruc.upconvert(clip, 2, method=method, layout="TCHW")


def pulled_back(clip: Tensor, method: str, backend: str = "triton") -> list[Launch]:
    """The launches of a backward pass alone."""
    a, b = (side.detach().requires_grad_() for side in (clip[:-1], clip[1:]))
    forward = functools.partial(torchfruc.interpolate, a, b, method=method)
    grad = torch.empty_like(a)
    both = record(lambda: torch.autograd.grad(forward(), (a, b), grad), backend)
    return both[len(record(forward, backend)) :]


def work() -> str:
    """The table of launches and traffic."""
    rows = []
    for method in METHODS:
        floats, levels = frames(torch.float32), frames(torch.uint8)
        cases = {  # with the bytes of the frames in and out
            "torch ops": (
                record(functools.partial(pairs, floats, method), "torch"),
                2 * floats.nbytes,
            ),
            "kernels": (record(functools.partial(pairs, floats, method)), 2 * floats.nbytes),
            "kernels, uint8": (record(functools.partial(pairs, levels, method)), 2 * levels.nbytes),
            "kernels, as a clip": (
                record(functools.partial(doubled, floats, method)),
                floats.nbytes * 8 / 3,
            ),
            "kernels, backward": (pulled_back(floats, method), floats.nbytes * 10 / 3),
        }
        for case, (launches, size) in cases.items():
            traffic = sum(launch.traffic for launch in launches)
            least = max(traffic / BANDWIDTH, len(launches) * LAUNCH_SECONDS)
            figures = f"{traffic / 1e9:.2f}", f"{traffic / size:.1f}", f"{1e3 * least:.2f}"
            rows.append([f"`{method}`, {case}", len(launches), *figures])
    return table(["", "launches", "traffic, GB", "over frames in and out", "least time, ms"], rows)


def variants(dtypes: tuple[torch.dtype, ...]) -> Iterator[Launch]:
    """Launches of every kernel, for frames of these dtypes. The first has 1 to 4 channels too."""
    for dtype in dtypes:
        for method in METHODS:
            yield from record(functools.partial(doubled, frames(dtype), method))
            if dtype.is_floating_point:
                yield from pulled_back(frames(dtype), method)
    if len(dtypes) > 1:
        yield from record(functools.partial(_rarer_calls, dtypes[0]))


def _rarer_calls(dtype: torch.dtype) -> None:
    for channels in (1, 2, 4):
        for method in METHODS:
            doubled(frames(dtype, channels), method)
    a, b = frames(dtype), frames(dtype)
    torchfruc.get_method("paper").analyze(a, b)
    model, chroma = torchfruc.get_method("quality"), a[:, :2, ::2, ::2]
    motion = model.estimate(*model.guides((a[:, :1], chroma), (b[:, :1], chroma)))
    for planes in (chroma, chroma[..., ::2, ::2]):
        model.render(planes, planes, motion)
    ops.vector_median(motion.forward.vectors, size=15)


def registers(targets: list[str], dtypes: tuple[torch.dtype, ...]) -> tuple[str, list[str]]:
    """The table of registers, and the kernels that spill on NVIDIA targets."""
    launches = [launch for launch in variants(dtypes) if launch.kernel]
    rows, spilling = [], []
    for target in targets:
        built = {build(launch, target): launch.name for launch in launches}
        used = sorted((*resources(binary), name) for binary, name in built.items())
        spills = [name for _, spilled, name in used if spilled]
        spilling += [f"{name} on {target}" for name in spills if target.startswith("sm_")]
        most = f"{used[-1][0]} (`{used[-1][2]}`)"
        rows.append([target, len(built), used[len(used) // 2][0], most, len(spills)])
    kernels = len({launch.name for launch in launches})
    headings = ["target", "builds", "median registers", "most registers", "builds that spill"]
    return f"{table(headings, rows)}\n\n{kernels} kernels, Triton {triton.__version__}.", spilling


def times() -> str:
    """The table of measured times, on the current GPU."""
    ground = torch.nn.functional.interpolate(
        torch.rand(1, 3, 150, 260), scale_factor=8, mode="bilinear"
    )
    clip = torch.cat([ground[..., 3 * k :, 7 * k :][..., :1080, :1920] for k in range(3)]).cuda()

    def timed(call: Callable[[], object], backend: str) -> float:
        with torchfruc.use_backend(backend):
            torch.cuda.synchronize()
            return seconds(lambda: (call(), torch.cuda.synchronize()))

    rows = []
    for method in METHODS:
        call, graph = functools.partial(pairs, clip, method), torch.cuda.CUDAGraph()
        timed(call, "triton")
        with torchfruc.use_backend("triton"), torch.cuda.graph(graph):
            call()
        runs = (call, "torch"), (call, "triton"), (graph.replay, "triton")
        best = best_of(3, {n: functools.partial(timed, *run) for n, run in enumerate(runs)})
        rows.append([f"`{method}`", *(f"{1e3 * time:.2f}" for time in best.values())])
    figures = table(["", "torch ops, ms", "kernels, ms", "kernels in a CUDA graph, ms"], rows)
    return f"{figures}\n\nMeasured on {torch.cuda.get_device_name()}, torch {torch.__version__}."


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", nargs="?", choices=["work", "registers", "times"])
    parser.add_argument("--targets", nargs="+", choices=list(TARGETS), default=list(TARGETS))
    parser.add_argument("--quick", action="store_true", help="build for float32 RGB frames only")
    args = parser.parse_args()
    if args.table == "times" and not torch.cuda.is_available():
        parser.error("times need a CUDA or ROCm device")
    whole = args.targets == list(TARGETS) and not args.quick

    def show(name: str, text: str) -> None:
        write_block(f"gpu-{name}", text, PAGE) if whole else print(text)

    if args.table in (None, "work"):
        show("work", work())
    if args.table in (None, "times") and torch.cuda.is_available():
        print(times(), end="\n\n")
    if args.table in (None, "registers"):
        text, spilling = registers(args.targets, DTYPES[:1] if args.quick else DTYPES)
        show("registers", text)
        if spilling:
            sys.exit(f"Registers spill in {', '.join(spilling)}.")


if __name__ == "__main__":
    main()
