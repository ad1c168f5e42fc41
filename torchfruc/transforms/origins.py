"""Where each frame of a retimed clip came from.

As in `rate.schedule`, source frames are numbered through all clips of a batch, and so are the slots
of the output.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfruc._dispatch.copying import select, take
from torchfruc._utils.tables import plan_table
from torchfruc.methods.pyramid import PyramidMotion
from torchfruc.methods.registry import resolve
from torchfruc.rate.schedule import NewFrames, Times


class Span(NamedTuple):
    """A time, as the source frames on either side of it and how far it is between them."""

    start: int
    end: int
    phase: float


class PairMotion(NamedTuple):
    """What masks need to know of P pairs of frames.

    Attributes:
        luma: Of both frames. (P, 2, H, W)
        vectors: For each block, from the first frame to the second and back. (P, 2, 2, h, w)
        acceleration: As in `ops.trace`. (P, 2, h, w)
        block_size: A block's height and width.
    """

    luma: Tensor
    vectors: Tensor
    acceleration: Tensor
    block_size: tuple[int, int]

    def pairs(self, rows: Sequence[int]) -> "PairMotion":
        """Return the motion of some of the pairs."""
        table = plan_table(rows, self.luma.device)
        luma, vectors, acceleration = (select(tensor, table) for tensor in self[:3])
        return PairMotion(luma, vectors, acceleration, self.block_size)


class FrameOrigins:
    """Records which source frames each slot shows, while `render_clip` fills the slots.

    Attributes:
        frames: The shape of the source, up to its time. (..., T)
        count: The number of slots for each clip.
        due: Each slot's time, between two neighbouring frames.
        shown: The same, but between the frames that it was made of. Those lie further apart where
            repeats were replaced.
        slots_by_pair: The slots of the new frames that each pair of source frames gave.
    """

    def __init__(self, frames: torch.Size, times: Times) -> None:
        self.frames = frames
        self.count = len(times[0])
        self.due = _spans(frames, times)
        self.shown = list(self.due)
        self.slots_by_pair: dict[tuple[int, int], list[int]] = {}
        self._new_slots: list[int] = []
        self._new_times: list[Tensor] = []
        self._motions: list[PairMotion] = []

    def record(self, new: NewFrames, *, keep_motion: bool) -> None:
        """Note where some new frames came from, and if masks will need it, how their pairs move."""
        self._new_slots += new.slots
        self._new_times.append(new.t.detach())
        rows_of_new_pairs = []
        for row, slot in enumerate(new.slots):
            pair = new.starts[row], new.ends[row]
            self.shown[slot] = Span(*pair, new.phases[row])
            if pair not in self.slots_by_pair:
                rows_of_new_pairs.append(row)
            self.slots_by_pair.setdefault(pair, []).append(slot)
        if keep_motion and rows_of_new_pairs:
            self._motions.append(pair_motion(new.frame0, new.frame1, new.motion, rows_of_new_pairs))

    def motion(self) -> PairMotion | None:
        """Return the motion of the pairs in `slots_by_pair`, if any was kept."""
        if len(self._motions) > 1:
            self._motions = [_join_motions(self._motions)]
        return self._motions[0] if self._motions else None

    def shown_times(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        """Return each slot's time between its `shown` frames. It is 0 or 1 for a copy of one.

        Only the frames' device knows where the cuts are, so asking on another one waits for it.
        """
        phases = plan_table([span.phase for span in self.shown], device, dtype)
        if not self._new_slots:
            return phases
        slots = plan_table(self._new_slots, device)
        rendered = torch.cat(self._new_times).to(device, dtype)
        # The phases are more precise than the times that were rendered, as timestamps need.
        is_copy = (rendered == 0) | (rendered == 1)
        return phases.index_copy(0, slots, torch.where(is_copy, rendered, phases[slots]))

    def times_on_host(self) -> list[float]:
        """Return `shown_times` as numbers."""
        return self.shown_times(torch.device("cpu"), torch.float64).tolist()

    def nearest_frames(self) -> list[int]:
        """Return the number of each slot's nearest source frame, or of the earlier one at a tie."""
        slots = zip(self.shown, self.times_on_host(), strict=True)
        return [span.end if t > 0.5 else span.start for span, t in slots]


def pair_motion(frame0: Tensor, frame1: Tensor, motion: Any, rows: Sequence[int]) -> PairMotion:
    """Return the motion of some `rows` of a batch. It is estimated if the method has none."""
    if not isinstance(motion, PyramidMotion):
        motion = resolve("fast").estimate(take(frame0.detach(), rows), take(frame1.detach(), rows))
        rows = range(len(rows))
    forward = motion.forward.vectors
    return PairMotion(
        luma=torch.cat([motion.luma0, motion.luma1], 1),
        vectors=torch.stack([forward, motion.backward.vectors], 1),
        acceleration=0 * forward if motion.acceleration is None else motion.acceleration,
        block_size=motion.forward.block_size,
    ).pairs(rows)


def _join_motions(motions: Sequence[PairMotion]) -> PairMotion:
    """Return the motion of several batches of pairs as one."""
    luma, vectors, acceleration, block_sizes = zip(*motions, strict=True)
    return PairMotion(torch.cat(luma), torch.cat(vectors), torch.cat(acceleration), block_sizes[0])


def _spans(frames: torch.Size, times: Times) -> list[Span]:
    """Return where each slot lies between two neighbouring frames. A loop wraps round."""
    length = frames[-1]
    spans = []
    for clip in range(frames[:-1].numel()):
        first = clip * length
        for time in times[clip % len(times)]:
            earlier, rest = divmod(time.numerator, time.denominator)
            later = earlier + (rest > 0)
            phase = rest / time.denominator
            spans.append(Span(first + earlier % length, first + later % length, phase))
    return spans
