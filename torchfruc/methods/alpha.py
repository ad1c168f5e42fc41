"""Keeping the colour that lies under transparent pixels out of new frames."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfruc.methods.base import Interpolator
from torchfruc.methods.baselines import Blend, Repeat
from torchfruc.methods.pyramid import PyramidFRUC
from torchfruc.methods.triple import TripleFRUC
from torchfruc.methods.wrappers import Guided
from torchfruc.ops.backend import plain
from torchfruc.ops.checks import Time, as_times, check_pair
from torchfruc.ops.copying import concatenate
from torchfruc.ops.field import subsampling
from torchfruc.ops.frames import Planes, as_float, mix, settle, value_range

_INVISIBLE = 2**-18  # less cover than this gives no colour to divide out


class Premultiplied(Interpolator):
    """Any method, run on colour times alpha. Frames come and go with straight alpha.

    Alpha is the second channel of two, the fourth of four or more, or the last of a video file's
    groups of planes (Y, UV, A).

    Example:
        >>> from torchfruc.methods.baselines import Blend
        >>> red, hidden_green = torch.tensor([[1.0, 0, 0, 1], [0, 1, 0, 0]]).view(2, 4, 1, 1)
        >>> Premultiplied(Blend())(red, hidden_green).flatten()
        tensor([1.0000, 0.0000, 0.0000, 0.5000])
    """

    def __init__(self, method: Interpolator) -> None:
        super().__init__()
        self.method, self.needs_rgb = method, method.needs_rgb

    @property
    def uses_neighbours(self) -> bool:
        return self.method.uses_neighbours

    def guides(self, starts: Planes, ends: Planes) -> tuple[Tensor, Tensor]:
        if not all(_known_opaque(starts, ends)):
            opaque = _opaque(starts, ends)
            starts, ends = _visible(starts, opaque), _visible(ends, opaque)
        return self.method.guides(starts, ends)

    def estimate(self, frame0: Tensor, frame1: Tensor) -> Any:
        if frame0.shape[1] not in (1, 3):  # not guides already
            frame0, frame1 = self.guides((frame0,), (frame1,))
        return self.method.estimate(frame0, frame1)

    def link(self, motion: Any, before: Any, after: Any, gaps: Tensor) -> Any:
        return self.method.link(motion, before, after, gaps)

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        check_pair(frame0, frame1)
        return self.render_groups((frame0,), (frame1,), motion, t)[0]

    def render_groups(self, starts: Planes, ends: Planes, motion: Any, t: Time) -> Planes:
        """`render` for all of a frame's groups of planes at once, since each needs the alpha."""
        known = _known_opaque(starts, ends)
        if all(known):
            pairs = zip(starts, ends, strict=True)
            return tuple(self.method.render(a, b, motion, t) for a, b in pairs)
        if any(known):  # the two ways round differently, and no pair may depend on its batch
            turns = [n for n in range(1, len(known)) if known[n] != known[n - 1]]
            times, parts = as_times(t, starts[0]), []
            for run in itertools.starmap(slice, itertools.pairwise([0, *turns, len(known)])):
                first, second = (tuple(p[run] for p in side) for side in (starts, ends))
                parts.append(self.render_groups(first, second, motion[run], times[run]))
            return tuple(map(concatenate, zip(*parts, strict=True)))
        opaque = _opaque(starts, ends)
        if len(starts) == 1:
            return (self._carry(starts[0], ends[0], _alpha_channel(starts[0]), opaque, motion, t),)
        (y0, uv0, alpha0), (y1, uv1, alpha1) = (map(as_float, side) for side in (starts, ends))
        dtype = starts[0].dtype
        a, b = torch.cat([y0, alpha0], 1), torch.cat([y1, alpha1], 1)
        y, alpha = self._carry(a.to(dtype), b.to(dtype), 1, opaque, motion, t).split(1, dim=1)
        a, b = (
            torch.cat([uv, _subsampled(cover, uv).ceil()], 1).to(dtype)
            for uv, cover in ((uv0, alpha0), (uv1, alpha1))
        )
        uv = self._carry(a, b, 2, opaque, motion, t, unseen=(opaque + 1) // 2)
        return y, uv[:, :2], alpha

    def _carry(
        self,
        frame0: Tensor,
        frame1: Tensor,
        at: int,
        opaque: Tensor,
        motion: Any,
        t: Time,
        unseen: Tensor | None = None,
    ) -> Tensor:
        """The new frame, where channel `at` is the alpha of those before it.

        Its transparent pixels take the colour `unseen`, or else a mix of the sources'.
        """
        a, b, times = as_float(frame0), as_float(frame1), as_times(t, frame0)
        weighted = [
            torch.cat([_covered(f[:, :at], f[:, at : at + 1] / opaque), f[:, at:]], 1)
            for f in (a, b)
        ]
        if _takes_any_dtype(self.method):
            # Floats keep the colour of faint pixels. Dividing by a power of two changes no digit,
            # and leaves room for an edge's colour and alpha to overshoot alike.
            unit = 1 if frame0.is_floating_point() else torch.iinfo(frame0.dtype).max + 1
            edged = (torch.minimum(a[:, at], b[:, at]) < opaque[:, 0]).flatten(1).any(1)
            scale = (unit * (1 + edged.to(a.dtype))).view(-1, 1, 1, 1)
            new = self.method.render(weighted[0] / scale, weighted[1] / scale, motion, t) * scale
        else:  # a user's method gets the dtype that it would get without this one
            first, second = (_like(frames, frame0) for frames in weighted)
            new = as_float(self.method.render(first, second, motion, t))

        cover = new[:, at : at + 1] / opaque
        new = torch.cat([new[:, :at] / cover.clamp(min=_INVISIBLE), new[:, at:]], 1)
        lowest, highest = value_range(_cleared(frame0, at), _cleared(frame1, at))
        new = torch.where(new < lowest, lowest, torch.where(new > highest, highest, new))
        unseen = mix(a[:, :at], b[:, :at], times) if unseen is None else unseen
        colour = torch.where(cover > _INVISIBLE, new[:, :at], unseen)
        return settle(torch.cat([colour, new[:, at:]], 1), frame0, frame1, times)


def _cleared(frames: Tensor, at: int) -> Tensor:
    """The frames with 0 for the colour of transparent pixels."""
    values = as_float(frames.detach())
    seen = torch.where(values[:, at : at + 1] > 0, values[:, :at], 0)
    return torch.cat([seen, values[:, at:]], 1).to(frames.dtype)


def _takes_any_dtype(method: nn.Module) -> bool:
    if isinstance(method, Guided):  # for its hooks or its own `forward`, or compiled
        method = getattr(method.module, "_orig_mod", method.module)
    return isinstance(method, (Blend, Repeat, PyramidFRUC, TripleFRUC))


def _alpha_channel(frames: Tensor) -> int:
    if frames.shape[1] in (1, 3):
        raise ValueError(
            "alpha=True needs grey and alpha, or RGBA, but the frames have "
            f"{frames.shape[1]} channels. Leave it out for frames without alpha."
        )
    return 1 if frames.shape[1] == 2 else 3


def _alpha(groups: Planes) -> Tensor:
    return groups[2] if len(groups) == 3 else groups[0].narrow(1, _alpha_channel(groups[0]), 1)


def _opaque(starts: Planes, ends: Planes) -> Tensor:
    """The alpha that counts as opaque in each pair. (N, 1, 1, 1)"""
    return value_range(_alpha(starts).detach(), _alpha(ends).detach())[1]


def _known_opaque(starts: Planes, ends: Planes) -> list[bool]:
    """Which integer pairs have nothing to hide. One False if that cannot be seen at once."""
    alphas = _alpha(starts), _alpha(ends)
    if alphas[0].is_floating_point() or not plain(*alphas) or not len(alphas[0]):
        return [False]
    first, second = (alpha.numpy().min((1, 2, 3)) for alpha in alphas)
    return ((first & second) == torch.iinfo(alphas[0].dtype).max).tolist()


def _visible(groups: Planes, opaque: Tensor) -> Planes:
    """The frames over black, in their own dtype and with their alpha."""
    first, cover = groups[0].detach(), as_float(_alpha(groups).detach()) / opaque
    at = _alpha_channel(first) if len(groups) == 1 else 1
    values = as_float(first)
    picture = _like(torch.cat([_covered(values[:, :at], cover), values[:, at:]], 1), first)
    if len(groups) == 1:
        return (picture,)
    chroma, grey = groups[1], (opaque + 1) // 2
    chroma = _like(_covered(as_float(chroma) - grey, _subsampled(cover, chroma)) + grey, chroma)
    return picture, chroma, groups[2]


def _covered(colour: Tensor, cover: Tensor) -> Tensor:
    return torch.where(cover > 0, colour, 0) * cover  # what is hidden need not even be finite


def _subsampled(alpha: Tensor, chroma: Tensor) -> Tensor:
    return F.avg_pool2d(alpha, subsampling(alpha, alpha.shape[2:], chroma), ceil_mode=True)


def _like(values: Tensor, frames: Tensor) -> Tensor:
    return (values if frames.is_floating_point() else values.round()).to(frames.dtype)
