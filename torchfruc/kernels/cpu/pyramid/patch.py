"""Adding one patch of one plane to the sums of `weighted`, in strips 16 floats wide."""

import numpy as np

from torchfruc.kernels.cpu.pyramid.regions import REGION_BYTES, Plane, Region, region
from torchfruc.kernels.cpu.pyramid.taps import filter_across, mix_pairs
from torchfruc.kernels.cpu.pyramid.weights import Ends, Place, Size
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.planes import nearest
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    address,
    convert,
    fma,
    load,
    reinterpret,
    retype,
    slide,
    splat,
    store,
)
from torchfruc.tuning.rendering import LANCZOS, LEAD, PATCH, TAP_UNIT, TAPS
from torchfruc.tuning.units import PHASES

FILTERS = np.array(LANCZOS, np.float32)
_BYTE_FILTERS = np.pad(FILTERS * TAP_UNIT, ((0, 0), (0, 8 - TAPS))).astype(np.int8)
_DOWN_UNIT = np.float32(1 << 14)
_BYTE_SCALE = np.float32(1 / (TAP_UNIT * _DOWN_UNIT))

Target = tuple[Pointer, int, Size]  # the patch's corner in the sums, their pitch, and its size


@inline
def spread_taps(k: Pointer, scale: float) -> tuple[Lanes, ...]:
    a, b, c = splat(k[0] * scale, 16), splat(k[1] * scale, 16), splat(k[2] * scale, 16)
    return a, b, c, splat(k[3] * scale, 16), splat(k[4] * scale, 16), splat(k[5] * scale, 16)


@inline
def dot(v: tuple[Lanes, ...], k: tuple[Lanes, ...]) -> Lanes:
    """Two chains of three, so that each step need not wait for all before it."""
    left = fma(v[2], k[2], fma(v[1], k[1], v[0] * k[0]))
    return left + fma(v[3], k[3], fma(v[4], k[4], v[5] * k[5]))


@inline
def _floats(row: Pointer) -> Lanes:
    return convert(load(row, 16), np.float32)


@inline
def filter_row(row: Pointer, taps: tuple[Lanes, ...]) -> Lanes:
    # Shuffles and unaligned loads use different parts of the processor, so use some of each.
    a, b, c = _floats(row), _floats(row + 16), _floats(row + 3)
    return dot((a, slide(a, b, 1), slide(a, b, 2), c, slide(a, b, 4), _floats(row + 5)), taps)


@routine
def add_weights(target: Target, weights: Pointer, gain: float) -> None:
    """Add the weights themselves, times `gain`."""
    sums, pitch, (height, width) = target
    for x in range(0, width, 16):
        for y in range(height):
            at = sums + (y * pitch + x)
            store(at, fma(load(weights + (x * PATCH + 16 * y), 16), gain, load(at, 16)))


@routine
def _paint_whole(target: Target, weights: Pointer, share: float, source: Region) -> None:
    (sums, pitch, (height, width)), (corner, step) = target, source
    for x in range(0, width, 16):
        for y in range(height):
            at, value = sums + (y * pitch + x), _floats(corner + (y * step + x)) * share
            store(at, fma(value, load(weights + (x * PATCH + 16 * y), 16), load(at, 16)))


@routine
def _paint_floats(
    target: Target, weights: Pointer, share: float, source: Region, place: Place
) -> None:
    (sums, pitch, (height, width)), (corner, step) = target, source
    across = spread_taps(address(FILTERS, place[0] % PHASES), np.float32(1))
    down = spread_taps(address(FILTERS, place[1] % PHASES), share)
    for x in range(0, width, 16):
        row, at, weight = corner + x, sums + x, weights + x * PATCH
        a = b = c = d = e = across[0]
        for _ in range(TAPS - 1):
            a, b, c, d, e, row = b, c, d, e, filter_row(row, across), row + step
        for _ in range(height // 4):
            for _ in range(4):  # unrolled, so that the rows mostly stay in their registers
                f = filter_row(row, across)
                store(at, fma(dot((a, b, c, d, e, f), down), load(weight, 16), load(at, 16)))
                a, b, c, d, e, row, at, weight = b, c, d, e, f, row + step, at + pitch, weight + 16


@inline
def _both(first: Pointer, second: Pointer, shares: tuple[float, float], k: int) -> Lanes:
    """The kth tap of both frames' filters, times their shares, in alternate int16 lanes."""
    a, b = nearest(first[k] * shares[0]), nearest(second[k] * shares[1])
    return reinterpret(splat(np.int32(b << 16 | a & 0xFFFF), 16), np.int16)


@routine
def _paint_bytes(
    target: Target,
    weights: Pointer,
    shares: tuple[float, float],
    first: Region,
    second: Region,
    ends: Ends,
) -> None:
    sums, pitch, (height, width) = target
    taps0 = load(address(_BYTE_FILTERS, ends[0][0] % PHASES), 8)
    taps1 = load(address(_BYTE_FILTERS, ends[1][0] % PHASES), 8)
    u, v = address(FILTERS, ends[0][1] % PHASES), address(FILTERS, ends[1][1] % PHASES)
    gains = shares[0] * _DOWN_UNIT, shares[1] * _DOWN_UNIT
    k0, k1, k2 = _both(u, v, gains, 0), _both(u, v, gains, 1), _both(u, v, gains, 2)
    k3, k4, k5 = _both(u, v, gains, 3), _both(u, v, gains, 4), _both(u, v, gains, 5)
    for x in range(0, width, 16):
        p, q, at, weight = first[0] + x, second[0] + x, sums + x, weights + x * PATCH
        a = b = c = d = e = k0
        for _ in range(TAPS - 1):
            a, b, c, d, e = b, c, d, e, filter_across(load(p, 32), load(q, 32), taps0, taps1)
            p, q = p + first[1], q + second[1]
        for _ in range(height // 4):
            for _ in range(4):
                f = filter_across(load(p, 32), load(q, 32), taps0, taps1)
                mixed = mix_pairs(a, k0) + mix_pairs(b, k1) + mix_pairs(c, k2)
                mixed += mix_pairs(d, k3) + mix_pairs(e, k4) + mix_pairs(f, k5)
                value = convert(mixed, np.float32) * _BYTE_SCALE
                store(at, fma(value, load(weight, 16), load(at, 16)))
                a, b, c, d, e, at, weight = b, c, d, e, f, at + pitch, weight + 16
                p, q = p + first[1], q + second[1]


@inline
def _around(plane: Plane, place: Place, patch: Size, spare: Pointer) -> Region:
    """The pixels that a patch at `place` is filtered from."""
    left, top = place[0] // PHASES - LEAD, place[1] // PHASES - LEAD
    return region(plane, left, top, patch[0] + TAPS - 1, patch[1] + TAPS - 1, spare)


@routine
def paint(
    target: Target,
    weights: tuple[Pointer, Pointer],
    shares: tuple[float, float],
    planes: tuple[Plane, Plane],
    ends: Ends,
    sided: bool,
    spare: Pointer,
) -> None:
    """Add each frame's samples, times its share and its weights, which differ only if `sided`."""
    first = _around(planes[0], ends[0], target[2], spare)
    second = _around(planes[1], ends[1], target[2], spare + REGION_BYTES)
    whole = (ends[0][0] | ends[0][1] | ends[1][0] | ends[1][1]) % PHASES == 0
    for side in range(2):
        source, share = second if side else first, shares[side]
        if whole:
            middle = source[0] + LEAD * (source[1] + 1), source[1]
            _paint_whole(target, weights[side], share, middle)
        elif isinstance(first[0][0], np.uint8):
            if sided or side:
                none = np.float32(0)
                parts = ((none, share) if side else (share, none)) if sided else shares
                a, b = (
                    (retype(first[0], np.uint8), first[1]),
                    (retype(second[0], np.uint8), second[1]),
                )
                _paint_bytes(target, weights[side], parts, a, b, ends)
        else:
            _paint_floats(target, weights[side], share, source, ends[side])
