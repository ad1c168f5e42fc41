"""The backward pass of `weighted`.

The frame is painted once more, to learn each pixel's sum of weights and where it was clipped. Then
a task takes a band of rows of both gradients, and each patch that was read from there goes back
through its filters, transposed. A pixel sees the same additions in the same order in any band.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.patch import FILTERS, dot, filter_row, spread_taps
from torchfruc.kernels.cpu.pyramid.paths import (
    GROUP,
    PATHS_BYTES,
    group_paths,
    path_at,
    subsampled,
)
from torchfruc.kernels.cpu.pyramid.regions import Plane, Region, plane_of
from torchfruc.kernels.cpu.pyramid.weighted import Job, find_faded, lit_rows, paint_job, prepare
from torchfruc.kernels.cpu.pyramid.weights import (
    AREA,
    SPARE_BYTES,
    WEIGHTS,
    Place,
    Size,
    scene_of,
    weigh,
)
from torchfruc.kernels.cpu.runtime.arrays import pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import OVERRUN, clamp, share
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, fma, load, retype, splat, store
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import bands, run
from torchfruc.tuning.rendering import LEAD, PATCH, TAPS
from torchfruc.tuning.units import PHASES

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_SLACK = np.float32(2**-18)  # as in `ops.tracking.clamped`
_MARGIN = PATCH  # of zeros round the scaled gradient, for patches that stand out of the frame
_PITCH = 80  # of a patch between its two filters: 16 zeros, its columns, and zeros
_BUFFER = (PATCH + TAPS) * _PITCH  # a last row is for what has yet to be clamped

Source = tuple[Region, Pointer, float]  # a patch's scaled gradient, its weights, and their share


def paint_paths(grad: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
    job, values = prepare(*args), pixels(grad)
    count, channels, height, width = values.shape
    scaled, scales = _with_margin(values.shape), np.empty((count, height, width), np.float32)
    unbounded = np.full_like(job.bounds, (-np.inf, np.inf))
    paint_job(job._replace(bounds=unbounded), scaled, scales)

    grads = np.empty(values.shape, np.float32), np.empty(values.shape, np.float32)
    clipped, parts = np.zeros((count, channels, 2, height), np.float32), bands(count, height)
    known = job.bounds, job.own_box, job.static, job.used, job.times, job.steps, parts
    run(_scale, count * parts, values, scales, *known, scaled, clipped, *grads, scratch=9 * width)

    rows = -(-job.luma0.shape[2] // GROUP)
    light, parts = np.zeros((count, channels, rows), np.float32), bands(count, rows // 4)
    room = SPARE_BYTES + PATHS_BYTES + 4 * _BUFFER + OVERRUN
    run(_collect, count * parts, scaled, *job[4:], parts, light, *grads, scratch=room)
    _through_light(grads, light.sum(2), job, args[7].numpy())
    widened = job.bounds != (0, 1)
    ends = job.frame0, job.frame1, job.bounds, np.where(widened, clipped.sum(3), _ZERO)
    run(_through_range, count * channels, *ends, *grads, scratch=4 * height)
    return torch.from_numpy(grads[0]), torch.from_numpy(grads[1])


def _with_margin(shape: tuple[int, ...]) -> np.ndarray:
    padded = np.empty((*shape[:2], shape[2] + 2 * _MARGIN, shape[3] + 2 * _MARGIN), np.float32)
    for edge in (slice(_MARGIN), slice(-_MARGIN, None)):
        padded[:, :, edge] = padded[:, :, :, edge] = 0
    return padded[:, :, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]


def _through_light(
    grads: tuple[np.ndarray, np.ndarray], light: np.ndarray, job: Job, relit: np.ndarray
) -> None:
    """The change of light is a mean, so its gradient (N, C) is shared evenly."""
    for n in relit.nonzero()[0].tolist():
        rows = lit_rows(job.own_box, n)
        with np.errstate(all="ignore"):
            counted = np.isfinite(job.frame1[rows] - job.frame0[rows])
            each = counted * (light[n, :, None, None] / max(counted[0].size, 1))
            grads[0][rows] -= each
            grads[1][rows] += each


@routine
def _sum(values: Pointer, count: int) -> float:
    """In an order that does not depend on the processor. It overwrites the values."""
    while count > 1:
        count, half = (count + 1) // 2, count // 2
        for x in range(half):
            values[x] += values[count + x]
    return values[0]


@routine
def _unclip(kept: Pointer, frame: Pointer, bound: float, sign: float, row: Region) -> Any:
    """Take from `kept` the gradient of the pixels beyond a bound, and return its sum."""
    (lost, width), found = row, False
    for x in range(width):
        found |= (frame[x] - bound) * sign > 0
    for x in range(width if found else 0):
        beyond, value = (frame[x] - bound) * sign > 0, kept[x]
        lost[x], kept[x] = value if beyond else _ZERO, _ZERO if beyond else value
    return _sum(lost, width) if found else _ZERO


@Kernel
def _scale(
    queue: np.ndarray,
    scratch: np.ndarray,
    grad: np.ndarray,
    scales: np.ndarray,
    bounds: np.ndarray,
    own_box: np.ndarray,
    static: np.ndarray,
    used: np.ndarray,
    times: np.ndarray,
    steps: tuple[int, int],
    parts: int,
    scaled: np.ndarray,
    clipped: np.ndarray,
    grad0: np.ndarray,
    grad1: np.ndarray,
) -> None:
    """Replace the unclipped frames in `scaled` by the gradient of their sums of patches.

    What was only mixed starts the frames' gradients, and what was clipped goes to `clipped`.
    """
    _, channels, height, width = grad.shape
    kept = retype(address(scratch), np.float32)
    spare, faded = (kept + width, width), address(scratch) + 8 * width
    for task in claim(queue):
        n = task // parts
        (top, bottom), t, own = share(task % parts, parts, height), times[n], address(own_box, n)
        for y in range(top, bottom):
            flags, weights = address(static, n, 0, y * steps[0]), address(scales, n, y)
            fades = find_faded(faded, flags, used[n] & 1, steps[1], own, y, (0, width))
            ends = t == 0 or t == 1
            for x in range(width if ends or not fades else 0):
                faded[x] = ends
            for c in range(channels):
                source, frame = address(grad, n, c, y), address(scaled, n, c, y)
                for x in range(width):
                    kept[x] = source[x]
                slack = _SLACK * (bounds[n, c, 1] - bounds[n, c, 0])
                for k in range(0 if ends else 2):
                    sign = _ONE if k else -_ONE
                    bound = bounds[n, c, k] + sign * slack
                    clipped[n, c, k, y] = _unclip(kept, frame, bound, sign, spare)
                for x in range(width):
                    value = kept[x] * weights[x]
                    frame[x] = _ZERO if faded[x] else value
                for out, gain in ((grad0, _ONE - t), (grad1, t)):
                    row = address(out, n, c, y)
                    for x in range(width):
                        value = kept[x] * gain
                        row[x] = value if faded[x] else _ZERO


@routine
def _filter_down(buffer: Pointer, source: Source, phase: int, patch: Size) -> None:
    """Weigh a patch, and spread each of its rows over the six that it was filtered from."""
    (corner, pitch), weights, gain = source
    k = spread_taps(address(FILTERS, phase), gain)
    for x in range(0, patch[1], 16):
        a = b = c = d = e = splat(_ZERO, 16)
        for y in range(patch[0] + TAPS - 1):
            f = splat(_ZERO, 16)
            if y < patch[0]:
                f = load(corner + (y * pitch + x), 16) * load(weights + (x * PATCH + 16 * y), 16)
            store(buffer + (y * _PITCH + 16 + x), dot((f, e, d, c, b, a), k))
            a, b, c, d, e = b, c, d, e, f


@inline
def _add_clamped(row: Pointer, values: Pointer, left: int, count: int, box: Pointer) -> None:
    first, end = clamp(box[0] - left, 0, count), clamp(box[2] + 1 - left, 0, count)
    for x in range(first):
        row[box[0]] += values[x]
    for x in range(first, end - 7, 8):
        store(row + (left + x), load(row + (left + x), 8) + load(values + x, 8))
    for x in range(end - (end - first) % 8, end):
        row[left + x] += values[x]
    for x in range(end, count):
        row[box[2]] += values[x]


@routine
def _give_back(
    plane: Plane, band: Size, source: Source, place: Place, patch: Size, buffer: Pointer
) -> None:
    """Add a patch's gradient to those rows of the `band` that it was sampled from at `place`."""
    origin, pitch, _, width, box = plane
    left, top = place[0] // PHASES, place[1] // PHASES
    lanes = (patch[1] + 15) // 16 * 16
    inside = box[0] <= left <= box[2] + 1 - lanes and box[1] <= top <= box[3] + 1 - patch[0]
    if inside and (place[0] | place[1]) % PHASES == 0:
        (corner, step), weights, gain = source
        for y in range(max(band[0] - top, 0), min(band[1] - top, patch[0])):
            for x in range(0, lanes, 16):
                at = origin + ((top + y) * pitch + left + x)
                weight = load(weights + (x * PATCH + 16 * y), 16) * gain
                store(at, fma(load(corner + (y * step + x), 16), weight, load(at, 16)))
        return

    _filter_down(buffer, source, place[1] % PHASES, patch)
    k = spread_taps(address(FILTERS, place[0] % PHASES), _ONE)
    taps, left, top = (k[5], k[4], k[3], k[2], k[1], k[0]), left - LEAD, top - LEAD
    count, spare = patch[1] + TAPS - 1, buffer + (_BUFFER - _PITCH)
    # Whole vectors add zeros past the patch, but never to the next row: that may be another task's.
    inside = box[0] <= left <= min(box[2] + 1 - count, width - (count + 15) // 16 * 16)
    for y in range(patch[0] + TAPS - 1):
        line, filtered = clamp(top + y, box[1], box[3]), buffer + (y * _PITCH + 17 - TAPS)
        if band[0] <= line < band[1]:
            row = origin + line * pitch
            for x in range(0, count, 16):
                values = filter_row(filtered + x, taps)
                if inside:
                    store(row + (left + x), load(row + (left + x), 16) + values)
                else:
                    store(spare + x, values)
            if not inside:
                _add_clamped(row, spare, left, count, box)


@inline
def _reaches(place: Place, rows: int, band: Size, box: Pointer) -> bool:
    top = place[1] // PHASES - LEAD
    last = clamp(top + rows + TAPS - 2, box[1], box[3])
    return clamp(top, box[1], box[3]) < band[1] and last >= band[0]


@routine
def _light(source: Region, weights: Pointer, t: float, patch: Size, spare: Pointer) -> float:
    """The gradient of the change of light, from a patch whose two ends have these weights."""
    (corner, pitch), total = source, splat(_ZERO, 16)
    for x in range(0, patch[1], 16):
        for y in range(patch[0]):
            at = weights + (x * PATCH + 16 * y)
            weight = load(at, 16) * t - load(at + AREA, 16) * (_ONE - t)
            total = fma(load(corner + (y * pitch + x), 16), weight, total)
    store(spare, total)
    return _sum(spare, 16)


@Kernel
def _collect(
    queue: np.ndarray,
    scratch: np.ndarray,
    scaled: np.ndarray,
    own_box: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    static: np.ndarray,
    objects: np.ndarray,
    used: np.ndarray,
    box: np.ndarray,
    offsets: np.ndarray,
    trust: np.ndarray,
    times: np.ndarray,
    block: int,
    table: np.ndarray,
    steps: tuple[int, int],
    parts: int,
    light: np.ndarray,
    grad0: np.ndarray,
    grad1: np.ndarray,
) -> None:
    (down, across), spare, pitch = steps, address(scratch), scaled.strides[2] // 4
    patch, channels = (PATCH // down, PATCH // across), scaled.shape[1]
    early, paths = retype(spare + WEIGHTS, np.float32), retype(spare + SPARE_BYTES, np.int32)
    late, buffer = early + AREA, retype(spare + (SPARE_BYTES + PATHS_BYTES), np.float32)
    rows, columns = -(-luma0.shape[2] // GROUP), -(-luma0.shape[3] // GROUP)
    for x in range(_BUFFER):
        buffer[x] = 0
    for task in claim(queue):
        n, (j0, j1) = task // parts, share(task % parts, parts, rows)
        t, own, band = times[n], address(own_box, n), (j0 * GROUP // down, j1 * GROUP // down)
        scene = scene_of(luma0, luma1, static, objects, n, address(box, n), used[n], spare)
        for group in range(0 if t == 0 or t == 1 else rows * columns):
            j, i = divmod(group, columns)
            for k in range(group_paths(paths, offsets, trust, n, j, i, block)):
                (x, y), ends, weight = path_at(paths, k)
                x, y, owned = x // across, y // down, j0 <= j < j1
                seen = own[0] - x, own[1] - y, own[2] - x, own[3] - y
                if seen[0] >= patch[1] or seen[1] >= patch[0] or min(seen[2], seen[3]) < 0:
                    continue
                places = subsampled(ends[0], steps), subsampled(ends[1], steps)
                first = _reaches(places[0], patch[0], band, own)
                second = _reaches(places[1], patch[0], band, own)
                if not (owned or first or second):
                    continue
                sided = weigh(scene, ends, weight, t, address(table), patch, seen, spare)
                for at in range(0, AREA if sided else 0, 16):
                    store(early + at, load(early + at, 16) - load(late + at, 16))
                for c in range(channels):
                    part = address(scaled, n, c, y, x), pitch
                    if sided and owned:
                        light[n, c, j] += _light(part, early, t, patch, buffer + (_BUFFER - _PITCH))
                    if first:
                        source = part, early, _ONE if sided else _ONE - t
                        _give_back(
                            plane_of(grad0, n, c, own), band, source, places[0], patch, buffer
                        )
                    if second:
                        source = (part, late, _ONE) if sided else (part, early, t)
                        _give_back(
                            plane_of(grad1, n, c, own), band, source, places[1], patch, buffer
                        )


@Kernel
def _through_range(
    queue: np.ndarray,
    scratch: np.ndarray,
    frame0: np.ndarray,
    frame1: np.ndarray,
    bounds: np.ndarray,
    clipped: np.ndarray,
    grad0: np.ndarray,
    grad1: np.ndarray,
) -> None:
    """Outside [0, 1], the pair's extreme pixels set the bounds, and share what was clipped."""
    _, channels, height, width = grad0.shape
    ties = retype(address(scratch), np.int32)
    for task in claim(queue):
        n, c = divmod(task, channels)
        for k in range(2):
            bound, count = bounds[n, c, k], 0
            for y in range(height if clipped[n, c, k] != 0 else 0):
                a, b, found = address(frame0, n, c, y), address(frame1, n, c, y), 0
                for x in range(width):
                    found += (a[x] == bound) | (b[x] == bound)
                ties[y], count = found, count + found
            each = np.float32(clipped[n, c, k] / count)
            for y in range(height if count else 0):
                a, b = address(frame0, n, c, y), address(frame1, n, c, y)
                for own, other, out in ((a, b, grad0), (b, a, grad1)):
                    row = address(out, n, c, y)
                    for x in range(width if ties[y] else 0):
                        part = each * _HALF if other[x] == bound else each
                        row[x] += part if own[x] == bound else _ZERO
