"""Scene cuts. Each size of thumbnail takes three launches, and the verdict one more."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.paper.search import full_search
from torchfruc._kernels.gpu.runtime.integers import blocks, clamp, floor_divide, items, nearest
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch, spread
from torchfruc._kernels.gpu.runtime.planes import inside, plane_of, read
from torchfruc._tuning import cuts as tuning

SMALL, LARGE = (fixed(triton.next_power_of_2(size)) for size in tuning.THUMBNAIL_SIZES)
BLOCK, BAR_SPREAD = fixed(tuning.THUMBNAIL_BLOCK), fixed(tuning.BAR_SPREAD)
SKETCH_GAIN, SKETCH_LIMIT = fixed(tuning.SKETCH_GAIN), fixed(float(tuning.SKETCH_LIMIT))
FLAT_DETAIL, FLAT_JUMP = fixed(tuning.FLAT_DETAIL), fixed(tuning.FLAT_JUMP)
LEAST_CHANGE, FADE_NOISE = fixed(tuning.LEAST_CHANGE), fixed(tuning.FADE_NOISE)
SURE_SCORE, SURE_CHANGE = fixed(tuning.SURE_SCORE), fixed(tuning.SURE_CHANGE)
OVER_BOTH, OVER_LONE = fixed(tuning.OVER_BOTH), fixed(tuning.OVER_LONE)
OVER_EITHER, FLASH_DECAY = fixed(tuning.OVER_EITHER), fixed(tuning.FLASH_DECAY)
FLASH_PURITY, FLASH_RETURN = fixed(tuning.FLASH_PURITY), fixed(tuning.FLASH_RETURN)
REARRANGED_PART = fixed(tuning.REARRANGED_PART)
NO_CUT, SUSPECT, SURE = map(fixed, (tuning.NO_CUT, tuning.SUSPECT, tuning.SURE))


def detect_cuts(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    return cut_evidence(luma0, luma1, threshold)[:, 0] != tuning.NO_CUT


def cut_evidence(luma0: Tensor, luma1: Tensor, threshold: float) -> Tensor:
    height, width = luma0.shape[2:]
    cells = [tuning.thumbnail_cell(height, width, size) for size in tuning.THUMBNAIL_SIZES]
    lumas = luma0.contiguous(), luma1.contiguous()
    studies = {cell: _study(*lumas, *cell) for cell in dict.fromkeys(cells)}
    evidence = luma0.new_empty(len(luma0), 3, dtype=torch.int32)
    small, large = studies[cells[0]], studies[cells[1]][2:]
    launch(_judge, len(luma0), *small, *large, evidence, threshold, num_warps=8)
    return evidence


def confirm_cuts(own: Tensor, before: Tensor, after: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    cuts, links = own.new_empty(len(own), dtype=torch.bool), gaps.new_empty(gaps.shape)
    programs, lanes = spread(len(own), 64)
    inputs = (x.contiguous() for x in (own, before, after, gaps))
    launch(_confirm, programs, *inputs, cuts, links, len(own), LANES=lanes)
    return cuts, links


def _study(luma0: Tensor, luma1: Tensor, tall: int, wide: int) -> tuple[Tensor | int, ...]:
    """At one size: the thumbnails, their facts, sketches and costs, and their rows and columns."""
    count, _, height, width = luma0.shape
    grid = height // tall, width // wide
    thumbnails = luma0.new_empty(2 * count, 1, *grid, dtype=torch.int16)
    programs, lanes = spread(thumbnails.numel(), 16)
    sizes = thumbnails.numel(), *grid, height, width, tall, wide
    launch(_shrink, programs, luma0, luma1, thumbnails, *sizes, LANES=lanes)

    facts = luma0.new_empty(2 * count, 5, dtype=torch.int32)  # the picture's box, and if it is flat
    sources, targets = (luma0.new_empty(thumbnails.shape) for _ in range(2))
    outs, lanes = (facts, sources, targets), spread(grid[0] * grid[1], 512)[1]
    launch(_sketch, 2 * count, thumbnails, *outs, *grid, LANES=lanes, num_warps=16)
    _, costs = full_search(sources, targets, tuning.THUMBNAIL_BLOCK, tuning.THUMBNAIL_BLOCK, False)
    return thumbnails, facts, sources, costs, *grid


@kernel
def _shrink(
    luma0: tl.tensor, luma1: tl.tensor, thumbnails: tl.tensor, count: tl.int64, rows: int,
    columns: int, height: int, width: int, tall: int, wide: int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    index, image, row, column = blocks(count, rows, columns, LANES)
    plane = tl.where(image % 2 == 0, luma0, luma1) + image // 2 * height * width
    corner = (plane + (row * tall * width + column * wide))[:, None]
    sums = tl.zeros((LANES, 8), tl.int32)
    for y in range(tall):
        for start in range(0, wide, 8):
            x = start + tl.arange(0, 8)[None, :]
            sums += tl.load(corner + (y * width + x), x < wide, 0)
    tl.store(thumbnails + index, (16 * tl.sum(sums, 1) // (tall * wide)).to(tl.int16))


@triton.jit
def _between_bars(pair: tl.tensor, lines: int, apart: int, length: int, step: int) -> tl.tuple:
    """The first and last row, or column, of the picture."""
    line = tl.minimum(tl.arange(0, LARGE), lines - 1)
    least = tl.full((16, LARGE), 1 << 30, tl.int32)
    most = -least
    for start in range(0, 2 * length, 16):
        k = tl.minimum(start + tl.arange(0, 16), 2 * length - 1)[:, None]
        value = tl.load(pair + (k // length * lines * length + k % length * step + line * apart))
        least, most = tl.minimum(least, value), tl.maximum(most, value)
    varied = tl.max(most, 0) - tl.min(least, 0) > BAR_SPREAD
    return tl.min(tl.where(varied, line, lines)) + 1, tl.max(tl.where(varied, line, -1)) - 1


@triton.jit
def _detail(thumbnail: tl.tuple, box: tl.tuple, cell: tl.tensor) -> tl.tensor:
    y, x, k = cell // thumbnail[1], cell % thumbnail[1], tl.arange(0, 8)[:, None] - 3
    total = tl.zeros((8, cell.shape[0]), tl.int32)
    for i in range(-3, 4):
        weight = tl.where(tl.maximum(k * k, i * i) <= 1, 49, 0) - tl.where(k <= 3, 9, 0)
        near = clamp(y + i, box[0], box[2]), clamp(x + k, box[1], box[3])
        total += read(thumbnail, near[0], near[1]) * weight
    return tl.where(inside(box, y, x), tl.sum(total, 0), 0)


@triton.jit
def _area(box: tl.tuple) -> tl.tensor:
    return tl.maximum(box[2] - box[0] + 1, 0) * tl.maximum(box[3] - box[1] + 1, 0)


@kernel
def _sketch(
    thumbnails: tl.tensor, facts: tl.tensor, sources: tl.tensor, targets: tl.tensor, rows: int,
    columns: int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    image, cells = tl.program_id(0).to(tl.int64), rows * columns
    pair = thumbnails + image // 2 * 2 * cells
    top, bottom = _between_bars(pair, rows, columns, columns, 1)
    left, right = _between_bars(pair, columns, 1, rows, columns)
    thumbnail, box = plane_of(thumbnails, image, rows, columns), (top, left, bottom, right)
    sums = tl.zeros((LANES,), tl.int32)
    for start in range(0, cells, LANES):
        sums += tl.abs(_detail(thumbnail, box, start + tl.arange(0, LANES)))
    energy, area = tl.sum(sums.to(tl.int64)), _area(box)
    gain = tl.div_rn((area * SKETCH_GAIN).to(tl.float32), tl.maximum(energy, 1).to(tl.float32))
    for start in range(0, cells, LANES):
        cell = start + tl.arange(0, LANES)
        level = nearest(clamp(_detail(thumbnail, box, cell) * gain, -SKETCH_LIMIT, SKETCH_LIMIT))
        tl.store(sources + image * cells + cell, (level + 128).to(tl.uint8), cell < cells)
        tl.store(targets + (image ^ 1) * cells + cell, (level + 128).to(tl.uint8), cell < cells)
    for k in tl.static_range(4):
        tl.store(facts + 5 * image + k, box[k])
    tl.store(facts + 5 * image + 4, tl.where(energy <= area * FLAT_DETAIL, 1, 0))


@triton.jit
def _unexplained(
    sketches: tl.tensor, costs: tl.tensor, n: tl.tensor, rows: int, columns: int
) -> tl.tensor:
    """The share of a pair's detail that matching leaves. A tile is a row of blocks."""
    down, across = tl.cdiv(rows, BLOCK), tl.cdiv(columns, BLOCK)
    column, k = tl.arange(0, LARGE // BLOCK), tl.arange(0, BLOCK * BLOCK)[None, :]
    left = tl.zeros((LARGE // BLOCK,), tl.int32)
    whole = left
    for row in range(2 * down):
        sketch = plane_of(sketches, 2 * n + row // down, rows, columns)
        block = read(sketch, row % down * BLOCK + k // BLOCK, column[:, None] * BLOCK + k % BLOCK)
        detail = tl.where(column < across, tl.sum(tl.abs(block - 128), 1), 0)
        cost = tl.load(costs + (2 * n * down + row) * across + column, column < across, 0)
        left, whole = left + tl.minimum(cost, detail), whole + detail
    return tl.div_rn(tl.sum(left).to(tl.float32), tl.maximum(tl.sum(whole), 1).to(tl.float32))


@triton.jit
def _rearranged(
    a: tl.tensor, b: tl.tensor, picture: tl.tensor, area: tl.tensor, shift: tl.tensor
) -> tl.tensor:
    a = tl.where(picture, a - tl.sum(tl.where(picture, a, 0)) // area, 0)
    b = tl.where(picture, b - tl.sum(tl.where(picture, b, 0)) // area, 0)
    spread0, spread1 = tl.sum(tl.abs(a)) // area, tl.sum(tl.abs(b)) // area
    scaled = tl.sum(tl.abs(a * spread1 - b * spread0).to(tl.int64)) // area
    noise = tl.minimum(tl.abs(shift), FADE_NOISE) // 2 + LEAST_CHANGE
    moved = scaled * REARRANGED_PART >= spread0 * spread1
    return moved & (tl.sum(tl.abs(a - b)) // area >= noise)


@kernel
def _judge(
    thumbnails: tl.tensor, facts: tl.tensor, sketches: tl.tensor, costs: tl.tensor, rows: int,
    columns: int, fine_sketches: tl.tensor, fine_costs: tl.tensor, fine_rows: int,
    fine_columns: int, evidence: tl.tensor, threshold: float,
) -> None:  # fmt: skip
    n, cell, cells = tl.program_id(0).to(tl.int64), tl.arange(0, SMALL * SMALL), rows * columns
    a = tl.load(thumbnails + 2 * n * cells + cell, cell < cells, 0).to(tl.int32)
    b = tl.load(thumbnails + (2 * n + 1) * cells + cell, cell < cells, 0).to(tl.int32)
    change, shift = tl.sum(tl.abs(b - a)) // cells, floor_divide(tl.sum(b - a), cells)
    fact = facts + 10 * n
    box = tl.load(fact), tl.load(fact + 1), tl.load(fact + 2), tl.load(fact + 3)
    flat = tl.load(fact + 4) + tl.load(fact + 9) > 0

    coarse = _unexplained(sketches, costs, n, rows, columns)
    fine = _unexplained(fine_sketches, fine_costs, n, fine_rows, fine_columns)
    picture, area = inside(box, cell // columns, cell % columns), tl.maximum(_area(box), 1)
    score = tl.where(_rearranged(a, b, picture, area, shift), tl.minimum(coarse, fine), 0.0)
    suspect = tl.where(flat, tl.where(change >= FLAT_JUMP, 1.0, 0.0), score) > threshold
    sure = tl.where(flat, 0.0, (score - SURE_SCORE) * change) > SURE_CHANGE
    tl.store(evidence + 3 * n, tl.where(suspect, tl.where(sure, SURE, SUSPECT), NO_CUT))
    tl.store(evidence + 3 * n + 1, change)
    tl.store(evidence + 3 * n + 2, shift)


@triton.jit
def _either(flags: tl.tensor) -> tl.tensor:
    return tl.max(flags.to(tl.int32), 1, keep_dims=True) > 0


@kernel
def _confirm(
    own: tl.tensor, before: tl.tensor, after: tl.tensor, gaps: tl.tensor, cuts: tl.tensor,
    links: tl.tensor, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    n, side = items(count, LANES)[:, None], tl.arange(0, 2)[None, :]
    mine, theirs = own + 3 * n, tl.where(side == 0, before, after) + 3 * n
    verdict, change, shift = tl.load(mine), tl.load(mine + 1), tl.load(mine + 2)
    gap = tl.load(gaps + 2 * n + side)
    present = gap > 0
    changes, shifts = tl.load(theirs + 1, present, 0), tl.load(theirs + 2, present, 0)
    stands_out = ~_either(2 * change <= changes * tl.where(_either(~present), OVER_LONE, OVER_BOTH))
    stands_out |= _either(present & (2 * change > changes * OVER_EITHER))
    undone = shifts * shift * FLASH_DECAY < -shift * shift
    undone &= tl.abs(shifts) * FLASH_RETURN >= changes
    flash = _either(undone) & ((change - tl.abs(shift)) * FLASH_PURITY <= change)
    tl.store(cuts + n, ((verdict == SURE) | ((verdict == SUSPECT) & stands_out)) & ~flash)
    smooth = present & (verdict + tl.load(theirs) == NO_CUT)
    tl.store(links + 2 * n + side, gap * smooth.to(gap.dtype))
