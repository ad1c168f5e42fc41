import os
import pickle

import pytest
import torch
from torch.utils.data import DataLoader
from torchvision.transforms import v2
from torchvision.tv_tensors import Video

import torchfruc
from torchfruc.datasets import VideoDataset
from torchfruc.evaluation.synthetic import moving_scene

LEVELS = 4  # by which each frame of a ramp is brighter than the one before


@pytest.fixture
def ramp(write_video):
    """Write a video whose brightness tells the time."""

    def write(name, count=61, rate=10):
        clip = (LEVELS * torch.arange(count)).byte().view(-1, 1, 1, 1).repeat(1, 3, 16, 16)
        return write_video(name, clip, "ffv1", rate=rate, pix_fmt="bgr0")[0]

    return write


def dataset_of(sources, num_frames=5, **options):
    return VideoDataset(sources, num_frames, method="blend", dtype=torch.float64, **options)


def times(clip):
    """The time of each frame of a blended ramp, in source frames."""
    return (clip[:, 0, 0, 0] * 255 / LEVELS).round(decimals=4).tolist()


def test_draws_cover_the_video_and_the_speeds(ramp):
    dataset = dataset_of(ramp("a.mkv", 21), speed=(0.5, 2))
    drawn = torch.tensor([times(dataset[0]) for _ in range(120)])
    speeds = drawn.diff()
    assert (speeds - speeds[:, :1]).abs().max() < 0.01
    assert 0.499 < speeds.min() < 0.55 and 1.85 < speeds.max() < 2.001
    assert 0.4 < (speeds < 1).float().mean() < 0.6  # it would be a third if they were uniform
    assert drawn.min() == 0 and drawn.max() > 19.5


def test_a_whole_speed_is_a_stride_from_any_start(ramp):
    dataset = dataset_of(ramp("a.mkv", 11), 3, speed=4)
    assert {tuple(times(dataset[0])) for _ in range(30)} == {(0, 4, 8), (1, 5, 9), (2, 6, 10)}


def test_uniform_clips_are_spread_and_draw_nothing(ramp):
    files = [ramp("a.mkv"), ramp("b.mkv", 9)]
    state = torch.get_rng_state()
    dataset = dataset_of(files, 3, speed=(1, 4), sampling="uniform", clips_per_video=3, labels="ab")
    assert [(times(clip), label) for clip, label in dataset] == [
        *(([start, start + 2, start + 4], "a") for start in (0, 28, 56)),
        *(([start, start + 2, start + 4], "b") for start in (0, 2, 4)),
    ]
    assert times(dataset_of(files, 3, sampling="uniform")[-1]) == [3, 4, 5]
    assert torch.get_rng_state().equal(state)


def test_fps_makes_files_play_at_one_speed(ramp):
    files = [ramp("slow.mkv", rate=10), ramp("fast.mkv", rate=60)]
    slow, fast = (torch.tensor(times(clip)).diff() for clip in dataset_of(files, fps=40, speed=2))
    assert slow.tolist() == [0.5] * 4 and fast.tolist() == [3] * 4


@pytest.mark.parametrize("sampling", ["random", "uniform"])
def test_a_short_video_plays_slower(ramp, sampling):
    files = [ramp(f"{count}.mkv", count) for count in (1, 2, 7)]
    clips = [times(clip) for clip in dataset_of(files, speed=(2, 8), sampling=sampling)]
    assert clips == [[0] * 5, [0, 0.25, 0.5, 0.75, 1], [0, 1.5, 3, 4.5, 6]]
    assert times(dataset_of(files, 1, sampling=sampling)[0]) == [0]


def test_new_frames_are_those_of_resample_between_the_two_transforms(write_video):
    path, frames = write_video("a.mp4", moving_scene(9, 48, 64))
    crop, flip = v2.CenterCrop(40), v2.RandomHorizontalFlip(1)
    options = {"source_transform": crop, "transform": flip, "sampling": "uniform", "labels": [7]}
    clip, label = pickle.loads(pickle.dumps(VideoDataset(path, 5, speed=0.5, **options)))[0]
    assert type(clip) is Video and label == 7
    assert clip.equal(flip(torchfruc.resample(crop(frames), [3, 3.5, 4, 4.5, 5])))


@pytest.mark.parametrize("persistent", [False, True])
def test_draws_differ_by_worker_and_epoch_and_repeat_with_the_seed(ramp, persistent):
    dataset = dataset_of(ramp("a.mkv"), speed=(0.5, 2), clips_per_video=4)

    def two_epochs():
        torch.manual_seed(3)
        loader = DataLoader(dataset, 2, num_workers=2, persistent_workers=persistent)
        return torch.cat([*loader, *loader])

    clips = two_epochs()
    assert len(clips.unique(dim=0)) == 8 and clips.equal(two_epochs())


def test_making_it_looks_at_no_file(ramp, monkeypatch, tmp_path):
    ramp("0.mkv")
    monkeypatch.chdir(tmp_path)
    dataset = dataset_of((f"{number}.mkv" for number in range(100_000)), sampling="uniform")
    monkeypatch.chdir(tmp_path.parent)
    assert len(dataset) == 100_000 and times(dataset[0]) == [28, 29, 30, 31, 32]
    with pytest.raises(FileNotFoundError, match=r"99999\.mkv"):
        dataset[-1]


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="cannot list open files")
def test_no_file_stays_open_after_a_read_or_an_error(ramp, tmp_path):
    good = ramp("a.mkv")
    (tmp_path / "cut.mkv").write_bytes(good.read_bytes()[:-900])
    dataset = dataset_of([good, tmp_path / "cut.mkv"])
    before = len(os.listdir("/dev/fd"))
    dataset[0]
    with pytest.raises(ValueError, match="truncated"):
        dataset[1]
    assert len(os.listdir("/dev/fd")) <= before


def test_the_next_source_stands_in_with_its_own_label(ramp, tmp_path):
    (bad := tmp_path / "bad.mp4").write_text("not a video")
    sources = [ramp("a.mkv", 5), bad, tmp_path / "gone.mp4"]
    with pytest.raises(ValueError, match=r"bad\.mp4: not a video"):
        dataset_of(sources)[1]
    dataset = dataset_of(sources, labels="abc", on_error="skip")
    with pytest.warns(UserWarning, match=r"(bad|gone)\.mp4") as told:
        samples = [(times(clip), label) for clip, label in [*dataset, *dataset]]
    assert samples == [([0, 1, 2, 3, 4], "a")] * 6
    assert len(told) == 2 and dataset.skipped == sources[1:]
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="no other clip can be read"):
        dataset_of(sources[1:], on_error="skip")[0]


def test_skipping_does_not_hide_a_mistake_in_a_transform(ramp):
    dataset = dataset_of(ramp("a.mkv"), source_transform=v2.RandomCrop(99), on_error="skip")
    with pytest.raises(ValueError, match="crop size"):
        dataset[0]


def test_classes_come_from_folders(ramp, tmp_path):
    for folder in "walk/indoors", "jump/frames", ".cache", "__MACOSX/walk":
        (tmp_path / folder).mkdir(parents=True)
    videos = [ramp(name, 5) for name in ("walk/2.MKV", "walk/10.mkv", "walk/indoors/1.avi")]
    for number in range(5):
        frame = torch.full((3, 16, 16), LEVELS * number, dtype=torch.uint8)
        v2.functional.to_pil_image(frame).save(tmp_path / f"jump/frames/{number}.png")
    for stray in "labels.csv", "walk/notes.txt", "walk/._2.mkv", "__MACOSX/walk/._2.mkv":
        (tmp_path / stray).write_text("not a video")
    dataset = VideoDataset.from_folders(tmp_path, 5)
    assert dataset.classes == ["jump", "walk"]
    assert dataset.sources == [str(path) for path in (tmp_path / "jump/frames", *videos)]
    clips, labels = next(iter(DataLoader(dataset, 4)))
    assert (
        labels.tolist() == [0, 1, 1, 1] and clips[:, :, 0, 0, 0].tolist() == [[0, 4, 8, 12, 16]] * 4
    )


def test_folders_that_would_give_wrong_labels_are_refused(ramp, tmp_path):
    with pytest.raises(FileNotFoundError, match="has no folders"):
        VideoDataset.from_folders(tmp_path, 4)
    (tmp_path / "empty").mkdir()
    with pytest.raises(FileNotFoundError, match="no video of the classes empty"):
        VideoDataset.from_folders(tmp_path, 4)
    ramp("loose.mkv", 2)
    with pytest.raises(ValueError, match=r"loose\.mkv is in no class's folder"):
        VideoDataset.from_folders(tmp_path, 4)
    with pytest.raises(TypeError, match="leave out labels"):
        VideoDataset.from_folders(tmp_path, 4, labels=[0])


@pytest.mark.usefixtures("write_video")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": []}, "sources is empty"),
        ({"sources": "videos/*.mp4"}, "patterns are not expanded"),
        ({"sources": [("a.mp4", 3)]}, "Pass the labels as labels="),
        ({"num_frames": 0}, "num_frames must be"),
        ({"labels": [1, 2]}, "each of the 1 sources, got 2"),
        ({"labels": {"a.mp4": 1}}, "in the order of the sources"),
        ({"speed": 0}, "speed must be"),
        ({"speed": (2, 1)}, r"\(lowest, highest\)"),
        ({"speed": (1, 2, 4)}, r"\(lowest, highest\)"),
        ({"fps": -1}, "fps"),
        ({"size": 1.5}, "size must be"),
        ({"sampling": "center"}, "random or uniform"),
        ({"clips_per_video": 0}, "clips_per_video must be"),
        ({"dtype": None}, "dtype must be"),
        ({"method": "best"}, "quality"),
        ({"transform": [v2.RandomCrop(8)]}, "transform must be a callable"),
        ({"on_error": "ignore"}, "raise or skip"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, message):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
        VideoDataset(**{"sources": ["a.mp4"], "num_frames": 4, **options})
