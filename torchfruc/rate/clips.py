"""Changing the frame rate of clips that are whole in memory."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from torch import Tensor, nn

from torchfruc.methods.memory import DEFAULT_MEMORY, check_memory, pairs_at_once
from torchfruc.methods.registry import Method, get_method, resolve
from torchfruc.ops.checks import check_frames
from torchfruc.ops.copying import allocate, place, room_for, runs, take
from torchfruc.rate.batches import Batch, SceneCuts, as_detector, render_batches
from torchfruc.rate.repeats import drop_repeats
from torchfruc.rate.timeline import Interval, Number, as_factor, intervals

_LAYOUT = "(..., T, C, H, W)"


class _Job(NamedTuple):
    pair: Interval[int]
    slot: int  # where its first new frame goes


def upconvert(
    clip: Tensor,
    factor: Number = 2,
    *,
    method: Method = "quality",
    scene_cuts: SceneCuts = True,
    replace_repeats: bool = False,
    max_memory: int = DEFAULT_MEMORY,
) -> Tensor:
    """A clip at `factor` times its frame rate: floor((T - 1) * factor) + 1 frames.

    Output frame k is at source time k / factor. One that falls on a source frame is that frame.

    Args:
        clip: (..., T, C, H, W)
        factor: Any positive ratio: 2, 2.5, `Fraction(60, 25)` or `"1001/400"`.
        method: A name from `list_methods`, or a module called as `(frame0, frame1, t)`.
        scene_cuts: Whether to show the nearer source frame across a cut. A `SceneCutDetector`
            sets the threshold.
        replace_repeats: Whether to interpolate over frames that repeat the one before.
        max_memory: Bytes to spend on temporaries. It never changes the result.

    Example:
        >>> import torch
        >>> upconvert(torch.zeros(5, 3, 32, 32), 2.5).shape
        torch.Size([11, 3, 32, 32])
    """
    check_clip(clip)
    ratio = as_factor(factor)
    count = math.floor((clip.shape[-4] - 1) * ratio) + 1
    times = [Fraction(k * ratio.denominator, ratio.numerator) for k in range(count)]
    return resample(
        clip,
        times,
        method=method,
        scene_cuts=scene_cuts,
        replace_repeats=replace_repeats,
        max_memory=max_memory,
    )


def check_clip(clip: Tensor) -> None:
    """Refuse anything but clips of at least one frame."""
    check_frames(clip, "clip", _LAYOUT)
    if clip.shape[-4] == 0:
        raise ValueError(f"clip must have at least one frame, got shape {tuple(clip.shape)}.")


def resample(
    clip: Tensor,
    times: Sequence[Fraction],
    *,
    method: Method = "quality",
    scene_cuts: SceneCuts = True,
    replace_repeats: bool = False,
    max_memory: int = DEFAULT_MEMORY,
) -> Tensor:
    """The frames of a clip at rising `times`, counted in source frames. No others are computed."""
    check_clip(clip)
    model, detector = resolve(method), as_detector(scene_cuts)
    count, length = clip.shape[:-4].numel(), clip.shape[-4]
    unit = math.lcm(*(time.denominator for time in times))  # whole ticks are quicker than fractions
    ticks = [time.numerator * unit // time.denominator for time in times]
    if [0, *ticks, (length - 1) * unit] != sorted([0, *ticks, (length - 1) * unit]):
        raise ValueError(f"times must rise, and lie from 0 to {length - 1}.")
    frames = clip.reshape(count * length, *clip.shape[-3:])
    chunk = pairs_at_once(frames, check_memory(max_memory))
    out = allocate(count * len(times), frames)

    jobs, copies, slot = [], [], 0
    for first in range(0, len(frames), length):
        kept: Iterable[int] = range(first, first + length)
        if replace_repeats:
            kept = drop_repeats(kept, frames.__getitem__, detector)
        # On one timeline for all clips, so that no pair takes another clip's for its neighbour.
        spans = list(intervals(((k, k * unit) for k in kept), (first * unit + t for t in ticks)))
        for n, span in enumerate(spans):
            copies += [(slot + k, span.start) for k in range(span.copies)]
            nearby = spans[max(n - 1, 0) : n + 2] if model.uses_neighbours else [span]
            if span.duration and any(other.phases for other in nearby):
                jobs.append(_Job(span, slot + span.copies))
            slot += span.copies + len(span.phases)

    for part, sources in runs([source for _, source in copies]):
        place(out, [target for target, _ in copies[part]], frames[sources])
    groups = [jobs[start : start + chunk] for start in range(0, len(jobs), chunk)]
    results = render_batches((_batch(frames, group, out) for group in groups), model, detector)
    for group, (_, rendered) in zip(groups, results, strict=True):
        for part, nth, (new,), _ in rendered:
            place(out, [job.slot + nth for job in group[part]], new)
    return out.view(*clip.shape[:-4], len(times), *clip.shape[-3:])


def _batch(frames: Tensor, jobs: list[_Job], out: Tensor) -> Batch:
    def room(part: slice, nth: int) -> Tensor | None:
        return room_for(out, [job.slot + nth for job in jobs[part]])

    pairs = [job.pair for job in jobs]
    starts, ends = [pair.start for pair in pairs], [pair.end for pair in pairs]
    return Batch(pairs, (take(frames, starts),), (take(frames, ends),), room)


class RateConverter(nn.Module):
    """`upconvert` as a module, with the same arguments.

    Example:
        >>> import torch
        >>> RateConverter("fast", factor=3)(torch.zeros(2, 4, 3, 32, 32)).shape
        torch.Size([2, 10, 3, 32, 32])
    """

    def __init__(
        self,
        method: Method = "quality",
        factor: Number = 2,
        *,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__()
        self.method, self.detector = get_method(method), as_detector(scene_cuts)
        self.factor, self.max_memory = as_factor(factor), check_memory(max_memory)
        self.replace_repeats = replace_repeats

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def forward(self, clip: Tensor) -> Tensor:
        return upconvert(
            clip,
            self.factor,
            method=self.method,
            scene_cuts=self.detector or False,
            replace_repeats=self.replace_repeats,
            max_memory=self.max_memory,
        )
