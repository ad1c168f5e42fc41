"""Eq. 2-7 as one op, so that its kernel needs no frames between the stages."""

from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc.ops.frames import empty_frame, settle
from torchfruc.ops.paper.fusion import fuse
from torchfruc.ops.paper.overlap import obmc_spec
from torchfruc.ops.paper.projection import Projected, fill_holes, project_spec


@twin(fake=empty_frame, renders=True)
def triple_render(
    frame0: Tensor,
    frame1: Tensor,
    bilateral: Tensor,
    forward: Tensor,
    backward: Tensor,
    weights: Tensor,
    t: Tensor,
    large: list[int],
    small: list[int],
    overlap: int,
) -> Tensor:
    """The finished frame, from three fields' vectors on `large` and `small` blocks."""
    f_bi = obmc_spec(frame0, frame1, bilateral, t, large, overlap)
    f_f = Projected(*project_spec(frame0, frame1, forward, t, small))
    f_b = Projected(*project_spec(frame1, frame0, backward, 1 - t, small))
    return settle(fuse(f_bi, fill_holes(f_f, f_b, f_bi), weights, large), frame0, frame1, t)
