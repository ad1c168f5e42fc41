"""`upconvert` for torch.compile and torch.export: one graph for clips of any number and length.

Where `schedule` plans with lists and fractions, this plans with index tensors. Both leave motion
and cuts to `batches`.
"""

import math
from fractions import Fraction

import torch
from torch import Tensor, nn

from torchfruc.methods import Interpolator
from torchfruc.ops.frames import working_dtype
from torchfruc.rate.batches import analyse, draw, reach
from torchfruc.rate.timeline import Number, as_factor, frame_count


def upconvert_at_once(
    clip: Tensor, factor: Number, method: Interpolator, detector: nn.Module | None, *, loop: bool
) -> Tensor:
    """Checked (..., T, C, H, W) clips at `factor` times their rate."""
    p, q = _ratio(factor)
    count, length = math.prod(clip.shape[:-4]), clip.shape[-4]
    frames = clip.reshape(count * length, *clip.shape[-3:])
    clips = torch.arange(count, device=clip.device)[:, None]

    # Output frame k is at time k q / p, which is a source frame's if p divides k.
    total = frame_count(length, p, q, loop)
    k = torch.arange(total, device=clip.device)
    places = clips * length + k * q // p
    if p > 1 and total > 1 and count > 0:
        fresh = total - (total + p - 1) // p
        nth = torch.arange(fresh, device=clip.device)
        ticks = (nth + nth // (p - 1) + 1) * q
        new = _new_frames(frames, clips, length, ticks, p, method, detector, loop)
        places = torch.where(k % p == 0, places, count * length + clips * fresh + k - k // p - 1)
        frames = torch.cat([frames, new])
    return frames.index_select(0, places.flatten()).view(*clip.shape[:-4], total, *clip.shape[-3:])


def _new_frames(
    frames: Tensor,
    clips: Tensor,
    length: int,
    ticks: Tensor,
    unit: int,
    method: Interpolator,
    detector: nn.Module | None,
    loop: bool,
) -> Tensor:
    """Each clip's frames at the times `ticks` / `unit`, one clip after another."""
    margin = reach(method, detector) if loop else 0
    pairs = length + 2 * margin if loop else length - 1
    pair = torch.arange(pairs, device=frames.device).expand(clips.shape[0], -1)
    starts, ends = (
        frames.index_select(0, (clips * length + (pair + step - margin) % length).flatten())
        for step in (0, 1)
    )
    gaps = torch.stack([pair > 0, pair < pairs - 1], dim=2).flatten(0, 1).float()
    motion, cuts = analyse((starts,), (ends,), gaps, method, detector)

    due = (clips * pairs + ticks // unit + margin).flatten()
    # A compiler may multiply by 1 / unit instead, which only float64 survives.
    wide = torch.float32 if frames.is_mps else torch.float64
    t = ((ticks % unit).to(wide) / unit).to(working_dtype(frames)).repeat(clips.shape[0])
    a, b = starts.index_select(0, due), ends.index_select(0, due)
    return draw(method, (a,), (b,), motion[due], t, None if cuts is None else cuts[due])[0]


def _ratio(factor: Number) -> tuple[int, int]:
    if isinstance(factor, Fraction):
        return _parsed(f"{factor.numerator}/{factor.denominator}")
    return _parsed(factor)


def _parsed(factor: Number) -> tuple[int, int]:
    return as_factor(factor).as_integer_ratio()


_parsed._dynamo_marked_constant = True  # type: ignore[attr-defined]
