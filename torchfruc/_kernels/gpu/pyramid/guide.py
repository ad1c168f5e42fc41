"""Twin of `ops.pyramid.guide`. One launch weighs every mix, and one applies the best."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.frames import grey
from torchfruc._kernels.gpu.runtime.integers import clamp
from torchfruc._kernels.gpu.runtime.launching import fixed, kernel, launch, strided
from torchfruc._kernels.gpu.runtime.pixels import tile, tiling
from torchfruc._kernels.gpu.runtime.reductions import PARTS, split
from torchfruc._tuning import guide as tuning
from torchfruc._utils.tables import resident

RUN = fixed(tuning.RUN)
COLOUR_NOISE = fixed(tuning.COLOUR_NOISE)
BUSY_PART = fixed(tuning.BUSY_PART)
LEAST_HIDDEN = fixed(tuning.LEAST_HIDDEN)
HIDDEN_SHARE = fixed(tuning.HIDDEN_SHARE)

# A pair has one sum for what each tint hides, then one for each backdrop. The next two, at `BUSY`,
# are its busy runs and the change that luma shows.
_WEIGHTS = [(u, v, 0) for u, v in tuning.TINTS] + [(0, 0, k) for k in tuning.BACKDROPS]
TINTS = fixed(len(tuning.TINTS))
BUSY = fixed(len(_WEIGHTS))
SUMS = fixed(triton.next_power_of_2(len(_WEIGHTS) + 2))
_WEIGHTS += [(0, 0, 0)] * (int(SUMS) - len(_WEIGHTS))


def guide(
    picture0: Tensor,
    picture1: Tensor,
    chroma0: Tensor,
    chroma1: Tensor,
    alpha0: Tensor,
    alpha1: Tensor,
    down: int,
    across: int,
) -> tuple[Tensor, Tensor]:
    count, channels, height, width = picture0.shape
    step = tuning.survey_step(height, width)
    parts, lanes = split(-(-height // step) * (width // tuning.RUN), 8)
    sums = picture0.new_empty(count, parts, int(SUMS), dtype=torch.int64)
    others = (x.contiguous() if x.numel() else None for x in (chroma0, chroma1, alpha0, alpha1))
    weights = resident(_WEIGHTS, picture0.device, torch.int32)
    inputs = (*others, weights, sums)
    sizes = (parts, height, width, down, across, step)
    surveyed = *strided(picture0[:, :, ::step]), *strided(picture1[:, :, ::step])
    launch(_weigh, count * parts, *surveyed, *inputs, *sizes, RGB=channels == 3, LANES=lanes)
    guides = [picture0.new_empty(count, 1, height, width) for _ in range(2)]
    programs, shape = tiling(guides[0], 1024)
    pictures = *strided(picture0), *strided(picture1)
    launch(_apply, programs, *pictures, *inputs, *guides, *sizes, RGB=channels == 3, **shape)
    return guides[0], guides[1]


@triton.jit
def _components(
    picture: tl.tuple, chroma: tl.tensor, alpha: tl.tensor, n: tl.tensor, y: tl.tensor,
    x: tl.tensor, size: tl.tuple, RGB: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Y, U, V and half the transparency of some pixels. `picture` points to their rows."""
    row, deeper, further = picture
    height, width, down, across = size
    at = row + x.to(tl.int64) * further
    luma = tl.load(at).to(tl.int32)
    u = luma * 0
    v = u
    transparency = u
    if RGB:
        red = luma
        blue = tl.load(at + deeper + deeper).to(tl.int32)
        luma = grey(red, tl.load(at + deeper).to(tl.int32), blue)
        u = (blue - luma) >> 1
        v = (red - luma) >> 1
    elif chroma is not None:
        rows = (height + down - 1) // down
        columns = (width + across - 1) // across
        at = chroma + (2 * n * rows + y // down) * columns + x // across
        u = tl.load(at).to(tl.int32) - 128
        v = tl.load(at + rows * columns).to(tl.int32) - 128
    if alpha is not None:
        transparency = (255 - tl.load(alpha + (n * height + y) * width + x).to(tl.int32)) >> 1
    return luma, u, v, transparency


@triton.jit
def _mixed(parts: tl.tuple, tint: tl.tensor, backdrop: tl.tensor) -> tl.tensor:
    luma, u, v, transparency = parts
    mix = luma + tl.load(tint) * u + tl.load(tint + 1) * v + tl.load(backdrop + 2) * transparency
    return clamp(mix, 0, 255)


@kernel
def _weigh(
    picture0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    picture1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    chroma0: tl.tensor, chroma1: tl.tensor, alpha0: tl.tensor, alpha1: tl.tensor,
    weights: tl.tensor, sums: tl.tensor,
    parts: int, height: int, width: int, down: int, across: int, step: int,
    RGB: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    k = tl.arange(0, SUMS)[:, None]
    n = program // parts
    size = (height, width, down, across)
    mix = weights + 3 * k[:, :, None]
    runs = (height + step - 1) // step * (width // RUN)
    total = tl.zeros((SUMS, LANES), tl.int64)
    for start in range(tl.program_id(0) % parts * LANES, runs, parts * LANES):
        run = start + tl.arange(0, LANES)[None, :]
        safe = tl.minimum(run, runs - 1)[:, :, None]
        row = (safe // (width // RUN)).to(tl.int64)
        y = row * step
        rows = (picture0 + n * n0 + row * y0, picture1 + n * n1 + row * y1)
        x = safe % (width // RUN) * RUN + tl.arange(0, RUN)[None, None, :]
        a = _components((rows[0], c0, x0), chroma0, alpha0, n, y, x, size, RGB)
        b = _components((rows[1], c1, x1), chroma1, alpha1, n, y, x, size, RGB)
        seen = 2 * tl.sum(tl.abs(_mixed(a, mix, mix) - _mixed(b, mix, mix)), 2)
        colour = tl.sum(tl.abs(a[1] - b[1]) + tl.abs(a[2] - b[2]), 2)
        change = tl.where(k < TINTS, colour, tl.sum(tl.abs(a[3] - b[3]), 2))
        hidden = tl.maximum(change - seen - COLOUR_NOISE, 0) * step
        hidden = tl.where(k == BUSY + 1, tl.maximum(seen - COLOUR_NOISE, 0) * step, hidden)
        busy = (tl.minimum(change, seen) > COLOUR_NOISE).to(tl.int32)
        total += tl.where(run < runs, tl.where(k == BUSY, busy, hidden), 0)
    tl.store(sums + program * SUMS + k, tl.sum(total, 1, keep_dims=True))


@triton.jit
def _best(hidden: tl.tensor, first: tl.constexpr, stop: tl.constexpr) -> tl.tensor:
    """Which of some mixes hides least. The first stays unless one is clearly better."""
    k = tl.arange(0, SUMS)
    ranked = tl.min(tl.where((k >= first) & (k < stop), hidden * SUMS + k, 1 << 62), 0)
    usual = tl.sum(tl.where(k == first, hidden, 0), 0)
    least = tl.maximum(tl.sum(tl.where(k == BUSY + 1, hidden, 0), 0) // HIDDEN_SHARE, LEAST_HIDDEN)
    return tl.where(2 * (ranked // SUMS) + least <= usual, ranked % SUMS, first)


@kernel
def _apply(
    picture0: tl.tensor, n0: tl.int64, c0: tl.int64, y0: tl.int64, x0: tl.int64,
    picture1: tl.tensor, n1: tl.int64, c1: tl.int64, y1: tl.int64, x1: tl.int64,
    chroma0: tl.tensor, chroma1: tl.tensor, alpha0: tl.tensor, alpha1: tl.tensor,
    weights: tl.tensor, sums: tl.tensor, guide0: tl.tensor, guide1: tl.tensor,
    parts: int, height: int, width: int, down: int, across: int, step: int,
    RGB: tl.constexpr, DEPTH: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    n, _, y, x, _ = tile(1, height, width, DEPTH, LANES)
    part = tl.arange(0, PARTS)[:, None]
    k = tl.arange(0, SUMS)
    hidden = tl.sum(tl.load(sums + (n * parts + part) * SUMS + k[None, :], part < parts, 0), 0)
    runs = (height + step - 1) // step * (width // RUN)
    calm = tl.sum(tl.where(k == BUSY, hidden, 0), 0) * BUSY_PART <= runs
    tint = weights + 3 * _best(hidden, 0, TINTS)
    backdrop = weights + 3 * tl.where(calm, _best(hidden, TINTS, BUSY), BUSY)

    y = y.to(tl.int64)
    rows = picture0 + n * n0 + y * y0, picture1 + n * n1 + y * y1
    size = (height, width, down, across)
    at = (n * height + y) * width + x
    a = _components((rows[0], c0, x0), chroma0, alpha0, n, y, x, size, RGB)
    b = _components((rows[1], c1, x1), chroma1, alpha1, n, y, x, size, RGB)
    tl.store(guide0 + at, _mixed(a, tint, backdrop).to(tl.uint8))
    tl.store(guide1 + at, _mixed(b, tint, backdrop).to(tl.uint8))
