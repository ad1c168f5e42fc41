"""The *guides*, on which motion is estimated: luma, and what luma alone would miss."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfruc._dispatch.twins import twin
from torchfruc._tuning import guide as tuning
from torchfruc._tuning.guide import RUN
from torchfruc.ops.blocks import constant, per_pixel
from torchfruc.ops.checks import check_pair
from torchfruc.ops.field import subsampling
from torchfruc.ops.frames import Planes, empty_luma, grey
from torchfruc.ops.levels import levels


class _Components(NamedTuple):
    """What a guide is mixed from, as int16. Where a frame lacks one of the last three, it is 0."""

    luma: Tensor
    u: Tensor
    v: Tensor
    transparency: Tensor  # halved, to have the range of U and V


def guide(frame0: Tensor | Planes, frame1: Tensor | Planes) -> tuple[Tensor, Tensor]:
    """Convert a pair of frames to the 8-bit pictures on which motion is estimated.

    On ordinary footage this is `luma`. Data in other units is scaled to its own range, without its
    fill values and hot pixels, and linear HDR gets a logarithmic scale. If something moves that
    differs from its ground only in colour or alpha, the pair gets the mix of luma, chroma and alpha
    that hides least of the change.

    Args:
        frame0: The earlier frames, grey or RGB. One further channel is taken as alpha.
            (N, C, H, W). It may also be a video file's groups of planes, (Y, UV) or (Y, UV, A), of
            which UV may be subsampled.
        frame1: The later frames, likewise.

    Returns:
        The guides of `frame0` and of `frame1`, each uint8 (N, 1, H, W).

    Example:
        >>> import torch
        >>> sprite = torch.zeros(1, 4, 64, 64, dtype=torch.uint8)  # black, on nothing
        >>> sprite[:, 3, 16:48, 16:32] = 255
        >>> guide(sprite, sprite.roll(16, -1))[0].unique()
        tensor([  0, 127], dtype=torch.uint8)
    """
    starts = frame0 if isinstance(frame0, tuple) else (frame0,)
    ends = frame1 if isinstance(frame1, tuple) else (frame1,)
    for start, end in zip(starts, ends, strict=True):
        check_pair(start, end)
    if len(starts) > 1:
        _check_groups(starts)
    elif starts[0].shape[1] == 1:
        return levels(starts[0], ends[0])

    picture0, chroma0, alpha0 = _parts(starts)
    picture1, chroma1, alpha1 = _parts(ends)
    pictures = levels(picture0, picture1)
    missing = pictures[0][:, :0], pictures[1][:, :0]
    chromas = levels(chroma0, chroma1, centred=True) if chroma0.shape[1] else missing
    alphas = levels(alpha0, alpha1) if alpha0.shape[1] else missing
    steps = subsampling(picture0, picture0.shape[2:], chroma0) if len(starts) > 1 else (1, 1)
    return _guide(*pictures, *chromas, *alphas, *steps)


def _check_groups(groups: Planes) -> None:
    picture, chroma, *alpha = groups
    fits = picture.shape[1] == 1 and chroma.shape[1] == 2 and len(alpha) < 2
    if not fits or any((a.shape, a.device) != (picture.shape, picture.device) for a in alpha):
        raise ValueError(
            "Groups of planes must be (Y, UV) or (Y, UV, A), with 1, 2 and 1 channels and A like "
            f"Y, got shapes {[tuple(group.shape) for group in groups]}."
        )


def _parts(groups: Planes) -> tuple[Tensor, Tensor, Tensor]:
    """Return the picture, its separate chroma and its alpha. What is missing has no channels."""
    first = groups[0]
    count = 3 if first.shape[1] >= 3 else 1
    chroma = groups[1] if len(groups) > 1 else first[:, :0]
    alpha = groups[2] if len(groups) > 2 else first[:, count : count + 1]
    return first[:, :count], chroma, alpha


@twin(fake=empty_luma, overlaps=True)
def _guide(
    picture0: Tensor,
    picture1: Tensor,
    chroma0: Tensor,
    chroma1: Tensor,
    alpha0: Tensor,
    alpha1: Tensor,
    down: int,
    across: int,
) -> tuple[Tensor, Tensor]:
    first = _components(picture0, chroma0, alpha0, (down, across))
    second = _components(picture1, chroma1, alpha1, (down, across))
    u_weight, v_weight, backdrop = _choose_mix(first, second)

    def mix(parts: _Components) -> Tensor:
        tint = u_weight * parts.u + v_weight * parts.v
        return (parts.luma + tint + backdrop * parts.transparency).clamp(0, 255).byte()

    return mix(first), mix(second)


def _components(
    picture: Tensor, chroma: Tensor, alpha: Tensor, steps: tuple[int, int]
) -> _Components:
    luma = grey(picture.int()).short()
    u = v = transparency = torch.zeros_like(luma)
    if picture.shape[1] == 3:
        red, _, blue = picture.split(1, dim=1)
        u = (blue - luma) >> 1
        v = (red - luma) >> 1
    elif chroma.shape[1]:
        u, v = (per_pixel(chroma, steps, luma).short() - 128).split(1, dim=1)
    if alpha.shape[1]:
        transparency = (255 - alpha.short()) >> 1
    return _Components(luma, u, v, transparency)


def _choose_mix(first: _Components, second: _Components) -> Planes:
    """Return each pair's weights of U, V and transparency, as 3 x (N, 1, 1, 1)."""
    height, width = first.luma.shape[2:]
    step = tuning.survey_step(height, width)

    def runs(plane0: Tensor, plane1: Tensor) -> Tensor:
        """Cut every `step`th row of both frames into runs. (N, 2, 1, rows, runs, RUN)"""
        rows = torch.stack([plane0[:, :, ::step], plane1[:, :, ::step]], dim=1)
        return rows[..., : width // RUN * RUN].unflatten(4, (width // RUN, RUN))

    luma, u, v, transparency = map(runs, first, second)
    luma_change = 2 * _change(luma)
    shown = (luma_change - tuning.COLOUR_NOISE).clamp(min=0).sum((1, 2, 3)) * step
    least_gain = (shown // tuning.HIDDEN_SHARE).clamp(min=tuning.LEAST_HIDDEN)

    tints = constant(tuning.TINTS, luma.device, luma.dtype)
    u_weights, v_weights = tints.view(-1, 2, 1, 1, 1).unbind(1)
    tinted = luma + u_weights * u + v_weights * v
    tint = tints[_best_mix(tinted, _change(u) + _change(v), step, least_gain)]

    backdrops = constant(tuning.BACKDROPS, luma.device, luma.dtype)
    backed = luma + backdrops.view(-1, 1, 1, 1) * transparency
    alpha_change = _change(transparency)
    backdrop = backdrops[_best_mix(backed, alpha_change, step, least_gain)]
    # A fourth channel that changes wherever the picture does is data, such as depth or infrared.
    is_busy = torch.minimum(alpha_change, luma_change) > tuning.COLOUR_NOISE
    is_outline = tuning.BUSY_PART * is_busy.sum((1, 2, 3)) <= is_busy.shape[2] * is_busy.shape[3]
    return tuple(weight.view(-1, 1, 1, 1) for weight in (*tint.unbind(1), backdrop * is_outline))


def _change(runs: Tensor) -> Tensor:
    """Sum each run's differences between the frames: (N, 2, K, h, w, RUN) to (N, K, h, w)."""
    return (runs[:, 0] - runs[:, 1]).abs().sum(4, dtype=torch.int32)


def _best_mix(mixes: Tensor, change: Tensor, step: int, least_gain: Tensor) -> Tensor:
    """Return which of K mixes hides least of a `change`. The first stays unless clearly beaten."""
    unseen = change - 2 * _change(mixes.clamp(0, 255)) - tuning.COLOUR_NOISE
    hidden = unseen.clamp(min=0).sum((2, 3)) * step
    # A key with the index in it breaks ties alike on every device, which `argmin` does not promise.
    count = hidden.shape[1]
    key = (hidden * count + torch.arange(count, device=hidden.device)).amin(1)
    is_clearly_better = 2 * (key // count) + least_gain <= hidden[:, 0]
    return key % count * is_clearly_better
