"""Scene cuts: thumbnails of two sizes, their sketches, a search on those, and the verdict.

Both sizes share a launch where they can, since these kernels are too small to fill a GPU.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.paper.search import full_search
from torchfruc._kernels.gpu.runtime.integers import clamp, floor_divide, items, nearest
from torchfruc._kernels.gpu.runtime.launching import (
    dense,
    fixed,
    kernel,
    launch,
    launch_over,
    spread,
)
from torchfruc._kernels.gpu.runtime.planes import inside, plane_of, read
from torchfruc._tuning import cuts as tuning

SMALL_SIDE = fixed(triton.next_power_of_2(tuning.THUMBNAIL_SIZES[0]))
LARGE_SIDE = fixed(triton.next_power_of_2(tuning.THUMBNAIL_SIZES[1]))
BLOCK = fixed(tuning.THUMBNAIL_BLOCK)
BAR_SPREAD = fixed(tuning.BAR_SPREAD)
SKETCH_GAIN = fixed(tuning.SKETCH_GAIN)
SKETCH_LIMIT = fixed(float(tuning.SKETCH_LIMIT))
FLAT_DETAIL = fixed(tuning.FLAT_DETAIL)
FLAT_JUMP = fixed(tuning.FLAT_JUMP)
LEAST_CHANGE = fixed(tuning.LEAST_CHANGE)
FADE_NOISE = fixed(tuning.FADE_NOISE)
REARRANGED_PART = fixed(tuning.REARRANGED_PART)
SURE_SCORE = fixed(tuning.SURE_SCORE)
SURE_CHANGE = fixed(tuning.SURE_CHANGE)
OVER_BOTH = fixed(tuning.OVER_BOTH)
OVER_LONE = fixed(tuning.OVER_LONE)
OVER_EITHER = fixed(tuning.OVER_EITHER)
FLASH_DECAY = fixed(tuning.FLASH_DECAY)
FLASH_PURITY = fixed(tuning.FLASH_PURITY)
FLASH_RETURN = fixed(tuning.FLASH_RETURN)
NO_CUT = fixed(tuning.NO_CUT)
SUSPECT = fixed(tuning.SUSPECT)
SURE = fixed(tuning.SURE)


class _Thumbnails(NamedTuple):
    """The buffers for one size of thumbnail. Images 2n and 2n + 1 are the frames of pair n.

    Attributes:
        pixels: In sixteenths of a level. (2N, 1, h, w)
        summaries: The box of the picture between the bars, and whether it is flat. (2N, 5)
        sketches: Each image's detail at a fixed contrast, around 128. (2N, 1, h, w)
        partners: The same with each pair's two swapped, so that one search goes both ways.
        grid: h and w.
        cell: The height and width of the area that one of their pixels covers.
    """

    pixels: Tensor
    summaries: Tensor
    sketches: Tensor
    partners: Tensor
    grid: tuple[int, int]
    cell: tuple[int, int]


def detect_cuts(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    return cut_evidence(luma0, luma1, threshold)[:, 0] != tuning.NO_CUT


def cut_evidence(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    count, _, height, width = luma0.shape
    # For tiny frames both sizes are the same, and the work is done once.
    cells = dict.fromkeys(tuning.thumbnail_cell(height, width, n) for n in tuning.THUMBNAIL_SIZES)
    sizes = [_allocate(luma0, cell) for cell in cells]
    small, large = sizes[0], sizes[-1]

    lanes = spread(large.pixels[0].numel(), 32)[1]
    programs = [2 * count * triton.cdiv(size.pixels[0].numel(), lanes) for size in sizes]
    launch(
        _shrink, sum(programs), *dense(luma0, luma1), height, width, programs[0],
        small.pixels, *small.grid, *small.cell, large.pixels, *large.grid, *large.cell,
        LANES=lanes,
    )  # fmt: skip
    launch(
        _sketch, 2 * count * len(sizes), *small[:4], *small.grid, *large[:4], *large.grid,
        2 * count, LANES=spread(large.pixels[0].numel(), 512)[1], num_warps=16,
    )  # fmt: skip

    block = tuning.THUMBNAIL_BLOCK
    costs = [full_search(size.sketches, size.partners, block, block, False)[1] for size in sizes]
    evidence = luma0.new_empty(count, 3, dtype=torch.int32)
    launch(
        _judge, count, small.pixels, small.summaries, small.sketches, costs[0], *small.grid,
        large.sketches, costs[-1], *large.grid, evidence, threshold, num_warps=8,
    )  # fmt: skip
    return evidence


def confirm_cuts(own: Tensor, before: Tensor, after: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    cuts = own.new_empty(len(own), dtype=torch.bool)
    links = gaps.new_empty(gaps.shape)
    launch_over(_confirm, len(own), 64, *dense(own, before, after, gaps), cuts, links)
    return cuts, links


def _allocate(luma: Tensor, cell: tuple[int, int]) -> _Thumbnails:
    count, _, height, width = luma.shape
    grid = height // cell[0], width // cell[1]
    shape = 2 * count, 1, *grid
    return _Thumbnails(
        pixels=luma.new_empty(shape, dtype=torch.int16),
        summaries=luma.new_empty(2 * count, 5, dtype=torch.int32),
        sketches=luma.new_empty(shape),
        partners=luma.new_empty(shape),
        grid=grid,
        cell=cell,
    )


@kernel
def _shrink(
    luma0: tl.tensor, luma1: tl.tensor, height: int, width: int, small_programs: int,
    small: tl.tensor, small_rows: int, small_columns: int, small_height: int, small_width: int,
    large: tl.tensor, large_rows: int, large_columns: int, large_height: int, large_width: int,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Average each cell. The first programs make the small thumbnails, and the rest the large."""
    is_small = tl.program_id(0) < small_programs
    program = tl.program_id(0) - tl.where(is_small, 0, small_programs)
    thumbnails = tl.where(is_small, small, large)
    rows = tl.where(is_small, small_rows, large_rows)
    columns = tl.where(is_small, small_columns, large_columns)
    cell_height = tl.where(is_small, small_height, large_height)
    cell_width = tl.where(is_small, small_width, large_width)

    # A program stays within one image, which spares each thread a 64-bit division.
    programs_per_image = tl.cdiv(rows * columns, LANES)
    image = (program // programs_per_image).to(tl.int64)
    pixel = program % programs_per_image * LANES + tl.arange(0, LANES)
    pixel = tl.minimum(pixel, rows * columns - 1)
    row = pixel // columns
    column = pixel % columns
    plane = tl.where(image % 2 == 0, luma0, luma1) + image // 2 * height * width
    corner = (plane + (row * cell_height * width + column * cell_width))[:, None]
    sums = tl.zeros((LANES, 8), tl.int32)
    for y in range(cell_height):
        for start in range(0, cell_width, 8):
            x = start + tl.arange(0, 8)[None, :]
            sums += tl.load(corner + (y * width + x), x < cell_width, 0)
    mean = 16 * tl.sum(sums, 1) // (cell_height * cell_width)
    tl.store(thumbnails + image * (rows * columns) + pixel, mean.to(tl.int16))


@triton.jit
def _between_bars(
    pair: tl.tensor, lines: int, line_stride: int, length: int, pixel_stride: int
) -> tl.tuple:
    """The first and last row, or column, of the picture. Its outermost lines may be part bar."""
    line = tl.minimum(tl.arange(0, LARGE_SIDE), lines - 1)
    least = tl.full((16, LARGE_SIDE), 1 << 30, tl.int32)
    most = -least
    for start in range(0, 2 * length, 16):  # along the line in one image, and then in the other
        k = tl.minimum(start + tl.arange(0, 16), 2 * length - 1)[:, None]
        along = k // length * lines * length + k % length * pixel_stride
        value = tl.load(pair + (along + line * line_stride))
        least = tl.minimum(least, value)
        most = tl.maximum(most, value)
    varied = tl.max(most, 0) - tl.min(least, 0) > BAR_SPREAD
    return tl.min(tl.where(varied, line, lines)) + 1, tl.max(tl.where(varied, line, -1)) - 1


@triton.jit
def _detail(thumbnail: tl.tuple, box: tl.tuple, pixel: tl.tensor) -> tl.tensor:
    """A band-pass filter: the mean of 3x3 pixels less that of 7x7, times 9 * 49."""
    y = pixel // thumbnail[1]
    x = pixel % thumbnail[1]
    dx = tl.arange(0, 8)[:, None] - 3  # a tile's side is a power of two, so the last has no weight
    total = tl.zeros((8, pixel.shape[0]), tl.int32)
    for dy in range(-3, 4):
        weight = tl.where(tl.maximum(dx * dx, dy * dy) <= 1, 49, 0) - tl.where(dx <= 3, 9, 0)
        near_y = clamp(y + dy, box[0], box[2])
        near_x = clamp(x + dx, box[1], box[3])
        total += read(thumbnail, near_y, near_x) * weight
    return tl.where(inside(box, y, x), tl.sum(total, 0), 0)


@triton.jit
def _area(box: tl.tuple) -> tl.tensor:
    return tl.maximum(box[2] - box[0] + 1, 0) * tl.maximum(box[3] - box[1] + 1, 0)


@kernel
def _sketch(
    small: tl.tensor, small_summaries: tl.tensor, small_sketches: tl.tensor,
    small_partners: tl.tensor, small_rows: int, small_columns: int,
    large: tl.tensor, large_summaries: tl.tensor, large_sketches: tl.tensor,
    large_partners: tl.tensor, large_rows: int, large_columns: int,
    images: int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes one thumbnail: it measures the mean detail, and then scales the detail."""
    is_small = tl.program_id(0) < images
    image = (tl.program_id(0) - tl.where(is_small, 0, images)).to(tl.int64)
    thumbnails = tl.where(is_small, small, large)
    rows = tl.where(is_small, small_rows, large_rows)
    columns = tl.where(is_small, small_columns, large_columns)
    pixels = rows * columns

    pair = thumbnails + image // 2 * 2 * pixels
    top, bottom = _between_bars(pair, rows, columns, columns, 1)
    left, right = _between_bars(pair, columns, 1, rows, columns)
    box = top, left, bottom, right
    thumbnail = plane_of(thumbnails, image, rows, columns)

    sums = tl.zeros((LANES,), tl.int32)
    for start in range(0, pixels, LANES):
        sums += tl.abs(_detail(thumbnail, box, start + tl.arange(0, LANES)))
    energy = tl.sum(sums.to(tl.int64))
    area = _area(box)
    gain = tl.div_rn((area * SKETCH_GAIN).to(tl.float32), tl.maximum(energy, 1).to(tl.float32))

    sketch = tl.where(is_small, small_sketches, large_sketches) + image * pixels
    partner = tl.where(is_small, small_partners, large_partners) + (image ^ 1) * pixels
    for start in range(0, pixels, LANES):
        pixel = start + tl.arange(0, LANES)
        scaled = clamp(_detail(thumbnail, box, pixel) * gain, -SKETCH_LIMIT, SKETCH_LIMIT)
        level = (nearest(scaled) + 128).to(tl.uint8)
        tl.store(sketch + pixel, level, pixel < pixels)
        tl.store(partner + pixel, level, pixel < pixels)

    summary = tl.where(is_small, small_summaries, large_summaries) + 5 * image
    for k in tl.static_range(4):
        tl.store(summary + k, box[k])
    tl.store(summary + 4, tl.where(energy <= area * FLAT_DETAIL, 1, 0))


@triton.jit
def _unexplained(
    sketches: tl.tensor, costs: tl.tensor, n: tl.tensor, height: int, width: int
) -> tl.tensor:
    """The share of a pair's detail that block matching leaves. A tile is a row of blocks."""
    rows = tl.cdiv(height, BLOCK)
    columns = tl.cdiv(width, BLOCK)
    column = tl.arange(0, LARGE_SIDE // BLOCK)
    pixel = tl.arange(0, BLOCK * BLOCK)[None, :]
    remaining = tl.zeros((LARGE_SIDE // BLOCK,), tl.int32)
    total = remaining
    for row in range(2 * rows):  # of one image, and then of the other
        sketch = plane_of(sketches, 2 * n + row // rows, height, width)
        y = row % rows * BLOCK + pixel // BLOCK
        x = column[:, None] * BLOCK + pixel % BLOCK
        detail = tl.where(column < columns, tl.sum(tl.abs(read(sketch, y, x) - 128), 1), 0)
        cost = tl.load(costs + (2 * n * rows + row) * columns + column, column < columns, 0)
        remaining += tl.minimum(cost, detail)
        total += detail
    return tl.div_rn(tl.sum(remaining).to(tl.float32), tl.maximum(tl.sum(total), 1).to(tl.float32))


@triton.jit
def _rearranged(
    a: tl.tensor, b: tl.tensor, in_picture: tl.tensor, area: tl.tensor, shift: tl.tensor
) -> tl.tensor:
    """Whether two thumbnails differ by more than brightness, contrast and noise."""
    a = tl.where(in_picture, a - tl.sum(tl.where(in_picture, a, 0)) // area, 0)
    b = tl.where(in_picture, b - tl.sum(tl.where(in_picture, b, 0)) // area, 0)
    contrast0 = tl.sum(tl.abs(a)) // area
    contrast1 = tl.sum(tl.abs(b)) // area
    at_equal_contrast = tl.sum(tl.abs(a * contrast1 - b * contrast0).to(tl.int64)) // area
    noise = tl.minimum(tl.abs(shift), FADE_NOISE) // 2 + LEAST_CHANGE
    moved = at_equal_contrast * REARRANGED_PART >= contrast0 * contrast1
    return moved & (tl.sum(tl.abs(a - b)) // area >= noise)


@kernel
def _judge(
    thumbnails: tl.tensor, summaries: tl.tensor, sketches: tl.tensor, costs: tl.tensor,
    rows: int, columns: int,
    large_sketches: tl.tensor, large_costs: tl.tensor, large_rows: int, large_columns: int,
    evidence: tl.tensor, threshold: float,
) -> None:  # fmt: skip
    """A program takes one pair, and holds both of its small thumbnails."""
    n = tl.program_id(0).to(tl.int64)
    pixel = tl.arange(0, SMALL_SIDE * SMALL_SIDE)
    pixels = rows * columns
    a = tl.load(thumbnails + 2 * n * pixels + pixel, pixel < pixels, 0).to(tl.int32)
    b = tl.load(thumbnails + (2 * n + 1) * pixels + pixel, pixel < pixels, 0).to(tl.int32)
    change = tl.sum(tl.abs(b - a)) // pixels
    shift = floor_divide(tl.sum(b - a), pixels)
    summary = summaries + 10 * n
    box = tl.load(summary), tl.load(summary + 1), tl.load(summary + 2), tl.load(summary + 3)
    either_flat = tl.load(summary + 4) + tl.load(summary + 9) > 0

    coarse = _unexplained(sketches, costs, n, rows, columns)
    fine = _unexplained(large_sketches, large_costs, n, large_rows, large_columns)
    in_picture = inside(box, pixel // columns, pixel % columns)
    area = tl.maximum(_area(box), 1)
    score = tl.where(_rearranged(a, b, in_picture, area, shift), tl.minimum(coarse, fine), 0.0)

    # A flat frame has nothing to match, so only a jump in brightness tells of a cut.
    suspect = tl.where(either_flat, tl.where(change >= FLAT_JUMP, 1.0, 0.0), score) > threshold
    sure = tl.where(either_flat, 0.0, (score - SURE_SCORE) * change) > SURE_CHANGE
    tl.store(evidence + 3 * n, tl.where(suspect, tl.where(sure, SURE, SUSPECT), NO_CUT))
    tl.store(evidence + 3 * n + 1, change)
    tl.store(evidence + 3 * n + 2, shift)


@triton.jit
def _either(flags: tl.tensor) -> tl.tensor:
    """Whether a flag is set for either neighbour."""
    return tl.max(flags.to(tl.int32), 1, keep_dims=True) > 0


@kernel
def _confirm(
    own: tl.tensor, before: tl.tensor, after: tl.tensor, gaps: tl.tensor, cuts: tl.tensor,
    links: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """A tile is (pairs, their two neighbours)."""
    n = items(count, LANES)[:, None]
    side = tl.arange(0, 2)[None, :]
    evidence = own + 3 * n
    neighbour = tl.where(side == 0, before, after) + 3 * n
    verdict = tl.load(evidence)
    change = tl.load(evidence + 1)
    shift = tl.load(evidence + 2)
    gap = tl.load(gaps + 2 * n + side)
    present = gap > 0
    outer_change = tl.load(neighbour + 1, present, 0)
    outer_shift = tl.load(neighbour + 2, present, 0)

    margin = tl.where(_either(~present), OVER_LONE, OVER_BOTH)
    stands_out = ~_either(2 * change <= outer_change * margin)
    stands_out |= _either(present & (2 * change > outer_change * OVER_EITHER))

    undone = outer_shift * shift * FLASH_DECAY < -shift * shift
    undone &= tl.abs(outer_shift) * FLASH_RETURN >= outer_change
    flash = _either(undone) & ((change - tl.abs(shift)) * FLASH_PURITY <= change)
    tl.store(cuts + n, ((verdict == SURE) | ((verdict == SUSPECT) & stands_out)) & ~flash)

    same_shot = present & (verdict + tl.load(neighbour) == NO_CUT)
    tl.store(links + 2 * n + side, gap * same_shot.to(gap.dtype))
