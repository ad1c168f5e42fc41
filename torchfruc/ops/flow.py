"""Warping by dense optical flow, and finding the pixels that motion occludes.

`warp` gathers its four neighbours itself, instead of calling `F.grid_sample`. That function needs
coordinates normalised to [-1, 1], whose rounding blurs a frame even where the flow is a whole
number of pixels. It also takes only floats, spreads a NaN to the pixels beside it, and has no
forward-mode derivative and no deterministic backward pass on CUDA.

Occlusions come from the usual forward-backward consistency check: a pixel is visible in both frames
if following its flow, and then the opposite flow, leads back to where it started.
"""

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

# Other integer dtypes are taken to hold labels, which must not be blended.
_INTEGER_IMAGE_DTYPES = (torch.uint8, torch.uint16)


def warp(x: Tensor, flow: Tensor, *, mode: str | None = None) -> Tensor:
    r"""Warp a batch backward along a dense optical flow.

    .. math:: \text{out}(p) = x(p + \text{flow}(p))

    So `warp(frame1, motion.forward.to_flow())` reconstructs frame0, wherever that is not occluded.
    Positions outside the frame read its nearest edge. A flow of whole pixels copies values exactly.

    Args:
        x: Frames, features or labels. (N, C, H, W)
        flow: In pixels, with x first. NaN counts as no motion. (N, 2, H, W)
        mode: `"bilinear"` is differentiable in `x` and in `flow`. It is the default for floats,
            uint8 and uint16. `"nearest"` is the default for other dtypes and for torchvision's
            `Mask`. Pass it yourself for class numbers in a plain uint8 tensor.

    Returns:
        The sampled values, in the shape and dtype of `x`. A `Mask` stays a `Mask`.

    Example:
        >>> ramp = torch.arange(4.0).view(1, 1, 1, 4)
        >>> flow = torch.zeros(1, 2, 1, 4)
        >>> flow[:, 0] = 0.5  # read half a pixel to the right
        >>> warp(ramp, flow).flatten()
        tensor([0.5000, 1.5000, 2.5000, 3.0000])
    """
    _check_warp(x, flow)
    is_image = (x.is_floating_point() or x.dtype in _INTEGER_IMAGE_DTYPES) and not is_mask(x)
    modes = ("nearest", "bilinear") if is_image else ("nearest",)
    if mode is not None and mode not in modes:
        raise ValueError(
            f'mode must be "nearest", or "bilinear" for pictures; got {mode!r} for a '
            f"{type(x).__name__} of {x.dtype}."
        )
    height, width = x.shape[2:]
    finite_flow = flow.to(working_dtype(x)).nan_to_num(0).clamp(-FARTHEST, FARTHEST)
    columns, rows = _end_points(finite_flow)
    columns = columns.clamp(0, width - 1)
    rows = rows.clamp(0, height - 1)
    if is_image and mode != "nearest":
        return _sample_bilinear(x, columns, rows, needs_flow_derivative=tracked(flow))
    if x.is_floating_point():  # nobody expects integer labels to have a derivative
        refuse_derivative("the flow", flow, 'Detach it, or use mode="bilinear".')
    return _sample_nearest(x, columns, rows)


def _sample_nearest(x: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    values = x.int() if x.dtype == torch.uint16 else x  # `gather` does not support uint16
    result = _gather(values, columns.round().long(), rows.round().long()).to(x.dtype)
    return result.as_subclass(type(x)) if is_mask(x) else result


def _sample_bilinear(
    x: Tensor, columns: Tensor, rows: Tensor, *, needs_flow_derivative: bool
) -> Tensor:
    height, width = x.shape[2:]
    values = x.to(working_dtype(x))
    left = columns.detach().long()
    top = rows.detach().long()
    right = (left + 1).clamp(max=width - 1)
    bottom = (top + 1).clamp(max=height - 1)
    # `_exact_lerp` would give a flow of whole pixels a derivative of zero.
    lerp = torch.lerp if needs_flow_derivative else _exact_lerp
    upper = lerp(_gather(values, left, top), _gather(values, right, top), columns - left)
    lower = lerp(_gather(values, left, bottom), _gather(values, right, bottom), columns - left)
    result = lerp(upper, lower, rows - top)
    return (result if x.is_floating_point() else result.round()).to(x.dtype)


def _exact_lerp(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    """`lerp`, but exactly `first` at a share of 0, even if either is NaN or infinite."""
    return torch.where(share == 0, first, first.lerp(second, share))


def _check_warp(x: Tensor, flow: Tensor) -> None:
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
    if not torch.compiler.is_exporting():  # the comparisons would constrain a dynamic size
        check_size(*x.shape[2:])


def _end_points(flow: Tensor) -> tuple[Tensor, Tensor]:
    """Return the x and the y that each pixel's flow leads to, each (N, 1, H, W)."""
    rows = torch.arange(flow.shape[2], device=flow.device)
    columns = torch.arange(flow.shape[3], device=flow.device)
    return flow[:, :1] + columns, flow[:, 1:] + rows[:, None]


def _gather(x: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    return pick(x, columns[:, 0], rows[:, 0])


def _block_flow(vectors: Tensor, field: MotionField) -> Tensor:
    """Return dense flow in which every pixel has the vector of its own block."""
    return per_pixel(vectors.float(), field.block_size, vectors.new_empty(0, *field.frame_size))


def occlusions(
    forward: MotionField, backward: MotionField, luma: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """Find the pixels of each frame that the other frame does not show.

    Args:
        forward: The field from frame0 to frame1.
        backward: The field from frame1 to frame0.
        luma: The luma of both frames. With it, outlines are accurate to a pixel, and without it to
            a block.

    Returns:
        The occluded pixels of frame0, and those of frame1, each bool (N, 1, H, W).
    """
    if luma is None:
        flow01 = _block_flow(forward.vectors, forward)
        flow10 = _block_flow(backward.vectors, backward)
    else:
        flow01 = _refined_flow(forward, luma[0], luma[1])
        flow10 = _refined_flow(backward, luma[1], luma[0])
    return _fails_round_trip(flow01, flow10), _fails_round_trip(flow10, flow01)


def _refined_flow(field: MotionField, source: Tensor, target: Tensor) -> Tensor:
    """Give each pixel the best-matching vector among those of the 3x3 blocks around it."""
    source = source.float()
    target = target.float()
    window = tuning.MATCH_WINDOW

    def flow_and_cost(vectors: Tensor) -> tuple[Tensor, Tensor]:
        flow = _block_flow(vectors, field)
        errors = (warp(target, flow) - source).abs()
        means = F.avg_pool2d(errors, window, 1, window // 2, count_include_pad=False)
        # Min-pooling takes the best of all windows that contain the pixel, so a pixel beside an
        # outline is judged by a window on its own side.
        return flow, -F.max_pool2d(-means, window, 1, window // 2)

    vectors = field.vectors.detach().float()
    best_flow, best_cost = flow_and_cost(vectors)
    best_cost = best_cost - tuning.OWN_BLOCK_LEAD
    around = neighbours(vectors).unbind(-1)
    for candidate in (*around[:4], *around[5:]):  # the fifth is the block's own
        flow, cost = flow_and_cost(candidate)
        best_flow = torch.where(cost < best_cost, flow, best_flow)
        best_cost = torch.minimum(cost, best_cost)
    return best_flow


def _fails_round_trip(flow: Tensor, opposite: Tensor) -> Tensor:
    """Mark the pixels whose flow leaves the frame, or is not undone by the `opposite` flow."""
    height, width = flow.shape[2:]
    x, y = _end_points(flow)
    leaves_frame = (x < -0.5) | (x > width - 0.5) | (y < -0.5) | (y > height - 0.5)
    way_back = warp(opposite, flow, mode="nearest")
    tolerance = tuning.ROUND_TRIP + tuning.ROUND_TRIP_SHARE * (_norm(flow) + _norm(way_back))
    return leaves_frame | (_norm(flow + way_back) > tolerance)


def _norm(flow: Tensor) -> Tensor:
    return flow.square().sum(1, keepdim=True).sqrt()
