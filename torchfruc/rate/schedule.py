"""Which pairs of a clip in memory to work on, and where their new frames go."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from torchfruc.calls.memory import pairs_at_once
from torchfruc.dispatch.copying import allocate, place, reshaped, room_for, runs, take
from torchfruc.methods import Interpolator
from torchfruc.rate.batches import Batch, Rendered, reach, render_batches
from torchfruc.rate.repeats import drop_repeats
from torchfruc.rate.timeline import Exact, Interval, intervals


class Origin(NamedTuple):
    """What a new frame was made from. Frames are counted through all clips of a batch.

    Attributes:
        slot: Its place in the output.
        start, end, frames: The places of its source frames, and those. 2 x (C, H, W)
        phase, cut, motion: Its t between them, whether they are a cut, and the method's record.
    """

    slot: int
    start: int
    end: int
    frames: tuple[Tensor, Tensor]
    phase: Fraction
    cut: bool
    motion: Any


Watcher = Callable[[Origin], None]
Times = Sequence[Sequence[Fraction]]  # one row for all clips of a batch, or one for each


class Settings(NamedTuple):
    """The options of `upconvert`, checked."""

    method: Interpolator
    detector: nn.Module | None
    loop: bool
    replace_repeats: bool
    max_memory: int


class Cuts(NamedTuple):
    """Which source frames follow a cut: those `known` to, and those `found` to. 2 x (..., T)"""

    known: np.ndarray
    found: np.ndarray


class _Job(NamedTuple):
    pair: Interval[int]
    slots: list[int]  # where its new frames go


def frames_at(
    clip: Tensor,
    times: Times,
    settings: Settings,
    cuts: Cuts | None = None,
    watch: Watcher | None = None,
) -> Tensor:
    """The frames of checked (..., T, C, H, W) clips at `times` within them, in that order.

    Args:
        cuts: Names cuts that the detector might miss, and records all that new frames fall across.
        watch: Is told of each new frame. Both this and `cuts` mean waiting for the device.
    """
    count, each = clip.shape[:-4].numel(), len(times[0]) if times else 0
    frames = clip.reshape(count * clip.shape[-4], *clip.shape[-3:])
    jobs, copies = _plan(frames, clip.shape[-4], times, settings)
    out = allocate(count * each, frames)
    for part, sources in runs([source for _, source in copies]):
        place(out, [target for target, _ in copies[part]], frames[sources])
    for due, new in _run(frames, jobs, settings, out, cuts):
        place(out, [job.slots[new.nth] for job in due], new.planes[0])
        if watch:
            _report(watch, frames, due, new)
    return reshaped(out, (*clip.shape[:-4], each, *clip.shape[-3:]))


def frames_in_turn(
    clip: Tensor, times: Sequence[Fraction], settings: Settings, cuts: Cuts | None
) -> Iterator[tuple[list[int], Tensor]]:
    """`frames_at` for one clip, a few frames at a time, with their places in `times`."""
    jobs, copies = _plan(clip, len(clip), [times], settings)
    for slot, source in copies:
        yield [slot], clip[source : source + 1]
    for due, new in _run(clip, jobs, settings, None, cuts):
        yield [job.slots[new.nth] for job in due], new.planes[0]


def _plan(
    frames: Tensor, length: int, times: Times, settings: Settings
) -> tuple[list[_Job], list[tuple[int, int]]]:
    """The pairs to work on, and the slot and source of each frame that is only copied."""
    around, loop = reach(settings.method, settings.detector), settings.loop
    # A loop is laid out with its end before it and its start after it.
    margin = (around + 1) * (length if settings.replace_repeats else 1) if loop else 0
    unit, rows = _ticks([[time % length for time in row] for row in times] if loop else times)
    orders = [sorted(range(len(ticks)), key=ticks.__getitem__) for ticks in rows]

    jobs, copies = [], []
    for number in range(len(frames) // length):
        ticks, order = rows[number % len(rows)], orders[number % len(rows)]
        # On one timeline for all clips, so that no pair takes another clip's for its neighbour.
        origin = number * (length + 2 * margin) * unit
        kept: Iterable[tuple[int, int]] = [
            (number * length + k % length, origin + k * unit)
            for k in range(-margin, length + margin)
        ]
        if settings.replace_repeats:
            kept = drop_repeats(kept, lambda source: frames[source[0]], settings.detector)
        spans = list(intervals(kept, (origin + ticks[k] for k in order)))
        slots = (number * len(order) + k for k in order)
        for n, span in enumerate(spans):
            copies += [(next(slots), span.start) for _ in range(span.copies)]
            nearby = spans[max(n - around, 0) : n + around + 1]
            if span.duration and any(other.phases for other in nearby):
                jobs.append(_Job(span, [next(slots) for _ in span.phases]))
    return jobs, copies


def _run(
    frames: Tensor, jobs: list[_Job], settings: Settings, out: Tensor | None, cuts: Cuts | None
) -> Iterator[tuple[list[_Job], Rendered]]:
    chunk = pairs_at_once(frames, settings.max_memory)
    groups = [jobs[start : start + chunk] for start in range(0, len(jobs), chunk)]
    batches = (_batch(frames, group, out, cuts) for group in groups)
    results = render_batches(batches, settings.method, settings.detector)
    for group, (_, rendered) in zip(groups, results, strict=True):
        for new in rendered:
            if cuts and new.cuts is not None:
                cuts.found.flat[[job.pair.end for job in group[new.pairs]]] = new.cuts.tolist()
            yield group[new.pairs], new


def _report(watch: Watcher, frames: Tensor, jobs: list[_Job], new: Rendered) -> None:
    cuts = [False] * len(jobs) if new.cuts is None else new.cuts.tolist()
    for row, (pair, slots) in enumerate(jobs):
        sources = pair.start, pair.end, (frames[pair.start], frames[pair.end])
        motion = new.motion[row : row + 1]
        watch(Origin(slots[new.nth], *sources, pair.phases[new.nth], cuts[row], motion))


def _ticks(times: Times) -> tuple[int, Sequence[Sequence[Exact]]]:
    """The ticks per frame, and the times as whole ticks. Integers are quicker, unless huge."""
    denominators = {time.denominator for row in times for time in row}
    if len(denominators) > 64:
        return 1, times
    unit = math.lcm(*denominators)
    return unit, [[time.numerator * unit // time.denominator for time in row] for row in times]


def _batch(frames: Tensor, jobs: list[_Job], out: Tensor | None, cuts: Cuts | None) -> Batch:
    def room(part: slice, nth: int) -> Tensor | None:
        return None if out is None else room_for(out, [job.slots[nth] for job in jobs[part]])

    def planar(indices: list[int]) -> Tensor:
        taken = take(frames, indices)
        return taken if taken.stride(-1) == 1 else taken.contiguous()

    pairs = [job.pair for job in jobs]
    starts, ends = [pair.start for pair in pairs], [pair.end for pair in pairs]
    known = [] if cuts is None else cuts.known.flat[ends].tolist()
    if starts[1:] == ends[:-1]:  # as views of one clip, whose inner frames kernels then see once
        clip = planar([*starts, ends[-1]])
        return Batch(pairs, (clip[:-1],), (clip[1:],), room, known)
    return Batch(pairs, (planar(starts),), (planar(ends),), room, known)
