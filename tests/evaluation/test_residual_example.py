"""The parts of examples/train_residual.py that its run on generated clips does not reach."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import torchfruc


@pytest.fixture(scope="module")
def example(request):
    path = request.config.rootpath / "examples" / "train_residual.py"
    return SimpleNamespace(**runpy.run_path(str(path)))


def test_untrained_it_gives_the_frames_of_quality_in_a_clip(example, scene):
    clip = scene[::3, :, :45, :71]
    expected = torchfruc.upconvert(clip)
    with torch.no_grad():
        found = torchfruc.upconvert(clip, method=example.Refiner())
    assert found.dtype == torch.uint8 and (found.int() - expected).abs().max() <= 1


def test_triplets_of_one_video_are_held_out_together(example, scene, write_images):
    for name in ("1/a", "1/b", "2/a", "2/b", "3/a"):
        write_images(f"set/{name}", scene[:3])
    training, unseen = example.hold_out(example.load(Path("set")))
    assert (training.indices, unseen.indices) == ([2, 3, 4], [0, 1])
    frame0, truth, frame1 = next(iter(example.make_loader(training, 1, crop=80)))
    assert frame0.shape == truth.shape == frame1.shape == (example.BATCH_SIZE, 3, 80, 80)


def test_a_folder_of_videos_is_read_in_rgb(example, scene, write_y4m):
    for name in "ab":
        write_y4m(f"videos/{name}.y4m", scene[:4, :1])
    training, unseen = example.hold_out(example.load(Path("videos")))
    assert (list(training), list(unseen)) == (["b.y4m"], ["a.y4m"])
    assert unseen["a.y4m"].shape == (4, 3, 72, 96)
    with pytest.raises(ValueError, match="One scene cannot be split"):
        example.hold_out(training)
