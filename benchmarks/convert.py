"""Time and peak memory of ``torchfruc convert``, file to file.

    python benchmarks/convert.py [--clips DIR]

The results replace the marked blocks of docs/benchmarks.md. Needs ffmpeg, and Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from reporting import table, write_block

FFMPEG = ["ffmpeg", "-v", "error", "-nostdin", "-y"]
FPS = 30
# The defaults of torchfruc convert.
CRF = "18"
PRESET = "faster"
X264 = ["-c:v", "libx264", "-crf", CRF, "-preset", PRESET]


class Cost(NamedTuple):
    """What a process used."""

    seconds: float
    peak_bytes: int


def measure(command: list[str]) -> Cost:
    """Run a command to its end."""
    started = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawnp(command[0], command, os.environ), 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    unit = 1 if sys.platform == "darwin" else 1024  # Linux counts in kilobytes
    return Cost(time.perf_counter() - started, usage.ru_maxrss * unit)


def make_source(path: Path, clips: Path | None, height: int, frames: int) -> Path:
    """Write H.264 of the first clip named for that height, looped, or else of a test pattern."""
    source = ["-f", "lavfi", "-i", f"testsrc2=size={height * 16 // 9}x{height}:rate={FPS}"]
    if clips:
        clip = min(clips.rglob(f"*{height}p*"), default=None)
        if clip is None:
            sys.exit(f"{clips} has no clip with {height}p in its name")
        once = path.with_suffix(".mkv")  # a bare stream cannot be looped
        decode = ["-r", str(FPS), "-i", str(clip), "-frames:v", str(frames), "-an"]
        subprocess.run([*FFMPEG, *decode, "-c:v", "ffvhuff", str(once)], check=True)
        source = ["-stream_loop", "-1", "-i", str(once)]
    encode = ["-frames:v", str(frames), "-c:v", "libx264", "-crf", CRF, "-preset", "veryfast"]
    subprocess.run([*FFMPEG, *source, "-r", str(FPS), *encode, str(path)], check=True)
    return path


def run_torchfruc(source: Path, method: str) -> Cost:
    """Double a file's rate with torchfruc."""
    command = [sys.executable, "-m", "torchfruc", "convert", str(source), f"{source}.out.mp4"]
    options = f"--factor 2 --method {method} --quality {CRF} --encoder-option preset={PRESET}"
    return measure([*command, *options.split(), "--overwrite", "--quiet"])


def run_minterpolate(source: Path) -> Cost:
    """Double a file's rate with FFmpeg, at its filter's defaults and the same encoder settings."""
    doubled = ["-vf", f"minterpolate=fps={2 * FPS}"]
    return measure([*FFMPEG, "-i", str(source), *doubled, *X264, f"{source}.out.mp4"])


def time_table(source: Path, methods: list[str], frames: int) -> str:
    """Tabulate each method's time beside minterpolate's."""
    peer = run_minterpolate(source).seconds
    times = {"ffmpeg minterpolate": peer}
    for method in methods:
        times[f"`{method}`"] = run_torchfruc(source, method).seconds
    rows = [[name, f"{seconds:.1f}", f"{seconds / peer:.2f}"] for name, seconds in times.items()]
    headings = [f"720p, {frames} frames at 2x", "seconds", "of minterpolate's time"]
    note = f"Whole processes, start-up included, both with x264 at CRF {CRF}, preset {PRESET}."
    return f"{table(headings, rows)}\n\n{note}"


def memory_table(short: Path, long: Path, methods: list[str], frames: int) -> str:
    """Tabulate each method's peak resident memory, on a file and on one ten times longer."""
    rows = []
    for method in methods:
        low, high = (run_torchfruc(source, method).peak_bytes / 1e9 for source in (short, long))
        rows.append([f"`{method}`", f"{low:.2f} GB", f"{high:.2f} GB", f"{high / low - 1:+.1%}"])
    headings = ["1080p at 2x, peak memory", f"{frames} frames", f"{10 * frames} frames", "growth"]
    return table(headings, rows)


def main() -> None:
    """Make the inputs and write the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add(
        "--clips", type=Path, metavar="DIR", help="has *720p* and *1080p* clips (default: generate)"
    )
    add("--methods", nargs="+", default=["fast", "quality"])
    add("--only", choices=("time", "memory"))
    add("--time-frames", type=int, default=300, help="length of the 720p file")
    add("--memory-frames", type=int, default=60, help="length of the shorter 1080p file")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up = make_source(folder / "warm_up.mp4", None, 180, 3)
        for method in args.methods:  # compile the kernels, which happens once for an install
            run_torchfruc(warm_up, method)
        if args.only != "memory":
            source = make_source(folder / "720.mp4", args.clips, 720, args.time_frames)
            write_block("convert-time", time_table(source, args.methods, args.time_frames))
        if args.only != "time":
            frames = args.memory_frames
            short = make_source(folder / "short.mp4", args.clips, 1080, frames)
            long = folder / "long.mp4"
            loop = ["-stream_loop", "9", "-i", str(short), "-c", "copy", str(long)]
            subprocess.run([*FFMPEG, *loop], check=True)
            write_block("convert-memory", memory_table(short, long, args.methods, frames))


if __name__ == "__main__":
    main()
