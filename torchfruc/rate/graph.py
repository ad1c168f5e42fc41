"""Clips for torch.compile and torch.export, and at times that have derivatives or are vmapped.

Where `schedule` plans with lists and fractions, this plans with index tensors, so one graph serves
clips of any number and length. Both leave motion and cuts to `batches`.
"""

import math
from fractions import Fraction

import torch
from torch import Tensor

from torchfruc._dispatch.ranges import checked_times
from torchfruc._utils.modules import accepted
from torchfruc._utils.torch_internals import constant_result
from torchfruc.ops.blocks import upload
from torchfruc.ops.frames import working_dtype
from torchfruc.rate.batches import detector_evidence, judge_cuts, reach, respect_cuts
from torchfruc.rate.settings import Settings
from torchfruc.rate.timeline import Number, as_factor, frame_count


def upconvert_at_once(clip: Tensor, factor: Number, settings: Settings, hold_last: bool) -> Tensor:
    """Return checked (..., T, C, H, W) clips at `factor` times their rate.

    The new frames are appended to the source frames, and one `index_select` puts all in order.
    """
    p, q = _ratio(factor)
    count = math.prod(clip.shape[:-4])
    length = clip.shape[-4]
    frames = clip.reshape(count * length, *clip.shape[-3:])
    clip_numbers = torch.arange(count, device=clip.device)[:, None]

    # Output frame k is at time k q / p, which is a source frame's if p divides k.
    total = frame_count(length, p, q, settings.loop)
    k = torch.arange(total, device=clip.device)
    rows = clip_numbers * length + k * q // p
    if p > 1 and total > 1 and count > 0:
        new_count = total - (total + p - 1) // p
        nth = torch.arange(new_count, device=clip.device)
        new_k = nth + nth // (p - 1) + 1  # the values of k that p does not divide
        ticks = new_k * q
        phases = (ticks % p).to(_time_dtype(clip)) / p
        new = _new_frames(frames, count, length, ticks // p, phases, settings)
        new_rows = count * length + clip_numbers * new_count + k - k // p - 1
        rows = torch.where(k % p == 0, rows, new_rows)
        frames = torch.cat([frames, new])
    if hold_last:
        k = torch.arange(frame_count(length, p, q, settings.loop, hold_last), device=clip.device)
        last_rows = (clip_numbers + 1) * length - 1
        rows = torch.where(k < total, rows[:, k.clamp(max=total - 1)], last_rows)
        total = k.shape[0]
    return frames.index_select(0, rows.flatten()).view(*clip.shape[:-4], total, *clip.shape[-3:])


def resample_at_once(clip: Tensor, times: Tensor, settings: Settings) -> Tensor:
    """Return checked (..., T, C, H, W) clips at `times`, which are (1, K) or (N, K)."""
    count = math.prod(clip.shape[:-4])
    length = clip.shape[-4]
    times = upload(times.to(_time_dtype(clip)), clip.device)
    if settings.loop:
        times = checked_times(times % length, length)  # which refuses only NaN and infinity
    else:
        times = checked_times(times, length - 1)
    loop = settings.loop or length == 1  # A single frame has no pair, unless it loops.
    settings = Settings(settings.method, settings.detector, loop, False, settings.max_memory)
    pairs = times.detach().long().clamp(max=length - 1 if loop else length - 2)
    frames = clip.reshape(count * length, *clip.shape[-3:])
    new = _new_frames(frames, count, length, pairs, times - pairs, settings)
    return new.reshape(*clip.shape[:-4], times.shape[-1], *clip.shape[-3:])


def _new_frames(
    frames: Tensor, count: int, length: int, pairs: Tensor, phases: Tensor, settings: Settings
) -> Tensor:
    """Return the frames at `phases` of the numbered `pairs`, for each of `count` clips in turn."""
    method = settings.method
    detector = settings.detector
    # A loop is unrolled, so that its first and last pairs have their neighbours too.
    margin = reach(method, detector) if settings.loop else 0
    pair_count = length + 2 * margin if settings.loop else length - 1
    clip_numbers = torch.arange(count, device=frames.device)[:, None]
    every_pair = torch.arange(pair_count, device=frames.device).expand(count, -1)
    start_rows = clip_numbers * length + (every_pair - margin) % length
    end_rows = clip_numbers * length + (every_pair + 1 - margin) % length
    starts = frames.index_select(0, start_rows.flatten())
    ends = frames.index_select(0, end_rows.flatten())
    has_neighbour = torch.stack([every_pair > 0, every_pair < pair_count - 1], dim=2)
    gaps = has_neighbour.flatten(0, 1).float()

    guides = method.guides((starts,), (ends,))
    evidence = None if detector is None else detector_evidence(detector, *guides)
    # The gaps are 0 at both ends, so whatever stands in for the pairs beyond them goes unread.
    cuts, gaps = judge_cuts(evidence, evidence, evidence, gaps)
    motion = method.estimate(*guides, **accepted(method, "estimate", guided=True))
    if method.uses_neighbours:
        motion = method.link(motion, motion[:1], motion[:1], gaps)

    rows = (clip_numbers * pair_count + pairs + margin).flatten()
    t = phases.to(working_dtype(frames)).expand(count, -1).flatten()
    t = respect_cuts(t, (t > 0.5).to(t.dtype), None if cuts is None else cuts[rows])
    return method.render(starts.index_select(0, rows), ends.index_select(0, rows), motion[rows], t)


def _time_dtype(frames: Tensor) -> torch.dtype:
    """Return float64 where it exists: a compiler may divide as `* (1 / p)`, which rounds twice."""
    return torch.float32 if frames.is_mps else torch.float64


def _ratio(factor: Number) -> tuple[int, int]:
    """Return the factor's numerator and denominator, as constants of the graph."""
    if isinstance(factor, Fraction):  # Dynamo can pass a string as a constant, but not a Fraction.
        return _parsed(f"{factor.numerator}/{factor.denominator}")
    return _parsed(factor)


@constant_result
def _parsed(factor: Number) -> tuple[int, int]:
    return as_factor(factor).as_integer_ratio()
