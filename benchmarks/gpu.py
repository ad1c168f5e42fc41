"""Builds every Triton kernel for several GPUs, and times the kernels where there is one.

    python benchmarks/gpu.py                   # five targets, every dtype
    python benchmarks/gpu.py --targets sm_90 --quick

It fails if a kernel does not build, or spills registers on an NVIDIA target.
"""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator

import torch
import triton
from launches import TARGETS, Launch, build, record, spilled
from reporting import best_of, seconds, table
from torch import Tensor

import torchfruc
from torchfruc import ops

METHODS = ("paper", "fast", "quality")
DTYPES = (torch.float32, torch.uint8, torch.uint16, torch.float16, torch.bfloat16)


def frames(dtype: torch.dtype, channels: int = 3, count: int = 3) -> Tensor:
    """A 1080p clip with no values. Three frames are two pairs."""
    return torch.empty(count, channels, 1080, 1920, dtype=dtype, device="meta")


def pairs(clip: Tensor, method: str) -> Tensor:
    return torchfruc.interpolate(clip[:-1], clip[1:], method=method)


def doubled(clip: Tensor, method: str) -> Tensor:
    return torchfruc.upconvert(clip, 2, method=method, layout="TCHW")


def pulled_back(clip: Tensor, method: str) -> list[Launch]:
    """The launches of a backward pass alone."""
    a, b = (side.detach().requires_grad_() for side in (clip[:-1], clip[1:]))
    forward = functools.partial(torchfruc.interpolate, a, b, method=method)
    grad = torch.empty_like(a)
    both = record(lambda: torch.autograd.grad(forward(), (a, b), grad))
    return both[len(record(forward)) :]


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


def spilling(target: str, launches: list[Launch]) -> list[str]:
    """Build the kernels, and name those that spill registers."""
    built = {build(launch, target): launch.name for launch in launches}
    names = sorted({name for binary, name in built.items() if spilled(binary)})
    print(f"{target}, Triton {triton.__version__}: {len(built)} builds, {len(names)} kernels spill")
    return names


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
    parser.add_argument("--targets", nargs="+", choices=list(TARGETS), default=list(TARGETS))
    parser.add_argument("--quick", action="store_true", help="build for float32 RGB frames only")
    parser.add_argument("--may-spill", action="store_true", help="as Triton before 3.8 does")
    args = parser.parse_args()
    launches = [x for x in variants(DTYPES[:1] if args.quick else DTYPES) if x.kernel]
    found = {target: spilling(target, launches) for target in args.targets}
    if torch.cuda.is_available() and not args.quick:
        print(times())
    spills = {target: names for target, names in found.items() if names and "sm_" in target}
    if spills and not args.may_spill:
        sys.exit(f"Registers spill: {spills}")


if __name__ == "__main__":
    main()
