"""Samples that give their own time, and data sets of any class."""

import dataclasses
import itertools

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


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ({"frames": CLIP[:3], "timestep": 3}, "timestep=3, which is not a time"),
        ({"frames": CLIP[:3], "t": torch.tensor([1])}, "t=1, which is not a time"),
        ({"frames": CLIP[:3], "t": "0.25"}, "not a time"),
        ({"img0": A, "img1": B, "gt": TRUTH, "alpha": 0.25}, "alpha=0.25, which may be"),
        ({"img0": A, "img1": B, "gt": TRUTH, "meta": {"tau": [0.25]}}, "tau=0.25, which may be"),
        ({"frames": CLIP[:3], "t_index": 1}, "t_index=1, which may be"),
        ({"frames": CLIP[:3], "times": np.array([0, 1, 4])}, "which may be"),
        ({"img0": A, "img1": B, "gt": TRUTH, "k": 1}, "k=1 may be its time in steps"),
        ((A, TRUTH, B, 1), "the number 1 may be its time in steps"),
        ((A, TRUTH, B, 0.25, 0.75), "several numbers"),
        ({"frames": CLIP[:3], "t": 0.25, "embt": 0.5}, "several numbers"),
        ((moving_scene(7, 32, 48), 0.25), "septuplet"),
    ],
)
def test_a_time_is_never_guessed(sample, message):
    with pytest.raises(ValueError, match=message):
        score([sample])


@pytest.mark.parametrize(
    "extra",
    [
        {"scale": (1, 0.25)},
        {"index": 3, "fps": 29.97, "path": "a.png", "flipped": True},
        {"time": 0.5},
        {"t": 0.5, "weight": 0.25, "step": 3},
        {"t": None},
        {"valid": torch.ones(3, 32, 48, dtype=torch.bool)},
    ],
)
def test_other_fields_are_ignored(extra):
    assert score([{"frames": CLIP[:3], **extra}]) == score([(*CLIP[:3], 7)]) == score(CLIP[:3])


@pytest.mark.parametrize(
    "pack",
    [
        lambda a, truth, b: (a, b, truth),
        lambda a, truth, b: (truth, a, b),
        lambda a, truth, b: (torch.stack([a, b, truth]), "name"),
        lambda a, truth, b: {"img0": a, "img1": b, "middle": truth},
    ],
)
@pytest.mark.parametrize("count", [1, 3])
def test_frames_in_another_order_are_refused(pack, count):
    with pytest.raises(ValueError, match="The order must be"):
        score([pack(*CLIP[n : n + 3]) for n in range(count)])


def test_a_long_dataset_in_another_order_is_refused_early(monkeypatch):
    monkeypatch.setattr("torchfruc.evaluation.sample_checks._EARLY_VERDICT", 5)
    with pytest.raises(ValueError, match="in 5 of 5 samples"):
        score(itertools.repeat((A, B, TRUTH)))


def test_unusual_motion_is_not_taken_for_another_order():
    turning = CLIP[0], CLIP[2], CLIP[1]
    right = psnr(torchfruc.interpolate(CLIP[0], CLIP[1], method="blend"), CLIP[2]).item()
    assert score([([CLIP[0], CLIP[1]], CLIP[2])]) == right
    assert score([turning, *[tuple(CLIP[:3])] * 3]) == pytest.approx(
        (right + 3 * score(CLIP[:3])) / 4
    )
    for frames in (torch.rand(3, 3, 32, 48), CLIP[[0, 0, 4]], CLIP[[0, 4, 0]], CLIP[[0, 0, 0]]):
        assert score([tuple(frames)]) == score(frames)


def test_a_named_truth_is_never_taken_for_an_input():
    with pytest.raises(ValueError, match="must hold three frames"):
        score([{"inputs": moving_scene(6, 32, 48), "gt": TRUTH}])


@pytest.mark.parametrize(
    "source",
    [
        moving_scene(7, 32, 48).transpose(0, 1),
        moving_scene(7, 32, 48).transpose(0, 1)[None],
        CLIP.movedim(1, -1),
        CLIP[:, :2].movedim(1, -1).numpy(),
        CLIP.repeat(1, 2, 1, 1),
        [tuple(CLIP[:3].movedim(1, -1).numpy())],
    ],
)
def test_a_layout_is_never_guessed(source):
    with pytest.raises(ValueError, match="layout="):
        score(source)


def test_generators_and_numbered_mappings_are_data_sets():
    sample = A, TRUTH, B
    assert score(x for x in [sample]) == score({0: sample}) == score([sample])


def test_a_masked_frame_is_refused_as_such():
    with pytest.raises(TypeError, match="masked array"):
        score([tuple(np.ma.masked_greater(CLIP[:3].numpy(), 99))])


def test_layouts():
    assert score(CLIP.repeat(1, 2, 1, 1), layout="TCHW") == pytest.approx(score(CLIP))
    assert score([tuple(CLIP[:3].movedim(1, -1).numpy())], layout="THWC") == score(CLIP[:3])
    assert score(CLIP.movedim(1, -1).numpy(), layout="THWC") == score(CLIP)
    assert score(CLIP.transpose(0, 1), layout="CTHW") == score(CLIP)
    assert score(CLIP[:3].transpose(0, 1)[None], layout="CTHW") == score([tuple(CLIP[:3])])


def test_a_layout_holds_for_streams_and_may_be_that_of_frames():
    class Clips(torch.utils.data.IterableDataset):
        def __iter__(self):
            yield CLIP.transpose(0, 1)

    assert score(Clips(), layout="CTHW") == score(CLIP)
    assert score([tuple(CLIP[:3].movedim(1, -1))], layout="HWC") == score([tuple(CLIP[:3])])
