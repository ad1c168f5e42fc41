"""All of the paper's rendering (eq. 2-7) as one fused op.

`TripleFRUC` calls this unless a rendering stage is replaced or hooked. The result is that of the
separate stages, but a kernel need not store the frames between them.
"""

from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc.ops.frames import empty_frame, round_to_source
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
    """Render the finished frame from the three fields of a pair. The caller checks the arguments.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.
        bilateral: The vectors of the bilateral field.
        forward: The vectors from frame0 to frame1.
        backward: The vectors from frame1 to frame0.
        weights: The bilateral frame's weight in each of its blocks.
        t: The time of each new frame. (N,)
        large: The bilateral field's block size.
        small: The block size of the other two fields.
        overlap: As in `obmc`.

    Returns:
        The new frame, in the dtype of the sources. (N, C, H, W)
    """
    bilateral_frame = obmc_spec(frame0, frame1, bilateral, t, large, overlap)
    from_frame0 = Projected(*project_spec(frame0, frame1, forward, t, small))
    from_frame1 = Projected(*project_spec(frame1, frame0, backward, 1 - t, small))
    unilateral_frame = fill_holes(from_frame0, from_frame1, bilateral_frame)
    fused = fuse(bilateral_frame, unilateral_frame, weights, large)
    return round_to_source(fused, frame0, frame1, t)
