"""Twin of `ops.pyramid.guide`.

The torch op weighs every mix for every pair. Here luma alone is weighed first, and the other mixes
only for the few pairs in which it hides enough.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.frames import luma
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Size, ceil_div, clamp, fill
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, store
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning import guide as tuning
from torchfruc._tuning.guide import COLOUR_NOISE, RUN

# A mix is the weights of U, V and transparency. Both kinds start with plain luma.
_TINTS = np.array([(u, v, 0) for u, v in tuning.TINTS], np.int16)
_BACKDROPS = np.array([(0, 0, weight) for weight in tuning.BACKDROPS], np.int16)
_MIXES = np.concatenate([_TINTS, _BACKDROPS[1:]])
_BACKDROP_ROWS = [0, *range(len(_TINTS), len(_MIXES))]  # where the backdrops are in `_MIXES`

# What `_weigh_mixes` sums for each mix.
_HIDDEN_COLOUR, _HIDDEN_ALPHA, _BUSY_RUNS, _SHOWN_BY_LUMA = range(4)


class Frames(NamedTuple):
    """One frame of each pair. `steps` are the subsampling of its chroma, down and across."""

    picture: np.ndarray
    chroma: np.ndarray
    alpha: np.ndarray
    steps: Size


def guide(
    picture0: Tensor,
    picture1: Tensor,
    chroma0: Tensor,
    chroma1: Tensor,
    alpha0: Tensor,
    alpha1: Tensor,
    down: int,
    across: int,
    overlap: bool = False,
) -> tuple[Tensor, Tensor]:
    _, channels, height, width = picture0.shape
    is_luma = overlap and channels == 1
    lumas = (picture0, picture1) if is_luma else luma(picture0, picture1, overlap)
    first = Frames(pixels(picture0), pixels(chroma0), pixels(alpha0), (down, across))
    second = Frames(pixels(picture1), pixels(chroma1), pixels(alpha1), (down, across))
    pairs, mixes = _choose_mixes(first, second)
    if not len(pairs):
        return lumas

    def mixed(frames: Frames, plain: Tensor) -> Tensor:
        out = as_array(plain).copy()
        run(_mix, (len(pairs), height), frames, pairs, mixes, out, scratch=8 * width)
        return as_tensor(out)

    return mixed(first, lumas[0]), mixed(second, lumas[1])


def _choose_mixes(first: Frames, second: Frames) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the pairs that need more than luma, and their mixes."""
    count, _, height, width = first.picture.shape
    step = tuning.survey_step(height, width)

    def weigh(pairs: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(pairs), len(mixes), 4), np.int64)
        args = (first, second), step, pairs, mixes, sums
        alone = count * height * width < SMALL
        run(_weigh_mixes, (len(pairs), 1), *args, scratch=16 * width, alone=alone)
        return sums

    hidden_colour, hidden_alpha, busy_runs, shown = weigh(np.arange(count), _MIXES[:1])[:, 0].T
    is_outline = tuning.BUSY_PART * busy_runs <= ceil_div(height, step) * (width // RUN)
    least_gain = np.maximum(shown // tuning.HIDDEN_SHARE, tuning.LEAST_HIDDEN)
    (pairs,) = (np.maximum(hidden_colour, hidden_alpha * is_outline) >= least_gain).nonzero()
    if not len(pairs):
        return pairs, _MIXES[:0]

    sums = weigh(pairs, _MIXES)
    tint = _best_mix(sums[:, : len(_TINTS), _HIDDEN_COLOUR], least_gain[pairs])
    backdrop = _best_mix(sums[:, _BACKDROP_ROWS, _HIDDEN_ALPHA], least_gain[pairs])
    mixes = _TINTS[tint] + _BACKDROPS[backdrop * is_outline[pairs]]
    is_mixed = mixes.any(1)
    return pairs[is_mixed], mixes[is_mixed]


def _best_mix(hidden: np.ndarray, least_gain: np.ndarray) -> np.ndarray:
    return hidden.argmin(1) * (2 * hidden.min(1) + least_gain <= hidden[:, 0])


@routine
def _components(out: Pointer, frames: Frames, n: int, y: int) -> None:
    """Write a row of Y, then of U, V and half the transparency, as int16."""
    picture = frames.picture[n]
    chroma = frames.chroma[n]
    alpha = frames.alpha[n]
    channels, _, width = picture.shape
    down, across = frames.steps
    u = out + width
    v = out + 2 * width
    transparency = out + 3 * width
    first = address(picture, 0, y)  # grey, or red
    fill(u, 0, 3 * width, 0)
    if channels == 3:
        green = address(picture, 1, y)
        blue = address(picture, 2, y)
        # Separate loops, since LLVM vectorises only those that write one row.
        for x in range(width):
            out[x] = np.uint16(77 * first[x] + 150 * green[x] + 29 * blue[x] + 128) >> 8
        for x in range(width):
            u[x] = np.int16(np.int16(blue[x]) - out[x]) >> 1
        for x in range(width):
            v[x] = np.int16(np.int16(first[x]) - out[x]) >> 1
    else:
        for x in range(width):
            out[x] = first[x]
    for c in range(len(chroma)):
        row = address(chroma, c, y // down)
        wide = u + c * width
        pairs = width // 2 if across == 2 else 0  # the usual case, in a loop that vectorises
        for i in range(pairs):
            wide[2 * i] = wide[2 * i + 1] = np.int16(row[i]) - 128
        for x in range(2 * pairs, width):
            wide[x] = np.int16(row[x >> (across // 2)]) - 128
    if len(alpha):
        row = address(alpha, 0, y)
        for x in range(width):
            transparency[x] = (255 - np.int16(row[x])) >> 1


@inline
def _mixed(row: Pointer, width: int, weights: Pointer) -> Lanes:
    value = load(row, RUN)
    for k in range(3):
        value += load(row + (k + 1) * width, RUN) * weights[k]
    return clamp(value, 0, 255)


@inline
def _change(a: Pointer, b: Pointer, at: int) -> Lanes:
    return abs(load(a + at, RUN) - load(b + at, RUN))


@inline
def _weigh_run(sums: np.ndarray, a: Pointer, b: Pointer, width: int, mixes: np.ndarray) -> None:
    """Add what each mix hides of one run's colour and alpha, and whether the run is busy."""
    colour = (_change(a, b, width) + _change(a, b, 2 * width)).sum()
    alpha = _change(a, b, 3 * width).sum()
    if max(colour, alpha) > COLOUR_NOISE:
        for k in range(len(mixes)):
            weights = address(mixes, k)
            seen = 2 * abs(_mixed(a, width, weights) - _mixed(b, width, weights)).sum()
            sums[k, _HIDDEN_COLOUR] += max(colour - seen - COLOUR_NOISE, 0)
            sums[k, _HIDDEN_ALPHA] += max(alpha - seen - COLOUR_NOISE, 0)
            sums[k, _BUSY_RUNS] += min(alpha, seen) > COLOUR_NOISE


@kernel
def _weigh_mixes(
    band: Band,
    frames: tuple[Frames, Frames],
    step: int,
    pairs: np.ndarray,
    mixes: np.ndarray,
    all_sums: np.ndarray,
) -> None:
    """Survey every `step`th row of one of the `pairs`."""
    _, _, height, width = frames[0].picture.shape
    a = band.scratch.bitcast(np.int16)
    b = a + 4 * width
    sums = all_sums[band.n]
    shown = 0
    for y in range(0, height, step):
        _components(a, frames[0], pairs[band.n], y)
        _components(b, frames[1], pairs[band.n], y)
        for x in range(0, width - RUN + 1, RUN):
            shown += max(2 * _change(a, b, x).sum() - COLOUR_NOISE, 0)
            _weigh_run(sums, a + x, b + x, width, mixes)
    for k in range(len(mixes)):  # make up for the rows that were passed over
        sums[k, _HIDDEN_COLOUR] *= step
        sums[k, _HIDDEN_ALPHA] *= step
        sums[k, _SHOWN_BY_LUMA] = shown * step


@kernel
def _mix(band: Band, frames: Frames, pairs: np.ndarray, mixes: np.ndarray, out: np.ndarray) -> None:
    n = pairs[band.n]
    width = out.shape[3]
    row = band.scratch.bitcast(np.int16)
    for y in range(band.top, band.bottom):
        _components(row, frames, n, y)
        for start in range(0, width, RUN):
            x = min(start, width - RUN)  # the last run overlaps the one before it
            mixed = _mixed(row + x, width, address(mixes, band.n))
            store(address(out, n, 0, y, x), mixed.to(np.uint8))
