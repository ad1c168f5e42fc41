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
    """Checked (..., T, C, H, W) clips at `factor` times their rate."""
    p, q = _ratio(factor)
    count, length = math.prod(clip.shape[:-4]), clip.shape[-4]
    frames = clip.reshape(count * length, *clip.shape[-3:])
    clips = torch.arange(count, device=clip.device)[:, None]

    # Output frame k is at time k q / p, which is a source frame's if p divides k.
    total = frame_count(length, p, q, settings.loop)
    k = torch.arange(total, device=clip.device)
    places = clips * length + k * q // p
    if p > 1 and total > 1 and count > 0:
        fresh = total - (total + p - 1) // p
        nth = torch.arange(fresh, device=clip.device)
        ticks = (nth + nth // (p - 1) + 1) * q
        phases = (ticks % p).to(_widest(clip)) / p
        new = _new_frames(frames, count, length, ticks // p, phases, settings)
        places = torch.where(k % p == 0, places, count * length + clips * fresh + k - k // p - 1)
        frames = torch.cat([frames, new])
    if hold_last:
        k = torch.arange(frame_count(length, p, q, settings.loop, hold_last), device=clip.device)
        places = torch.where(k < total, places[:, k.clamp(max=total - 1)], (clips + 1) * length - 1)
        total = k.shape[0]
    return frames.index_select(0, places.flatten()).view(*clip.shape[:-4], total, *clip.shape[-3:])


def resample_at_once(clip: Tensor, times: Tensor, settings: Settings) -> Tensor:
    """Checked (..., T, C, H, W) clips at (1 or N, K) `times`, which must lie within them."""
    count, length = math.prod(clip.shape[:-4]), clip.shape[-4]
    times = upload(times.to(_widest(clip)), clip.device)
    if settings.loop:
        times = checked_times(times % length, length)  # which refuses only NaN and infinity
    else:
        times = checked_times(times, length - 1)
    loop = settings.loop or length == 1  # which gives a single frame a pair
    due = times.detach().long().clamp(max=length - 1 if loop else length - 2)
    frames = clip.reshape(count * length, *clip.shape[-3:])
    looped = Settings(settings.method, settings.detector, loop, False, settings.max_memory)
    new = _new_frames(frames, count, length, due, times - due, looped)
    return new.reshape(*clip.shape[:-4], times.shape[-1], *clip.shape[-3:])


def _new_frames(
    frames: Tensor, count: int, length: int, due: Tensor, phases: Tensor, settings: Settings
) -> Tensor:
    """The frames at `phases` in the pairs `due`, for each of the `count` clips in turn."""
    method, detector, loop = settings.method, settings.detector, settings.loop
    margin = reach(method, detector) if loop else 0
    pairs = length + 2 * margin if loop else length - 1
    clips = torch.arange(count, device=frames.device)[:, None]
    pair = torch.arange(pairs, device=frames.device).expand(count, -1)
    starts, ends = (
        frames.index_select(0, (clips * length + (pair + step - margin) % length).flatten())
        for step in (0, 1)
    )
    gaps = torch.stack([pair > 0, pair < pairs - 1], dim=2).flatten(0, 1).float()

    guides = method.guides((starts,), (ends,))
    evidence = None if detector is None else detector_evidence(detector, *guides)
    # The gaps are 0 at both ends, so whatever stands in for the pairs beyond them goes unread.
    cuts, links = judge_cuts(evidence, evidence, evidence, gaps)
    motion = method.estimate(*guides, **accepted(method, "estimate", guided=True))
    if method.uses_neighbours:
        motion = method.link(motion, motion[:1], motion[:1], links)

    rows = (clips * pairs + due + margin).flatten()
    t = phases.to(working_dtype(frames)).expand(count, -1).flatten()
    t = respect_cuts(t, (t > 0.5).to(t.dtype), None if cuts is None else cuts[rows])
    return method.render(starts.index_select(0, rows), ends.index_select(0, rows), motion[rows], t)


def _widest(frames: Tensor) -> torch.dtype:
    """The dtype of times. A compiler may divide by p as `* (1 / p)`, which float32 gets wrong."""
    return torch.float32 if frames.is_mps else torch.float64


def _ratio(factor: Number) -> tuple[int, int]:
    if isinstance(factor, Fraction):
        return _parsed(f"{factor.numerator}/{factor.denominator}")
    return _parsed(factor)


@constant_result
def _parsed(factor: Number) -> tuple[int, int]:
    return as_factor(factor).as_integer_ratio()
