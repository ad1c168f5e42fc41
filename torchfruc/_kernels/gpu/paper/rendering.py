"""One kernel for eq. 2-7 and their gradients. It is built without the steps that get no field."""

from collections.abc import Sequence

import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.paper.gathering import (
    COUNT,
    MIX,
    SCATTER,
    extremes,
    overlapped,
    projected,
)
from torchfruc._kernels.gpu.runtime import gradients
from torchfruc._kernels.gpu.runtime.launching import kernel, launch, strided
from torchfruc._kernels.gpu.runtime.pixels import locate, round_to_source, tile, tiling


def render(
    frames: Sequence[Tensor] | gradients.Sums,
    out: Tensor,
    t: Tensor,
    *,
    bilateral: Tensor | None = None,
    unilateral: Sequence[Tensor] = (),
    weights: Tensor | None = None,
    holes: Tensor | None = None,
    bilateral_block: Sequence[int] = (1, 1),
    unilateral_block: Sequence[int] = (1, 1),
    overlap: int = 0,
) -> None:
    """Render `out` from two frames, or, given their `Sums`, pull the gradient `out` back to them.

    With `bilateral` vectors alone this is `obmc`, and with one `unilateral` field it is `project`.
    With three fields and `weights` it is `triple_render`.
    """
    sources: Tensor | Sequence[Tensor]
    if isinstance(frames, gradients.Sums):
        sources = frames.frames
        scale = frames.scale
    else:
        sources = frames
        scale = None, 0
    fields = [field.contiguous() for field in unilateral]
    forward, backward = [*fields, None, None][:2]
    programs, shape = tiling(out, 128)
    launch(
        _render, programs, *strided(sources[0]), *strided(sources[1]), *strided(out),
        *(None if x is None else x.contiguous() for x in (t, bilateral, weights)),
        forward, backward, extremes(*fields) if fields else None, holes, *scale,
        *out.shape, *bilateral_block, *unilateral_block, overlap,
        **shape, maxnreg=96,
    )  # fmt: skip


@kernel
def _render(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    out: tl.tensor, n2: tl.int64, c2: tl.int64, y2: tl.int64, x2: tl.int64,
    times: tl.tensor, bilateral: tl.tensor, weights: tl.tensor, forward: tl.tensor,
    backward: tl.tensor, ranges: tl.tensor, holes: tl.tensor, peaks: tl.tensor, steps: float,
    count: int, channels: int, height: int, width: int,
    bi_height: int, bi_width: int, uni_height: int, uni_width: int, overlap: int,
    DEPTH: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """In the paper's symbols: f_bi is the bilateral frame, f_f and f_b the forward and the backward
    one, and f_i those two merged. Each g is the gradient of its f. Only the backward pass has
    `peaks`.
    """
    n, c, y, x, live = tile(channels, height, width, DEPTH, LANES)
    a = frame0 + n * n0 + c * c0, y0, x0, height, width
    b = frame1 + n * n1 + c * c1, y1, x1, height, width
    result = locate((out + n * n2 + c * c2, y2, x2, height, width), y, x)
    t = tl.load(times + n).to(tl.float32)
    ahead = a, b, t, live
    back = b, a, 1 - t, live
    job: tl.constexpr = MIX if peaks is None else COUNT
    zero = tl.zeros((DEPTH, LANES), tl.float32)

    if bilateral is not None:
        rows = (height + bi_height - 1) // bi_height
        columns = (width + bi_width - 1) // bi_width
        field_bi = bilateral + 2 * n * rows * columns, rows, columns, bi_height, bi_width
        f_bi, hits_bi = overlapped(ahead, field_bi, overlap, y, x, zero, job)
        f_bi = tl.div_rn(f_bi, hits_bi)
    if forward is not None:
        uni_rows = (height + uni_height - 1) // uni_height
        uni_columns = (width + uni_width - 1) // uni_width
        sample = 2 * n * uni_rows * uni_columns
        field_f = forward + sample, uni_rows, uni_columns, uni_height, uni_width
        range_f = ranges + 4 * n
        f_f, hits_f = projected(ahead, field_f, range_f, y, x, zero, job)
        f_f = tl.div_rn(f_f, tl.maximum(hits_f, 1.0))
    if backward is not None:
        field_b = backward + sample, uni_rows, uni_columns, uni_height, uni_width
        range_b = ranges + 4 * (count + n)
        f_b, hits_b = projected(back, field_b, range_b, y, x, zero, job)
        f_b = tl.div_rn(f_b, tl.maximum(hits_b, 1.0))
        weight = weights + (n * rows + y // bi_height) * columns + x // bi_width
        share = tl.load(weight).to(tl.float32)  # of f_bi in the finished frame

    if peaks is not None:  # the backward pass of any of the three ops
        grad = gradients.in_units(tl.load(result), tl.load(peaks + n * channels + c), steps)
        g_bi = grad
        g_f = grad
        if backward is not None:
            # At either end of time, the frame is a copy of a source.
            gradients.add(locate(a, y, x), tl.where(t == 0, grad, 0.0), live)
            gradients.add(locate(b, y, x), tl.where(t == 1, grad, 0.0), live)
            grad = tl.where((t == 0) | (t == 1), 0.0, grad)
            g_bi = tl.where(hits_f + hits_b == 0, grad, grad * share)
            g_f = grad * (1 - share) * tl.where(hits_f * hits_b == 0, 1.0, 0.5)
            g_b = g_f / tl.maximum(hits_b, 1.0)
            projected(back, field_b, range_b, y, x, g_b, SCATTER)
        if forward is not None:
            projected(ahead, field_f, range_f, y, x, g_f / tl.maximum(hits_f, 1.0), SCATTER)
        if bilateral is not None:
            overlapped(ahead, field_bi, overlap, y, x, g_bi / hits_bi, SCATTER)
    elif backward is not None:  # triple_render
        f_i = tl.where(hits_b == 0, f_f, tl.where(hits_f == 0, f_b, (f_f + f_b) * 0.5))
        f_i = tl.where(hits_f + hits_b == 0, f_bi, f_i)
        frame = f_bi * share + f_i * (1 - share)
        frame = round_to_source(frame, tl.load(locate(a, y, x)), tl.load(locate(b, y, x)), t)
        tl.store(result, frame, live)
    elif forward is not None:  # project
        tl.store(result, f_f, live)
        hole = holes + (n * height + y) * width + x + 0 * c  # which gives it the tile's shape
        tl.store(hole, hits_f == 0, live & (c == 0))
    else:  # obmc
        tl.store(result, f_bi, live)
