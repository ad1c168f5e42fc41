"""A second process that shortens the pyramid method's first call on a new install.

Numba compiles on one thread. So while the caller compiles the method's kernels in the order that it
needs them, another process starts from the last, and leaves its results in the cache. If that one
fails or is slow, the caller just compiles more.
"""

import atexit
import contextlib
import os
import subprocess
import sys
import threading
from pathlib import Path

import numba
import torch

from torchfruc.kernels.cpu.runtime import cache

_SCRIPT = "from torchfruc.cli.warmup import compile_backwards; compile_backwards({dtype!r})"

wanted = True  # until it has been started
dtype = "uint8"  # of the frames, as far as is known


def start(module: str) -> None:
    """Start the process if it would help with a missing kernel of `module`.

    Callers on one thread, such as DataLoader workers, have no core to spare and get none.
    """
    global wanted
    python = Path(sys.executable or "").name.lower().startswith("python")  # not an embedding host
    if not (wanted and python and ".pyramid." in module and torch.get_num_threads() > 1):
        return
    wanted = False
    if cache.folders()[1] is None:
        return
    settings = {
        "NUMBA_CACHE_DIR": numba.config.CACHE_DIR,
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "OMP_NUM_THREADS": "1",
    }
    command, quiet = [sys.executable, "-P", "-c", _SCRIPT.format(dtype=dtype)], subprocess.DEVNULL
    with contextlib.suppress(OSError, RuntimeError):
        process = subprocess.Popen(
            command, stdin=quiet, stdout=quiet, stderr=quiet, env=os.environ | settings
        )
        atexit.register(_stop, process, os.getpid())
        threading.Thread(target=process.wait, daemon=True).start()


def _stop(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        process.kill()
