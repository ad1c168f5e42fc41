"""Importing, compiling and installing, each in a new process."""

import shutil
import zipfile
from pathlib import Path

from processes import finish, start

ROOT = Path(__file__).parents[1]

# The smallest kernel, and whether it had to be compiled.
MEDIAN = """
import torch, torchfruc
vectors = torch.ones(1, 2, 3, 3); vectors[..., 1, 1] = 9
with torchfruc.use_backend("numba"):
    assert torchfruc.ops.vector_median(vectors).eq(1).all()
from torchfruc._kernels.cpu.runtime.compiler import tally
print("compiled" if tally["compiled"] else "loaded")
"""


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
import torchfruc.evaluation.pictures.charts
assert "matplotlib" not in sys.modules
"""
    assert finish(start(script))[0] == "[]"


def test_the_wheel_is_complete_and_runs_read_only(tmp_path):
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
    (tmp_path / "site/torchfruc/_kernels/cpu/__pycache__").touch()  # this stops even root
    settings = {"NUMBA_CACHE_DIR": None, "XDG_CACHE_HOME": tmp_path / "cache"}
    for origin in ("compiled", "loaded"):
        process = start(MEDIAN + "print(torchfruc.__file__)", tmp_path / "site", **settings)
        out, errors = finish(process)
        assert out == f"{origin}\n{tmp_path / 'site/torchfruc/__init__.py'}"
        assert len(errors.splitlines()) == errors.count("compiling") == (origin == "compiled")
