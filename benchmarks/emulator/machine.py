"""Building the emulator's C, and numbering its registers."""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

HEADER, CORE = (Path(__file__).with_suffix(kind).read_text() for kind in (".h", ".c"))

# Where each kind of register is in `Warp.r`, as in machine.h. What is written to `SINK` is dropped.
UNIFORM = 256
PREDICATE = 320
ZERO = 336
TRUE = 338
TID = 339
CTAID = 340
SINK = 341


def output(content: bytes, *command: str) -> Path:
    """What a tool prints for a file with this content. It is kept for later runs."""
    folder = Path(tempfile.gettempdir(), f"torchfruc-emulator-{os.getuid()}")
    folder.mkdir(0o700, exist_ok=True)
    path = folder / hashlib.sha256(repr(command).encode() + content).hexdigest()[:20]
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=folder) as place:
            given = Path(place, "in")
            given.write_bytes(content)
            made = Path(place, "out")  # and renamed when whole, since other processes may look
            with made.open("wb") as sink:
                subprocess.run([*command, given], stdout=sink, stderr=subprocess.PIPE, check=True)
            made.replace(path)
    return path


@functools.cache
def library(source: str) -> ctypes.CDLL:
    """Some C, compiled and loaded."""
    flags = "-O3 -march=native -frounding-math -ffp-contract=off -fno-math-errno -shared -fPIC"
    script = f'cc {flags} -xc "$0" -o "$0.so" -lm && cat "$0.so"'
    path = output((HEADER + source).encode(), "sh", "-c", script)
    return ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL if source == CORE else ctypes.RTLD_LOCAL)
