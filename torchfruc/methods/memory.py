"""How many pairs to work on at once."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfruc._dispatch.backend import only_kernels
from torchfruc._dispatch.copying import slice_size
from torchfruc._utils.limits import check_integer
from torchfruc.ops.frames import working_dtype

DEFAULT_MEMORY = 1 << 30

# On a CPU, more pixels at once than these only push the temporaries out of the cache.
_KERNEL_PIXELS = 1 << 23
_TORCH_PIXELS = 1 << 18


def check_memory(max_memory: Any) -> int:
    """Return a checked budget in bytes. It may be written as a float, such as 1e9."""
    if isinstance(max_memory, (float, np.floating)) and 1 <= max_memory < math.inf:
        max_memory = int(max_memory)
    return check_integer("max_memory", max_memory, 1, 1 << 50)


def pairs_at_once(frames: Tensor, max_memory: int) -> int:
    """Return how many pairs of such (..., C, H, W) frames fit in `max_memory` bytes; at least 1.

    The bytes for each pixel are upper bounds on what the benchmarks measure.
    """
    channels, height, width = frames.shape[-3:]
    pixels = height * width
    float_pixel = channels * working_dtype(frames).itemsize

    if frames.dtype != torch.float64 and only_kernels(frames.device):
        needs_gradient = frames.requires_grad and torch.is_grad_enabled()
        per_pixel = 4 * float_pixel + 24 + (16 * channels if needs_gradient else 0)
        count = max_memory // (pixels * per_pixel)
        useful_on_cpu = max(_KERNEL_PIXELS // pixels, torch.get_num_threads())
    else:
        # The torch ops hold whole frames between the stages, and one band of patches with their
        # indices.
        band = min(16 * pixels, slice_size(frames.device) // 8)
        count = max_memory // (pixels * (12 * float_pixel + 64) + band * (10 * float_pixel + 48))
        useful_on_cpu = _TORCH_PIXELS // pixels
    if frames.is_cpu:
        count = min(count, useful_on_cpu)
    return max(count, 1)
