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
    """A budget in bytes, if it is a positive number. It may be written as 1e9."""
    if isinstance(max_memory, (float, np.floating)) and 1 <= max_memory < math.inf:
        max_memory = int(max_memory)
    return check_integer("max_memory", max_memory, 1, 1 << 50)


def pairs_at_once(frames: Tensor, max_memory: int) -> int:
    """How many pairs of such (..., C, H, W) frames to take for `max_memory` bytes; at least 1."""
    channels, height, width = frames.shape[-3:]
    pixels, pixel = height * width, channels * working_dtype(frames).itemsize
    if frames.dtype != torch.float64 and only_kernels(frames.device):
        backward = 16 * channels if frames.requires_grad and torch.is_grad_enabled() else 0
        fit = max_memory // (pixels * (4 * pixel + 24 + backward))
        useful = max(_KERNEL_PIXELS // pixels, torch.get_num_threads()) if frames.is_cpu else fit
        return max(min(fit, useful), 1)
    # Whole frames between the stages, and one band of patches with their indices.
    band = min(16 * pixels, slice_size(frames.device) // 8)
    fit = max_memory // (pixels * (12 * pixel + 64) + band * (10 * pixel + 48))
    return max(min(fit, _TORCH_PIXELS // pixels) if frames.is_cpu else fit, 1)
