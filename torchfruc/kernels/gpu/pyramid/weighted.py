"""The pyramid method's finished frame, and in the same kernel its gradients."""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc.kernels.gpu.pyramid.patches import visit_patches
from torchfruc.kernels.gpu.pyramid.scene.bars import bounds
from torchfruc.kernels.gpu.pyramid.tones import measure_tones
from torchfruc.kernels.gpu.pyramid.weights import CELL, CELLS, covers, weigh
from torchfruc.kernels.gpu.runtime import gradients
from torchfruc.kernels.gpu.runtime.integers import blocks
from torchfruc.kernels.gpu.runtime.launching import dense, kernel, launch_over, strided
from torchfruc.kernels.gpu.runtime.pixels import ROUNDING, locate, settle
from torchfruc.kernels.gpu.runtime.planes import inside
from torchfruc.tables import resident
from torchfruc.tuning import rendering as tuning

_FILTERS = tuple(zip(*tuning.LANCZOS, strict=True))
_blend = functools.cache(tuning.blend)


def paint_paths(frame0: Tensor, frame1: Tensor, *motion: Any, out: Tensor | None = None) -> Tensor:
    out = frame0.new_empty(frame0.shape) if out is None else out
    paint(out, (None, None, None, None, 0), frame0, frame1, *motion)
    return out


def paint(
    out: Tensor,
    sums: tuple[Any, ...],
    frame0: Tensor,
    frame1: Tensor,
    luma0: Tensor,
    luma1: Tensor,
    static: Tensor,
    objects: Tensor,
    picture: Tensor,
    relit: Tensor,
    offsets: Tensor,
    weights: Tensor,
    t: Tensor,
    block: int,
    down: int,
    across: int,
) -> Tensor:
    """Render `out`, or given `sums`, pull the gradient `out` back to those. Returns the tones."""
    count, channels, height, width = frame0.shape
    static, objects, picture, t = dense(static, objects, picture, t)
    masks = objects if objects.shape[1] else static
    scene = static, masks, objects.shape[1], picture, *luma0.shape[2:]
    places, cells = weigh(luma0, luma1, scene, offsets, weights, block)
    tones = measure_tones(frame0, frame1, picture, relit, down, across)
    tables = _FILTERS, _blend(down), _blend(across)
    depth, rows = min(triton.next_power_of_2(channels), 4), tuning.CELL // down
    launch_over(
        _paint,
        count * -(-channels // depth) * -(-height // rows) * width,
        64,
        *(*strided(frame0), *strided(frame1), *strided(out), channels, height, width, across),
        *(*scene, places, cells, places.shape[1], block, t, tones),
        *(resident(table, out.device, torch.float32) for table in tables),
        *sums,
        DEPTH=depth,
        ROWS=rows,
        num_warps=1 if torch.version.hip else 2,  # a thread for each lane
        enable_fp_fusion=True,
        maxnreg=None if sums[0] is None else 255,
    )
    return tones


@kernel
def _paint(
    frame0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    frame1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    out: tl.tensor, n2: tl.int64, c2: tl.int64, y2: tl.int64, x2: tl.int64,
    channels: int, height: int, width: int, across: int,
    static: tl.tensor, objects: tl.tensor, masks: int, pictures: tl.tensor, tall: int, wide: int,
    places: tl.tensor, cells: tl.tensor, patches: int, block: int, times: tl.tensor,
    tones: tl.tensor, filters: tl.tensor, blend_down: tl.tensor, blend_across: tl.tensor,
    sums0: tl.tensor, sums1: tl.tensor, tone_sums: tl.tensor, peaks: tl.tensor, steps: float,
    count: tl.int64, DEPTH: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    down: tl.constexpr = CELL // ROWS
    _, group, strip, x = blocks(count, tl.cdiv(height, ROWS), width, LANES)
    n = group // tl.cdiv(channels, DEPTH)
    c = group % tl.cdiv(channels, DEPTH) * DEPTH + tl.arange(0, DEPTH)[:, None, None]
    real = (c < channels) & (tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES) < count)
    c, y = tl.minimum(c, channels - 1), strip * ROWS + tl.arange(0, ROWS)[:, None]
    live, y = real & (y < height), tl.minimum(y, height - 1)

    first, second = frame0 + n * n0 + c * c0, frame1 + n * n1 + c * c1
    box, t = bounds(pictures, n, height, width, down, across), tl.load(times + n).to(tl.float32)
    cover = covers((static, objects, masks, pictures, tall, wide), n)
    own = places + 5 * n * patches, cells + CELLS * CELLS * n * patches
    paths = own[0], own[1], cover, t, (tall, wide, block)
    tables, pixels = (filters, blend_down, blend_across), (strip * CELL, x * across, down, across)
    frames = (first, y0, x0), (second, y1, x1), box, real
    zero = tl.zeros((DEPTH, ROWS, LANES), tl.float32)
    values, total, drift = visit_patches(frames, paths, tables, pixels, zero, False)

    a = tl.load(locate((first, y0, x0, height, width), y, x))
    b = tl.load(locate((second, y1, x1, height, width), y, x))
    plane = n * channels + c
    black, white = tl.load(tones + 3 * plane), tl.load(tones + 3 * plane + 1)
    moves = inside(box, y, x) & (tl.load(cover[0][0] + (y * down * wide + x * across)) == 0)
    moved = tl.div_rn(values + tl.load(tones + 3 * plane + 2) * drift, total)
    frame = tl.where(moves, moved, a.to(tl.float32) * (1 - t) + b.to(tl.float32) * t)
    result = locate((out + n * n2 + c * c2, y2, x2, height, width), y, x)
    if peaks is None:
        frame = tl.where(frame < black, black, tl.where(frame > white, white, frame))
        tl.store(result, settle(frame, a, b, t), live)
    else:
        grad = tl.where(live, gradients.in_units(tl.load(result), tl.load(peaks + plane), steps), 0)
        between, slack = (t > 0) & (t < 1), (white - black) * ROUNDING
        below, above = between & (frame < black - slack), between & (frame > white + slack)
        tone = tone_sums + 3 * plane + tl.zeros_like(y)
        gradients.add(tone, grad, below & (black < 0))
        gradients.add(tone + 1, grad, above & (white > 1))
        grad = tl.where(below | above, 0.0, grad)
        first, second = sums0 + plane * height * width, sums1 + plane * height * width
        gradients.add(first + (y * width + x), grad * (1 - t), ~(between & moves))
        gradients.add(second + (y * width + x), grad * t, ~(between & moves))
        grad = tl.where(between & moves, tl.div_rn(grad, total), 0.0)
        gradients.add(tone + 2, grad * drift, live)
        sums = (first, width, 1), (second, width, 1), box, real
        visit_patches(sums, paths, tables, pixels, grad, True)
