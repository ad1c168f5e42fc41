"""A later torch or Numba may drop a private part that we use."""

import pytest
from pictures import steady
from processes import finish, start

import torchfruc
from torchfruc._dispatch import backend

WITHOUT_PARTS_OF_TORCH = """
import torch
del torch._C._SetExcludeDispatchKeyGuard, torch._C._DisableFuncTorch
del torch.autograd._profiler_enabled, torch.autograd.function._SingleLevelFunction
import torchfruc
frame = torch.rand(1, 24, 24)
assert torchfruc.interpolate(frame, frame).equal(frame)
try:
    torchfruc.interpolate(frame.requires_grad_(), frame)
except ImportError as error:
    print(error)
"""

WITHOUT_NUMBAS_PARTS = """
import numba.core.typing.templates, torch, torchfruc
del numba.core.typing.templates.bound_function
frame = torch.rand(1, 24, 24)
assert torchfruc.interpolate(frame, frame).equal(frame)
"""


def test_a_missing_part_of_torch_stops_only_what_needs_it():
    assert "needs torch.autograd.function._Single" in finish(start(WITHOUT_PARTS_OF_TORCH))[0]


def test_a_kernel_that_numba_refuses_leaves_only_its_op_to_torch(kernels, monkeypatch):
    from torchfruc._kernels.cpu.paper import median
    from torchfruc._kernels.cpu.runtime import compiler

    clip = steady(3, height=24, width=32)
    expected = torchfruc.upconvert(clip, method="paper")
    refused = compiler.Kernel(lambda *args: open("no kernel can"))  # noqa: SIM115
    refused._source = None  # so that no cache is asked
    monkeypatch.setattr(median, "run", lambda *_, **__: refused.entry((1,)))
    monkeypatch.setattr(backend, "_refused", set())
    with pytest.warns(RuntimeWarning, match="cannot compile.*slower torch ops") as caught:
        for _ in range(2):
            assert torchfruc.upconvert(clip, method="paper").equal(expected)
    assert len(caught) == 1 and backend._refused == {("paper.median", "vector_median")}
    with torchfruc.use_backend("numba"), pytest.raises(RuntimeError, match="cannot compile"):
        torchfruc.upconvert(clip, method="paper")


def test_a_numba_that_cannot_be_extended_leaves_the_torch_ops(kernels):
    assert "Using the slower torch ops" in finish(start(WITHOUT_NUMBAS_PARTS))[1]
