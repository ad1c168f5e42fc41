"""Warping by dense flow, and finding the pixels that motion occludes."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc._dispatch.tracking import refuse_derivative, tracked
from torchfruc._tuning import flow as tuning
from torchfruc._tuning.units import FARTHEST
from torchfruc._utils.limits import check_size
from torchfruc.ops.blocks import neighbours, per_pixel, pick
from torchfruc.ops.checks import is_mask
from torchfruc.ops.field import MotionField
from torchfruc.ops.frames import working_dtype

_PICTURES = (torch.uint8, torch.uint16)


def warp(x: Tensor, flow: Tensor, *, mode: str | None = None) -> Tensor:
    """`x` sampled at each pixel plus its flow. Beyond the frame, its edge repeats.

    `warp(frame1, motion.forward.to_flow())` is frame0, where that is not occluded.

    Args:
        x: Frames, features or labels. (N, C, H, W)
        flow: In pixels, x first. Bilinear sampling is differentiable in both. (N, 2, H, W)
        mode: `"bilinear"`, the default for floats, uint8 and uint16, or `"nearest"`, the default
            for other dtypes and for torchvision's `Mask`. Pass it for class numbers in plain uint8.

    Returns:
        The sampled values, in the shape and dtype of `x`. A `Mask` stays one.

    Example:
        >>> ramp = torch.arange(4.0).view(1, 1, 1, 4)
        >>> warp(ramp, torch.tensor([0.5, 0]).view(1, 2, 1, 1).expand(1, 2, 1, 4)).flatten()
        tensor([0.5000, 1.5000, 2.5000, 3.0000])
    """
    _check(x, flow)
    mixes = (x.is_floating_point() or x.dtype in _PICTURES) and not is_mask(x)
    if mode not in (None, "nearest", "bilinear" if mixes else None):
        raise ValueError(
            f'mode must be "nearest", or "bilinear" for pictures; got {mode!r} for a '
            f"{type(x).__name__} of {x.dtype}."
        )
    (height, width), dtype = x.shape[2:], working_dtype(x)
    across, down = _landings(flow.to(dtype).nan_to_num(0).clamp(-FARTHEST, FARTHEST))
    across, down = across.clamp(0, width - 1), down.clamp(0, height - 1)
    if mode == "nearest" or not mixes:
        if x.is_floating_point():  # labels in other dtypes are not expected to have a derivative
            refuse_derivative("the flow", flow, 'Detach it, or use mode="bilinear".')
        values = x.int() if x.dtype == torch.uint16 else x  # which `gather` lacks
        picked = _at(values, across.round().long(), down.round().long()).to(x.dtype)
        return picked.as_subclass(type(x)) if is_mask(x) else picked
    left, top, values = across.detach().long(), down.detach().long(), x.to(dtype)
    right, bottom = (left + 1).clamp(max=width - 1), (top + 1).clamp(max=height - 1)
    mix = torch.lerp if tracked(flow) else _mix
    upper, lower = (
        mix(_at(values, left, row), _at(values, right, row), across - left) for row in (top, bottom)
    )
    result = mix(upper, lower, down - top)
    return (result if x.is_floating_point() else result.round()).to(x.dtype)


def _mix(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    """`lerp`, but exactly `first` at a share of 0, even if either is NaN or infinite."""
    return torch.where(share == 0, first, first.lerp(second, share))


def _check(x: Tensor, flow: Tensor) -> None:
    if not (isinstance(x, Tensor) and isinstance(flow, Tensor)):
        raise TypeError(
            f"warp takes two tensors, got {type(x).__name__} and {type(flow).__name__}. A "
            "MotionField gives its flow with .to_flow()."
        )
    if x.ndim != 4 or flow.shape != (x.shape[0], 2, *x.shape[2:]) or x.device != flow.device:
        raise ValueError(
            "x must be shaped (N, C, H, W) and flow (N, 2, H, W), on one device; got "
            f"{tuple(x.shape)} on {x.device} and {tuple(flow.shape)} on {flow.device}."
        )
    if not torch.compiler.is_exporting():  # the comparisons would narrow a dynamic size
        check_size(*x.shape[2:])


def _landings(flow: Tensor) -> tuple[Tensor, Tensor]:
    """The x and the y that each pixel's flow leads to. 2 x (N, 1, H, W)"""
    rows, columns = (torch.arange(side, device=flow.device) for side in flow.shape[2:])
    return flow[:, :1] + columns, flow[:, 1:] + rows[:, None]


def _at(x: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    return pick(x, columns[:, 0], rows[:, 0])


def _block_flow(vectors: Tensor, field: MotionField) -> Tensor:
    """Vectors on a field's grid, at each pixel of their blocks."""
    return per_pixel(vectors.float(), field.block_size, vectors.new_empty(0, *field.frame_size))


def occlusions(
    forward: MotionField, backward: MotionField, luma: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The pixels of each frame whose vector leaves the frame, or is not undone by the other field.

    With the frames' `luma`, outlines are found to the pixel, and otherwise to the block.
    """
    if luma is None:
        ahead, back = (_block_flow(field.vectors, field) for field in (forward, backward))
    else:
        ahead, back = _fitted_flow(forward, *luma), _fitted_flow(backward, luma[1], luma[0])
    return _unreturned(ahead, back), _unreturned(back, ahead)


def _fitted_flow(field: MotionField, source: Tensor, target: Tensor) -> Tensor:
    """For each pixel, the vector that fits it best of those of the 3x3 blocks around it."""
    source, target, side = source.float(), target.float(), tuning.MATCH_WINDOW

    def judged(vectors: Tensor) -> tuple[Tensor, Tensor]:
        flow = _block_flow(vectors, field)
        errors = (warp(target, flow) - source).abs()
        means = F.avg_pool2d(errors, side, 1, side // 2, count_include_pad=False)
        # The best window that holds the pixel, so that one beside an outline need not cross it.
        return flow, -F.max_pool2d(-means, side, 1, side // 2)

    vectors = field.vectors.detach().float()
    best, least = judged(vectors)
    least = least - tuning.OWN_BLOCK_LEAD
    around = neighbours(vectors).unbind(-1)
    for candidate in (*around[:4], *around[5:]):
        flow, cost = judged(candidate)
        best, least = torch.where(cost < least, flow, best), torch.minimum(cost, least)
    return best


def _unreturned(flow: Tensor, other: Tensor) -> Tensor:
    back, (height, width) = warp(other, flow, mode="nearest"), flow.shape[2:]
    miss, there, here = (x.square().sum(1, keepdim=True).sqrt() for x in (flow + back, flow, back))
    across, down = _landings(flow)
    outside = (across < -0.5) | (across > width - 0.5) | (down < -0.5) | (down > height - 0.5)
    return outside | (miss > tuning.ROUND_TRIP + tuning.ROUND_TRIP_SHARE * (there + here))
