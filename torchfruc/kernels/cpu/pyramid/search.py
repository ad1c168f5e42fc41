"""Twin of `ops.pyramid.search`.

A task is one direction of one pair, from building the pyramids to the last pass, so its planes
stay in one core's cache.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from torchfruc.kernels.cpu.pyramid.matching import (
    AFTER,
    GROUP_BYTES,
    ZERO,
    Level,
    add_half_pixels,
    halve,
    unpack,
)
from torchfruc.kernels.cpu.pyramid.sweep import END, follow_pan, inherit, sweep
from torchfruc.kernels.cpu.runtime.arrays import pixels
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline, routine
from torchfruc.kernels.cpu.runtime.planes import pad_rows, pitch_for
from torchfruc.kernels.cpu.runtime.simd import Pointer, address, retype
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run
from torchfruc.tuning import search as tuning
from torchfruc.tuning.search import COARSE_BLOCK, MATCH

_LEFT = 64  # margin left of a plane, which keeps its rows aligned


@functools.lru_cache(maxsize=16)
def _plan(height: int, width: int, effort: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Each level's place in scratch memory, all passes as one list of steps, and the bytes used."""
    sizes = tuning.level_sizes(height, width)
    steps: list[int] = []
    levels, used = [], 0
    for level, (tall, wide) in enumerate(sizes):
        pitch = pitch_for(_LEFT + wide + AFTER)
        area, sweeps = pitch * (MATCH + tall + AFTER + 1), tuning.sweeps(effort, level, len(sizes))
        levels.append(
            (used + MATCH * pitch + _LEFT, tall, wide, pitch, area, len(steps), len(sweeps))
        )
        for rings in sweeps:
            for ring in rings:
                steps += [*((y << 16) + x for x, y in ring), END]
            steps.append(END)
        used += 5 * area
    return np.array(levels), np.array(steps), used


def pyramid_search(
    luma0: Tensor, luma1: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    a, b = pixels(luma0)[:, 0], pixels(luma1)[:, 0]
    count, rows, columns = len(a), -(-a.shape[1] // block), -(-a.shape[2] // block)
    vectors = np.empty((2, count, 2, rows, columns), np.float32)
    costs = np.empty((2, count, rows, columns), np.int32)
    levels, steps, used = _plan(a.shape[1], a.shape[2], effort)
    pitch = columns + 32  # of the fields on all levels, with room for whole groups and margins
    args = (a, b, levels, steps, used, block, smoothness, pitch, vectors, costs)
    run(_pyramid_search, 2 * count, *args, scratch=used + GROUP_BYTES + 3 * 4 * pitch * (rows + 3))
    return torch.from_numpy(vectors), torch.from_numpy(costs)


@inline
def _level(scratch: Pointer, plan: np.ndarray) -> Level:
    return scratch + plan[0], scratch + (plan[0] + plan[4]), plan[1], plan[2], plan[3], plan[4]


@routine
def _build(memory: Pointer, levels: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    """Both frames' pyramids."""
    above = _level(memory, levels[0])
    _, _, height, _, pitch, area = above
    pad_rows(memory, pitch, _LEFT, source, -MATCH, height + AFTER)
    pad_rows(memory + area, pitch, _LEFT, target, -MATCH, height + AFTER)
    for k in range(1, len(levels)):
        level = _level(memory, levels[k])
        halve(level[0], level[4], level[2], level[3], above[0], above[4])
        halve(level[1], level[4], level[2], level[3], above[1], above[4])
        above = level


@Kernel
def _pyramid_search(
    queue: np.ndarray,
    scratch: np.ndarray,
    luma0: np.ndarray,
    luma1: np.ndarray,
    levels: np.ndarray,
    steps: np.ndarray,
    used: int,
    block: int,
    smoothness: int,
    pitch: int,
    vectors: np.ndarray,
    costs: np.ndarray,
) -> None:
    _, _, rows, columns = costs.shape
    memory, spare = address(scratch), address(scratch, used)
    old = retype(spare + GROUP_BYTES, np.int32) + (pitch + 1)
    new, sads = old + (rows + 3) * pitch, old + 2 * (rows + 3) * pitch
    for task in claim(queue):
        n, backward = task // 2, task % 2
        source, target = (luma1[n], luma0[n]) if backward else (luma0[n], luma1[n])
        _build(memory, levels, source, target)
        old[0], above = ZERO, (block, np.int64(1), np.int64(1), pitch)
        for k in range(len(levels) - 1, -1, -1):
            level, spacing = _level(memory, levels[k]), COARSE_BLOCK if k else block
            grid = spacing, -(-level[2] // spacing), -(-level[3] // spacing), pitch
            add_half_pixels(level)
            inherit(new, grid, old, above)
            old, new, above = new, old, grid
            if k == 0:
                follow_pan(level, grid, old, spare)
            rings = address(steps, levels[k, 5])
            for _pass in range(levels[k, 6]):
                rings = sweep(level, grid, smoothness, rings, old, new, sads, spare)
                old, new = new, old

        for j in range(rows):
            xs, ys = address(vectors, backward, n, 0, j), address(vectors, backward, n, 1, j)
            for i in range(columns):
                x, y = unpack(old[j * pitch + i])
                xs[i], ys[i], costs[backward, n, j, i] = x / 4, y / 4, sads[j * pitch + i]
