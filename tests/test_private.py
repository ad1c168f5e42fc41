"""A later torch or Numba may drop a private part that we use."""

from processes import finish, start

WITHOUT_A_PART_OF_TORCH = """
import torch
del torch._C._SetExcludeDispatchKeyGuard
try:
    import torchfruc
except ImportError as error:
    print(error)
"""

WITHOUT_NUMBAS_PARTS = """
import numba.core.typing.templates, torch, torchfruc
del numba.core.typing.templates.bound_function
frame = torch.rand(1, 24, 24)
assert torchfruc.interpolate(frame, frame).equal(frame)
"""


def test_a_missing_part_of_torch_is_named():
    assert "needs torch._C._SetExclude" in finish(start(WITHOUT_A_PART_OF_TORCH))[0]


def test_a_numba_that_cannot_be_extended_leaves_the_torch_ops(kernels):
    assert "Using the slower torch ops" in finish(start(WITHOUT_NUMBAS_PARTS))[1]
