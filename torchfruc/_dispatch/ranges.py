"""Checking times that Python cannot read: those in a graph, under `vmap` or on an accelerator."""

import torch
from torch import Tensor

from torchfruc._dispatch.twins import define_op
from torchfruc._utils.torch_internals import required, transformed


def checked_times(times: Tensor, last: int = 1) -> Tensor:
    """Return `times`, with their derivatives, if they all lie from 0 to `last`.

    In a graph the check is a custom op, so that a compiler cannot drop or fuse it. On CUDA it is
    an assertion on the device, which does not wait, as torch's own check of indices is.
    """
    check = _check_times if torch.compiler.is_compiling() or transformed() else _check
    if not (times.requires_grad or transformed()):
        return check(times, last)
    values = times.detach()
    return times + (check(values, last) - values)


def _check(times: Tensor, last: int) -> Tensor:
    # Should a build of torch ignore assertions, the kernels must still get times that are safe.
    safe = times.nan_to_num().clamp_(0, last)
    valid = (safe == times).all()
    rule = f"Each time t must be from 0 to {last}"
    if times.is_cuda:
        required("_assert_async")(valid, f"{rule}.")
    elif not times.is_meta and not valid:
        raise ValueError(f"{rule}, got {times[safe != times][0].item()}.")
    return safe.contiguous()


_check_times = define_op(
    "check_times",
    "(Tensor times, SymInt last) -> Tensor",
    _check,
    fake=lambda times, last: times.new_empty(times.shape),
    by_sample=True,
)
