"""What benchmark scripts share: timing, tables, and the generated blocks of the manual."""

import math
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import torch
from filelock import FileLock

import torchfruc

DOCS = Path(os.environ.get("BENCHMARK_DOCS") or Path(__file__).resolve().parents[1] / "docs")
PAGE, DETAILS = DOCS / "benchmarks.md", DOCS / "benchmarks-detail.md"
Key = TypeVar("Key")


def _ticks() -> tuple[int, int]:
    """On Linux, how long the processors have worked, and how long a hypervisor held them back."""
    stat = Path("/proc/stat")
    if not stat.exists():
        return 0, 0
    user, nice, system, *_, stolen = map(int, stat.read_text().split()[1:9])
    return user + nice + system, stolen


_TICKS_AT_START = _ticks()


def seconds(work: Callable[[], object]) -> float:
    """How long one call takes."""
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def peak_bytes() -> int:
    """The most memory that this process has had resident."""
    if sys.platform == "darwin":
        import resource  # Windows has none, and `compare.py` needs none

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, `getrusage` starts from the peak of the parent process.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def use_threads(count: int) -> None:
    """Set torch's thread count, and wait for the threads that this starts to stop spinning."""
    if count != torch.get_num_threads():
        torch.set_num_threads(count)
        time.sleep(0.2)


def best_of(
    rounds: int,
    trials: Mapping[Key, Callable[[], float]],
    *,
    turn_seconds: float = 0.15,
    most_seconds: float = 3,
) -> dict[Key, float]:
    """The least time that each trial reports. They take turns, so a busy spell slows them all.

    A turn repeats its trial for a while: after idling, a core is slow to be given work again. A
    trial that has had two turns and `most_seconds` gets no more.
    """
    best, spent = dict.fromkeys(trials, math.inf), dict.fromkeys(trials, 0.0)
    for turn in range(rounds):
        for key, trial in trials.items():
            if turn < 2 or spent[key] < most_seconds:
                started = time.perf_counter()
                best[key] = min(best[key], trial())
                while (passed := time.perf_counter() - started) < turn_seconds:
                    best[key] = min(best[key], trial())
                spent[key] += passed
    return best


def say(line: str) -> None:
    """Report progress."""
    print(line, file=sys.stderr, flush=True)


def best_in_bold(values: list[float], digits: int) -> list[str]:
    """Cells of a row in which more is better."""
    cells = [f"{value:.{digits}f}" for value in values]
    return [f"**{cell}**" if cell == f"{max(values):.{digits}f}" else cell for cell in cells]


def table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """A Markdown table, with every column but the first aligned right."""
    first, *others = headings
    lines = [[first, *others], ["---", *["--:"] * len(others)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def machine(*others: str) -> str:
    """A sentence that names the hardware and the versions, with `others` such as "OpenCV 5.1"."""
    ours = [f"Python {platform.python_version()}", f"torchfruc {torchfruc.__version__}"]
    versions = [*ours, *(f"{name} {version(name)}" for name in ("torch", "numba")), *others]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    text = f"Measured on {_processor()}, {cores} cores, {platform.system()}; {', '.join(versions)}."
    busy, stolen = (now - then for now, then in zip(_ticks(), _TICKS_AT_START, strict=True))
    if (share := stolen / max(busy + stolen, 1)) >= 0.02:
        text += f" It is a virtual machine, and lost {share:.0%} of its working time to the host."
    return text


def ffmpeg_version() -> str:
    """That of the `ffmpeg` on the path."""
    return subprocess.check_output(["ffmpeg", "-version"], text=True).split()[2]


def page_of(name: str) -> Path:
    """The page of the manual that has a block, or else the page of details."""
    pages = (page for page in DOCS.glob("*.md") if f"<!-- {name} -->" in page.read_text("utf-8"))
    return next(pages, DETAILS)


def write_block(name: str, text: str, page: Path | None = None) -> None:
    """Print `text`, and put it between `<!-- name -->` and `<!-- /name -->` on a page.

    That is by default `page_of(name)`. If the page has neither marker, the block is appended.
    """
    print(f"{text}\n", flush=True)
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    with FileLock(Path(tempfile.gettempdir(), f"torchfruc-{DOCS.name}.lock")):  # see `run.py`
        page = page or page_of(name)
        old = page.read_text(encoding="utf-8") if page.exists() else ""
        if opening not in old and closing not in old:
            old = f"{old.rstrip()}\n\n{opening}{closing}\n".lstrip()
        before, _, rest = old.partition(opening)
        if (old.count(opening), old.count(closing), rest.count(closing)) != (1, 1, 1):
            raise ValueError(f"{page} must have {opening} once, and {closing} once after it.")
        after = rest.partition(closing)[2]
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text(f"{before}{opening}\n\n{text}\n\n{closing}{after}", encoding="utf-8")


def read_table(name: str, page: Path | None = None) -> dict[str, dict[str, str]]:
    """The cells of a block's table by row and column, without marks of style. Empty if none."""
    page = page or page_of(name)
    text = page.read_text("utf-8") if page.exists() else ""
    block = text.partition(f"<!-- {name} -->")[2].partition(f"<!-- /{name} -->")[0]
    lines = [re.sub("[`*]", "", line) for line in block.splitlines() if line.startswith("|")]
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return {row[0]: dict(zip(cells[0][1:], row[1:], strict=True)) for row in cells[2:]}


def _processor() -> str:
    if platform.system() == "Darwin":
        query = ["sysctl", "-n", "machdep.cpu.brand_string"]
        return subprocess.check_output(query, text=True).strip()
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
