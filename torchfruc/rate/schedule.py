"""Retiming clips that can be read in any order: which pairs to work on, and where frames go.

Source frames are numbered through all clips of a batch, and so are the slots of the output.
"""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfruc._dispatch.copying import allocate, copy_rows, place, reshaped, take
from torchfruc._inputs.containers import FrameStack, Rows, TensorStack
from torchfruc.methods.memory import pairs_at_once
from torchfruc.rate.batches import Batch, Rendered, reach, render_batches
from torchfruc.rate.repeats import drop_repeats
from torchfruc.rate.settings import Settings
from torchfruc.rate.timeline import Interval

Times = Sequence[Sequence[Fraction]]  # one row for all clips of a batch, or one for each


class NewFrames(NamedTuple):
    """Some new frames of a clip, and what each was made from. Every field has a row for each.

    An output slot that no `NewFrames` names is a copy of the source frame at its time.

    Attributes:
        slots: Their places in the output.
        starts, ends: The numbers of their two source frames. Replaced repeats may lie between.
        phases: How far each lies from the one to the other, in (0, 1).
        t: The phases that the frames show, on their device. It is 0 or 1 for a frame that is a copy
            of a source, as across a cut or with the method `"nearest"`. (K,)
        frame0, frame1: The source frames. (K, C, H, W)
        motion: What the method estimated between them.
        frames: The new frames. (K, C, H, W)
    """

    slots: list[int]
    starts: list[int]
    ends: list[int]
    phases: list[float]
    t: Tensor
    frame0: Tensor
    frame1: Tensor
    motion: Any
    frames: Tensor


class Cuts(NamedTuple):
    """Which source frames follow a cut: those `known` to, and those `found` to. 2 x (..., T)"""

    known: np.ndarray
    found: np.ndarray


class _Job(NamedTuple):
    """A pair of source frames, and the slot for each of its phases. A neighbour has none."""

    pair: Interval[int]
    slots: list[int]


class _Plan(NamedTuple):
    """The pairs to work on, and the slots that only need a copy of a source frame."""

    jobs: list[_Job]
    copy_slots: list[int]
    copy_sources: list[int]

    def frames_needed(self) -> list[int]:
        starts = (job.pair.start for job in self.jobs)
        ends = (job.pair.end for job in self.jobs)
        return sorted({*self.copy_sources, *starts, *ends})


def render_clip(
    clip: FrameStack,
    times: Times,
    settings: Settings,
    cuts: Cuts | None = None,
    watch: Callable[[NewFrames], None] | None = None,
) -> Tensor:
    """Make the frames of clips at any times, reading only the source frames that those need.

    Args:
        clip: Checked clips. (..., T, C, H, W)
        times: K times within each clip, counted in source frames.
        settings: The checked options.
        cuts: Names cuts that the detector might miss, and records those that new frames fall
            across. Recording them waits for the device.
        watch: Is shown each group of new frames, as it is made.

    Returns:
        The frames in the order of `times`. (..., K, C, H, W)
    """
    batch_shape = clip.shape[:-4]
    count = len(times[0]) if times else 0
    if settings.replace_repeats:  # which compares every frame with the one before
        clip = TensorStack(clip.whole())
    plan = _plan(clip, times, settings)
    # With no times at all, one frame still tells the result's shape and dtype.
    frames, rows = clip.select(plan.frames_needed() or [0])

    out = allocate(math.prod(batch_shape) * count, frames)
    copy_rows(out, plan.copy_slots, frames, [rows[source] for source in plan.copy_sources])
    groups = _split(plan.jobs, frames, settings)
    batches = (_batch(jobs, frames, rows, settings, cuts) for jobs in groups)
    results = render_batches(batches, settings.method, settings.detector)
    for jobs, (_, rendered) in zip(groups, results, strict=True):
        for new in rendered:
            place(out, _slots(jobs, new), new.planes[0])
            _record_cuts(cuts, jobs, new)
            if watch:
                watch(_describe(jobs, new, settings))
    return reshaped(out, (*batch_shape, count, *frames.shape[1:]))


def render_in_turn(
    clip: Tensor, times: Sequence[Fraction], settings: Settings, cuts: Cuts | None
) -> Iterator[tuple[list[int], Tensor]]:
    """Yield the frames of `render_clip` for one clip, a few at a time, with their slots."""
    plan = _plan(TensorStack(clip), [times], settings)
    for slot, source in zip(plan.copy_slots, plan.copy_sources, strict=True):
        yield [slot], clip[source : source + 1]
    groups = _split(plan.jobs, clip, settings)
    batches = (_batch(jobs, clip, range(len(clip)), settings, cuts) for jobs in groups)
    results = render_batches(batches, settings.method, settings.detector)
    for jobs, (_, rendered) in zip(groups, results, strict=True):
        for new in rendered:
            _record_cuts(cuts, jobs, new)
            yield _slots(jobs, new), new.planes[0]


def _plan(clip: FrameStack, times: Times, settings: Settings) -> _Plan:
    """Find the pair that each time falls in. The work grows with the times, not with the clip."""
    length = clip.shape[-4]
    context = reach(settings.method, settings.detector)
    # A loop is unrolled, with its end before it and its start after it.
    margin = 0
    if settings.loop:
        margin = (context + 1) * (length if settings.replace_repeats else 1)

    plan = _Plan([], [], [])
    for number in range(math.prod(clip.shape[:-4])):
        first_frame = number * length
        kept: Sequence[int] = range(-margin, length + margin)
        if settings.replace_repeats:
            kept = _without_repeats(clip, number, kept, settings)

        own_times = times[number % len(times)]
        due: dict[int, list[tuple[float, int]]] = {}  # by pair: each new frame's phase and slot
        for slot, time in enumerate(own_times, start=number * len(own_times)):
            # In integers, since arithmetic on fractions would cost more than a small kernel does.
            ticks, per_frame = time.as_integer_ratio()
            ticks %= length * per_frame
            pair = bisect.bisect_right(kept, ticks // per_frame) - 1
            if elapsed := ticks - kept[pair] * per_frame:
                phase = elapsed / ((kept[pair + 1] - kept[pair]) * per_frame)
                due.setdefault(pair, []).append((phase, slot))
            else:
                plan.copy_slots.append(slot)
                plan.copy_sources.append(first_frame + kept[pair] % length)

        # All clips lie on one timeline, far enough apart that no pair touches another clip's.
        origin = number * (length + 2 * margin)
        needed = {pair + step for pair in due for step in range(-context, context + 1)}
        for pair in sorted(needed):
            if 0 <= pair < len(kept) - 1:
                start, end = kept[pair], kept[pair + 1]
                new = sorted(due.get(pair, ()))
                sources = first_frame + start % length, first_frame + end % length
                phases = [phase for phase, _ in new]
                interval = Interval(*sources, origin + start, end - start, 0, phases)
                plan.jobs.append(_Job(interval, [slot for _, slot in new]))
    return plan


def _without_repeats(
    clip: FrameStack, number: int, positions: Sequence[int], settings: Settings
) -> list[int]:
    """Return the `positions` in the clip of that `number` whose frames are not repeats."""
    batch_index = tuple(map(int, np.unravel_index(number, clip.shape[:-4])))
    frames = clip.whole()[batch_index]
    return list(drop_repeats(positions, lambda k: frames[k % len(frames)], settings.detector))


def _split(jobs: list[_Job], frames: Tensor, settings: Settings) -> list[list[_Job]]:
    size = pairs_at_once(frames, settings.max_memory)
    return [jobs[start : start + size] for start in range(0, len(jobs), size)]


def _batch(
    jobs: list[_Job], frames: Tensor, rows: Rows, settings: Settings, cuts: Cuts | None
) -> Batch:
    def planar(numbers: list[int]) -> Tensor:
        taken = take(frames, [rows[number] for number in numbers])
        return taken if taken.stride(-1) == 1 else taken.contiguous()

    pairs = [job.pair for job in jobs]
    starts = [pair.start for pair in pairs]
    ends = [pair.end for pair in pairs]
    known_cuts = [] if cuts is None else cuts.known.flat[ends].tolist()
    most_frames = pairs_at_once(frames, settings.max_memory)
    if starts[1:] == ends[:-1]:  # as views of one clip, whose inner frames kernels then see once
        clip = planar([*starts, ends[-1]])
        return Batch(pairs, (clip[:-1],), (clip[1:],), most_frames, known_cuts)
    return Batch(pairs, (planar(starts),), (planar(ends),), most_frames, known_cuts)


def _slots(jobs: list[_Job], new: Rendered) -> list[int]:
    return [jobs[pair].slots[nth] for pair, nth in new.places]


def _record_cuts(cuts: Cuts | None, jobs: list[_Job], new: Rendered) -> None:
    if cuts and new.cuts is not None:
        cuts.found.flat[[jobs[pair].pair.end for pair, _ in new.places]] = new.cuts.tolist()


def _describe(jobs: list[_Job], new: Rendered, settings: Settings) -> NewFrames:
    return NewFrames(
        slots=_slots(jobs, new),
        starts=[jobs[pair].pair.start for pair, _ in new.places],
        ends=[jobs[pair].pair.end for pair, _ in new.places],
        phases=[float(jobs[pair].pair.phases[nth]) for pair, nth in new.places],
        t=settings.method.shown_time(new.t),
        frame0=new.starts[0],
        frame1=new.ends[0],
        motion=new.motion,
        frames=new.planes[0],
    )
