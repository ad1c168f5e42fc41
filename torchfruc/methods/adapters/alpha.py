"""Keeping the colour that lies under transparent pixels out of new frames."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfruc._dispatch.backend import cpu_shortcut
from torchfruc._dispatch.copying import concatenate
from torchfruc.methods.adapters.wrappers import CalledMethod, Delegating
from torchfruc.methods.baselines import Blend
from torchfruc.methods.pyramid import PyramidFRUC
from torchfruc.methods.triple import TripleFRUC
from torchfruc.ops.alpha import covered, over_black, premultiply, unpremultiply
from torchfruc.ops.checks import Time, check_pair, differentiable_times
from torchfruc.ops.field import subsampling
from torchfruc.ops.frames import Planes, as_float, value_range

_MOST_PIXELS = 1 << 21  # in a batch of several pairs


class Premultiplied(Delegating):
    """Any method, run on colour times alpha. Frames come and go with straight alpha.

    Alpha is the second channel of two, the fourth of four or more, or the last of a video file's
    groups of planes (Y, UV, A).

    Example:
        >>> from torchfruc.methods.baselines import Blend
        >>> red, hidden_green = torch.tensor([[1.0, 0, 0, 1], [0, 1, 0, 0]]).view(2, 4, 1, 1)
        >>> Premultiplied(Blend())(red, hidden_green).flatten()
        tensor([1.0000, 0.0000, 0.0000, 0.5000])
    """

    def guides(self, starts: Planes, ends: Planes) -> tuple[Tensor, Tensor]:
        if not all(_known_opaque(starts, ends)):
            opaque = _opaque(starts, ends)
            starts = _visible(starts, opaque)
            ends = _visible(ends, opaque)
        return self.method.guides(starts, ends)

    def estimate(self, frame0: Tensor, frame1: Tensor, *, guided: bool = False, **_: Any) -> Any:
        if not guided:
            frame0, frame1 = self.guides((frame0,), (frame1,))
        return super().estimate(frame0, frame1, guided=True)

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        check_pair(frame0, frame1)
        return self.render_groups((frame0,), (frame1,), motion, t)[0]

    def render_groups(self, starts: Planes, ends: Planes, motion: Any, t: Time) -> Planes:
        """Render all of a frame's groups of planes at once, since each needs the alpha."""
        known = _known_opaque(starts, ends)
        if all(known):
            return self.method.render_groups(starts, ends, motion, t)
        times = differentiable_times(t, starts[0])
        if split := _split(starts[0], known):
            halves = []
            for rows in (slice(split), slice(split, None)):
                first = tuple(group[rows] for group in starts)
                second = tuple(group[rows] for group in ends)
                halves.append(self.render_groups(first, second, motion[rows], times[rows]))
            return tuple(map(concatenate, zip(*halves, strict=True)))

        opaque = _opaque(starts, ends)
        if len(starts) == 1:
            alpha_at = _alpha_channel(starts[0])
            return (self._render_straight(starts[0], ends[0], alpha_at, opaque, motion, times),)

        # A video file: Y and UV each get the alpha, at their own size, as a last channel.
        lumas = [torch.cat([y, alpha], 1) for y, _, alpha in (starts, ends)]
        chromas = [
            torch.cat([uv, _subsampled(as_float(alpha), uv).ceil().to(uv.dtype)], 1)
            for _, uv, alpha in (starts, ends)
        ]
        luma = self._render_straight(lumas[0], lumas[1], 1, opaque, motion, times)
        chroma = self._render_straight(chromas[0], chromas[1], 2, opaque, motion, times)
        return luma[:, :1], chroma[:, :2], luma[:, 1:]

    def _render_straight(
        self, frame0: Tensor, frame1: Tensor, alpha_at: int, opaque: Tensor, motion: Any, t: Tensor
    ) -> Tensor:
        """Premultiply, render and divide again.

        Channel `alpha_at` is the alpha of those before it. If there are two, they are U and V.
        """
        if _takes_any_dtype(self.method):
            # Floats keep the colour of faint pixels. Dividing by a power of two changes no digit,
            # and leaves room for an edge's colour and alpha to overshoot alike.
            unit = 1 if frame0.is_floating_point() else torch.iinfo(frame0.dtype).max + 1
            least0 = as_float(frame0.narrow(1, alpha_at, 1)).amin((2, 3), keepdim=True)
            least1 = as_float(frame1.narrow(1, alpha_at, 1)).amin((2, 3), keepdim=True)
            has_edges = torch.minimum(least0, least1) < opaque
            scale = unit * (1 + has_edges.to(opaque.dtype))
            first = premultiply(frame0, alpha_at, opaque, scale)
            second = premultiply(frame1, alpha_at, opaque, scale)
        else:  # A user's method gets the dtype that it would get without alpha.
            scale = torch.ones_like(opaque)
            first = over_black(frame0, alpha_at, opaque)
            second = over_black(frame1, alpha_at, opaque)
        new = as_float(self.method.render(first, second, motion, t))
        return unpremultiply(new, frame0, frame1, t, alpha_at, opaque, scale, chroma=alpha_at == 2)


def _split(frames: Tensor, known: list[bool]) -> int:
    """Return the index at which to split a batch, or 0 to keep it whole.

    Opaque pairs go apart from the others, because they are rounded differently and no result may
    depend on its batch. A large batch is halved, so that its float copies fit the memory budget.
    """
    if any(known):
        return known.index(not known[0])
    if torch.compiler.is_compiling() or frames[:, 0].numel() <= _MOST_PIXELS:
        return 0
    return len(frames) // 2


def _takes_any_dtype(method: nn.Module) -> bool:
    if isinstance(method, CalledMethod):
        method = method.method
    return isinstance(method, (Blend, PyramidFRUC, TripleFRUC))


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
    """Return the alpha that counts as opaque in each pair. (N, 1, 1, 1)"""
    first = _alpha(starts).detach()
    second = _alpha(ends).detach()
    if first.dtype == torch.uint8:
        return first.new_full((first.shape[0], 1, 1, 1), 255, dtype=torch.float32)
    return value_range(first, second)[1]


def _known_opaque(starts: Planes, ends: Planes) -> list[bool]:
    """Return which pairs are wholly opaque, or `[False]` if that is not cheap to find out."""
    alphas = _alpha(starts), _alpha(ends)
    if alphas[0].is_floating_point() or not alphas[0].numel():
        return [False]
    return cpu_shortcut("alpha", "opaque_pairs", alphas, *alphas) or [False]


def _visible(groups: Planes, opaque: Tensor) -> Planes:
    """Return the frames over black, in their own dtype and with their alpha."""
    if len(groups) == 1:
        return (over_black(groups[0].detach(), _alpha_channel(groups[0]), opaque),)
    y, uv, alpha = groups
    grey = (opaque + 1) // 2  # the U and V of black
    cover = _subsampled(as_float(alpha), uv) / opaque
    chroma = (covered(as_float(uv) - grey, cover) + grey).round().to(uv.dtype)
    return over_black(torch.cat([y, alpha], 1), 1, opaque)[:, :1], chroma, alpha


def _subsampled(alpha: Tensor, chroma: Tensor) -> Tensor:
    return F.avg_pool2d(alpha, subsampling(alpha, alpha.shape[2:], chroma), ceil_mode=True)
