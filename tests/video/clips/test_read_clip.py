"""The frames that `read_clip` makes, and its arguments."""

import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from footage import make, make_ramp
from torchvision.transforms import v2
from torchvision.tv_tensors import Video

import torchfruc
from torchfruc.datasets import VideoClipDataset
from torchfruc.video import VideoError, read_clip
from torchfruc.video.clips import rgb


@pytest.fixture
def frames():
    """All twelve frames of a.mp4, which has 10 a second."""
    return VideoClipDataset(make("a.mp4", "-vf scroll=h=0.04:v=0.02", frames=12), 12)[0]


def seconds(positions):
    return [position / 10 for position in positions]


def test_new_frames_are_those_of_resample(frames, method):
    positions = [6.25, 3.5, 4, 4.75, 5.5, 3.5, 0.5, 10.5, 11]
    clip = read_clip("a.mp4", seconds(positions), method=method)
    assert type(clip) is Video
    assert clip.equal(torchfruc.resample(frames, positions, method=method))


def test_frames_far_apart_come_from_lone_pairs(frames):
    clip = read_clip("a.mp4", seconds([1.5, 4.5, 7.5]))
    assert clip.equal(torchfruc.interpolate(frames[1:8:3], frames[2:9:3]))


def test_the_source_transform_comes_before_interpolation(frames):
    seen = []

    def crop(video):
        seen.append(video)
        return v2.CenterCrop(32)(video)

    clip = read_clip("a.mp4", seconds([4.5, 5.5]), source_transform=crop)
    assert type(seen[0]) is Video and seen[0].equal(frames[3:8])  # with a neighbour on each side
    assert clip.equal(torchfruc.resample(v2.CenterCrop(32)(frames), [4.5, 5.5]))


def test_a_function_can_be_the_method(frames):
    assert read_clip("a.mp4", [0.21], method=lambda frame0, frame1, t: frame1).equal(frames[3:4])


def test_phases_follow_the_timestamps_and_a_pause_is_held():
    make_ramp("a.mkv", [500, 600, 800, 900, 1000, 3000], [100, 108, 124, 132, 140, 148])
    clip = read_clip("a.mkv", [0.05, 0.15, 1.5, 2.45, 2.55], method="blend")
    assert clip[:, 0, 0, 0].tolist() == [104, 112, 140, 144, 148]


def test_times_can_come_in_any_container(frames):
    for times in np.array([0.7, 0.3]), torch.tensor([0.7, 0.3]), iter([0.7, 0.3]):
        assert read_clip(Path("a.mp4"), times).equal(frames[[7, 3]])
    assert read_clip("a.mp4", []).shape == (0, 3, 48, 64)


def test_frames_are_not_held_at_their_full_size(monkeypatch):
    class Held:
        """Lives for as long as the frame that refers to it."""

    alive, counts = weakref.WeakSet(), []
    decode = rgb._progressive

    def watched(*arguments):
        for frame in decode(*arguments):
            alive.add(held := Held())
            frame.opaque = held
            counts.append(len(alive))
            yield frame

    monkeypatch.setattr(rgb, "_progressive", watched)
    make("a.avi", "-c:v mjpeg -pix_fmt yuvj420p", frames=12)
    read_clip("a.avi", seconds(range(12)), size=32)
    assert len(counts) == 12 and max(counts) <= 4


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"seconds": [1.3]}, ValueError, r"a\.mp4: .* end at 1\.2, got 1\.3"),
        ({"seconds": [-0.1]}, ValueError, "from 0 to"),
        ({"seconds": [float("nan")]}, ValueError, "Each time"),
        ({"seconds": 0.5}, TypeError, "a list of times"),
        ({"size": 0}, ValueError, "size must be"),
        ({"size": (3, 8, 8)}, ValueError, r"or \(height, width\)"),
        ({"dtype": torch.int32}, TypeError, "dtype must be"),
        ({"method": "best"}, ValueError, "quality"),
        ({"source_transform": v2.RandomCrop}, TypeError, "must be a callable"),
        ({"source_transform": lambda video: video[1:]}, ValueError, "must return as many"),
        ({"source": "*.mp4"}, FileNotFoundError, "patterns are not expanded"),
        ({"source": "."}, VideoError, "a folder of videos"),
        ({"source": "text.mp4"}, VideoError, r"text\.mp4: not a video"),
        ({"source": "cut.mkv"}, VideoError, r"cut\.mkv: truncated"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    make("a.mp4", frames=12)
    Path("text.mp4").write_text("not a video")
    Path("cut.mkv").write_bytes(Path(make("a.mkv", frames=12)).read_bytes()[:-200])
    with pytest.raises(error, match=message):
        read_clip(**{"source": "a.mp4", "seconds": [0.1, 0.2], **options})
