"""Ruling out most cells before `evidence.survey`, a row of eight at a time.

A vector is one row of pixels here, which is far quicker to load than a cell. The tests are those of
`survey` that need no motion, so no cell that has evidence is ruled out.
"""

import numpy as np

from torchfruc.kernels.cpu.pyramid.regions import Plane, fetch_rows
from torchfruc.kernels.cpu.pyramid.scene.evidence import (
    Pair,
    Scene,
    allowance,
    background_moves,
    shared_detail,
    stands_out,
    survey,
)
from torchfruc.kernels.cpu.runtime.compiler import inline, routine
from torchfruc.kernels.cpu.runtime.simd import (
    Lanes,
    Pointer,
    average,
    bitmask,
    by_eights,
    distance,
    load,
    retype,
    sad,
    splat,
    store,
)
from torchfruc.tuning.overlays import CELL, DETAIL, HELD, REPLACED, SHARP

_WIDTH = 8 * CELL
_SUMS = _WIDTH // 2  # lanes of `sad`


@inline
def _row(plane: Plane, x: int, y: int) -> Lanes:
    return load(plane[0] + (y * plane[1] + x), _WIDTH)


@inline
def _change(pair: Pair, x: int, y: int) -> Lanes:
    return distance(_row(pair[0], x, y), _row(pair[1], x, y))


@inline
def _surround(plane: Plane, x: int, y: int) -> Lanes:
    across = average(_row(plane, x - DETAIL, y), _row(plane, x + DETAIL, y))
    return average(across, average(_row(plane, x, y - DETAIL), _row(plane, x, y + DETAIL)))


@inline
def _sum_changes(sums: Pointer, own: Pair, x: int, top: int) -> int:
    """Write each cell's change to every other uint32. Returns the columns where some is large."""
    total, most = splat(np.uint16(0), _SUMS), splat(np.uint8(0), _WIDTH)
    for y in range(top, top + CELL):
        a, b = _row(own[0], x, y), _row(own[1], x, y)
        total, most = total + sad(a, b), max(most, distance(a, b))
    store(sums, by_eights(total))
    return bitmask(most > REPLACED)


@inline
def _suspects(scene: Scene, x: int, top: int) -> tuple[int, int]:
    """The columns that may have witnesses, and those that may have lost detail."""
    witnesses = lost = 0
    for y in range(top, top + CELL):
        a, b = _row(scene.own[0], x, y), _row(scene.own[1], x, y)
        p, q = _surround(scene.own[0], x, y), _surround(scene.own[1], x, y)
        earlier, later = _change(scene.outer[0], x, y), _change(scene.outer[1], x, y)
        change = drift = distance(a, b)
        if scene.moving[0] or scene.moving[1]:
            first = earlier if scene.moving[0] else later
            drift = max(change, min(first, later if scene.moving[1] else earlier))
        witnesses |= stands_out(shared_detail((a, b), (p, q)), drift)
        leaving = (earlier <= HELD) & (distance(a, p) > SHARP)
        coming = (later <= HELD) & (distance(b, q) > SHARP)
        lost |= bitmask((change > REPLACED) & (leaving | coming))
    return witnesses, lost


@inline
def _screenable(scene: Scene, y: int) -> bool:
    """Whether the rows are in the picture, with one to spare for loads that run past their ends."""
    (_, _, _, width, box), (before, after) = scene.own[0], scene.outer
    for plane in (*scene.own, *before, *after):
        if plane[1] < width:  # its rows overlap
            return False
    return width >= _WIDTH + DETAIL and box[1] + DETAIL <= y and y + CELL + DETAIL <= box[3]


@routine
def survey_row(witnesses: Pointer, excess: Pointer, scene: Scene, y: int, sums: Pointer) -> None:
    """`survey` each cell whose top is y. `sums` is room for 64 bytes."""
    (_, _, _, width, box), changes = scene.own[0], retype(sums, np.uint32)
    screened = _screenable(scene, y)
    for left in range(0, width, _WIDTH):
        end, moving, suspects = min(left + _WIDTH, width), 0, -1
        if screened:
            for x in range(left, end, CELL):
                moving |= 255 * background_moves(scene, x, y) << (x - left)
            fetch_rows(scene.own[0], left, y + CELL + DETAIL, CELL)
            fetch_rows(scene.own[1], left, y + CELL + DETAIL, CELL)
            suspects = _sum_changes(changes, scene.own, left, y)
            if suspects or moving:
                for plane in (*scene.outer[0], *scene.outer[1]):
                    fetch_rows(plane, left, y + CELL, CELL)
                still, lost = _suspects(scene, left, y)
                suspects = still & moving | lost
        for x in range(left, end, CELL):
            i, at_edge = x // CELL, x - DETAIL < box[0] or x + CELL - 1 + DETAIL > box[2]
            if at_edge or suspects >> (x - left) & 255:
                witnesses[i], excess[i] = survey(scene, x, y)
            else:
                witnesses[i], excess[i] = 0, -allowance(changes[(x - left) // 4])
