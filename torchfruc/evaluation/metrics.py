"""Measures of how close frames are to the truth. Each gives one value for each frame."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc.evaluation.ranges import Peak, PixelRange, extremes, range_of
from torchfruc.ops.checks import check_alike, check_frames

# SSIM's constants, from Wang et al.
_WINDOW_RADIUS = 5
_WINDOW_SIGMA = 1.5
_K1 = 0.01
_K2 = 0.03


def psnr(frames: Tensor, truth: Tensor, *, peak: Peak | None = None) -> Tensor:
    """Compute the peak signal-to-noise ratio of each frame, over all its channels together.

    Args:
        frames: The frames to score, shaped (..., C, H, W).
        truth: The true frames, of the same shape, dtype and device.
        peak: The value of white, such as 1023 for 10 bits, or a pair (black, white). It is needed
            for anything but uint8 and floats in [0, 1]. Without it, floats are checked against
            that range, which waits for the GPU and breaks a compiled graph.

    Returns:
        The ratios in dB, as float32 shaped (...). A frame that equals its truth gives infinity.

    Example:
        >>> psnr(torch.zeros(2, 3, 16, 16), torch.full((2, 3, 16, 16), 0.1))
        tensor([20., 20.])
        >>> psnr(torch.zeros(3, 16, 16), torch.full((3, 16, 16), 25.5), peak=255)
        tensor(20.)
    """
    pixel_range = _check_inputs(frames, truth, peak)
    return -10 * _score_each_frame(F.mse_loss, frames, truth, pixel_range).log10()


def mean_absolute_error(frames: Tensor, truth: Tensor, *, peak: Peak | None = None) -> Tensor:
    """Compute the mean absolute error of each frame, on a scale where white is 255.

    Args:
        frames: The frames to score, shaped (..., C, H, W).
        truth: The true frames, of the same shape, dtype and device.
        peak: The value of white, as in `psnr`.

    Returns:
        The errors, as float32 shaped (...).

    Example:
        >>> mean_absolute_error(torch.zeros(3, 16, 16), torch.full((3, 16, 16), 0.25))
        tensor(63.7500)
    """
    pixel_range = _check_inputs(frames, truth, peak)
    return 255 * _score_each_frame(F.l1_loss, frames, truth, pixel_range)


def ssim(
    frames: Tensor, truth: Tensor, *, peak: Peak | None = None, volume: bool = False
) -> Tensor:
    """Compute the structural similarity of each frame (Wang et al., 2004).

    The window is an 11x11 Gaussian with a sigma of 1.5, which is cut down to fit a smaller frame.
    The result is the mean over the channels, and over every position inside the frame.

    Args:
        frames: The frames to score, shaped (..., C, H, W).
        truth: The true frames, of the same shape, dtype and device.
        peak: The value of white, as in `psnr`. SSIM also depends on where black is, so frames
            with negative values need a pair, such as `(-1, 1)`.
        volume: Whether to use an 11x11x11 window that spans the channels too, with all edges
            repeated. That is RIFE's `ssim_matlab`, which many papers on interpolation report.

    Returns:
        The similarities, as float32 shaped (...). A frame that equals its truth gives 1.

    Example:
        >>> frames = torch.rand(2, 3, 16, 16)
        >>> ssim(frames, frames)
        tensor([1., 1.])
    """
    pixel_range = _check_inputs(frames, truth, peak)
    if peak is not None and not isinstance(peak, tuple | list):
        lowest, highest = extremes(truth)
        if lowest < 0:
            pixel_range.check_holds(lowest, highest, "truth")
    return _score_each_frame(functools.partial(_ssim, volume=volume), frames, truth, pixel_range)


def _check_inputs(frames: Tensor, truth: Tensor, peak: Peak | None) -> PixelRange:
    """Check the arguments of a metric, and return the range to score in."""
    check_frames(frames, "frames")
    check_frames(truth, "truth")
    check_alike(frames, truth, "frames and truth")
    pixel_range = range_of(truth.dtype, peak, "truth")
    if peak is None and truth.is_floating_point():
        pixel_range.check_holds(*extremes(truth), "truth")
        # A network's frames may overshoot by any amount, but not on average.
        if 2 < frames.detach().nanmean().item() < math.inf:
            raise ValueError(
                "truth is in the range [0, 1], but frames is on a larger scale. Bring both to one "
                "scale, or pass peak=1 to score them as they are."
            )
    return pixel_range


def _score_each_frame(
    metric: Callable[[Tensor, Tensor], Tensor],
    frames: Tensor,
    truth: Tensor,
    pixel_range: PixelRange,
) -> Tensor:
    """Apply a metric to one normalised frame at a time, so that temporaries stay small."""
    flat_shape = (-1, *truth.shape[-3:])
    pairs = zip(frames.reshape(flat_shape), truth.reshape(flat_shape), strict=True)
    scores = torch.empty(truth.shape[:-3], dtype=torch.float32, device=truth.device)
    with torch.autocast("cuda" if truth.is_cuda else "cpu", enabled=False):
        for index, (frame, true_frame) in enumerate(pairs):
            score = metric(pixel_range.normalize(frame), pixel_range.normalize(true_frame))
            scores.view(-1)[index] = score
    return scores


def _ssim(frame: Tensor, truth: Tensor, *, volume: bool) -> Tensor:
    """Compute the SSIM of two (C, H, W) frames in [0, 1].

    The usual formula needs five blurred maps. Written in terms of the frames' sum and difference
    it needs four, since 2xy / (x^2 + y^2) = (sum^2 - difference^2) / (sum^2 + difference^2).
    """
    centred_sum = frame + truth - 1  # values near 0 keep the variance precise in float32
    difference = frame - truth
    maps = torch.stack([centred_sum, difference, centred_sum**2, difference**2])
    for dim in (-3, -2, -1) if volume else (-2, -1):
        maps = _gaussian_blur(maps, dim, padded=volume)

    means, mean_squares = maps.chunk(2)
    variances = mean_squares - means**2
    luminance = _similarity((means[0] + 1) ** 2, means[1] ** 2, _K1)
    structure = _similarity(variances[0], variances[1], _K2)
    return (luminance * structure).mean()


def _similarity(of_sum: Tensor, of_difference: Tensor, k: float) -> Tensor:
    """Compute one of SSIM's two factors from a statistic of the sum and of the difference."""
    return (of_sum - of_difference + 2 * k**2) / (of_sum + of_difference + 2 * k**2)


def _gaussian_blur(maps: Tensor, dim: int, *, padded: bool) -> Tensor:
    """Blur along one dimension. Unless it is `padded`, that dimension shrinks by the window."""
    size = maps.shape[dim]
    if padded:
        radius = _WINDOW_RADIUS
        indices = torch.arange(-radius, size + radius).clamp(0, size - 1)
        maps = maps.index_select(dim, indices.to(maps.device))
    else:
        radius = min(_WINDOW_RADIUS, (size - 1) // 2)
    weights = [math.exp(-((k / _WINDOW_SIGMA) ** 2) / 2) for k in range(-radius, radius + 1)]
    shifted_maps = maps.unfold(dim, len(weights), 1).unbind(-1)
    blurred = maps.new_zeros(shifted_maps[0].shape)
    for weight, shifted in zip(weights, shifted_maps, strict=True):
        blurred.add_(shifted, alpha=weight / sum(weights))
    return blurred
