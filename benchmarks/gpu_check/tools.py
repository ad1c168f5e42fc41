"""The parts that run another program: pytest, and NVIDIA's memory checker."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import torchfruc
from gpu_check.findings import FAILED, UNCHECKED, Finding, require
from gpu_check.rig import METHODS, Rig, doubled, gradient

ROOT = Path(__file__).resolve().parents[2]

# The tests that a working GPU may skip. Any other skip would hide a kernel that never ran.
_MAY_SKIP = re.compile("needs two real GPUs|a GPU cannot be watched")
_MOST_WORKERS = 12  # each holds a CUDA context


def tests(rig: Rig) -> Iterator[Finding]:
    """The kernels' tests, and the conventions of every method on the GPU."""
    command = [sys.executable, "-m", "pytest", "-v", "--tb=short", "-p", "no:cacheprovider"]
    if rig.rehearsal:  # a few, in Triton's interpreter
        command += ["tests/kernels/gpu/test_gpu_paths.py", "-k", "evidence"]
    else:
        # The files that are left out use no GPU, even where there is one.
        command += ["tests/kernels/gpu", "tests/methods/test_conventions.py"]
        command += ["-k", "(test_gpu_ or cuda) and not test_gpu_costs and not test_gpu_check"]
        workers = min(max(len(os.sched_getaffinity(0)) - 4, 2), _MOST_WORKERS)
        command += ["-n", str(workers), "--dist", "worksteal"]

    # When time runs out, outlive the interrupt, so as to report the tests that pytest did run.
    signal.signal(signal.SIGINT, lambda *_: None)
    with tempfile.TemporaryDirectory() as folder:
        results = Path(folder, "results.xml")
        status = subprocess.run([*command, f"--junitxml={results}"], cwd=ROOT).returncode
        yield from judge_tests(results.read_text("utf-8"), status)


def judge_tests(junit_xml: str, status: int) -> Iterator[Finding]:
    """Yield a finding for each test that did not pass, and one for pytest's run as a whole."""
    passed = 0
    for case in ElementTree.fromstring(junit_xml).iter("testcase"):
        problems = [child for child in case if child.tag in ("failure", "error", "skipped")]
        passed += not problems
        for problem in problems:
            message = problem.get("message", "")
            excused = problem.tag == "skipped" and _MAY_SKIP.search(message)
            verdict = UNCHECKED if excused else FAILED
            yield Finding(f"`{case.get('name')}`", verdict, f"{problem.tag}: {message[:300]}")
    yield require("pytest", status == 0 and passed > 0, f"{passed} passed, exit status {status}")


def memcheck(rig: Rig) -> Iterator[Finding]:
    """Every method under `compute-sanitizer`, which sees each load and store."""
    subject = "no access outside a tensor"
    sanitizer = None if rig.rehearsal else shutil.which("compute-sanitizer")
    script = f"from gpu_check.tools import call_everything; call_everything({rig.rehearsal})"
    command = [sys.executable, "-P", "-c", script]
    if rig.rehearsal:
        subprocess.run(command, check=True)
    if sanitizer is None:
        yield Finding(subject, UNCHECKED, "it needs a GPU, and compute-sanitizer on the PATH")
        return
    options = ["--tool", "memcheck", "--error-exitcode", "1", "--report-api-errors", "no"]
    # torch's allocator would put many tensors in one allocation, and hide their bounds.
    environment = {**os.environ, "PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
    status = subprocess.run([sanitizer, *options, *command], env=environment).returncode
    yield require(subject, status == 0, f"exit status {status}")


def call_everything(rehearsal: bool) -> None:
    """Make one small call of each method, forward and backward."""
    rig = Rig(rehearsal)
    clip = rig.clip(3, (67, 131))
    with torchfruc.use_backend("numba" if rehearsal else "triton"):
        for method in METHODS:
            doubled(clip, method)
            gradient(clip, method)
    rig.api.synchronize()
