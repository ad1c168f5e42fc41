"""Finding where the picture changes without moving: replaced text, and dissolves."""

import torch
from torch import Tensor

from torchfruc.dispatch.twins import twin
from torchfruc.ops.blocks import constant, corners, per_pixel, pick, window_sums
from torchfruc.ops.field import MotionField, fixed_point, grid_size
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.checks import as_picture, as_relit, check_fields, check_tensor
from torchfruc.ops.pyramid.scene.bars import bounds, outside
from torchfruc.ops.pyramid.scene.objects import Objects, masks_of
from torchfruc.tuning.scene import reduction

CHANGE_CELL, CHANGE_ROWS = 16, (2, 6, 10, 14)  # change is judged on these rows of each cell
RAZOR = 32  # a step between neighbouring differences that is sharper than a camera's
LEAST_RAZOR = 2000  # the excess over that in 5x3 cells, both ways
SPREAD_CAP = 8  # differences count up to this towards the area that they cover
LEAST_DISSOLVE = 180  # that area in the average cell, both ways


def fade_unexplained(
    frame0: Tensor,
    frame1: Tensor,
    forward: MotionField,
    backward: MotionField,
    static: Tensor,
    *,
    picture: Tensor | None = None,
    relit: Tensor | None = None,
    objects: Objects | None = None,
) -> Tensor:
    """`static`, with the areas added in which a cross-fade is right because nothing has moved.

    A search always finds something, so old letters would slide into new ones. But what it leaves
    of them is razor sharp, whereas motion too wild to follow is blurred by the camera. In a
    dissolve between quiet shots the light changes, and a smooth difference stays all over the
    picture that the vectors hardly lessen.

    No preset uses this guess from two frames, because it also fades sharp things that move.
    `find_overlays` does its job in clips.

    Args:
        frame0, frame1: From `match_light`. (N, C, H, W)
        forward, backward: Their fields.
        static: From `static_mask`. (N, 1, H, W)
        picture, relit, objects: From `find_picture`, `match_light` and `find_objects`.
    """
    a, b = luma(frame0, frame1)
    block = check_fields(a, forward, backward)
    check_tensor("static", static, a.shape, torch.bool, a.device)
    fields = forward.vectors.detach(), backward.vectors.detach()
    known = static, masks_of(objects, a), as_picture(picture, a), as_relit(relit, a)
    return _fade_unexplained(a, b, *fields, *known, block)


@twin(fake=lambda luma0, *_: luma0.new_empty(luma0.shape, dtype=torch.bool), kernels=False)
def _fade_unexplained(
    luma0: Tensor,
    luma1: Tensor,
    forward: Tensor,
    backward: Tensor,
    static: Tensor,
    objects: Tensor,
    picture: Tensor,
    relit: Tensor,
    block: int,
) -> Tensor:
    size, box = (CHANGE_CELL, CHANGE_CELL), bounds(picture, luma0)
    home = corners(luma0.new_empty(grid_size(luma0.shape[2:], size)), size)[None]
    across = torch.arange(CHANGE_CELL, device=home.device).view(-1, 1, 1)
    down = constant(CHANGE_ROWS, home.device).view(-1, 1, 1, 1)
    step = reduction(*luma0.shape[2:]) // 2

    def rows(planes: Tensor, at: Tensor) -> Tensor:
        return pick(planes, at[:, 0, None, None] + across, at[:, 1, None, None] + down).short()

    def leaves(halves: Tensor) -> Tensor:
        last = home + ((halves + 1) >> 1) + CHANGE_CELL - 1
        return outside(home + (halves >> 1), box) | outside(last, box)

    def measures(change: Tensor, counted: Tensor) -> Tensor:
        """The change, its steps, their razor-sharp part, and the area that it covers."""
        steps = (change[:, :, :, step:] - change[:, :, :, :-step]).abs()
        steps = steps * (counted[:, :, :, step:] & counted[:, :, :, :-step])
        change = change.abs() * counted
        parts = (
            change,
            steps,
            (steps - RAZOR).clamp(min=0),
            change.clamp(max=SPREAD_CAP),
        )
        return torch.cat([part.sum((2, 3)) for part in parts], dim=1)

    taken = static | objects.any(1, keepdim=True)
    at_rest, moved = home.new_zeros(()), home.new_zeros(())
    rim = outside(home - 1, box) | outside(home + CHANGE_CELL, box)  # vectors there are guesses
    centres = ((home + CHANGE_CELL // 2) // block).unbind(1)
    ahead, back = (pick(fixed_point(field, 2), *centres) for field in (forward, backward))
    for own, other, halves, reverse in ((luma0, luma1, ahead, back), (luma1, luma0, back, ahead)):
        # Where the picture moves out, the other field knows. Else leaving it explains nothing.
        lone = (halves + reverse).abs().sum(1, keepdim=True) > 2 * CHANGE_CELL
        halves = torch.where(leaves(halves) & lone, -reverse, halves)
        low, high = home + (halves >> 1), home + ((halves + 1) >> 1)
        stays = ~(leaves(halves) | leaves(-reverse) | rim)[:, :, None, None]
        counted = ((rows(taken, home) | rows(taken, low)) == 0) & stays
        here, there = rows(own, home), (rows(other, low) + rows(other, high) + 1) >> 1
        at_rest = at_rest + measures(here - rows(other, home), torch.ones_like(counted))
        moved = moved + measures(here - there, counted)

    (change0, steps0, razor0, area0), (_, _, razor, area) = (
        window_sums(x, 3, 5).unbind(1) for x in (at_rest, moved)
    )
    strokes = (4 * steps0 > 3 * change0) & (5 * razor > razor0) & (2 * razor > 3 * area)
    shapes = (razor0 > 6 * area0) & (8 * razor > razor0) & (razor > 3 * area)  # of large letters
    replaced = (strokes | shapes) & (razor > LEAST_RAZOR) & (at_rest[:, 2] > 0)

    (change0, steps0, razor0, area0), (_, steps, razor, area) = (
        x.sum((2, 3)).unbind(1) for x in (at_rest, moved)
    )
    slide = (razor0 > 2 * area0) & (4 * (at_rest[:, 2] * replaced).sum((1, 2)) > razor0)
    cells = ((box[1] + 1 - box[0]).prod(1).flatten() + 255) >> 8
    dissolve = relit & (area > LEAST_DISSOLVE * cells) & (3 * steps > 2 * steps0)
    dissolve &= 4 * steps0 < 3 * change0  # or it is grain
    # Something that moves has edges, which its vectors take away.
    dissolve &= (10 * razor >= 7 * razor0) | ((3 * steps0 < change0) & (razor0 < 4 * cells))
    faded = (window_sums(replaced, 3, 7) > 0) | (slide | dissolve).view(-1, 1, 1)
    return static | per_pixel(faded[:, None], size, static)
