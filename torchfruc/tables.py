"""Small tables that stay on a device, so that only their first use uploads them."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchfruc.isolation import in_new_thread
from torchfruc.private import outside_transforms

WARM_UP = (
    "torchfruc cannot be used for the first time inside a CUDA graph capture. Warm up first: make "
    "the same call once before the capture."
)
_MOST_TABLES = 4096

bypassed: set[torch.device] = set()  # whose work has gone to the CPU, and so uploaded no tables
_uploaded: dict[Any, Tensor] = {}
_captured: dict[Any, Tensor] = {}  # tables that a CUDA graph may read at any time


def resident(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Nested sequences of numbers as a tensor on `device`. It is shared, so never write to it."""
    key = _frozen(values), device, dtype
    table = _captured.get(key, _uploaded.get(key))
    if not capturing(device):
        return _upload(*key) if table is None else table
    if table is not None:
        return _captured.setdefault(key, table)
    if device not in bypassed:
        raise RuntimeError(WARM_UP)
    return _spelt_out(*key)


def is_gpu(device: torch.device) -> bool:
    """Whether this is a CUDA or ROCm device that exists. A fake tensor may only claim one."""
    return device.type == "cuda" and torch.cuda.is_available()


def capturing(device: torch.device) -> bool:
    """Whether work on `device` is being recorded in a CUDA graph."""
    return is_gpu(device) and torch.cuda.is_current_stream_capturing()


def _frozen(values: Any) -> Any:
    return tuple(map(_frozen, values)) if isinstance(values, (list, tuple, range)) else values


def _spelt_out(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A table made with no upload, which a graph could not hold: one fill for each number."""
    if not isinstance(values, tuple):
        return torch.full((), values, dtype=dtype, device=device)
    parts = [_spelt_out(value, device, dtype) for value in values]
    return torch.stack(parts) if parts else torch.empty(0, dtype=dtype, device=device)


def _upload(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The table outlives its caller's modes. The copy is waited for, as any stream may read it."""
    place = "cpu" if is_gpu(device) else device
    with torch.inference_mode(False):
        table = outside_transforms(lambda: torch.tensor(values, dtype=dtype, device=place))
    if is_gpu(device):
        # While torch.compile warms a CUDA graph up, this thread allocates from that graph's pool.
        table = in_new_thread(functools.partial(table.to, device))
    _uploaded[values, device, dtype] = table
    if len(_uploaded) > _MOST_TABLES:
        for key in list(_uploaded)[: _MOST_TABLES // 2]:  # the older half
            _uploaded.pop(key, None)
    return table
