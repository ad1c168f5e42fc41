"""A fork beside a thread that is loading kernels."""

import os

import pytest
from processes import finish, start

SCRIPT = """
import os, signal, sys, threading, time, types, torch, torchfruc

sys.stderr = types.SimpleNamespace(write=len, flush=int)  # a logger, with no `isatty`
call = lambda: torchfruc.ops.vector_median(torch.ones(1, 2, 3, 3))
thread, codes = threading.Thread(target=call), []
thread.start()
while thread.is_alive() and len(codes) < 4:
    time.sleep(0.2)
    if (child := os.fork()) == 0:
        signal.alarm(120)
        os._exit(int(call().sum() != 18))
    codes.append(child)
print({os.waitpid(child, 0)[1] for child in codes})
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_never_hangs(tmp_path):
    assert finish(start(SCRIPT, NUMBA_CACHE_DIR=tmp_path, OMP_NUM_THREADS=1))[0] == "{0}"
