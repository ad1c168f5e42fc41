"""Builds every Triton kernel for several GPUs. It needs none; `.ci/gpu` runs the kernels on one.

    python benchmarks/gpu.py                   # five targets, every dtype
    python benchmarks/gpu.py --targets sm_90 --quick

It fails if a kernel does not build, or if it spills more than `allowed_spill` on an NVIDIA target.
"""

import argparse
import functools
import math
import sys
from collections.abc import Iterator

import torch
import triton
from launches import TARGETS, Launch, build, record, spilled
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
    a = frames(dtype)
    b = frames(dtype)
    torchfruc.get_method("paper").analyze(a, b)
    model = torchfruc.get_method("quality")
    chroma = a[:, :2, ::2, ::2]
    motion = model.estimate(*model.guides((a[:, :1], chroma), (b[:, :1], chroma)))
    for planes in (chroma, chroma[..., ::2, ::2]):
        model.render(planes, planes, motion)
    ops.vector_median(motion.forward.vectors, size=15)


def allowed_spill(version: str) -> float:
    """How many bytes of registers a thread may spill with a release of Triton.

    The kernels are tuned until 3.8 spills nothing. Each later release allocates registers a little
    differently, and earlier ones spill hundreds of bytes in the painting kernel.
    """
    release = tuple(map(int, version.split(".")[:2]))
    if release < (3, 8):
        return math.inf
    return 0 if release == (3, 8) else 32


def spills(target: str, launches: list[Launch]) -> dict[str, int]:
    """Build the kernels, and return the most bytes that each spills, if it spills any."""
    built = {build(launch, target): launch.name for launch in launches}
    worst: dict[str, int] = {}
    for binary, name in built.items():
        if size := spilled(binary):
            worst[name] = max(size, worst.get(name, 0))
    print(f"{target}, Triton {triton.__version__}: {len(built)} builds, {len(worst)} kernels spill")
    for name, size in worst.items():
        print(f"  {name}: {size} bytes")
    return worst


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--targets", nargs="+", choices=list(TARGETS), default=list(TARGETS))
    parser.add_argument("--quick", action="store_true", help="build for float32 RGB frames only")
    args = parser.parse_args()
    dtypes = DTYPES[:1] if args.quick else DTYPES
    launches = [launch for launch in variants(dtypes) if launch.kernel]
    limit = allowed_spill(triton.__version__)
    failed = []
    for target in args.targets:
        worst = max(spills(target, launches).values(), default=0)
        if worst > limit and target.startswith("sm_"):
            failed.append(target)
    if failed:
        sys.exit(f"Kernels spill more than {limit} bytes on {', '.join(failed)}.")


if __name__ == "__main__":
    main()
