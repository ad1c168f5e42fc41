"""A mask's path between two frames, in each form that masks come in."""

import numpy as np
import pytest
import torch
from PIL import Image
from test_annotations import MOVING, overlap, squares
from torchvision.tv_tensors import Mask

from torchfruc.transforms import UpconvertFrameRate
from torchfruc.transforms.masks import move_masks
from torchfruc.transforms.origins import pair_motion

NAMED = UpconvertFrameRate(2, method="fast", keys={0: "clip", 1: "mask"})
HALF = torch.tensor([[0.5]])


@pytest.mark.parametrize(("acceleration", "left"), [(0, 28), (16, 26), (-16, 30)])
def test_a_mask_that_speeds_up_is_behind_at_half_time(acceleration, left):
    luma = torch.zeros(2, 1, 64, 96, dtype=torch.uint8)
    patch = torch.randint(100, 256, (24, 24))
    for n, x in enumerate((24, 32)):
        luma[n, 0, 16:40, x : x + 24] = patch
    motion = pair_motion(*luma.split(1), None, [0])
    motion.acceleration[:, 0] = acceleration
    mask = move_masks(*(luma[:, 0] > 0).split(1), motion, HALF)[0, 0]
    assert mask[28].nonzero().flatten().tolist() == list(range(left, left + 24))


def test_an_accelerator_takes_all_cells_and_gives_the_same_mask(monkeypatch):
    clip, masks = squares(2, step=7)
    sources = *masks.split(1), pair_motion(*clip.split(1), None, [0])
    expected = move_masks(*sources, HALF)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert move_masks(*sources, HALF).equal(expected)


@pytest.mark.parametrize(
    "values",
    [torch.tensor([-100, 26001, 26257]), torch.tensor([0.5, 0, -2]), torch.tensor([255, 0, 7])],
)
def test_classes_may_be_any_numbers(values):
    clip, labels = squares(3)
    truth = values[labels.clamp(max=4).long().sub(2).clamp(min=0)]
    assert NAMED(clip[::2], truth[::2])[1].equal(truth)


def test_colours_and_channels_last():
    clip, labels = squares(3)
    truth = torch.stack([labels, 3 * (labels > 0), 255 - labels], -1).byte().numpy()
    assert np.array_equal(NAMED(clip[::2], truth[::2])[1], truth)
    assert np.array_equal(NAMED(clip[::2], truth[::2, ..., :1])[1], truth[..., :1])
    assert np.array_equal(NAMED(clip[::2], list(map(Image.fromarray, truth[::2])))[1], truth)


def test_one_hot_layers_stay_one_hot_and_overlapping_ones_stay_whole():
    clip, labels = squares(3, step=3)
    one_hot = torch.nn.functional.one_hot(clip[:, 0].long() // 64, 4).movedim(-1, 1)
    assert MOVING(clip[::2], Mask(one_hot[::2]))[1].sum(1).unique().tolist() == [1]
    nested = torch.stack([labels > 0, labels == 3], 1)
    assert overlap(MOVING(clip[::2], Mask(nested[::2]))[1][1], nested[1]) > 0.98


def test_a_mask_that_does_not_change_stays_whatever_moves_under_it():
    clip, labels = squares(2)
    still = labels[[0, 0]]
    assert NAMED(clip, still)[1].equal(labels[[0, 0, 0]])
    assert NAMED(clip, still[:, :0, None])[1].shape == (3, 0, 1, 96)
