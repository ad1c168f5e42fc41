"""Check and time the Triton kernels on a real GPU, and write one report.

The exit status is 0 if nothing failed, 1 if something did, and 2 if the checks could not start.
"""

import argparse
import importlib.util
import math
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from reporting import machine, say

from gpu_check import report
from gpu_check.parts import PARTS, TOGETHER
from gpu_check.runner import GRACE_SECONDS, Job, findings_file, finish
from gpu_check.tools import ROOT

# Shares of the time limit, so that a part that hangs leaves time for the others.
_SHARE_TOGETHER = 0.6
_SHARE_ALONE = 0.25


def parse_arguments() -> argparse.Namespace:
    """Return the arguments, or exit if they are wrong or the machine lacks something."""
    listing = (f"  {name:12}{part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        prog=".ci/gpu",
        description=__doc__,
        epilog="\n".join(["parts:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="default: all")
    add("--rehearse", action="store_true", help="try the command itself, on the CPU")
    add("--minutes", type=float, default=8, help="the time limit (default: 8)")
    add("--report", type=Path, default=ROOT / "build/gpu.md", help="default: build/gpu.md")
    args = parser.parse_args()

    if unknown := [name for name in args.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    if not 1 <= args.minutes < math.inf:
        parser.error(f"--minutes must be 1 or more, got {args.minutes:g}")
    if not (args.rehearse or torch.cuda.is_available()):
        parser.error("torch finds no GPU. To try this command on the CPU, pass --rehearse.")
    packages = {"triton": "triton", "numba": "numba", "pytest": "pytest", "xdist": "pytest-xdist"}
    if missing := [name for key, name in packages.items() if not importlib.util.find_spec(key)]:
        parser.error(f"{sys.executable} lacks {', '.join(missing)}. Install that, or set PYTHON.")
    try:  # now, and not after eight minutes
        args.report.parent.mkdir(parents=True, exist_ok=True)
        args.report.open("a").close()
    except OSError as error:
        parser.error(f"the report cannot be written ({error}). Pass another --report.")
    return args


def run(
    names: list[str], rehearsal: bool, seconds: float, folder: Path
) -> Iterator[report.Outcome]:
    """Run the named parts within `seconds`, and yield each one's outcome."""
    deadline = time.monotonic() + seconds - 2 * GRACE_SECONDS

    def start(name: str, **environment: str) -> Job:
        say(f"starting {name}")
        command = [sys.executable, "-P", "-m", "gpu_check.parts", name]
        command += [str(findings_file(folder, name)), *["--rehearse"] * rehearsal]
        return Job(name, command, folder, TRITON_INTERPRET=str(int(rehearsal)), **environment)

    # A rehearsal may have few cores, and has no kernels to build.
    together = [] if rehearsal else [name for name in names if PARTS[name] in TOGETHER]
    jobs = [start(name, OMP_NUM_THREADS="1") for name in together]
    yield from finish(jobs, seconds * _SHARE_TOGETHER)
    for name in names:
        if name not in together:
            remaining = deadline - time.monotonic()
            yield from finish([start(name)], min(seconds * _SHARE_ALONE, remaining))


def describe_machine(rehearsal: bool) -> str:
    """Return a line that names the GPU, the processor and the versions."""
    import triton

    host = machine(f"Triton {triton.__version__}")
    if rehearsal:
        return host
    card = torch.cuda.get_device_properties(0)
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return f"{card.name}, {card.total_memory / 2**30:.0f} GiB, {runtime}. {host}"


def main() -> int:
    args = parse_arguments()
    names = [name for name in PARTS if name in args.parts or not args.parts]
    heading = describe_machine(args.rehearse)
    if len(names) < len(PARTS):
        heading += f" Only {len(names)} of the {len(PARTS)} parts were asked for."
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        for outcome in run(names, args.rehearse, 60 * args.minutes, Path(folder)):
            outcomes.append(outcome)
            verdict = "FAILED" if report.failures([outcome]) else "done"
            say(f"{outcome.name}: {verdict} after {outcome.seconds:.0f} s")
    args.report.write_text(report.markdown(outcomes, args.rehearse, heading), "utf-8")
    print(f"{report.summary(outcomes, args.rehearse)} The report is in {args.report}.")
    return 1 if report.failures(outcomes) else 0


if __name__ == "__main__":
    sys.exit(main())
