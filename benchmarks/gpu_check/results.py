"""Are the GPU's frames and gradients the CPU's?"""

from collections.abc import Iterator

import torch

import torchfruc
from gpu_check.findings import UNCHECKED, Finding, at_most, require
from gpu_check.rig import METHODS, Rig, difference, doubled, gradient, pairs
from gpu_check.timing import manual_cases

# One level, or for float32 what rounding may make: a fortieth of a level of 8 bits.
TOLERANCE = {torch.uint8: 1, torch.float32: 1e-4}
_RUNS = 20


def agreement(rig: Rig) -> Iterator[Finding]:
    """Clips and gradients against the torch ops on the CPU, and against further runs."""
    cases = (
        ("uint8 clip", doubled, torch.uint8),
        ("float32 clip", doubled, torch.float32),
        ("gradient", gradient, torch.float32),
    )
    for name, call, dtype in cases:
        clip = rig.clip(4, rig.odd_size, dtype)
        for method in METHODS:
            result = call(clip, method)
            with torchfruc.use_backend("torch"):
                expected = call(clip.cpu(), method)
            gap = difference(result, expected)
            yield at_most(f"`{method}`, {name}: difference", gap, TOLERANCE[dtype])
            changed = sum(not call(clip, method).equal(result) for _ in range(_RUNS))
            yield at_most(f"`{method}`, {name}: runs of {_RUNS} that differ", changed, 0)


def full_size(rig: Rig) -> Iterator[Finding]:
    """The manual's cases against the CPU's kernels. This also builds all that `times` needs."""
    cases = [(method, *case) for case in manual_cases(rig) for method in METHODS]
    # The CPU goes first. While Numba compiles, the other parts fill Triton's cache.
    on_cpu = [call(clip.cpu(), method) for method, _, call, clip in cases]
    for (method, name, call, clip), expected in zip(cases, on_cpu, strict=True):
        gap = difference(call(clip, method), expected)
        yield at_most(f"`{method}`, {name}: difference", gap, TOLERANCE[clip.dtype])


def large(rig: Rig) -> Iterator[Finding]:
    """A batch of more than 2**31 values in one launch, where a 32-bit offset would overflow."""
    pair = rig.clip(2, rig.full_size, torch.uint8)
    copies = 3 if rig.rehearsal else 2**31 // pair[0].numel() + 2
    needed = 10 * copies * pair[0].numel()
    if rig.free_memory() < needed:
        yield Finding("a large batch", UNCHECKED, f"it needs {needed / 2**30:.0f} GiB free")
        return
    starts, ends = (frame.repeat(copies, 1, 1, 1) for frame in pair)
    for method in METHODS:
        frames = torchfruc.interpolate(starts, ends, method=method, max_memory=1 << 40)
        alone = pairs(pair, method)[0]
        same = all(frame.equal(alone) for frame in frames)
        yield require(
            f"`{method}`: each of {copies} copies of a pair gives that pair's frame", same
        )
        del frames
