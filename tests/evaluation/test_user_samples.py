"""Samples that give their own time, and data sets of any class."""

import dataclasses

import numpy as np
import pytest
import torch

import torchfruc
from torchfruc.evaluation import moving_scene, psnr

CLIP = moving_scene(5, 32, 48)
A, TRUTH, B = CLIP[0], CLIP[1], CLIP[4]
Triplet = dataclasses.make_dataclass("Triplet", ["first", "last", "gt", "t"])


def score(source, **options):
    return torchfruc.evaluate(source, "blend", **options).mean("blend").psnr


@pytest.mark.parametrize(
    "sample",
    [
        {"img0": A, "img1": B, "gt": TRUTH, "t": 0.25},
        {"img0": A, "imgt": TRUTH, "img1": B, "embt": torch.full((1, 1, 1), 0.25)},
        (A, TRUTH, B, 0.25, 7),
        (A, TRUTH, B, torch.full((1, 32, 48), 0.25)),
        ([A, B, 0.25], TRUTH),
        {"inputs": [A, B], "gt": TRUTH, "meta": {"t": [0.25]}},
        Triplet(A, B, TRUTH, 0.25),
    ],
)
def test_a_samples_own_time_is_used(sample):
    right = psnr(torchfruc.interpolate(A, B, 0.25, method="blend"), TRUTH).item()
    assert score([sample] * 2) == score({"named": [sample]}) == pytest.approx(right)


def test_a_time_that_cannot_be_one_is_named():
    with pytest.warns(UserWarning, match="'timestep'"):
        score([{"frames": CLIP[:3], "timestep": 3}])


def test_only_a_number_beside_the_frames_is_a_time():
    assert score([{"frames": CLIP[:3], "scale": (1, 0.25)}]) == score([tuple(CLIP[:3])])
    with pytest.warns(UserWarning, match="several numbers"):
        score([(A, TRUTH, B, 0.25, 0.75)])


def test_generators_and_numbered_mappings_are_data_sets():
    sample = A, TRUTH, B
    assert score(x for x in [sample]) == score({0: sample}) == score([sample])


def test_a_masked_frame_is_refused_as_such():
    with pytest.raises(TypeError, match="masked array"):
        score([tuple(np.ma.masked_greater(CLIP[:3].numpy(), 99))])


def test_layouts():
    assert score(CLIP.movedim(1, -1).numpy(), layout="THWC") == score(CLIP)
    assert score(CLIP.transpose(0, 1), layout="CTHW") == score(CLIP)
    assert score(CLIP[:3].transpose(0, 1)[None], layout="CTHW") == score([tuple(CLIP[:3])])


def test_a_layout_holds_for_streams_and_may_be_that_of_frames():
    class Clips(torch.utils.data.IterableDataset):
        def __iter__(self):
            yield CLIP.transpose(0, 1)

    assert score(Clips(), layout="CTHW") == score(CLIP)
    assert score([tuple(CLIP[:3].movedim(1, -1))], layout="HWC") == score([tuple(CLIP[:3])])
