"""Equations 1-7 of the paper as plain loops. Shares no code with the package.

Images are (H, W) arrays, and fields are dicts from a block's (row, column) to its (x, y).
"""

import itertools
import math
from fractions import Fraction

import numpy as np


def at(image, x, y):
    return int(image[min(max(y, 0), len(image) - 1), min(max(x, 0), len(image[0]) - 1)])


def block_at(image, x, y, size):
    rows = np.clip(np.arange(y, y + size), 0, image.shape[0] - 1)
    return image[rows][:, np.clip(np.arange(x, x + size), 0, image.shape[1] - 1)].astype(int)


def blocks(image, size):
    return itertools.product(*(range(math.ceil(side / size)) for side in image.shape))


def sad(first, second, row, column, size, v, bilateral):
    """Eq. 1."""
    x, y = column * size, row * size
    p = block_at(first, x - v[0], y - v[1], size) if bilateral else block_at(first, x, y, size)
    return int(np.abs(p - block_at(second, x + v[0], y + v[1], size)).sum())


def search(first, second, size, reach, bilateral):
    span = range(-reach, reach + 1)
    preferred = sorted(
        itertools.product(span, span), key=lambda v: (v[0] ** 2 + v[1] ** 2, v[1], v[0])
    )
    return {
        cell: min(preferred, key=lambda v, c=cell: sad(first, second, *c, size, v, bilateral))
        for cell in blocks(first, size)
    }


def median(field):
    last_row, last_column = max(field)
    smoothed = {}
    for (row, column), centre in field.items():
        around = [
            field[min(max(row + down, 0), last_row), min(max(column + across, 0), last_column)]
            for down in (-1, 0, 1)
            for across in (-1, 0, 1)
        ]
        spread = {v: sum(math.dist(v, other) for other in around) for v in around}
        least = min(spread.values())
        smoothed[row, column] = next(v for v in [centre, *around] if spread[v] < least + 1e-10)
    return smoothed


def obmc(previous, following, field, size, overlap):
    """Eq. 2-4."""
    out = np.zeros(previous.shape)
    for y, x in np.ndindex(out.shape):
        values = [
            (at(previous, x - dx, y - dy) + at(following, x + dx, y + dy)) / 2
            for (row, column), (dx, dy) in field.items()
            if row * size - overlap <= y < (row + 1) * size + overlap
            and column * size - overlap <= x < (column + 1) * size + overlap
        ]
        out[y, x] = sum(values) / len(values)
    return out


def project(source, target, field, size):
    """Eq. 5. Holes are NaN."""
    landed = {}
    for y, x in np.ndindex(source.shape):
        dx, dy = field[y // size, x // size]
        value = (at(source, x, y) + at(target, x + dx, y + dy)) / 2
        landed.setdefault((y + math.trunc(dy / 2), x + math.trunc(dx / 2)), []).append(value)
    out = np.full(source.shape, np.nan)
    for pixel in np.ndindex(out.shape):
        if pixel in landed:
            out[pixel] = sum(landed[pixel]) / len(landed[pixel])
    return out


def fill(f_f, f_b, f_bi):
    """Eq. 6."""
    out = f_bi.copy()
    for pixel in np.ndindex(out.shape):
        known = [f[pixel] for f in (f_f, f_b) if not np.isnan(f[pixel])]
        if known:
            out[pixel] = sum(known) / len(known)
    return out


def fuse(f_bi, f_i, block_sads, size):
    """Eq. 7."""
    out, earlier = np.zeros(f_bi.shape), []
    for (row, column), block_sad in sorted(block_sads.items()):
        area = np.s_[row * size : (row + 1) * size, column * size : (column + 1) * size]
        if not earlier or block_sad >= Fraction(sum(earlier), len(earlier)):
            out[area] = (f_bi[area] + f_i[area]) / 2
        else:
            out[area] = (2 * f_bi[area] + f_i[area]) / 3
        earlier.append(block_sad)
    return out


def triple(previous, following, large, large_reach, small, small_reach, overlap):
    raw = search(previous, following, large, large_reach, bilateral=True)
    bilateral = median(raw)
    forward = search(previous, following, small, small_reach, bilateral=False)
    backward = search(following, previous, small, small_reach, bilateral=False)
    sads = {cell: sad(previous, following, *cell, large, v, True) for cell, v in bilateral.items()}
    f_bi = obmc(previous, following, bilateral, large, overlap)
    f_f = project(previous, following, forward, small)
    f_b = project(following, previous, backward, small)
    f_i = fill(f_f, f_b, f_bi)
    fields = {
        "raw_bilateral": raw,
        "bilateral": bilateral,
        "forward": forward,
        "backward": backward,
    }
    return fields, sads, (f_bi, f_f, f_b, f_i, fuse(f_bi, f_i, sads, large))
