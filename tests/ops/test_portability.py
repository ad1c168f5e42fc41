"""The torch ops keep clear of what MPS gets wrong, and of what deterministic mode refuses on CUDA.

Meta tensors take the paths of an accelerator, so this needs neither device.
"""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchfruc

# From the documentation of `torch.use_deterministic_algorithms`.
NONDETERMINISTIC = ("pool", "upsample", "reflection", "grid_sampler", "histc", "median", "bincount")


def problem(op, args, options, result):
    name = op.overloadpacket.__name__
    if options.get("non_blocking") or (name == "copy_" and args[2:] == (True,)):
        return "MPS may read the source after it is freed"
    if name.startswith("clamp") and result.shape != args[0].shape:
        return "MPS does not broadcast the input to its bounds"
    if "pad" in name and args[0].ndim > 4:
        return "MPS pads at most four dimensions correctly"
    if name.startswith("scatter_reduce") and not args[0].is_floating_point():
        return "MPS has no such reduction of integers"
    if name.startswith("cumsum") and args[0].is_floating_point():
        return "older releases of torch have no deterministic version"
    if name == "put_" or any(part in name for part in NONDETERMINISTIC):
        return "it has no deterministic version"
    return None


class Audit(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.problems = set(), set()

    def __torch_dispatch__(self, op, _, args=(), options=None):
        if op.namespace == "torchfruc":
            with self:  # into the op's torch code
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args)
        result = op(*args, **(options or {}))
        self.names.add(op.overloadpacket.__name__)
        if found := problem(op, args, options or {}, result):
            self.problems.add(f"{op}: {found}")
        return result


@pytest.mark.parametrize("name", ["paper", "quality"])
def test_a_clip_and_its_gradient(name):
    clip = torch.empty(3, 4, 24, 40, device="meta", requires_grad=True)
    with Audit() as audit:
        torchfruc.upconvert(clip, 2, method=name).sum().backward()
        torchfruc.interpolate(clip[:2], clip[1:], torch.tensor([0.2, 0.7]), method=name)
    assert {"gather", "scatter_add"} <= audit.names
    assert not audit.problems
