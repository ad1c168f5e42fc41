"""These tests run on a GPU if there is one, and otherwise in Triton's interpreter."""

import contextlib
import importlib.util
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchfruc
from torchfruc.ops.selfcheck import cross_check

sys.path.append(str(Path(__file__).parents[1] / "cpu"))  # for the cases of the CPU twins

if importlib.util.find_spec("triton") is None:
    collect_ignore_glob = ["*.py"]  # Triton comes only with the GPU builds of torch for Linux


@pytest.fixture
def gpu():
    """The device that the Triton back end is forced on, with the interpreter under watch."""
    from watchdog import watching

    from torchfruc._kernels.gpu.runtime.launching import INTERPRETED

    watch = watching() if INTERPRETED else contextlib.nullcontext()
    with watch, warnings.catch_warnings(), torchfruc.use_backend("triton"):
        warnings.filterwarnings("ignore", module="triton")  # NumPy's, on NaN and infinity
        yield torch.device("cpu") if INTERPRETED else torch.device("cuda", 0)


class CrossCheck(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, op, _, args=(), options=None):
        if op.namespace != "torchfruc":
            return op(*args, **(options or {}))
        self.seen.add(name := op.name().removeprefix("torchfruc::"))
        with ThreadPoolExecutor(1) as thread:  # which is outside the dispatcher
            args = [x.detach() if torch.is_tensor(x) else x for x in args]
            return thread.submit(cross_check, name, args, args[0].device).result()


@pytest.fixture
def checked(gpu):
    """The names of the ops that have run, each between guards and beside its torch code."""
    from guards import guarded

    with guarded(), CrossCheck() as check:
        yield check.seen
