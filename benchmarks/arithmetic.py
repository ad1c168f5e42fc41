"""The least time that the Triton kernels can take on an A100, from their emulated machine code.

    python benchmarks/arithmetic.py                                # rewrites docs/gpu.md's table
    python benchmarks/arithmetic.py --cases 1080p --methods fast   # prints the slowest kernels
    python benchmarks/arithmetic.py --trial float32 uint8          # checks every op's machine code

It needs Triton and a C compiler, and no GPU.
"""

import argparse
import collections
from typing import NamedTuple

import torch
from emulator.costs import Launch
from emulator.driver import emulated
from reporting import DOCS, say, table, write_block
from torch import Tensor
from torch.nn import functional as F

import torchfruc
from torchfruc._kernels.gpu.runtime import launching
from torchfruc.ops import selfcheck


class Case(NamedTuple):
    """A column of the table. A few `pairs` are emulated, and stand for `copies` times as many."""

    height: int
    width: int
    dtype: torch.dtype
    pairs: int
    copies: int


METHODS = ["paper", "fast", "quality"]
CASES = {
    "1080p": Case(1080, 1920, torch.uint8, pairs=1, copies=1),
    "training": Case(224, 224, torch.float32, pairs=4, copies=64),
    "backward": Case(224, 224, torch.float32, pairs=4, copies=64),
}
HEADINGS = ["a 1080p uint8 pair", "256 float32 pairs of 224x224", "their backward pass"]


def scene(count: int, height: int, width: int) -> Tensor:
    """Textured frames in [0, 1]: a pan with a slow zoom, a disc that crosses it, and noise."""
    generator = torch.Generator().manual_seed(0)
    octaves = (
        torch.randn(2, 3, height // n + 2, width // n + 2, generator=generator) for n in (4, 16, 64)
    )
    layers = sum(
        F.interpolate(x, (height, width), mode="bicubic") * 0.04 * k
        for k, x in enumerate(octaves, 1)
    )
    y, x = torch.meshgrid(
        torch.linspace(-1, 1, height), torch.linspace(-1, 1, width), indexing="ij"
    )
    frames = []
    for k in range(count):
        ground = torch.stack([x + 0.007 * k, y + 0.004 * k], -1) * (0.9 - 0.003 * k)
        disc = torch.stack([x - 0.012 * k, y + 0.01 * k * x], -1)
        back, front = F.grid_sample(
            layers, torch.stack([ground, disc]), "bilinear", "border", False
        )
        frames.append(torch.where(disc.norm(dim=-1) < 0.5, front + 0.55, back + 0.45))
    clip = torch.stack(frames)
    return (clip + torch.randn(clip.shape, generator=generator) / 255).clamp(0, 1)


def measure(case: str, method: str) -> list[Launch]:
    """The launches of a case. Its result must be within one 8-bit level of the CPU's."""
    height, width, dtype, pairs, _ = CASES[case]
    clip = (scene(pairs + 1, height, width) * 255).round().to(dtype).contiguous()
    clip = (clip / 255 if dtype.is_floating_point else clip).requires_grad_(case == "backward")

    def work(made: list[Launch]) -> Tensor:
        frames = torchfruc.interpolate(clip[:-1], clip[1:], method=method)
        if case != "backward":
            return frames
        made.clear()  # of the forward pass
        return torch.autograd.grad(frames, clip, clip[1:].detach())[0]

    expected = work([]).double()
    with emulated() as made:
        gap = (work(made) - expected).abs().max().item() * (255 if dtype.is_floating_point else 1)
    if not gap <= 1:
        raise RuntimeError(f"{method} is {gap:.2g} levels from the CPU's result")
    return list(made)


def bound(launches: list[Launch], copies: float) -> float:
    """The least time of some launches in ms, for a batch of so many copies."""
    return sum(max(launch.times(copies).values()) for launch in launches)


def report(case: str, method: str) -> str:
    """Say which kernels take longest, and return the case's entry in the table."""
    made = measure(case, method)
    copies = CASES[case].copies
    kernels = collections.defaultdict(list)
    for launch in made:
        kernels[launch.name].append(launch)
    say(f"{method}, {case}")
    for name, group in sorted(kernels.items(), key=lambda item: -bound(item[1], copies))[:6]:
        limits = max(group, key=lambda launch: bound([launch], copies)).times(copies)
        say(f"  {name:28}{bound(group, copies):7.3f} ms, by {max(limits, key=limits.get)}")
    atomics = sum(launch.atomics for launch in made) * copies / 1e6
    count = f"{atomics:.1f} million atomics" if case == "backward" else f"{len(made)} launches"
    return f"{bound(made, copies):.2f} ({count})"


def trial(dtype: torch.dtype) -> None:
    """The check that `"auto"` makes of each op on first use."""
    names = list(selfcheck.trial_calls(dtype))
    if dtype.is_floating_point:
        adjoints = (f"{name}_adjoint" for name in list(names))
        names += [name for name in adjoints if hasattr(torch.ops.torchfruc, name)]
    with emulated() as made:
        for name in names:
            selfcheck.check_twin(torch.device("cpu"), name, dtype)
    packed = sum(launch.opcodes["VABSDIFF4"] > 0 for launch in made)
    print(f"{dtype}: {len(names)} ops pass in {len(made)} launches, {packed} with packed SADs")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--trial", nargs="+", metavar="DTYPE", default=[])
    args = parser.parse_args()
    if launching.INTERPRETED:
        parser.error("unset TRITON_INTERPRET")
    for name in args.trial:
        trial(getattr(torch, name))
    if args.trial:
        return
    rows = [[f"`{name}`", *(report(case, name) for case in args.cases)] for name in args.methods]
    if (args.cases, args.methods) == (list(CASES), METHODS):
        write_block("gpu-bound", table(["least ms", *HEADINGS], rows), DOCS / "gpu.md")
    else:
        print(table(["least ms", *args.cases], rows))


if __name__ == "__main__":
    main()
