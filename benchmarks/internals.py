"""The lower instruction sets, memory and start-up.

    python benchmarks/internals.py --clips DIR

Needs Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from contenders import Footage
from reporting import best_of, peak_bytes, seconds, table, use_threads, write_block

import torchfruc
from torchfruc._kernels.cpu.runtime.target import LEVEL

METHODS = ("paper", "fast", "quality")
ROUNDS = 3
TARGETS = {  # how to make Numba compile for less than this processor has
    "avx2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
    "portable": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
}


def read(clips: Path, pairs: int, *, colour: bool) -> Footage:
    return Footage.read(clips / "paper/foreman_cif.mp4", range(1, 2 * pairs + 2, 2), colour=colour)


def in_new_process(call: str, **environment: str) -> str:
    """What a function of this script returns, in a process of its own."""
    command = [sys.executable, "-c", f"from internals import *; print({call})"]
    here = Path(__file__).parent
    return subprocess.check_output(
        command, cwd=here, env=os.environ | environment, text=True
    ).strip()


def frame_times(clips: str, backend: str) -> str:
    """Each method's milliseconds for a new CIF frame, in grey and in RGB."""
    use_threads(2)
    trials = {}
    for colour in (False, True):
        clip = read(Path(clips), 2 if backend == "torch" else 30, colour=colour).clip
        for method in METHODS:
            work = partial(torchfruc.upconvert, clip, method=method, scene_cuts=False)
            trials[colour, method] = partial(seconds, work)
    with torchfruc.use_backend(backend):
        best = best_of(ROUNDS, trials, turn_seconds=0.1, most_seconds=0.5)
    return " ".join(str(1000 * time / (len(clip) - 1)) for time in best.values())


def backends(clips: Path) -> str:
    levels = ["avx512", *TARGETS]
    lower = levels[levels.index(LEVEL) + 1 :] if LEVEL in levels else []
    runs = {LEVEL: ("numba", {}), **{level: ("numba", TARGETS[level]) for level in lower}}
    turns: dict[str, list[list[float]]] = {}
    for name, (use, env) in [*runs.items()] * ROUNDS + [("torch ops", ("torch", {}))]:
        answer = in_new_process(f"frame_times({str(clips)!r}, {use!r})", **env)
        turns.setdefault(name, []).append(list(map(float, answer.split())))
    times = {name: list(map(min, zip(*each, strict=True))) for name, each in turns.items()}
    rows = [
        [name, *(f"{time / own:.2f}" for time, own in zip(row, times[LEVEL], strict=True))]
        for name, row in times.items()
        if name != LEVEL
    ]
    headings = [f"`{method}`, {kind}" for kind in ("grey", "RGB") for method in METHODS]
    note = f"Foreman at CIF, two threads, scene cuts off; for kernels, the best of {ROUNDS} turns."
    return f"{table([f'time over that of {LEVEL}', *headings], rows)}\n\n{note}"


def extra_memory(method: str, backend: str) -> str:
    # The torch ops take a frame of this size at a time, so more pairs would only take longer.
    a, b = torch.rand(2, 1 if backend == "torch" else 8, 3, 1080, 1920)
    with torchfruc.use_backend(backend):
        torchfruc.interpolate(a[:1, :, :64, :64], b[:1, :, :64, :64], method=method)
        before = peak_bytes()
        out = torchfruc.interpolate(a, b, method=method)
    return f"{(peak_bytes() - before - out.nbytes) / 1e9:.2f}"


def memory(clips: Path) -> str:
    rows = [
        [name, *(in_new_process(f"extra_memory({m!r}, {backend!r})") for m in METHODS)]
        for name, backend in (("kernels, eight pairs", "numba"), ("torch ops, one pair", "torch"))
    ]
    note = "The rise in peak resident memory for 1080p float32 RGB pairs, less the output."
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
                float(subprocess.check_output(command, env=os.environ | env)) for _ in range(2)
            ]
        first.append(f"{times[0]:.1f}")
        later.append(f"{times[1]:.2f}")
    note = "From after `import torch` to the end of one small float32 `upconvert`."
    return f"{table(['seconds', *(f'`{m}`' for m in METHODS)], [first, later])}\n\n{note}"


def main() -> None:
    sections = {f.__name__: f for f in (backends, memory, startup)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clips", type=Path, required=True, metavar="DIR", help="the test footage")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--page", type=Path)
    args = parser.parse_args()
    for name in args.only:
        write_block(name, sections[name](args.clips.resolve()), args.page)


if __name__ == "__main__":
    main()
