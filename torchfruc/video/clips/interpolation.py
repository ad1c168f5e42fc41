"""Which source frames a clip's times need, and making the frames in between from them."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfruc._dispatch.copying import allocate, copy_rows, place, take
from torchfruc.methods.memory import pairs_at_once
from torchfruc.rate.batches import Batch, reach, render_batches
from torchfruc.rate.settings import Settings
from torchfruc.rate.timeline import Interval
from torchfruc.video.clips.index import TOLERANCE, FrameIndex
from torchfruc.video.timestamps import stretches

_BATCH_MEMORY = 1 << 25  # bytes of temporaries, which each of many workers takes


class Plan(NamedTuple):
    """How to make a clip. Its frames are counted in *slots*, and the video's by their numbers.

    Attributes:
        length: The number of slots.
        copies: The number of the source frame, for each slot that shows one as it is.
        pairs: The pairs to estimate motion for, in order of time.
        slots: For each pair, the slot of each of its phases. A pair that is only there as the
            neighbour of another has none.
    """

    length: int
    copies: dict[int, int]
    pairs: list[Interval[int]]
    slots: list[list[int]]

    def frames_needed(self) -> list[int]:
        """Return the rising numbers of the source frames to read."""
        ends = (number for pair in self.pairs for number in (pair.start, pair.end))
        return sorted({*self.copies.values(), *ends})


def plan_clip(
    index: FrameIndex, positions: Sequence[float], settings: Settings, *, with_neighbours: bool
) -> Plan:
    """Find the pair of frames that each position falls in.

    Args:
        index: The video's frames.
        positions: The clip's times, as in `FrameIndex.positions`. The last frame stands for any
            that is after it.
        settings: The method, and the detector of cuts.
        with_neighbours: Whether to add the pairs on either side, if the settings can use them.
    """
    last = len(index) - 1
    copies = {}
    due = defaultdict(list)  # by a pair's first frame: each new frame's phase and slot
    for slot, position in enumerate(positions):
        number = index.frame_at(position)
        start = position if number == last else _start_of_motion(index, number)
        if position - start <= TOLERANCE:
            copies[slot] = number
        else:
            phase = (position - start) / (index.positions[number + 1] - start)
            # Rounding makes an exact tie a tie again, which matters across a cut.
            due[number].append((round(phase, 9), slot))

    context = reach(settings.method, settings.detector) if with_neighbours else 0
    numbers = {number + step for number in due for step in range(-context, context + 1)}
    plan = Plan(len(positions), copies, [], [])
    for number in sorted(numbers):
        if 0 <= number < last:
            new_frames = sorted(due.get(number, ()))
            time: Any = _start_of_motion(index, number)
            duration = index.positions[number + 1] - time
            phases = [phase for phase, _ in new_frames]
            plan.pairs.append(Interval(number, number + 1, time, duration, 0, phases))
            plan.slots.append([slot for _, slot in new_frames])
    return plan


def _start_of_motion(index: FrameIndex, number: int) -> float:
    """Return the position at which a frame starts to change into the next: late in a pause."""
    positions = index.positions
    if positions[number + 1] - positions[number] <= 2:
        return positions[number]
    rate = index.rate or Fraction(1)
    around = range(max(number - 1, 0), min(number + 3, len(positions)))
    timed = ((n, Fraction(positions[n]) / rate) for n in around)
    in_order = itertools.chain.from_iterable(stretches(timed, 1 / rate))
    # A frame that stays is listed twice, the second time when it starts to move.
    seconds = [time for n, time in in_order if n == number]
    return float(seconds[-1] * rate) if len(seconds) > 1 else positions[number]


@torch.no_grad()
def render_plan(plan: Plan, frames: Tensor, settings: Settings) -> Tensor:
    """Make a clip from the frames of `plan.frames_needed()`. Both are shaped (T, C, H, W)."""
    rows = {number: row for row, number in enumerate(plan.frames_needed())}
    copied_rows = [rows[number] for number in plan.copies.values()]
    frames = frames.contiguous()  # a crop is only a view
    if not plan.pairs and copied_rows == list(range(len(frames))):
        return frames

    clip = allocate(plan.length, frames)
    copy_rows(clip, list(plan.copies), frames, copied_rows)
    size = pairs_at_once(frames, _BATCH_MEMORY)
    firsts = range(0, len(plan.pairs), size)
    batches = (_batch(plan.pairs[first : first + size], frames, rows, size) for first in firsts)
    results = render_batches(batches, settings.method, settings.detector)
    for first, (_, rendered) in zip(firsts, results, strict=True):
        for new in rendered:
            slots = [plan.slots[first + pair][nth] for pair, nth in new.places]
            place(clip, slots, new.planes[0])
    return clip


def _batch(pairs: list[Interval[int]], frames: Tensor, rows: dict[int, int], size: int) -> Batch:
    starts = take(frames, [rows[pair.start] for pair in pairs])
    ends = take(frames, [rows[pair.end] for pair in pairs])
    return Batch(pairs, (starts,), (ends,), size)
