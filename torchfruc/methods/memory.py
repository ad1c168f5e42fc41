"""How many pairs to work on at once."""

import torch
from torch import Tensor

from torchfruc.limits import check_integer
from torchfruc.ops.backend import uses_kernels
from torchfruc.ops.blocks import slice_size
from torchfruc.ops.frames import working_dtype

DEFAULT_MEMORY = 1 << 30
_KERNEL_PIXELS = 1 << 23  # more than this at once only pushes frames out of the cache


def check_memory(max_memory: int) -> int:
    """A budget in bytes, if it is a positive whole number."""
    return check_integer("max_memory", max_memory, 1, 1 << 50)


def pairs_at_once(frames: Tensor, max_memory: int) -> int:
    """The pairs of such (..., C, H, W) frames whose temporaries fit `max_memory` bytes; at least 1."""
    channels, height, width = frames.shape[-3:]
    pixels, sample = height * width, working_dtype(frames).itemsize
    if frames.dtype != torch.float64 and uses_kernels(frames.device):
        pair = pixels * (4 * channels * sample + 16)
        return max(
            min(max_memory // pair, max(_KERNEL_PIXELS // pixels, torch.get_num_threads())), 1
        )
    # Whole frames between the stages, and one band of patches with their indices.
    band = min(16 * pixels, slice_size(frames.device) // 4)
    pair = pixels * (12 * channels * sample + 64) + band * (10 * channels * sample + 48)
    return max(max_memory // pair, 1)
