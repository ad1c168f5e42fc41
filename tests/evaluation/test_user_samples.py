"""Samples that give their own time, and data sets of any class."""

import pytest
import torch

import torchfruc
from torchfruc.evaluation import moving_scene, psnr

CLIP = moving_scene(5, 32, 48)
A, TRUTH, B = CLIP[0], CLIP[1], CLIP[4]


def score(source, **options):
    return torchfruc.evaluate(source, "blend", **options).mean("blend").psnr


@pytest.mark.parametrize(
    "sample",
    [
        {"img0": A, "img1": B, "gt": TRUTH, "t": 0.25},
        {"img0": A, "imgt": TRUTH, "img1": B, "embt": torch.full((1, 1, 1), 0.25)},
        (A, TRUTH, B, 0.25, 7),
    ],
)
def test_a_samples_own_time_is_used(sample):
    right = psnr(torchfruc.interpolate(A, B, 0.25, method="blend"), TRUTH).item()
    assert score([sample] * 2) == score({"named": [sample]}) == pytest.approx(right)


def test_a_time_that_cannot_be_one_is_named():
    with pytest.warns(UserWarning, match="'timestep'"):
        score([{"frames": CLIP[:3], "timestep": 3}])


def test_layouts():
    assert score(CLIP.movedim(1, -1).numpy(), layout="THWC") == score(CLIP)
    assert score(CLIP.transpose(0, 1), layout="CTHW") == score(CLIP)
    assert score(CLIP[:3].transpose(0, 1)[None], layout="CTHW") == score([tuple(CLIP[:3])])
