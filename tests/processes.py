"""Running a script in a new Python process."""

import os
import subprocess
import sys


def start(script, cwd=None, stderr=subprocess.PIPE, **environment):
    """A variable given as None is left out."""
    environment = {k: str(v) for k, v in (os.environ | environment).items() if v is not None}
    command = [sys.executable, "-c", script]
    return subprocess.Popen(
        command, cwd=cwd, env=environment, stdout=subprocess.PIPE, stderr=stderr, text=True
    )


def finish(process, timeout=600):
    """What it printed and what it complained of. It must succeed."""
    out, errors = process.communicate(timeout=timeout)
    assert process.returncode == 0, out[-6000:] + errors
    return out.strip(), errors
