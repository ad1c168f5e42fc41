"""A new frame taken apart into two warped frames and a mask, as learned interpolators give them."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfruc.ops.field import Record, record
from torchfruc.ops.frames import as_float

# Where a source has less of a pixel than this, its warp there fades into the finished frame.
_LEAST_SHARE = 1e-3


@record
class Decomposition(Record):
    """The parts of a new frame, from `Interpolator.decompose`.

    They recombine as `frame = mask * warped0 + (1 - mask) * warped1`. Where a source adds nothing
    to a pixel, as in an occlusion, its warped frame shows the finished frame.

    Attributes:
        frame: The method's own new frame. (N, C, H, W)
        warped0: frame0, moved to the time of the new frame. (N, C, H, W)
        warped1: frame1, likewise. (N, C, H, W)
        mask: The share of `warped0` in each pixel, from 0 to 1. (N, 1, H, W)
        flow: In pixels: x and y from the new frame to frame0, and then to frame1. (N, 4, H, W)
    """

    frame: Tensor
    warped0: Tensor
    warped1: Tensor
    mask: Tensor
    flow: Tensor


def decompose_rendering(
    render: Callable[[Tensor, Tensor], Tensor], frame0: Tensor, frame1: Tensor, flow: Tensor
) -> Decomposition:
    """Return the parts of `render(frame0, frame1)`, which must be linear in the frames.

    A method mixes several paths in each pixel, so no single flow gives its warped frames. But
    rendering one source against black gives that source's weighted sum, and rendering white against
    black gives the sum of its weights.
    """
    frame = render(frame0, frame1)
    first, second = as_float(frame0), as_float(frame1)
    black = torch.zeros_like(first)
    white = torch.ones_like(first[:, :1])
    sums = render(torch.cat([first, black, white], 1), torch.cat([black, second, 0 * white], 1))
    sum0, sum1, mask = sums.split([first.shape[1], first.shape[1], 1], dim=1)

    finished = as_float(frame)
    warped0 = (sum0 + _LEAST_SHARE * finished) / (mask + _LEAST_SHARE)
    warped1 = (sum1 + _LEAST_SHARE * finished) / (1 - mask + _LEAST_SHARE)
    # The sums and the frame were clipped separately. Both warps take up the difference.
    clipped = finished - (mask * warped0 + (1 - mask) * warped1)
    return Decomposition(
        frame=frame,
        warped0=(warped0 + clipped).to(frame.dtype),
        warped1=(warped1 + clipped).to(frame.dtype),
        mask=mask.to(frame.dtype),
        flow=flow,
    )
