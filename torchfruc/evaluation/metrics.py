"""How close frames are to the truth.

Each metric takes two (..., C, H, W) tensors and gives one float32 for each frame, shaped (...).
`peak` is the value of white: by default 1 for floats and the largest value of an integer dtype.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc.ops.checks import check_alike, check_frames


def psnr(frames: Tensor, truth: Tensor, *, peak: float | None = None) -> Tensor:
    """Peak signal-to-noise ratio in dB, over all channels together. Infinite for equal frames.

    Example:
        >>> psnr(torch.zeros(2, 3, 16, 16), torch.full((2, 3, 16, 16), 0.1))
        tensor([20., 20.])
    """
    return -10 * _each_frame(F.mse_loss, frames, truth, peak).log10()


def mean_absolute_error(frames: Tensor, truth: Tensor, *, peak: float | None = None) -> Tensor:
    """The mean absolute difference, on a scale where white is 255."""
    return 255 * _each_frame(F.l1_loss, frames, truth, peak)


def ssim(
    frames: Tensor, truth: Tensor, *, peak: float | None = None, volume: bool = False
) -> Tensor:
    """Structural similarity (Wang et al., 2004), averaged over channels.

    The window is an 11x11 Gaussian with sigma 1.5, at every position inside the frame. It is cut
    down to fit a smaller frame.

    With `volume`, the window is 11x11x11 and spans the channels too, and all edges repeat. That is
    the `ssim_matlab` of RIFE's benchmark code, which many papers on learned interpolation use.
    """
    return _each_frame(functools.partial(_ssim, volume=volume), frames, truth, peak)


def peak_of(frames: Tensor, peak: float | None = None) -> float:
    """The value of white: `peak` if it is given, or else the dtype's."""
    if peak is None:
        return 1 if frames.is_floating_point() else torch.iinfo(frames.dtype).max
    if not 0 < peak < math.inf:
        raise ValueError(f"peak must be the value of white, such as 1023 for 10 bits, got {peak}.")
    return peak


def _each_frame(
    metric: Callable[[Tensor, Tensor], Tensor], frames: Tensor, truth: Tensor, peak: float | None
) -> Tensor:
    """Apply a metric to one frame at a time, with white at 1, so that temporaries stay small."""
    check_frames(frames, "frames")
    check_frames(truth, "truth")
    check_alike(frames, truth, "frames and truth")
    white, shape = peak_of(truth, peak), (-1, *truth.shape[-3:])
    scores = torch.empty(truth.shape[:-3], dtype=torch.float32, device=truth.device)
    with torch.autocast("cuda" if truth.is_cuda else "cpu", enabled=False):
        for n, (a, b) in enumerate(zip(frames.reshape(shape), truth.reshape(shape), strict=True)):
            scores.view(-1)[n] = metric(a.float() / white, b.float() / white)
    return scores


def _ssim(a: Tensor, b: Tensor, *, volume: bool) -> Tensor:
    # In terms of the sum and the difference, which takes four blurs where a and b take five.
    total, gap = a + b - 1, a - b  # centred, to keep the variance precise in float32
    maps = torch.stack([total, gap, total**2, gap**2])
    for dim in (-3, -2, -1) if volume else (-2, -1):
        maps = _blur(maps, dim, padded=volume)
    means, squares = maps.chunk(2)
    (mean_total, mean_gap), (var_total, var_gap) = means.chunk(2), (squares - means**2).chunk(2)
    return (
        _ratio((mean_total + 1) ** 2, mean_gap**2, 0.01) * _ratio(var_total, var_gap, 0.03)
    ).mean()


def _ratio(total: Tensor, gap: Tensor, k: float) -> Tensor:
    return (total - gap + 2 * k**2) / (total + gap + 2 * k**2)


def _blur(maps: Tensor, dim: int, *, padded: bool) -> Tensor:
    size = maps.shape[dim]
    if padded:
        maps = maps.index_select(dim, torch.arange(-5, size + 5).clamp(0, size - 1).to(maps.device))
    radius = 5 if padded else min(5, (size - 1) // 2)
    taps = [math.exp(-((k / 1.5) ** 2) / 2) for k in range(-radius, radius + 1)]
    shifts = maps.unfold(dim, len(taps), 1).unbind(-1)
    blurred = maps.new_zeros(shifts[0].shape)
    for tap, shifted in zip(taps, shifts, strict=True):
        blurred.add_(shifted, alpha=tap / sum(taps))
    return blurred
