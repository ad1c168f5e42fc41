"""Finding what stands still in front of a moving picture."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc.ops.blocks import constant, corners, neighbours, patches, per_pixel, pick
from torchfruc.ops.checks import check_alike
from torchfruc.ops.field import MotionField, fixed_point, grid_size
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.checks import as_picture
from torchfruc.ops.pyramid.scene.bars import bounds, find_picture, outside
from torchfruc.ops.pyramid.scene.surroundings import check_fields, surroundings
from torchfruc.ops.twins import twin
from torchfruc.tuning import scene as tuning

_TWO_AWAY = ((-2, 0), (2, 0), (0, -2), (0, 2))


def static_mask(
    frame0: Tensor,
    frame1: Tensor,
    forward: MotionField,
    backward: MotionField,
    *,
    picture: Tensor | None = None,
    lit: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """The pixels of bars, subtitles, logos and HUDs, which must not be moved.

    Being equal in both frames is not enough: a ball may cross such a pixel in between. A witness
    is a pixel that stays although its surroundings move, and that neither their motion nor its own
    block's explains. It is exactly equal during a pan, or it is nearly equal, as after lossy
    coding, and on an edge that stays too. Near enough witnesses, every pixel that changes little
    for its contrast is static.

    Args:
        frame0, frame1: (N, C, H, W)
        forward, backward: Their fields, from `pyramid_search`.
        picture: All outside it is static. By default, what `find_picture` gives. (N, 4)
        lit: The frames from `match_light`, to judge the motion on. 2 x (N, 1, H, W)

    Returns:
        True for static pixels. (N, 1, H, W)
    """
    a, b = luma(frame0, frame1)
    block, lit = check_fields(a, forward, backward), (a, b) if lit is None else luma(*lit)
    check_alike(a, lit[0], "The frames' luma and lit")
    picture = find_picture(a, b) if picture is None else as_picture(picture, a)
    fields = forward.vectors.detach(), backward.vectors.detach()
    return find_overlays(a, b, *lit, *fields, picture, block)


@twin(fake=lambda luma0, *_: luma0.new_empty(luma0.shape, dtype=torch.bool))
def find_overlays(
    luma0: Tensor,
    luma1: Tensor,
    lit0: Tensor,
    lit1: Tensor,
    forward: Tensor,
    backward: Tensor,
    picture: Tensor,
    block: int,
) -> Tensor:
    """`static_mask`, unchecked."""
    (height, width), box = luma0.shape[2:], bounds(picture, luma0)
    bars = outside(corners(luma0, (1, 1))[None], box)
    if min(height, width) < 8:
        return bars
    grid = corners(luma0.new_empty(grid_size((height, width), (8, 8))), (8, 8))[None]
    first, last = constant([(0, 0), (width - 8, height - 8)], grid.device).view(2, 1, 2, 1, 1)
    home = grid.clamp(first, last)

    def cells(planes: Tensor, shift: Tensor | int = 0) -> Tensor:
        return patches(planes, (home + shift).clamp(first, last), 8, 8)[:, 0].short()

    # In a pan, take the fastest surroundings nearby, so that a large panel's edge has some.
    usual = (surroundings(forward, block, luma0, box) + 2) >> 2
    pans = (2 * (usual != 0).any(1).sum((1, 2)) >= usual[0, 0].numel()).view(-1, 1, 1, 1)
    options = neighbours(usual)
    fastest = options.take_along_dim(options.abs().sum(1, keepdim=True).argmax(4, True), dim=4)
    side = tuning.TILE * tuning.reduction(height, width)
    around = pick(torch.where(pans, fastest[..., 0], usual), *(grid // side).unbind(1))

    def leaves(shift: Tensor | int) -> Tensor:
        return (outside(home + shift, box) | outside(home + shift + 7, box))[:, None]

    misses, doubts = [], []
    for own, other, field, sign in ((lit0, lit1, forward, 1), (lit1, lit0, backward, -1)):
        vectors, still = pick(fixed_point(field, 1), *(grid // block).unbind(1)), cells(own)
        misses.append((still - cells(other, sign * around)).abs())
        locally = torch.minimum(misses[-1], (still - cells(other, vectors)).abs())
        doubts.append(torch.where((vectors == 0).all(1)[:, None, None], misses[-1], locally))
    # A way that leads out of the picture says nothing, and the other counts twice.
    ahead = torch.where(leaves(around), doubts[1], doubts[0])
    back = torch.where(leaves(-around), doubts[0], doubts[1])
    heard = ~(leaves(0) | (leaves(around) & leaves(-around))) & (around != 0).any(1)[:, None, None]

    a, b = cells(luma0), cells(luma1)
    change, edge = (a - b).abs(), torch.zeros_like(a)
    for step in constant(_TWO_AWAY, grid.device)[..., None, None]:
        p, q = a - cells(luma0, step), b - cells(luma1, step)
        edge = torch.maximum(edge, torch.maximum(torch.minimum(p, q), -torch.maximum(p, q)))
    exact = (change == 0) & _follows(change == 0) & pans[..., None]
    exact &= torch.maximum(ahead, back) > tuning.UNEXPLAINED
    lossy = (change <= tuning.CODING_NOISE) & (edge > tuning.STANDS_OUT)
    lossy &= (ahead + back + 1) >> 1 > tuning.DOUBT + 3 * change
    witnesses = ((exact | (lossy & _follows(lossy))) & heard).sum((1, 2))
    overlay = neighbours(witnesses).sum(3) >= tuning.WITNESSES

    contrast = torch.maximum(*doubts) + ((edge + torch.maximum(*misses) + 1) >> 1)
    allowed = ((contrast - tuning.LEAST_CONTRAST) >> 2).clamp(0, tuning.CODING_NOISE)
    stays = ((change <= allowed) & overlay[:, None, None]).permute(0, 3, 1, 4, 2)
    # The last cells overlap those before them, and give only the pixels that those lack.
    x, y = corners(luma0, (1, 1)) + per_pixel(grid - home, (8, 8), luma0)[0]
    return bars | stays.flatten(3).flatten(1, 2)[:, y, x][:, None]


def _follows(flags: Tensor) -> Tensor:
    """Where the pixel to the left or above in the same cell is flagged. A lone one is chance."""
    cells = flags.flatten(3)
    return (F.pad(cells, (0, 0, 1, -1)) | F.pad(cells, (0, 0, 0, 0, 1, -1))).view(flags.shape)
