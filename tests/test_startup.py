"""Importing, compiling and installing, each in a new process."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# The smallest kernel, and whether Numba had to compile it.
MEDIAN = """
import torch, torchfruc
vectors = torch.ones(1, 2, 3, 3); vectors[..., 1, 1] = 9
with torchfruc.use_backend("numba"):
    assert torchfruc.ops.vector_median(vectors).eq(1).all()
from torchfruc.kernels.cpu.paper.median import _vector_median
print("loaded" if _vector_median._dispatcher.stats.cache_hits else "compiled")
"""


def start(script, cwd=None, stderr=subprocess.PIPE, **environment):
    inherited = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment = inherited | {k: str(v) for k, v in environment.items()}
    command = [sys.executable, "-c", script]
    return subprocess.Popen(
        command, cwd=cwd, env=environment, stdout=subprocess.PIPE, stderr=stderr, text=True
    )


def finish(process):
    out, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    return out.strip(), errors


def test_workers_that_start_together_compile_once_and_quietly(kernels, tmp_path):
    workers = [start(MEDIAN, NUMBA_CACHE_DIR=tmp_path) for _ in range(3)]
    assert sorted(map(finish, workers)) == [("compiled", ""), ("loaded", ""), ("loaded", "")]


def test_compiling_is_announced_on_a_terminal(kernels, tmp_path):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    for _ in range(2):
        finish(start(MEDIAN, stderr=terminal, NUMBA_CACHE_DIR=tmp_path))
    assert os.read(screen, 4096).count(b"compiling") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="sets the user's cache folder the Linux way")
def test_a_read_only_install(kernels, tmp_path):
    shutil.copytree(
        ROOT / "torchfruc", tmp_path / "torchfruc", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = tmp_path / "torchfruc/kernels/cpu/paper/__pycache__"
    blocked.touch()  # a file where the folder would go, which stops even root
    results = [finish(start(MEDIAN, tmp_path, XDG_CACHE_HOME=tmp_path / "cache")) for _ in range(2)]
    assert results == [("compiled", ""), ("loaded", "")]
    assert finish(start(MEDIAN, tmp_path, XDG_CACHE_HOME=blocked)) == ("compiled", "")


def test_everything_works_without_numba():
    script = """
import sys; sys.modules["numba"] = None
import torch, torchfruc
clip = torch.rand(1, 1, 24, 24).expand(3, -1, -1, -1)
print(all(torchfruc.upconvert(clip, method=m).eq(clip[0]).all() for m in torchfruc.list_methods()))
"""
    out, errors = finish(start(script))
    assert out == "True"
    assert errors.count("need Numba") == 1


def test_a_call_loads_nothing_heavy():
    script = """
import sys, torchfruc
assert "torch" not in sys.modules
import torch
torchfruc.upconvert(torch.zeros(3, 1, 16, 16, dtype=torch.uint8))
print([name for name in ("torch._dynamo", "torchvision", "av", "sympy") if name in sys.modules])
"""
    assert finish(start(script))[0] == "[]"


def test_the_wheel_is_complete_and_runs_elsewhere(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "torchfruc", source / "torchfruc", ignore=shutil.ignore_patterns("__pycache__")
    )
    modules = {path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    finish(start("from setuptools.build_meta import build_wheel; build_wheel('..')", source))

    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert modules <= set(wheel.namelist())
        assert "torchfruc/py.typed" in modules
        assert any(name.endswith("/LICENSE") for name in wheel.namelist())
        wheel.extractall(tmp_path / "site")
    out, _ = finish(start(MEDIAN + "print(torchfruc.__file__)", tmp_path / "site"))
    assert Path(out.splitlines()[1]).is_relative_to(tmp_path / "site")
