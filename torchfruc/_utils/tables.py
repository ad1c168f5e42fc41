"""Small tables of numbers on a device. Each is uploaded once, and kept for later calls."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchfruc._utils.isolation import in_new_thread
from torchfruc._utils.torch_internals import active_fake_mode, without_transforms

WARM_UP = (
    "torchfruc cannot be used for the first time inside a CUDA graph capture. Warm up first: make "
    "the same call once before the capture."
)
_MOST_TABLES = 4096
_MOST_PLANS = 1024

bypassed: set[torch.device] = set()  # whose work has gone to the CPU, and so uploaded no tables
_uploaded: dict[Any, Tensor] = {}
_plans: dict[Any, tuple[Tensor, Any]] = {}  # each with the stream that uploaded it
_captured: dict[Any, Tensor] = {}  # tables that a CUDA graph may read at any time


def resident(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return nested constants as a tensor on `device`. It is shared, so never write to it."""
    key = _frozen(values), device, dtype
    table = _captured.get(key, _uploaded.get(key))
    if capturing(device):
        return _for_capture(key, table)
    return _upload(*key) if table is None else table


def plan_table(values: Any, device: torch.device, dtype: torch.dtype = torch.int64) -> Tensor:
    """Return numbers that may differ at every call, such as times, as a tensor on `device`.

    Unlike `resident`, this never waits for the device, so only the stream that uploaded a table may
    read it. The table is kept, since a CUDA graph of the same call could not upload it.
    """
    if device.type == "cpu" or active_fake_mode():
        return torch.tensor(values, dtype=dtype, device=device)
    key = _frozen(values), device, dtype
    table, uploader = _plans.get(key, (None, None))
    if capturing(device):
        return _for_capture(key, _captured.get(key, table))
    on_gpu = device.type == "cuda" and is_gpu(device)
    stream = torch.cuda.current_stream(device) if on_gpu else None
    if table is None or uploader != stream:
        with torch.inference_mode(False), without_transforms():
            on_host = torch.tensor(values, dtype=dtype, device="cpu", pin_memory=on_gpu)
            table = on_host.to(device, non_blocking=on_gpu)
        _plans[key] = table, stream
        _forget_older_half(_plans, _MOST_PLANS)
    return table


def _for_capture(key: tuple[Any, torch.device, torch.dtype], table: Tensor | None) -> Tensor:
    """Return a table that a CUDA graph may keep reading, given what an earlier call uploaded."""
    if table is not None:
        return _captured.setdefault(key, table)
    if key[1] not in bypassed:
        raise RuntimeError(WARM_UP)
    return _spelt_out(*key)


def _forget_older_half(tables: dict[Any, Any], most: int) -> None:
    if len(tables) > most:
        for key in list(tables)[: most // 2]:
            tables.pop(key, None)


def is_gpu(device: torch.device) -> bool:
    """Return whether this is a real CUDA or ROCm device. A fake tensor may only claim one."""
    return device.type == "cuda" and torch.cuda.is_available()


def capturing(device: torch.device) -> bool:
    """Return whether work on `device` is being recorded in a CUDA graph."""
    return is_gpu(device) and torch.cuda.is_current_stream_capturing()


def _frozen(values: Any) -> Any:
    return tuple(map(_frozen, values)) if isinstance(values, (list, tuple, range)) else values


def _spelt_out(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Make a table by one fill for each number, since a CUDA graph cannot record an upload."""
    if not isinstance(values, tuple):
        return torch.full((), values, dtype=dtype, device=device)
    parts = [_spelt_out(value, device, dtype) for value in values]
    return torch.stack(parts) if parts else torch.empty(0, dtype=dtype, device=device)


def _upload(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Upload a table and wait for it, as any stream may read it. It outlives its caller's modes."""
    place = "cpu" if is_gpu(device) else device
    with torch.inference_mode(False), without_transforms():
        table = torch.tensor(values, dtype=dtype, device=place)
    if is_gpu(device):
        # While torch.compile warms a CUDA graph up, this thread allocates from that graph's pool.
        table = in_new_thread(functools.partial(table.to, device))
    _uploaded[values, device, dtype] = table
    _forget_older_half(_uploaded, _MOST_TABLES)
    return table
