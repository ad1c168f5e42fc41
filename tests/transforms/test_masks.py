"""A mask's path between two frames."""

import pytest
import torch

import torchfruc
from torchfruc.transforms.masks import MaskMotion


@pytest.mark.parametrize(("acceleration", "left"), [(0, 28), (16, 26), (-16, 30)])
def test_a_mask_that_speeds_up_is_behind_at_half_time(acceleration, left):
    luma, masks = (
        torch.zeros(2, 1, 64, 96, dtype=torch.uint8),
        torch.zeros(2, 64, 96, dtype=torch.uint8),
    )
    patch = torch.randint(100, 256, (24, 24))
    for n, x in enumerate((24, 32)):
        luma[n, 0, 16:40, x : x + 24], masks[n, 16:40, x : x + 24] = patch, 1
    motion = torchfruc.PyramidFRUC().estimate(*luma.split(1))
    bend = torch.zeros_like(motion.forward.vectors)
    bend[:, 0] = acceleration
    mask = MaskMotion(masks, luma, (motion.forward, motion.backward)).at(0.5, bend)
    assert mask[28].nonzero().flatten().tolist() == list(range(left, left + 24))
