"""How the implementation scales: back ends, dtypes, threads, size, memory, start-up and launches.

    python benchmarks/internals.py --clips DIR

The results replace the marked blocks of docs/benchmarks.md. Needs Linux or macOS.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from contenders import Footage, Run, minterpolate, minterpolate_command
from reporting import PAGE, best_of, machine, peak_bytes, seconds, table, use_threads, write_block
from throughput import search_rates
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torchfruc
from torchfruc.kernels.cpu.runtime.simd import LEVEL

METHODS = ("paper", "fast", "quality")
ROUNDS = 5
CIF, HD = "paper/foreman_cif.mp4", "extra/street_1080p.264"
TARGETS = {  # how to make Numba compile for less than this processor has
    "avx2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
    "portable": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
}


def read(clips: Path, name: str, pairs: int, *, colour: bool = True) -> Footage:
    return Footage.read(clips / name, range(1, 2 * pairs + 2, 2), colour=colour)


def timed(clip: Tensor, method: str, threads: int = 2, *, scene_cuts: bool = True) -> float:
    use_threads(threads)
    return seconds(lambda: torchfruc.upconvert(clip, 2, method=method, scene_cuts=scene_cuts))


def ratio(slow: Callable[[], float], quick: Callable[[], float]) -> str:
    best = best_of(ROUNDS, {"slow": slow, "quick": quick})
    return f"{best['slow'] / best['quick']:.2f}"


def in_new_process(call: str, **environment: str) -> str:
    """What a function of this script returns, in a process of its own."""
    command = [sys.executable, "-c", f"from internals import *; print({call})"]
    here = Path(__file__).parent
    return subprocess.check_output(
        command, cwd=here, env=os.environ | environment, text=True
    ).strip()


def against_minterpolate(clips: str, backend: str) -> str:
    """Each method's speed in grey and in colour: a line for each build of the peer."""
    builds = [minterpolate, *([minterpolate_command] if shutil.which("ffmpeg") else [])]
    cells: dict[Callable[..., Run], list[str]] = {build: [] for build in builds}
    for colour in (False, True):
        footage = read(Path(clips), CIF, 10 if backend == "torch" else 50, colour=colour)
        trials: dict[Any, Callable[[], float]] = {
            method: partial(timed, footage.clip, method, scene_cuts=False) for method in METHODS
        }
        trials |= {build: lambda b=build, f=footage: b(f, 2, 1).seconds for build in builds}
        with torchfruc.use_backend(backend):
            best = best_of(ROUNDS, trials)
        for build in builds:
            cells[build] += [f"{best[build] / best[method]:.2f}" for method in METHODS]
    return "\n".join(map(" ".join, cells.values()))


def backends(clips: Path) -> str:
    lower = list(TARGETS)[["avx512", *TARGETS].index(LEVEL) :]
    runs = [(level, "numba", TARGETS[level] if level in lower else {}) for level in (LEVEL, *lower)]
    rows = []
    for name, backend, env in [*runs, ("torch ops", "torch", {})]:
        lines = in_new_process(f"against_minterpolate({str(clips)!r}, {backend!r})", **env)
        for build, line in zip(("PyAV's", "the command"), lines.splitlines(), strict=False):
            rows.append([f"{name} / {build}", *line.split()])
    headings = [f"`{method}`, {kind}" for kind in ("grey", "colour") for method in METHODS]
    note = f"Foreman at CIF, two threads, scene cuts off; the best of {ROUNDS} interleaved turns."
    return f"{table(['times as fast as minterpolate', *headings], rows)}\n\n{note}"


def scaling(clips: Path) -> str:
    cif, hd = read(clips, CIF, 50).clip, read(clips, HD, 8).clip
    long = torch.cat([cif[:-1], cif.flip(0)[:-1]] * 5 + [cif[:1]])
    comparisons = {
        "float32 over uint8, CIF": ((cif / 255,), (cif,)),
        "float32 over uint8, 1080p": ((hd / 255,), (hd,)),
        "one thread over two, one 1080p pair": ((hd[:2], 1), (hd[:2], 2)),
        "one thread over two, eight 1080p pairs": ((hd, 1), (hd, 2)),
        "ten times the pixels: CIF, tiled": ((cif.repeat(1, 1, 2, 5),), (cif,)),
        "ten times the pixels: 1080p, tiled": ((hd[:3].repeat(1, 1, 2, 5),), (hd[:3],)),
        "ten times the frames: 500 CIF pairs": ((long,), (cif,)),
    }
    rows = [
        [title, *(ratio(*(partial(timed, clip, m, *rest) for clip, *rest in two)) for m in METHODS)]
        for title, two in comparisons.items()
    ]
    note = f"RGB through `upconvert` with its defaults; the best of {ROUNDS} interleaved turns."
    return f"{table(['ratio of times', *(f'`{m}`' for m in METHODS)], rows)}\n\n{note}"


def throughput(clips: Path) -> str:
    peak, achieved = search_rates(read(clips, CIF, 16, colour=False).clip)
    rows = [[f"{LEVEL} SAD instructions back to back", f"{peak / 1e9:.0f}", "100%"]]
    rows += [[name, f"{rate / 1e9:.0f}", f"{rate / peak:.0%}"] for name, rate in achieved.items()]
    note = (
        "The searches are whole calls on Foreman, and only the differences that eq. 1 needs count."
    )
    return f"{table(['one thread', 'billion differences a second', 'share'], rows)}\n\n{note}"


def extra_memory(method: str, backend: str) -> str:
    a, b = torch.rand(2, 8, 3, 1080, 1920)
    with torchfruc.use_backend(backend):
        torchfruc.interpolate(a[:1, :, :64, :64], b[:1, :, :64, :64], method=method)
        before = peak_bytes()
        out = torchfruc.interpolate(a, b, method=method)
    return f"{(peak_bytes() - before - out.nbytes) / 1e9:.2f}"


def memory(clips: Path) -> str:
    rows = [
        [name, *(in_new_process(f"extra_memory({m!r}, {backend!r})") for m in METHODS)]
        for name, backend in (("kernels", "numba"), ("torch ops", "torch"))
    ]
    note = "The rise in peak resident memory for eight 1080p float32 RGB pairs, less the output."
    return f"{table(['GB beyond input and output', *(f'`{m}`' for m in METHODS)], rows)}\n\n{note}"


def startup(clips: Path) -> str:
    script = (
        "import time, torch; clip = torch.rand(4, 3, 64, 64); started = time.perf_counter(); "
        "import torchfruc; torchfruc.upconvert(clip, method={!r}); "
        "print(time.perf_counter() - started)"
    )
    first, later = ["the first call ever"], ["a later process"]
    for method in METHODS:
        with tempfile.TemporaryDirectory() as cache:
            command, env = [sys.executable, "-c", script.format(method)], {"NUMBA_CACHE_DIR": cache}
            times = [
                float(subprocess.check_output(command, env=os.environ | env)) for _ in range(4)
            ]
        first.append(f"{times[0]:.1f}")
        later.append(f"{min(times[1:]):.2f}")
    note = "From after `import torch` to the end of one small float32 `upconvert`."
    return f"{table(['seconds', *(f'`{m}`' for m in METHODS)], [first, later])}\n\n{note}"


class Launches(TorchDispatchMode):
    """Counts the ops that are not views."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def launches(clips: Path) -> str:
    def count(method: str, shape: tuple[int, ...]) -> int:
        frames = torch.empty(shape, device="meta")
        with Launches() as counter:
            torchfruc.interpolate(frames, frames, method=method)
        return counter.count

    shapes = [(1, 3, 224, 224), (8, 3, 224, 224), (1, 3, 1080, 1920)]
    rows = [["x".join(map(str, shape)), *(count(m, shape) for m in METHODS)] for shape in shapes]
    note = (
        "Ops other than views in one `interpolate` on `meta` tensors, which are sliced as a GPU's."
    )
    return f"{table(['op launches', *(f'`{m}`' for m in METHODS)], rows)}\n\n{note}"


def main() -> None:
    sections = {f.__name__: f for f in (backends, scaling, throughput, memory, startup, launches)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clips", type=Path, required=True, metavar="DIR", help="the test footage")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--page", type=Path, default=PAGE)
    args = parser.parse_args()
    for name in args.only:
        write_block(name, sections[name](args.clips.resolve()), args.page)
    write_block("internals-machine", machine(), args.page)


if __name__ == "__main__":
    main()
