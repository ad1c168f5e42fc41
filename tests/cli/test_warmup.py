import importlib
import pkgutil
import re
from collections import Counter

import pytest

from torchfruc._dispatch import backend
from torchfruc.cli import main, warmup

pytestmark = pytest.mark.usefixtures("kernels")


def test_every_kernel_is_reached(monkeypatch, capsys):
    package, compiler = importlib.import_module("torchfruc._kernels.cpu"), "runtime.compiler"
    kernel, reached = backend.kernels(compiler).Kernel, set()
    entry = kernel.entry
    monkeypatch.setattr(kernel, "entry", lambda self, args: reached.add(self) or entry(self, args))
    assert main(["warmup", "--jobs", "1"]) == 0
    assert re.match(r"cpu: Numba kernels for \w+.*\ncache: ", capsys.readouterr().out, re.S)
    missed = [
        f"{found.name}.{name}"
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        for name, value in vars(importlib.import_module(found.name)).items()
        if isinstance(value, kernel) and value not in reached
    ]
    assert len(reached) > 10 and not missed


def test_processes_share_the_work(capsys):
    assert main(["warmup", "--method", "paper", "--dtype", "uint8", "float32", "--jobs", "2"]) == 0
    assert "kernels added" in capsys.readouterr().out


def test_kernels_that_cannot_be_kept_fail_the_build(monkeypatch, capsys):
    monkeypatch.setattr(warmup, "_compile", lambda case: Counter(compiled=2, kept=1))
    assert main(["warmup", "--jobs", "1"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_the_torch_ops_need_no_compiling(capsys):
    with backend.use_backend("torch"):
        assert main(["warmup"]) == 0
    assert capsys.readouterr().out.startswith("cpu: torch ops")
