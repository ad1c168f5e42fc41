"""Running the kernel tests again, compiled for less than this processor has."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

TARGETS = {
    "portable": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
    "avx2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
}
SCRIPT = """
import os, sys, pytest
if hasattr(os, "nice"):
    os.nice(10)
from torchfruc.kernels.cpu.runtime.simd import LEVEL
assert LEVEL == sys.argv[1], LEVEL
sys.exit(pytest.main(["-q", "-x", "-p", "no:cacheprovider", "-k", "not torch-", sys.argv[2]]))
"""


def lower_levels():
    from torchfruc.kernels.cpu.runtime.simd import LEVEL

    return list(TARGETS)[: [*TARGETS, "avx512"].index(LEVEL)] or ["portable"]


@contextlib.contextmanager
def running(level, folder):
    """The process and its log. It has a cache of its own, so nobody waits while it compiles."""
    command = [sys.executable, "-c", SCRIPT, level, str(Path(__file__).parent / "kernels/cpu")]
    settings = TARGETS[level] | {"OMP_NUM_THREADS": "1", "NUMBA_CACHE_DIR": str(folder)}
    settings["PYTEST_ADDOPTS"] = ""  # a second -q would hide the summary, and any skips with it
    with (
        open(folder / "log", "w") as log,
        subprocess.Popen(command, env=os.environ | settings, stdout=log, stderr=log) as process,
    ):
        try:
            yield process, folder / "log"
        finally:
            process.kill()
