"""Made-up arguments for `obmc_tiles` that meet each of its rules."""

from collections import namedtuple

import torch
from pictures import as_dtype

Arguments = namedtuple(
    "Arguments",
    "frame0 frame1 luma0 luma1 static fade objects picture relit offsets weights earlier later "
    "scales t block down across",
)


def patches(count, channels, height, width, share):
    """Masks of 3x5 rectangles, which line up with no cell."""
    coarse = torch.rand(count, channels, height // 3 + 1, width // 5 + 1) < share
    return coarse.repeat_interleave(3, 2).repeat_interleave(5, 3)[..., :height, :width]


def tiles_scene(size=(27, 43), block=8, dtype=torch.float32, steps=(1, 1), channels=2):
    """Four pairs, with both neighbours, either one, and none.

    The blocks of the first two pairs follow three motions, give or take enough that some merge and
    some do not. Those of the third have more motions than a tile paints, and the last pair has one.
    """
    grid = [-(-side // block) for side in size]
    frames = torch.randint(256, (2, 4, channels, *size), dtype=torch.uint8)
    frames[1, 1] //= 2
    frames = as_dtype(frames, dtype)[..., :: steps[0], :: steps[1]]
    lumas = torch.randint(100, 124, (2, 4, 1, *size), dtype=torch.uint8)
    fade = (torch.randint(400, (4, 1, *size)).clamp(max=255) * patches(4, 1, *size, 0.3)).byte()
    masks = patches(4, 1, *size, 0.15), fade, patches(4, 2, *size, 0.3)
    picture = torch.tensor([[0, 0, 999, 999], [5, 3, size[1] - 2, size[0] - 5]] * 2).int()

    motions = 3 * torch.randn(4, 3)
    offsets = (
        motions[:, torch.randint(3, (4, *grid))].transpose(0, 1) + torch.randn(4, 4, *grid) / 5
    )
    offsets[2], offsets[3] = 4 * torch.randn(4, *grid), motions[:, :1, None]
    weights = torch.tensor([0.001, 0.3, 1, 1])[torch.randint(4, (4, *grid))]
    scales = torch.tensor([[4096, 2000], [0, 9000], [4096, 0], [0, 0]]).int()
    motion = offsets.contiguous(), weights, *(4 * torch.randn(2, 4, 2, *grid)), scales
    relit, t = torch.tensor([False, True, True, False]), torch.tensor([0.3, 0.5, 0.85, 0.6])
    return Arguments(*frames, *lumas, *masks, picture, relit, *motion, t, block, *steps)
