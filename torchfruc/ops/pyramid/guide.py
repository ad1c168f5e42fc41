"""The pictures that motion is estimated on: luma, and what luma alone would miss."""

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


def guide(frame0: Tensor | Planes, frame1: Tensor | Planes) -> tuple[Tensor, Tensor]:
    """The pictures to search: (N, C, H, W) frames to (N, 1, H, W) uint8.

    On ordinary footage this is `luma`. Data in other units is scaled to its own range, without
    fill values and hot pixels. Where something moves that differs from its ground only in colour
    or alpha, the pair gets the mix of luma, chroma and alpha that hides least of the change.

    Args:
        frame0, frame1: Grey or RGB, and then alpha if there is a further channel. Or a video
            file's groups of planes: (Y, UV) or (Y, UV, A), where UV may be subsampled.

    Example:
        >>> import torch
        >>> sprite = torch.zeros(1, 4, 64, 64, dtype=torch.uint8)  # black, on nothing
        >>> sprite[:, 3, 16:48, 16:32] = 255
        >>> guide(sprite, sprite.roll(16, -1))[0].unique()
        tensor([  0, 127], dtype=torch.uint8)
    """
    starts, ends = ((f,) if not isinstance(f, tuple) else f for f in (frame0, frame1))
    for start, end in zip(starts, ends, strict=True):
        check_pair(start, end)
    if len(starts) > 1:
        _check_groups(starts)
    elif starts[0].shape[1] == 1:
        return levels(starts[0], ends[0])
    (picture0, chroma0, alpha0), (picture1, chroma1, alpha1) = _parts(starts), _parts(ends)
    pictures = levels(picture0, picture1)
    none = pictures[0][:, :0], pictures[1][:, :0]
    chromas = levels(chroma0, chroma1, centred=True) if chroma0.shape[1] else none
    alphas = levels(alpha0, alpha1) if alpha0.shape[1] else none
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
    """The picture, its separate chroma and its alpha. What is missing has no channels."""
    first = groups[0]
    count = 3 if first.shape[1] >= 3 else 1
    chroma = groups[1] if len(groups) > 1 else first[:, :0]
    return first[:, :count], chroma, groups[2] if len(groups) > 2 else first[:, count : count + 1]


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
    height, width = picture0.shape[2:]
    step = tuning.survey_step(height, width)
    runs = (
        torch.stack([p[:, 0, ::step, : width // RUN * RUN] for p in pair], 1)
        for pair in zip(first, second, strict=True)
    )
    y, u, v, clear = (r.view(*r.shape[:3], width // RUN, RUN)[:, :, None] for r in runs)

    tints, backdrops = (constant(k, y.device, y.dtype) for k in (tuning.TINTS, tuning.BACKDROPS))
    shown = (2 * _change(y) - tuning.COLOUR_NOISE).clamp(min=0).sum((1, 2, 3)) * step
    least = (shown // tuning.HIDDEN_SHARE).clamp(min=tuning.LEAST_HIDDEN)
    of_u, of_v = tints.view(-1, 2, 1, 1, 1).unbind(1)
    tint = tints[_best(y + of_u * u + of_v * v, _change(u) + _change(v), step, least)]
    backed = y + backdrops.view(-1, 1, 1, 1) * clear
    backdrop = backdrops[_best(backed, _change(clear), step, least)]
    busy = torch.minimum(_change(clear), 2 * _change(y)) > tuning.COLOUR_NOISE
    backdrop = backdrop * (tuning.BUSY_PART * busy.sum((1, 2, 3)) <= busy.shape[2] * busy.shape[3])

    of_u, of_v, of_clear = (w.view(-1, 1, 1, 1) for w in (*tint.unbind(1), backdrop))
    a, b = (y + of_u * u + of_v * v + of_clear * clear for y, u, v, clear in (first, second))
    return a.clamp(0, 255).byte(), b.clamp(0, 255).byte()


def _components(picture: Tensor, chroma: Tensor, alpha: Tensor, steps: tuple[int, int]) -> Planes:
    """Y, U, V and half the transparency, as int16. Where they are missing, the last three are 0."""
    y = grey(picture.int()).short()
    u = v = nothing = torch.zeros_like(y)
    if picture.shape[1] == 3:
        u, v = (picture[:, 2:] - y) >> 1, (picture[:, :1] - y) >> 1
    elif chroma.shape[1]:
        u, v = (per_pixel(chroma, steps, y).short() - 128).split(1, dim=1)
    return y, u, v, (255 - alpha.short()) >> 1 if alpha.shape[1] else nothing


def _change(runs: Tensor) -> Tensor:
    """How much each run differs between the two frames: (N, 2, K, h, w, RUN) to (N, K, h, w)."""
    return (runs[:, 0] - runs[:, 1]).abs().sum(4, dtype=torch.int32)


def _best(mixes: Tensor, change: Tensor, step: int, least: Tensor) -> Tensor:
    """Which of K mixes hides least of a `change`. The first stays unless one is clearly better."""
    unseen = change - 2 * _change(mixes.clamp(0, 255)) - tuning.COLOUR_NOISE
    hidden = unseen.clamp(min=0).sum((2, 3)) * step
    count = hidden.shape[1]
    ranked = (hidden * count + torch.arange(count, device=hidden.device)).amin(1)
    return ranked % count * (2 * (ranked // count) + least <= hidden[:, 0])
