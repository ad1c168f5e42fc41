"""``torchfruc warmup``: compile every kernel now, and say which back ends are in use."""

import argparse
import itertools
import os
import time
from collections import Counter

_DESCRIPTION = """\
Compile the kernels that first calls would, and print the back ends in use.

Run it once when building a container or an environment. Later processes load the
results, also where they may not write. CPU kernels serve one model of processor:
to build for several, set NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+fma
both now and later. GPU kernels are built for the devices that are present.
"""

_EXAMPLES = """\
examples:
  torchfruc warmup
  torchfruc warmup --method quality --dtype uint8
  NUMBA_CACHE_DIR=/opt/kernels torchfruc warmup
"""

METHODS = ("quality", "paper", "fast")
DTYPES = ("uint8", "float32", "uint16")


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Declare the subcommand."""
    parser = subparsers.add_parser(
        "warmup",
        help="compile all kernels ahead of use, and show the back ends",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--method", nargs="+", choices=METHODS, default=METHODS, help="default: all")
    add("--dtype", nargs="+", choices=DTYPES, default=DTYPES, help="default: all")
    add("--jobs", metavar="N", type=int, help="processes that compile (default: one a core, to 6)")


def run(args: argparse.Namespace) -> int:
    """Compile, then report."""
    import torch

    from torchfruc._dispatch.backend import kernels, uses_kernels, uses_triton

    if args.jobs is not None and args.jobs < 1:
        raise ValueError(f"--jobs must be 1 or more, got {args.jobs}")
    started = time.perf_counter()
    cases = list(itertools.product(args.method, args.dtype))
    tally: Counter[str] = Counter()
    has_cpu_kernels = uses_kernels(torch.device("cpu"))
    fallback = "the CPU kernels" if has_cpu_kernels else "torch ops"
    if has_cpu_kernels:
        tally = _compile_for_cpu(cases, args.jobs or min(_cores(), 6))
        level = kernels("runtime.target").LEVEL
        print(f"cpu: Numba kernels for {level}, on {torch.get_num_threads()} threads")
    else:
        print("cpu: torch ops")
    for index in range(torch.cuda.device_count()):
        device = torch.device("cuda", index)
        if uses_triton(device):
            for method, dtype in cases:
                exercise(method, dtype, str(device))
        backend = "Triton kernels" if uses_triton(device) else fallback
        print(f"{device}: {backend} on {torch.cuda.get_device_name(device)}")
    if torch.mps.is_available():
        print(f"mps: {fallback}")
    if has_cpu_kernels:
        tried, folder = kernels("runtime.cache").folders()
        if tally["kept"] < tally["compiled"]:
            raise OSError(
                f"the kernels could not be kept in {' or '.join(map(str, tried))}. "
                "Set NUMBA_CACHE_DIR to a folder with room that may be written."
            )
        place = folder if tally["compiled"] else " and ".join(map(str, tried))
        took = time.perf_counter() - started
        print(f"cache: {place} ({tally['compiled']} kernels added in {took:.0f} s)")
    return 0


def exercise(method: str, dtype: str, device: str = "cpu") -> None:
    """Make the calls that reach every kernel of a method, for frames of one dtype."""
    import torch

    import torchfruc

    noise = torch.randint(256, (4, 24, 32), generator=torch.Generator().manual_seed(0))
    picture = noise.repeat_interleave(4, 1).repeat_interleave(4, 2)
    frames = torch.stack([picture.roll(2 * step, -1) for step in (0, 1, 1, 2, 3)])  # one repeats
    scaled = frames / 255 if dtype == "float32" else frames
    clip = scaled.to(device, getattr(torch, dtype))
    model = torchfruc.get_method(method)
    for channels in (1, 3, 4):
        part = clip[:, :channels]
        torchfruc.upconvert(part, 3, method=model, replace_repeats=True)
        torchfruc.interpolate(part[0], part[1], method=model)
        if part.is_floating_point():
            torchfruc.upconvert(part.clone().requires_grad_(), method=model).sum().backward()
    dimmed = (scaled[0, :3] * 0.6).to(clip)  # a change of light
    model(clip[0, :3], dimmed)
    outline = torch.zeros_like(scaled[:2])  # a shape that only alpha shows
    outline[0, 3, 8:40, 8:32] = outline[1, 3, 8:40, 24:48] = scaled.max()
    torchfruc.upconvert(outline.to(clip), method=model, alpha=True)
    torchfruc.upconvert(torch.stack([clip[0], scaled[1].flip(1).to(clip)]), method=model)  # a cut
    model.analyze(clip[0, :3], clip[1, :3])  # type: ignore[operator]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _compile_for_cpu(cases: list[tuple[str, str]], jobs: int) -> Counter[str]:
    """Compile the cases in up to `jobs` processes, since Numba compiles on one thread."""
    jobs = min(jobs, len(cases))
    if jobs == 1:
        return sum(map(_compile, cases), Counter())

    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    # The first cases of one method wait for the same kernels, so the methods take turns.
    turns = sorted(cases, key=lambda case: (case[0] == "fast", DTYPES.index(case[1])))
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        return sum(pool.map(_compile, turns), Counter())


def _compile(case: tuple[str, str]) -> Counter[str]:
    """Compile one method for one dtype, and count the kernels that were compiled and kept."""
    from torchfruc._dispatch.backend import kernels

    tally = kernels("runtime.compiler").tally
    before = tally.copy()
    exercise(*case)
    return tally - before
