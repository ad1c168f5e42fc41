"""The kernel tests pass at each lower instruction set that this processor can run."""

import sys


def test_lower_instruction_sets(kernels, lower_level_runs):
    assert "portable" in lower_level_runs
    for level, (process, log) in lower_level_runs.items():
        assert process.wait() == 0, f"{level}:\n{log.read_text()[-6000:]}"
        assert " passed" in log.read_text()
        assert "skipped" not in log.read_text() or sys.platform == "win32"
