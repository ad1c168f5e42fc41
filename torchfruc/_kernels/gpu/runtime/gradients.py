"""Scattering gradients in fixed point.

Integer atomics give the same sums in any order, so a backward pass is repeatable. The unit of a
plane is set by its largest incoming gradient, and is at most 2**-32 of that.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.runtime.integers import items
from torchfruc._kernels.gpu.runtime.launching import kernel, launch, spread
from torchfruc._kernels.gpu.runtime.pixels import narrowed


class Sums:
    """The gradients of two frames, while kernels add to them.

    Attributes:
        frames: The sums, which take the frames' place in a rendering kernel. int64 (2, N, C, H, W)
        scale: Two kernel arguments for `in_units`: each plane's largest incoming gradient (N, C),
            and the number of fixed-point steps that this stands for.
    """

    def __init__(self, grad: Tensor) -> None:
        self.frames = grad.new_zeros(2, *grad.shape, dtype=torch.int64)
        peaks = torch.linalg.vector_norm(grad, torch.inf, (2, 3), dtype=torch.float32)
        # The gradients of a whole plane may meet in one pixel, each up to eight times its peak.
        pixel_bits = (grad[0, 0].numel() - 1).bit_length()
        self.scale: tuple[Any, ...] = (peaks.contiguous(), 2.0 ** (59 - pixel_bits))

    def finish(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return both gradients. A plane whose incoming gradient was not all finite is NaN."""
        grads = [torch.empty_like(sums, dtype=dtype) for sums in self.frames]
        count = grads[0].numel()
        pixels = grads[0][0, 0].numel()
        programs, lanes = spread(count, 512)
        launch(_to_float, programs, *self.frames, *grads, *self.scale, count, pixels, LANES=lanes)
        return grads[0], grads[1]


@triton.jit
def _power_of_two(peak: tl.tensor) -> tl.tensor:
    """The largest power of two that is at most `peak`, or infinity for NaN. It divides exactly."""
    exponent = tl.maximum(peak.to(tl.int32, bitcast=True) & 0x7F800000, 0x00800000)
    return exponent.to(tl.float32, bitcast=True)


@triton.jit
def in_units(grad: tl.tensor, peak: tl.tensor, steps: float) -> tl.tensor:
    """An incoming gradient on the scale of the sums, still as float32."""
    share = tl.div_rn(grad.to(tl.float32), _power_of_two(peak))
    return tl.where(peak < float("inf"), share * steps, 0.0)


@triton.jit
def add(pointers: tl.tensor, amount: tl.tensor, mask: tl.tensor) -> None:
    """Add amounts that are `in_units` to the sums. A zero takes no atomic."""
    whole = amount.to(tl.int64)
    tl.atomic_add(pointers, whole, mask & (whole != 0), sem="relaxed")


@kernel
def _to_float(
    sums0: tl.tensor, sums1: tl.tensor, grad0: tl.tensor, grad1: tl.tensor, peaks: tl.tensor,
    steps: float, count: tl.int64, pixels: int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    at = items(count, LANES)
    peak = _power_of_two(tl.load(peaks + at // pixels))
    first = tl.load(sums0 + at).to(tl.float32)
    second = tl.load(sums1 + at).to(tl.float32)
    tl.store(grad0 + at, narrowed(first / steps * peak, grad0.dtype.element_ty))
    tl.store(grad1 + at, narrowed(second / steps * peak, grad1.dtype.element_ty))
