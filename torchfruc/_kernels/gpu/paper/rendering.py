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
from torchfruc._kernels.gpu.runtime.pixels import locate, settle, tile, tiling


def render(
    frames: Sequence[Tensor] | gradients.Sums,
    out: Tensor,
    t: Tensor,
    *,
    bilateral: Tensor | None = None,
    unilateral: Sequence[Tensor] = (),
    weights: Tensor | None = None,
    holes: Tensor | None = None,
    large: Sequence[int] = (1, 1),
    small: Sequence[int] = (1, 1),
    overlap: int = 0,
) -> None:
    """Render `out` from two frames, or, given their `Sums`, pull the gradient `out` back to them.

    With `bilateral` vectors alone this is `obmc`, and with one `unilateral` field it is `project`.
    With three fields and `weights` it is `triple_render`.
    """
    sources, scale = (
        (frames.frames, frames.scale) if isinstance(frames, gradients.Sums) else (frames, (None, 0))
    )
    fields = [field.contiguous() for field in unilateral]
    forward, backward = [*fields, None, None][:2]
    programs, shape = tiling(out, 128)
    launch(
        _render,
        programs,
        *strided(sources[0]),
        *strided(sources[1]),
        *strided(out),
        *(None if x is None else x.contiguous() for x in (t, bilateral, weights)),
        *(forward, backward, extremes(*fields) if fields else None, holes, *scale),
        *(*out.shape, *large, *small, overlap),
        **shape,
        maxnreg=96,
    )


@kernel
def _render(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    out: tl.tensor, n2: tl.int64, c2: tl.int64, y2: tl.int64, x2: tl.int64,
    times: tl.tensor, bilateral: tl.tensor, weights: tl.tensor, forward: tl.tensor,
    backward: tl.tensor, ranges: tl.tensor, holes: tl.tensor, peaks: tl.tensor, steps: float,
    count: int, channels: int, height: int, width: int,
    tall: int, wide: int, short: int, narrow: int, overlap: int,
    DEPTH: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    n, c, y, x, live = tile(channels, height, width, DEPTH, LANES)
    a = frame0 + n * n0 + c * c0, y0, x0, height, width
    b = frame1 + n * n1 + c * c1, y1, x1, height, width
    result = locate((out + n * n2 + c * c2, y2, x2, height, width), y, x)
    t = tl.load(times + n).to(tl.float32)
    ahead, back = (a, b, t, live), (b, a, 1 - t, live)
    job: tl.constexpr = MIX if peaks is None else COUNT
    zero = tl.zeros((DEPTH, LANES), tl.float32)

    if bilateral is not None:
        rows, columns = (height + tall - 1) // tall, (width + wide - 1) // wide
        middle = bilateral + 2 * n * rows * columns, rows, columns, tall, wide
        f_bi, covers = overlapped(ahead, middle, overlap, y, x, zero, job)
        f_bi = tl.div_rn(f_bi, covers)
    if forward is not None:
        grid = (height + short - 1) // short, (width + narrow - 1) // narrow
        first = forward + 2 * n * grid[0] * grid[1], grid[0], grid[1], short, narrow
        f_f, hits_f = projected(ahead, first, ranges + 4 * n, y, x, zero, job)
        f_f = tl.div_rn(f_f, tl.maximum(hits_f, 1.0))
    if backward is not None:
        second = backward + 2 * n * grid[0] * grid[1], grid[0], grid[1], short, narrow
        f_b, hits_b = projected(back, second, ranges + 4 * (count + n), y, x, zero, job)
        f_b = tl.div_rn(f_b, tl.maximum(hits_b, 1.0))
        share = tl.load(weights + (n * rows + y // tall) * columns + x // wide).to(tl.float32)

    if peaks is not None:
        grad = gradients.in_units(tl.load(result), tl.load(peaks + n * channels + c), steps)
        g_bi, g_f = grad, grad
        if backward is not None:
            gradients.add(locate(a, y, x), tl.where(t == 0, grad, 0.0), live)
            gradients.add(locate(b, y, x), tl.where(t == 1, grad, 0.0), live)
            grad = tl.where((t == 0) | (t == 1), 0.0, grad)
            g_bi = tl.where(hits_f + hits_b == 0, grad, grad * share)
            g_f = grad * (1 - share) * tl.where(hits_f * hits_b == 0, 1.0, 0.5)
            g_b = g_f / tl.maximum(hits_b, 1.0)
            projected(back, second, ranges + 4 * (count + n), y, x, g_b, SCATTER)
        if forward is not None:
            projected(ahead, first, ranges + 4 * n, y, x, g_f / tl.maximum(hits_f, 1.0), SCATTER)
        if bilateral is not None:
            overlapped(ahead, middle, overlap, y, x, g_bi / covers, SCATTER)
    elif backward is not None:
        f_i = tl.where(hits_b == 0, f_f, tl.where(hits_f == 0, f_b, (f_f + f_b) * 0.5))
        f_i = tl.where(hits_f + hits_b == 0, f_bi, f_i)
        frame = f_bi * share + f_i * (1 - share)
        tl.store(result, settle(frame, tl.load(locate(a, y, x)), tl.load(locate(b, y, x)), t), live)
    elif forward is not None:
        tl.store(result, f_f, live)
        hole = holes + (n * height + y) * width + x + 0 * c
        tl.store(hole, hits_f == 0, live & (c == 0))
    else:
        tl.store(result, f_bi, live)
