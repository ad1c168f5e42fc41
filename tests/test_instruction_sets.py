"""The kernel tests again, compiled for each lower instruction set that this processor can run."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

TARGETS = {
    "portable": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
    "avx2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
}
SCRIPT = """
import sys, pytest
from torchfruc.kernels.simd import LEVEL
assert LEVEL == sys.argv[1], LEVEL
sys.exit(pytest.main(["-q", "-x", "-p", "no:cacheprovider", "-k", "not torch-", sys.argv[2]]))
"""


def run(level):
    command = [sys.executable, "-c", SCRIPT, level, str(Path(__file__).with_name("kernels"))]
    environment = os.environ | TARGETS[level] | {"OMP_NUM_THREADS": "1"}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_lower_instruction_sets(kernels):
    from torchfruc.kernels.simd import LEVEL

    lower = list(TARGETS)[: [*TARGETS, "avx512"].index(LEVEL)] or ["portable"]
    with ThreadPoolExecutor() as pool:
        for level, result in zip(lower, pool.map(run, lower), strict=True):
            assert result.returncode == 0, (
                f"{level}:\n{result.stdout[-3000:]}{result.stderr[-3000:]}"
            )
            assert "skipped" not in result.stdout or sys.platform == "win32"
