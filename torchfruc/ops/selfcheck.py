"""The trial that the Triton kernels must pass on a device before `"auto"` uses them there."""

import torch

from torchfruc import ops
from torchfruc.ops.backend import use_backend


def check_kernels(device: torch.device) -> None:
    """Raise unless the kernels build, and agree with the torch ops on a small pair."""
    frames = torch.rand(2, 1, 3, 24, 40, generator=torch.Generator().manual_seed(0)).to(device)
    results = []
    for backend in ("triton", "torch"):
        with use_backend(backend):
            results.append(torch.cat(ops.luma(*frames)))
    if not results[0].equal(results[1]):
        raise RuntimeError("luma disagrees with its torch code")
