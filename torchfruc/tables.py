"""Small tables that stay on a device, so that only their first use uploads them."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from torchfruc.private import outside_transforms

_captured: dict[Any, Tensor] = {}  # tables that a CUDA graph may read at any time


def resident(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Nested sequences of numbers as a tensor on `device`. It is shared, so never write to it."""
    key = _frozen(values), device, dtype
    table = _captured[key] if key in _captured else _upload(*key)
    if capturing(device):
        _captured[key] = table
    return table


def is_gpu(device: torch.device) -> bool:
    """Whether this is a CUDA or ROCm device that exists. A fake tensor may only claim one."""
    return device.type == "cuda" and torch.cuda.is_available()


def capturing(device: torch.device) -> bool:
    """Whether work on `device` is being recorded in a CUDA graph."""
    return is_gpu(device) and torch.cuda.is_current_stream_capturing()


def _frozen(values: Any) -> Any:
    return tuple(map(_frozen, values)) if isinstance(values, (list, tuple, range)) else values


@functools.lru_cache(maxsize=4096)
def _upload(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The table outlives its caller's modes. The copy is waited for, as any stream may read it."""
    place = "cpu" if is_gpu(device) else device
    with torch.inference_mode(False):
        table = outside_transforms(lambda: torch.tensor(values, dtype=dtype, device=place))
    if not is_gpu(device):
        return table
    # While torch.compile warms a CUDA graph up, this thread allocates from that graph's own pool.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(table.to, device).result()
