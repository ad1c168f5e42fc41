"""Twin of `ops.pyramid.search`."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.frames import as_clip
from torchfruc.kernels.cpu.pyramid.matching import Level, unpack
from torchfruc.kernels.cpu.pyramid.planes import AFTER, add_half_pixels, copy_picture, halve
from torchfruc.kernels.cpu.pyramid.regions import boxes
from torchfruc.kernels.cpu.pyramid.sweep import (
    END,
    SWEEP_BYTES,
    add_margin,
    follow_pan,
    inherit,
    sweep,
)
from torchfruc.kernels.cpu.runtime.arrays import pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc.kernels.cpu.runtime.planes import pitch_for, share
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, retype
from torchfruc.kernels.cpu.runtime.steps import Job, run_steps, turns
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.tuning import search as tuning
from torchfruc.tuning.search import COARSE_BLOCK, MATCH

_LEFT = 64  # margin left of a plane, which keeps its rows aligned
_BUILD, _HALVES, _INHERIT, _SWEEP = range(4)  # the kinds of step


@functools.lru_cache(maxsize=16)
def _plan(
    height: int, width: int, block: int, effort: int, smoothness: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The levels, the steps, the rings of all sweeps as one list, and the bytes of the planes.

    A step is its kind, its level, where its rings start, and its rough time.
    """
    passes: list[tuple[int, int, int, int]] = []
    rings: list[int] = []
    levels, builds, used = [], [], 0
    sizes = tuning.level_sizes(height, width)
    finest, effort = tuning.finest_level(height, width, block, effort)
    for k, (tall, wide) in enumerate(sizes):
        pitch, spacing = pitch_for(_LEFT + wide + AFTER), COARSE_BLOCK if k else block
        area, grid = pitch * (MATCH + tall + AFTER + 1), (-(-tall // spacing), -(-wide // spacing))
        stiffness = tuning.smoothness_on(k - finest, smoothness)
        origin = used + MATCH * pitch + _LEFT
        levels.append((origin, tall, wide, pitch, area, spacing, *grid, stiffness))
        used += 8 * area
        builds.append((_BUILD, k, 0, area >> 13))
        if k < finest:
            continue
        blocks = grid[0] * grid[1]
        builds.append((_HALVES, k, 0, area >> 12))
        own = [(_INHERIT, k, 0, blocks // (32 if k == finest else 256))]
        for each in tuning.sweeps(effort, k - finest, len(sizes) - finest):
            own.append((_SWEEP, k, len(rings), blocks * (4 + sum(map(len, each))) // 100))
            for ring in each:
                rings += [*((y << 16) + x for x, y in ring), END]
            rings.append(END)
        passes = own + passes
    return np.array(levels), np.array(builds + passes), np.array(rings), used


def follow_motion(
    luma0: Tensor, luma1: Tensor, picture: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    (count, height, width), box = a.shape, boxes(picture, a)
    levels, steps, rings, used = _plan(height, width, block, effort, smoothness)
    rows, columns = -(-height // block), -(-width // block)
    vectors = np.empty((2, count, 2, rows, columns), np.float32)
    costs = np.empty((2, count, rows, columns), np.int32)
    # In a clip, a pair's first frame has the planes that were made for the pair before it.
    known = np.zeros(count, np.bool_)
    if as_clip(a, b) is not None:
        known[1:] = (box[1:] == box[:-1]).all(1)
    pitch = columns + 32  # of the fields on all levels, with room for whole groups and margins
    size = used + 6 * 4 * pitch * (rows + 3)
    args = a, b, box, known, levels, steps, rings, used, pitch, vectors, costs
    run_steps(_follow_motion, count, steps[:, 3].tolist(), *args, memory=size, scratch=SWEEP_BYTES)
    return torch.from_numpy(vectors), torch.from_numpy(costs)


@Kernel
def _follow_motion(
    queue: np.ndarray,
    scratch: np.ndarray,
    shared: np.ndarray,
    job: Job,
    luma0: np.ndarray,
    luma1: np.ndarray,
    box: np.ndarray,
    known: np.ndarray,
    levels: np.ndarray,
    steps: np.ndarray,
    rings: np.ndarray,
    used: int,
    pitch: int,
    vectors: np.ndarray,
    costs: np.ndarray,
) -> None:
    spare, parts, finest = address(scratch), job[5], steps[-1, 1]
    unit = np.float32((1 << finest) / 4)
    memory = address(shared) if len(shared) else spare + SWEEP_BYTES
    fields, field = retype(memory + used, np.int32) + (pitch + 1), pitch * (costs.shape[2] + 3)
    for task in claim(queue):
        first, end = turns(job, task, len(steps))
        for turn in range(first, end):
            n, step = turn // len(steps), turn % len(steps)
            kind, k, edges = steps[step, 0], steps[step, 1], address(box, n)
            built = known[n] and (len(shared) > 0 or n > first // len(steps))
            for side in range(1 if built and kind < _INHERIT else 0, 2):
                level = _level(memory, address(levels, k), (n + side) & 1, edges, k)
                rows = share(task % parts, parts, MATCH + level[2] + AFTER)
                if kind == _HALVES:
                    add_half_pixels(level, rows)
                elif kind == _BUILD and k == 0:
                    luma = luma1 if side else luma0
                    copy_picture(level, rows, address(luma, n), luma.strides[1], edges)
                elif kind == _BUILD:
                    above = _level(memory, address(levels, k - 1), (n + side) & 1, edges, k)
                    halve(level, rows, above[0], above[4])
                else:
                    # Each step reads the fields that the one before it wrote.
                    before, sads = fields + 2 * field * (step & 1), fields + (4 + side) * field
                    old, back = before + side * field, before + (1 - side) * field
                    new = fields + (2 - 2 * (step & 1) + side) * field
                    grid = levels[k, 5], levels[k, 6], levels[k, 7], pitch
                    band = share(task % parts, parts, grid[1])
                    if kind == _SWEEP:
                        plan = address(rings, steps[step, 2]), levels[k, 8], k == finest
                        sweep(level, grid, band, plan, old, back, new, sads, spare)
                    else:
                        top = k + 1 == len(levels)
                        size = (0, 0) if top else (levels[k + 1, 6], levels[k + 1, 7])
                        inherit(new, grid, band, old, size)
                        if k == finest:
                            follow_pan(level, grid, band, new, old, size, spare)
                    add_margin(new, grid, band)
                    for j in range(band[0], band[1] if step + 1 == len(steps) else 0):
                        xs, ys = address(vectors, side, n, 0, j), address(vectors, side, n, 1, j)
                        cost = address(costs, side, n, j)
                        for i in range(grid[2]):
                            x, y = unpack(new[j * pitch + i])
                            xs[i], ys[i], cost[i] = x * unit, y * unit, sads[j * pitch + i]


@inline
def _level(memory: Pointer, plan: Pointer, slot: int, box: Pointer, k: int) -> Level:
    """A level whose source is the frame in `slot`, and whose target is the other."""
    origin, area = memory + plan[0], plan[4]
    left, top, half = box[0] >> k, box[1] >> k, MATCH // 2
    right, bottom = max((box[2] >> k) + 1 - half, left), max((box[3] >> k) + 1 - half, top)
    source, target = origin + 4 * area * slot, origin + 4 * area * (1 - slot)
    return source, target, plan[1], plan[2], plan[3], area, left - half, top - half, right, bottom
