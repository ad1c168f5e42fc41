"""Twin of `ops.pyramid.guide`. Other mixes are tried only for pairs whose luma hides enough."""

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.frames import luma
from torchfruc.kernels.cpu.runtime.arrays import SMALL, pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import clamp
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    convert,
    load,
    retype,
    store,
    total,
)
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning import guide as tuning
from torchfruc.tuning.guide import COLOUR_NOISE, RUN

# The weights of U, V and transparency. Both kinds start with plain luma.
_TINTS = np.array([(u, v, 0) for u, v in tuning.TINTS], np.int16)
_BACKDROPS = np.array([(0, 0, clear) for clear in tuning.BACKDROPS], np.int16)
_MIXES = np.concatenate([_TINTS, _BACKDROPS[1:]])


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
    grey = overlap and picture0.shape[1] == 1
    guides = (picture0, picture1) if grey else luma(picture0, picture1, overlap)
    starts = [pixels(planes) for planes in (picture0, chroma0, alpha0)]
    ends = [pixels(planes) for planes in (picture1, chroma1, alpha1)]
    count, _, height, width = picture0.shape
    step, scratch = tuning.survey_step(height, width), 16 * width

    def hidden(pairs: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        found = np.zeros((len(pairs), len(mixes), 4), np.int64)
        args = *starts, *ends, down, across, step, pairs, mixes, found
        run(_hidden, len(pairs), *args, scratch=scratch, alone=starts[0].size < step * SMALL)
        return found

    plain = hidden(np.arange(count), _MIXES[:1])[:, 0]
    outline = 4 * plain[:, 2] <= -(-height // step) * (width // RUN)
    least = np.maximum(plain[:, 3] // tuning.HIDDEN_SHARE, tuning.LEAST_HIDDEN)
    pairs = np.flatnonzero(np.maximum(plain[:, 0], plain[:, 1] * outline) >= least)
    if len(pairs):
        found, least = hidden(pairs, _MIXES), least[pairs]
        backdrop = _best(found[:, [0, *range(len(_TINTS), len(_MIXES))], 1], least) * outline[pairs]
        mixes = _TINTS[_best(found[:, : len(_TINTS), 0], least)] + _BACKDROPS[backdrop]
        pairs, mixes = pairs[mixes.any(1)], mixes[mixes.any(1)]
    if not len(pairs):
        return guides
    first, second = (picture.numpy().copy() for picture in guides)
    for planes, out in ((starts, first), (ends, second)):
        run(_mix, len(pairs), *planes, down, across, pairs, mixes, out, scratch=scratch)
    return torch.from_numpy(first), torch.from_numpy(second)


def _best(hidden: np.ndarray, least: np.ndarray) -> np.ndarray:
    return hidden.argmin(1) * (2 * hidden.min(1) + least <= hidden[:, 0])


@routine
def _components(
    out: Pointer,
    picture: np.ndarray,
    chroma: np.ndarray,
    alpha: np.ndarray,
    y: int,
    down: int,
    across: int,
) -> None:
    """A row of Y, U, V and half the transparency, one after the other."""
    channels, _, width = picture.shape
    u, v, clear, first = out + width, out + 2 * width, out + 3 * width, address(picture, 0, y)
    for x in range(3 * width):
        u[x] = 0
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


@Kernel
def _hidden(
    queue: np.ndarray,
    scratch: np.ndarray,
    picture0: np.ndarray,
    chroma0: np.ndarray,
    alpha0: np.ndarray,
    picture1: np.ndarray,
    chroma1: np.ndarray,
    alpha1: np.ndarray,
    down: int,
    across: int,
    step: int,
    pairs: np.ndarray,
    mixes: np.ndarray,
    found: np.ndarray,
) -> None:
    """For each mix: the change of colour that it hides, that of alpha, and the busy runs.

    The first mix has the change that luma shows as well.
    """
    _, _, height, width = picture0.shape
    a = retype(address(scratch), np.int16)
    b = a + 4 * width
    for task in claim(queue):
        n = pairs[task]
        for y in range(0, height, step):
            _components(a, picture0[n], chroma0[n], alpha0[n], y, down, across)
            _components(b, picture1[n], chroma1[n], alpha1[n], y, down, across)
            for x in range(0, width - RUN + 1, RUN):
                colour = total(_change(a, b, x + width) + _change(a, b, x + 2 * width))
                clear = total(_change(a, b, x + 3 * width))
                found[task, 0, 3] += max(2 * total(_change(a, b, x)) - COLOUR_NOISE, 0) * step
                for k in range(len(mixes) if max(colour, clear) > COLOUR_NOISE else 0):
                    weights = address(mixes, k)
                    shown = _mixed(a + x, width, weights) - _mixed(b + x, width, weights)
                    seen = 2 * total(abs(shown))
                    found[task, k, 0] += max(colour - seen - COLOUR_NOISE, 0) * step
                    found[task, k, 1] += max(clear - seen - COLOUR_NOISE, 0) * step
                    found[task, k, 2] += min(clear, seen) > COLOUR_NOISE


@Kernel
def _mix(
    queue: np.ndarray,
    scratch: np.ndarray,
    picture: np.ndarray,
    chroma: np.ndarray,
    alpha: np.ndarray,
    down: int,
    across: int,
    pairs: np.ndarray,
    mixes: np.ndarray,
    out: np.ndarray,
) -> None:
    _, _, height, width = out.shape
    row = retype(address(scratch), np.int16)
    for task in claim(queue):
        n = pairs[task]
        for y in range(height):
            _components(row, picture[n], chroma[n], alpha[n], y, down, across)
            for start in range(0, width, RUN):
                x = min(start, width - RUN)
                mixed = _mixed(row + x, width, address(mixes, task))
                store(address(out, n, 0, y, x), convert(mixed, np.uint8))
