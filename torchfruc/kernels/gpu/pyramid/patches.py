"""Going through the patches that cover some pixels of the new frame.

The torch ops add up whole patches. Here a thread gathers for a short column of pixels, which all
lie in one cell of each patch and share most of their filtering. Tiles are (channels, rows, lanes).
"""

import triton
import triton.language as tl

from torchfruc.kernels.gpu.pyramid.weights import CELLS, JOINED, PATCH, PHASE_BITS, PHASES, hidden
from torchfruc.kernels.gpu.runtime import gradients
from torchfruc.kernels.gpu.runtime.integers import clamp, some
from torchfruc.kernels.gpu.runtime.launching import fixed
from torchfruc.tuning import rendering as tuning

TAPS, LEAD, IN_FRONT = map(fixed, (tuning.TAPS, tuning.LEAD, tuning.IN_FRONT))
_ROOM = fixed(triton.next_power_of_2(tuning.TAPS))


@triton.jit
def _patch(visit: tl.tensor, layout: tl.tuple, y: tl.tensor, x: tl.tensor) -> tl.tuple:
    """One of the patches over full-size pixels: its number, if it exists, and their place in it."""
    height, width, block = layout
    small = (PATCH // block) * (PATCH // block)
    side, k = tl.where(visit < small, block, JOINED), visit % small
    y, x = y + (PATCH - side) // 2, x + (PATCH - side) // 2
    row, column = y // side - k // (PATCH // side), x // side - k % (PATCH // side)
    rows, columns = tl.cdiv(height, side), tl.cdiv(width, side)
    first = tl.where(visit < small, 0, tl.cdiv(height, block) * tl.cdiv(width, block))
    exists = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    return first + row * columns + column, exists, y - row * side, x - column * side


@triton.jit
def _spread(cells: tl.tensor, live: tl.tensor, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """A patch's weight at pixels, given as their entries in the tables of `tuning.blend`."""
    at = cells + (tl.load(row) * CELLS + tl.load(column)).to(tl.int32)
    left, right = tl.load(column + 1), tl.load(column + 2)
    upper = tl.load(at, live, 0) * left + tl.load(at + 1, live, 0) * right
    lower = tl.load(at + CELLS, live, 0) * left + tl.load(at + CELLS + 1, live, 0) * right
    return upper * tl.load(row + 1) + lower * tl.load(row + 2)


@triton.jit
def _filter(
    frame: tl.tuple, sampling: tl.tuple, y: tl.tensor, x: tl.tensor, share: tl.tensor,
    used: tl.tensor, values: tl.tensor, SCATTER: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Add a `share` of the samples from (y, x) downward to `values`, or hand `values` back."""
    first, lower, further = frame
    filters, box, wanted = sampling
    row, tap = tl.arange(0, share.shape[0])[:, None], tl.arange(0, _ROOM)[:, None]
    taps = tl.load(filters + tap * PHASES + (x & (PHASES - 1)), tap < TAPS, 0)
    line = first + clamp((x >> PHASE_BITS) - LEAD + tap, box[1], box[3]).to(tl.int64) * further
    wanted &= tap < TAPS
    top, vertical = (y >> PHASE_BITS) - LEAD, filters + (y & (PHASES - 1)) - row * PHASES
    for k in range(share.shape[0] + TAPS - 1):
        at = line + clamp(top + k, box[0], box[2]).to(tl.int64) * lower
        reached = used & (row <= k) & (row > k - TAPS)
        factor = tl.load(vertical + k * PHASES, reached, 0) * share
        if SCATTER:
            column = tl.sum(tl.where(reached, values * factor, 0.0), 1, keep_dims=True)
            gradients.add(at, column * taps, wanted)
        else:
            sample = tl.sum(tl.load(at, wanted, 0).to(tl.float32) * taps, 1, keep_dims=True)
            values += tl.where(reached, sample * factor, 0.0)
    return values


@triton.jit
def visit_patches(
    frames: tl.tuple, paths: tl.tuple, tables: tl.tuple, pixels: tl.tuple, values: tl.tensor,
    SCATTER: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Add every patch's weighted samples to `values`, or if `SCATTER` hand `values` back to them.

    Args:
        frames: For each frame, pointers to its channels and its two strides. Then the picture's
            box in them, and which channels and lanes exist.
        paths: A sample's part of the results of `weigh`; its `covers`; its time; and the full
            height and width, and the block's side.
        tables: The filters, and `tuning.blend` down and across.
        pixels: The first row and the column in full size, and the subsampling down and across.

    Returns:
        `values`, the sum of the weights, and the weighted sum of t less frame1's share.
    """
    places, weights, cover, t, layout = paths
    filters, blend_down, blend_across = tables
    top, left, down, across = pixels
    row = tl.arange(0, values.shape[1])[:, None]
    total = tl.zeros((values.shape[1], values.shape[2]), tl.float32)
    drift, per_side = total, PATCH // layout[2]
    joined = tl.where(layout[2] < JOINED, (PATCH // JOINED) * (PATCH // JOINED), 0)
    for visit in range(per_side * per_side + joined):
        patch, exists, y, x = _patch(visit, layout, top, left)
        live = tl.load(places + 5 * patch + 4, exists, 0) > 0
        if some(live):
            y0, x0 = tl.load(places + 5 * patch, live, 0), tl.load(places + 5 * patch + 1, live, 0)
            y1 = tl.load(places + 5 * patch + 2, live, 0)
            x1 = tl.load(places + 5 * patch + 3, live, 0)
            lower, further = (y + row * down) * PHASES, x * PHASES
            hidden0, front0 = hidden(cover, 0, y0 + lower, x0 + further)
            hidden1, front1 = hidden(cover, 1, y1 + lower, x1 + further)
            late = clamp(t + (hidden0 - hidden1), 0.0, 1.0)

            down_bits, across_bits = down // 2, across // 2
            y, x = y >> down_bits, x >> across_bits
            cells = weights + patch * (CELLS * CELLS)
            weight = _spread(cells, live, blend_down + 3 * (y + row), blend_across + 3 * x)
            weight = tl.where(front0 & front1, weight * IN_FRONT, weight)
            used = weight > 0
            total += weight
            drift += tl.where(used, weight * (t - late), 0.0)

            sampling = filters, frames[2], frames[3] & live
            ends = (y0, x0, weight * (1 - late)), (y1, x1, weight * late)
            for side in tl.static_range(2):
                from_y = ((ends[side][0] + down // 2) >> down_bits) + y * PHASES
                from_x = ((ends[side][1] + across // 2) >> across_bits) + x * PHASES
                values = _filter(
                    frames[side], sampling, from_y, from_x, ends[side][2], used, values, SCATTER
                )
    return values, total, drift
