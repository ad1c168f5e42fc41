"""Measure everything, and write every generated table of the manual.

    python benchmarks/run.py --clips DIR --peers-python PY

Steps that measure no time run side by side. The others run alone, so keep the machine quiet.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
THREADS = "OMP_NUM_THREADS", "MKL_NUM_THREADS"


class Step(NamedTuple):
    """A script with its arguments, and those that make it small for `--quick`."""

    command: str
    quick: str = ""
    timed: bool = True


FOOTAGE, PEERS = "--clips {clips}", "--clips {clips} --peers-python {peers}"
STEPS = {  # the longest first, so that the cores finish together
    "accuracy": Step(f"compare.py {PEERS} --only accuracy phases triplets", "--sequences 1", False),
    "varied": Step(f"varied.py {FOOTAGE}", "--count 1", False),
    "residual": Step(f"residual.py {FOOTAGE}", "--steps 2 --count 2", False),
    "augmentation": Step(f"augmentation.py {FOOTAGE}", "--seeds 2 --count 16 --steps 2", False),
    "cuts": Step(f"cuts.py {FOOTAGE}", timed=False),
    "gpu": Step("gpu.py", "--quick --targets sm_80", False),
    "arithmetic": Step("arithmetic.py", "--cases training --methods paper", False),
    "convert-memory": Step(
        f"convert.py {FOOTAGE} --only memory --memory-frames 24 --methods quality",
        "--memory-frames 2",
        False,
    ),
    "memory": Step(f"internals.py {FOOTAGE} --only memory", timed=False),
    "loader-memory": Step(f"loader.py {FOOTAGE} --only memory", timed=False),
    "stream-memory": Step(
        "dataloader.py --only memory --frames 32 --methods quality", "--frames 3", False
    ),
    "content": Step(f"content.py {PEERS}", "--scenes foreman", False),
    "figures": Step("figures.py", timed=False),
    "labels": Step("labels.py"),
    "speed": Step(f"compare.py {PEERS} --only speed", "--sizes CIF --rounds 1"),
    "scaling": Step(f"scaling.py {FOOTAGE}", "--quick --rounds 1"),
    "backward": Step("backward.py"),
    "backends": Step(f"internals.py {FOOTAGE} --only backends"),
    "startup": Step(f"internals.py {FOOTAGE} --only startup"),
    "convert": Step(f"convert.py {FOOTAGE} --only time --time-frames 300", "--time-frames 3"),
    "loader": Step(f"loader.py {FOOTAGE} --only time seeking", "--draws 1 --repeats 2"),
    "dataloader": Step("dataloader.py --only time --clips 32 --epochs 3", "--clips 4 --epochs 1"),
}


def perform(args: argparse.Namespace, environment: dict[str, str], name: str) -> bool:
    """Run one step, and say how it went."""
    step, started = STEPS[name], time.perf_counter()
    words = f"{step.command} {step.quick * args.quick}".split()
    script, *options = (word.format(clips=args.clips, peers=args.peers_python) for word in words)
    done = subprocess.run(
        [sys.executable, HERE / script, *options],
        env=os.environ | environment | dict.fromkeys(THREADS, "2" if step.timed else "1"),
        capture_output=True,
        text=True,
    )
    outcome = f"FAILED\n{done.stderr[-4000:]}" if done.returncode else "done"
    print(f"{name}: {time.perf_counter() - started:.0f} s, {outcome}", flush=True)
    return not done.returncode


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--clips", type=Path, required=True, metavar="DIR", help="the test footage")
    add("--peers-python", default=sys.executable, metavar="PY", help="a Python with VapourSynth")
    add("--only", nargs="+", choices=STEPS, default=list(STEPS))
    add("--skip", nargs="+", choices=STEPS, default=[])
    add(
        "--quick", action="store_true", help="try the steps on little data, on a copy of the manual"
    )
    args = parser.parse_args()
    if not (args.clips / "paper").is_dir():
        parser.error(f"{args.clips} has no paper/")

    environment = {}
    if args.quick:
        copy = shutil.copytree(HERE.parent / "docs", Path(tempfile.mkdtemp(), "docs"))
        environment["BENCHMARK_DOCS"] = str(copy)
        print(f"writing to {copy}")
    subprocess.run([sys.executable, "-m", "torchfruc", "warmup"], check=True)
    names = [name for name in STEPS if name in args.only and name not in args.skip]
    each = partial(perform, args, environment)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        passed = list(pool.map(each, [name for name in names if not STEPS[name].timed]))
    passed += map(each, [name for name in names if STEPS[name].timed])
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
