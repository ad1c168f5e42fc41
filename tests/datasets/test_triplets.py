"""`TripletDataset`. The tests of `eval` cover the public datasets' folders in more forms."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from torchfruc.datasets import TripletDataset

FRAMES = torch.randint(256, (7, 3, 12, 16), generator=torch.Generator().manual_seed(0)).byte()
VIMEO = ["im1", "im2", "im3"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(folder, names, frames=FRAMES):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, frame in zip(names, frames, strict=False):
        Image.fromarray(frame.permute(1, 2, 0).numpy()).save(f"{folder}/{name}.png")


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (VIMEO, [0, 1, 2]),
        ([f"im{n}" for n in range(1, 8)], [2, 3, 4]),
        (["frame_00", "frame_01_gt", "frame_02"], [0, 1, 2]),
        (["frame0", "frame1", "frame2", "frame3", "framet"], [1, 4, 2]),
        (["frame10", "frame11", "frame10i11"], [0, 2, 1]),
    ],
)
def test_every_layout_gives_frame0_the_truth_and_frame1(names, numbers):
    write("set/one", names)
    (sample,) = TripletDataset("set")
    assert isinstance(sample, tuple) and torch.stack(sample).equal(FRAMES[numbers])


def test_a_folder_gives_its_test_list_and_a_list_gives_each_line():
    for number in range(3):
        write(f"set/sequences/00001/000{number}", VIMEO, FRAMES[number:])
    Path("set/tri_testlist.txt").write_text("00001/0001\n")
    Path("set/tri_trainlist.txt").write_text("# mine\n00001/0002\n00001/0000\n00001/0002\n\n")
    assert [triplet.name for triplet in TripletDataset("set").triplets] == ["00001/0001"]
    training = TripletDataset("set/tri_trainlist.txt")
    assert torch.stack([frame0 for frame0, _, _ in training]).equal(FRAMES[[2, 0, 2]])
    assert len({triplet.name for triplet in training.triplets}) == 3


@pytest.mark.parametrize(
    "line",
    [
        "my clip/0.png my clip/1.png my clip/2.png",
        '"my clip\\0.png","my clip\\1.png","my clip\\2.png",',
        "./My Clip/0.PNG;\tmy clip/1.png ; my clip/2.png  # a comment",
    ],
)
def test_a_line_of_three_images(line):
    write("my clip", "012")
    Path("list.txt").write_text(line)
    assert torch.stack(TripletDataset("list.txt")[0]).equal(FRAMES[:3])


def test_a_missing_image_is_not_replaced_by_one_from_another_folder():
    write("test/one", "012")
    Path("list.txt").write_text("train/one/0.png train/one/1.png train/one/2.png")
    with pytest.raises(FileNotFoundError, match=r"0\.png: missing .*list\.txt, line 1"):
        TripletDataset("list.txt")


def test_a_random_transform_treats_the_three_frames_alike():
    write("set/one", VIMEO, FRAMES[[0, 0, 0]])
    steps = [v2.RandomCrop(8), v2.RandomHorizontalFlip(), v2.ToDtype(torch.float32, scale=True)]
    dataset = TripletDataset("set", transform=v2.Compose(steps))
    frame0, truth, frame1 = next(iter(DataLoader(dataset, sampler=[0] * 4, batch_size=4)))
    assert truth.shape == (4, 3, 8, 8) and truth.max() <= 1 and not truth[0].equal(truth[1])
    assert frame0.equal(truth) and frame1.equal(truth)


def test_a_copy_reads_from_another_working_directory():
    write("set/one", VIMEO)
    stored = pickle.dumps(TripletDataset("set"))
    os.chdir("set")
    assert torch.stack(pickle.loads(stored)[-1]).equal(FRAMES[:3])


def test_deep_grey_is_scaled_and_floats_are_refused():
    for name in VIMEO:
        Image.fromarray(np.array([[0, 257 * 100, 65535]], np.uint16)).save(f"{name}.png")
    assert TripletDataset(".")[0][0].tolist() == [[[0, 100, 255]]] * 3
    Image.fromarray(np.array([[0, 0.5, 1]], np.float32)).save("float.tif")
    Path("list.txt").write_text("im1.png float.tif im3.png")
    with pytest.raises(ValueError, match=r"float\.tif.*which value is white"):
        TripletDataset("list.txt")[0]


def test_bad_arguments_are_refused():
    write("frames", "0123")
    with pytest.raises(FileNotFoundError, match="absent: no such"):
        TripletDataset("absent")
    with pytest.raises(ValueError, match="found no triplets"):
        TripletDataset("frames")
    with pytest.raises(TypeError, match="transform must be"):
        TripletDataset("frames", transform=v2.RandomCrop)
