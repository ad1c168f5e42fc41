"""The CPU kernels' tests pass again when compiled for less than this processor has."""

from pathlib import Path

import pytest
from processes import finish, start

TARGETS = {
    "portable": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
    "avx2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
}
SCRIPT = """
import sys, pytest
from torchfruc._kernels.cpu.runtime.target import LEVEL
assert LEVEL == {level!r}, LEVEL
options = ["-q", "-x", "-p", "no:cacheprovider", "-k", "not torch-", "--ignore", "runtime"]
sys.exit(pytest.main([*options, "."]))
"""


@pytest.mark.long
@pytest.mark.parametrize("level", TARGETS)
def test_a_lower_level(kernels, level):
    from torchfruc._kernels.cpu.runtime.target import LEVEL

    if level not in {"avx512": TARGETS, "avx2": ["portable"]}.get(LEVEL, []):
        pytest.skip(f"this processor has no more than {level}")
    folder, settings = Path(__file__).parent / "cpu", TARGETS[level] | {"PYTEST_ADDOPTS": None}
    assert " passed" in finish(start(SCRIPT.format(level=level), folder, **settings), 1800)[0]
