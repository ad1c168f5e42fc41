"""Twin of `ops.pyramid.guide`. Other mixes are tried only for pairs whose luma hides enough."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._kernels.cpu.frames import luma
from torchfruc._kernels.cpu.runtime.arrays import as_array, as_tensor, pixels
from torchfruc._kernels.cpu.runtime.compiler import inline, routine
from torchfruc._kernels.cpu.runtime.planes import Size, clamp, fill
from torchfruc._kernels.cpu.runtime.simd import Lanes, Pointer, address, load, store
from torchfruc._kernels.cpu.runtime.tasks import SMALL, Band, kernel, run
from torchfruc._tuning import guide as tuning
from torchfruc._tuning.guide import COLOUR_NOISE, RUN

# The weights of U, V and transparency. Both kinds start with plain luma.
_TINTS = np.array([(u, v, 0) for u, v in tuning.TINTS], np.int16)
_BACKDROPS = np.array([(0, 0, clear) for clear in tuning.BACKDROPS], np.int16)
_MIXES = np.concatenate([_TINTS, _BACKDROPS[1:]])


class Planes(NamedTuple):
    """One frame of each pair. `steps` are the subsampling of its chroma, down and across."""

    picture: np.ndarray
    chroma: np.ndarray
    alpha: np.ndarray
    steps: Size


def guide(*args: Any, overlap: bool = False) -> tuple[Tensor, Tensor]:
    *groups, down, across = args
    pictures, (count, channels, height, width) = tuple(groups[:2]), groups[0].shape
    guides = pictures if overlap and channels == 1 else luma(pictures[0], pictures[1], overlap)
    arrays = [pixels(group) for group in groups]
    frames = tuple(Planes(arrays[k], arrays[k + 2], arrays[k + 4], (down, across)) for k in (0, 1))
    pairs, mixes = _choose_mixes(frames, count, height, width)
    if not len(pairs):
        return guides
    outs = [as_array(picture).copy() for picture in guides]
    for planes, out in zip(frames, outs, strict=True):
        run(_mix, (len(pairs), height), planes, pairs, mixes, out, scratch=8 * width)
    return as_tensor(outs[0]), as_tensor(outs[1])


def _choose_mixes(
    frames: tuple[Planes, ...], count: int, height: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs that need more than luma, and their weights."""
    step = tuning.survey_step(height, width)

    def hidden(pairs: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        found = np.zeros((len(pairs), len(mixes), 4), np.int64)
        alone = count * height * width < SMALL
        args = frames, step, pairs, mixes, found
        run(_hidden, (len(pairs), 1), *args, scratch=16 * width, alone=alone)
        return found

    colour, clear, busy, shown = hidden(np.arange(count), _MIXES[:1])[:, 0].T
    outline = tuning.BUSY_PART * busy <= -(-height // step) * (width // RUN)
    least = np.maximum(shown // tuning.HIDDEN_SHARE, tuning.LEAST_HIDDEN)
    if not len(pairs := np.flatnonzero(np.maximum(colour, clear * outline) >= least)):
        return pairs, _MIXES[:0]
    found, least = hidden(pairs, _MIXES), least[pairs]
    backdrop = _best(found[:, [0, *range(len(_TINTS), len(_MIXES))], 1], least) * outline[pairs]
    mixes = _TINTS[_best(found[:, : len(_TINTS), 0], least)] + _BACKDROPS[backdrop]
    return pairs[mixes.any(1)], mixes[mixes.any(1)]


def _best(hidden: np.ndarray, least: np.ndarray) -> np.ndarray:
    return hidden.argmin(1) * (2 * hidden.min(1) + least <= hidden[:, 0])


@routine
def _components(out: Pointer, planes: Planes, n: int, y: int) -> None:
    """A row of Y, U, V and half the transparency, one after the other."""
    picture, chroma, alpha = planes.picture[n], planes.chroma[n], planes.alpha[n]
    (channels, _, width), (down, across) = picture.shape, planes.steps
    u, v, clear, first = out + width, out + 2 * width, out + 3 * width, address(picture, 0, y)
    fill(u, 0, 3 * width, 0)
    if channels == 3:
        green, blue = address(picture, 1, y), address(picture, 2, y)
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
        row, wide = address(chroma, c, y // down), u + c * width
        pairs = width // 2 if across == 2 else 0  # the usual case, in a loop that vectorises
        for i in range(pairs):
            wide[2 * i] = wide[2 * i + 1] = np.int16(row[i]) - 128
        for x in range(2 * pairs, width):
            wide[x] = np.int16(row[x >> (across // 2)]) - 128
    if len(alpha):
        row = address(alpha, 0, y)
        for x in range(width):
            clear[x] = (255 - np.int16(row[x])) >> 1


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
def _weigh_run(found: np.ndarray, a: Pointer, b: Pointer, width: int, mixes: np.ndarray) -> None:
    """Add what each mix hides of one run's colour and alpha, and whether the run is busy."""
    colour = (_change(a, b, width) + _change(a, b, 2 * width)).sum()
    clear = _change(a, b, 3 * width).sum()
    if max(colour, clear) > COLOUR_NOISE:
        for k in range(len(mixes)):
            weights = address(mixes, k)
            seen = 2 * abs(_mixed(a, width, weights) - _mixed(b, width, weights)).sum()
            found[k, 0] += max(colour - seen - COLOUR_NOISE, 0)
            found[k, 1] += max(clear - seen - COLOUR_NOISE, 0)
            found[k, 2] += min(clear, seen) > COLOUR_NOISE


@kernel
def _hidden(
    band: Band,
    frames: tuple[Planes, Planes],
    step: int,
    pairs: np.ndarray,
    mixes: np.ndarray,
    found: np.ndarray,
) -> None:
    """For each mix: the colour and the alpha that it hides, the busy runs, and what luma shows."""
    (_, _, height, width), a = frames[0].picture.shape, band.scratch.bitcast(np.int16)
    b, sums, shown = a + 4 * width, found[band.n], 0
    for y in range(0, height, step):
        _components(a, frames[0], pairs[band.n], y)
        _components(b, frames[1], pairs[band.n], y)
        for x in range(0, width - RUN + 1, RUN):
            shown += max(2 * _change(a, b, x).sum() - COLOUR_NOISE, 0)
            _weigh_run(sums, a + x, b + x, width, mixes)
    for k in range(len(mixes)):  # for the rows that were passed over
        sums[k, 0], sums[k, 1], sums[k, 3] = sums[k, 0] * step, sums[k, 1] * step, shown * step


@kernel
def _mix(band: Band, planes: Planes, pairs: np.ndarray, mixes: np.ndarray, out: np.ndarray) -> None:
    n, width, row = pairs[band.n], out.shape[3], band.scratch.bitcast(np.int16)
    for y in range(band.top, band.bottom):
        _components(row, planes, n, y)
        for start in range(0, width, RUN):
            x = min(start, width - RUN)
            mixed = _mixed(row + x, width, address(mixes, band.n))
            store(address(out, n, 0, y, x), mixed.to(np.uint8))
