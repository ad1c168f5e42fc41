import os
import pickle
import subprocess
import sys
from fractions import Fraction

import pytest
import torch
from torch.utils.data import DataLoader
from torchvision.transforms.v2.functional import resize, to_pil_image
from torchvision.tv_tensors import Video

import torchfruc
from torchfruc.datasets import TransformedDataset, TransformedIterable, VideoClipDataset
from torchfruc.evaluation.synthetic import moving_scene
from torchfruc.transforms import RandomSpeed, UpconvertFrameRate

SCENE = moving_scene(26, 48, 64)
OPEN_GROUPS = {"x264-params": "keyint=8:bframes=3:b-adapt=0:scenecut=0:open-gop=1"}


def test_a_wrapped_dataset_gives_converted_clips_and_its_own_labels(method):
    samples = [(SCENE[k : k + 3], k) for k in range(3)]
    transform = UpconvertFrameRate(method=method)
    expected = torchfruc.upconvert(torch.stack([clip for clip, _ in samples]), method=method)
    for dataset in TransformedDataset(samples, transform), TransformedIterable(samples, transform):
        ((clips, labels),) = DataLoader(pickle.loads(pickle.dumps(dataset)), batch_size=3)
        assert clips.equal(expected) and labels.tolist() == [0, 1, 2]


def test_a_seed_fixes_each_samples_draw_and_spares_the_generator():
    def dataset(seed):
        return TransformedDataset([SCENE] * 3, RandomSpeed(4, method="blend"), seed=seed)

    state = torch.get_rng_state()
    assert dataset(1)[2].equal(dataset(1)[-1])
    assert not dataset(1)[0].equal(dataset(1)[1])
    assert not dataset(1)[0].equal(dataset(2)[0])
    assert torch.get_rng_state().equal(state)
    assert not dataset(None)[0].equal(dataset(None)[0])


def test_the_wrapper_refuses_what_it_cannot_use():
    with pytest.raises(TypeError, match="use TransformedIterable"):
        TransformedDataset(TransformedIterable([], len), len)
    for transform in (2, UpconvertFrameRate):
        with pytest.raises(TypeError, match="transform must be a callable"):
            TransformedDataset([], transform)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("b_frames.mp4", {}),
        ("b_frames.mkv", {"rate": "30000/1001"}),
        ("b_frames.ts", {}),
        ("b_frames.avi", {"codec": "mpeg4", "bf": "2", "g": "8"}),
        ("open_groups.mp4", OPEN_GROUPS),
        ("open_groups.mkv", OPEN_GROUPS),
        ("late_and_uneven.mkv", {"stamps": [50 + k + k * k // 9 for k in range(26)]}),
        ("repeated_times.mkv", {"codec": "ffv1", "g": "1", "stamps": [k // 2 for k in range(26)]}),
        ("trimmed.mp4", {"stamps": range(-3, 23)}),
        ("vp9.webm", {"codec": "libvpx-vp9", "g": "8", "cpu-used": "8"}),
        ("plain.y4m", {"codec": "rawvideo"}),
    ],
)
def test_every_clip_has_the_frames_of_a_plain_decode(write_video, name, options):
    path, frames = write_video(name, SCENE, **options)
    dataset = VideoClipDataset(path, 3, step=1)
    assert len(dataset) == len(frames) - 2 > 20
    for index in torch.randperm(len(dataset)).tolist():
        assert dataset[index].equal(frames[index : index + 3]), index


def test_size_and_dtype_apply_before_frames_are_made(write_video):
    path, frames = write_video("a.mkv", SCENE[:5], "ffv1", pix_fmt="bgr0")
    options = {"size": 24, "dtype": torch.float32}
    small = VideoClipDataset(path, 5, **options)[0]
    assert small.dtype == torch.float32
    assert (small - resize(frames / 255, 24)).abs().mean() < 0.006
    assert VideoClipDataset(path, 9, fps=50, **options)[0].equal(torchfruc.upconvert(small))


def test_clips_are_numbered_across_files(write_video, method):
    (a, first), (b, second) = write_video("a.mp4", SCENE[:9]), write_video("b.mkv", SCENE[9:16])
    transform = UpconvertFrameRate(method=method)
    dataset = VideoClipDataset([a, b], 4, step=3, labels="ab", transform=transform)
    dataset = pickle.loads(pickle.dumps(dataset))
    assert [dataset.locate(k) for k in range(len(dataset))] == [(a, 0), (a, 3), (b, 0), (b, 3)]
    clips, labels = zip(*dataset, strict=True)
    expected = torch.stack([first[:4], first[3:7], second[:4], second[3:]])
    assert torch.stack(clips).equal(torchfruc.upconvert(expected, method=method))
    assert labels == tuple("aabb") and type(clips[0]) is Video
    assert dataset[-1][0].equal(clips[3])


@pytest.mark.usefixtures("write_video")
def test_a_folder_of_images_is_a_video_from_any_working_folder(tmp_path, monkeypatch):
    (tmp_path / "frames").mkdir()
    for k in range(12):
        to_pil_image(SCENE[k]).save(tmp_path / "frames" / f"{k}.png")
    monkeypatch.chdir(tmp_path)
    dataset = VideoClipDataset("frames", 4)
    monkeypatch.chdir("frames")
    assert torch.cat(list(dataset)).equal(SCENE[:12])


def test_ten_bits_are_kept(write_video):
    path, frames = write_video("deep.mkv", SCENE[:2], "ffv1", pix_fmt="yuv444p10le")
    clip = VideoClipDataset(path, 2)[0]
    assert clip.dtype == torch.uint16 and len(clip.int().unique()) > 256
    assert (clip.float() / 257 - frames).abs().max() < 2


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="cannot list open files")
def test_no_file_stays_open(write_video):
    paths = [write_video(name, SCENE[:8])[0] for name in ("a.mp4", "b.ts")]
    before = len(os.listdir("/dev/fd"))
    dataset = VideoClipDataset(paths * 5, 4)
    assert len(list(dataset)) == 20
    assert len(os.listdir("/dev/fd")) <= before


def test_a_short_file_plays_slower(write_video):
    (short, few), (long, frames) = write_video("s.mp4", SCENE[:3]), write_video("l.mp4", SCENE[:5])
    slowed, whole = VideoClipDataset([short, long], 5)
    assert slowed.equal(torchfruc.upconvert(few)) and whole.equal(frames)
    with pytest.raises(ValueError, match="No source has 6 frames; the longest has 5"):
        VideoClipDataset([short, long], 6)


def test_bad_files_can_be_skipped(write_video, tmp_path):
    (first, _), (second, frames) = write_video("a.mp4", SCENE[:4]), write_video("b.mp4", SCENE[1:5])
    (bad := tmp_path / "bad.mp4").write_text("not a video")
    sources = [bad, first, tmp_path / "gone.mp4", second]
    with pytest.warns(UserWarning, match=r"2 of 4 sources.*bad\.mp4") as told:
        dataset = VideoClipDataset(sources, 4, labels="wxyz", on_error="skip")
    assert len(told) == 1 and dataset.skipped == sources[::2]
    assert [label for _, label in dataset] == ["x", "z"]
    first.write_text("damaged since")
    with pytest.warns(UserWarning, match=r"a\.mp4"):
        clip, label = dataset[0]
    assert clip.equal(frames) and label == "z" and dataset.skipped[-1] == first
    assert dataset.locate(0) == (second, 0)


def test_a_changed_file_gives_its_new_frames_or_an_error(write_video):
    stored = pickle.dumps(VideoClipDataset(write_video("a.mp4", SCENE[:9])[0], 4, fps=25))
    _, frames = write_video("a.mp4", SCENE[9:], rate=50)
    assert pickle.loads(stored)[1].equal(frames[8:16:2])
    write_video("a.mp4", SCENE[:5])
    with pytest.raises(ValueError, match=r"a\.mp4: it has changed.* 1 clips in place of 2"):
        pickle.loads(stored)[0]


def test_bad_sources_and_settings_are_refused(write_video, tmp_path):
    path, _ = write_video("a.mkv", SCENE)
    (tmp_path / "cut.mkv").write_bytes(path.read_bytes()[:-500])
    for sources, options, message in [
        ([], {}, "sources is empty"),
        (tmp_path, {}, "a folder of videos"),
        ("-", {}, "a pipe"),
        (tmp_path / "cut.mkv", {}, r"cut\.mkv: truncated"),
        (path, {"labels": [1, 2]}, "each of the 1 sources, got 2"),
        (path, {"step": 0}, "step must be"),
        (path, {"size": 0}, "size must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            VideoClipDataset(sources, 4, **options)
    with pytest.raises(FileNotFoundError, match=r"none\.mp4"):
        VideoClipDataset(tmp_path / "none.mp4", 4)
    with pytest.raises(IndexError, match="no clip 6: the dataset has 6"):
        VideoClipDataset(path, 4)[6]


def test_only_video_files_need_the_video_extra():
    script = (
        "import sys; sys.modules['av'] = None\n"
        "from torchfruc.datasets import *\n"
        "print(TransformedDataset(['abc'], len)[0])\n"
        "VideoClipDataset('a.mp4', 4)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "3"
    assert "pip install 'torchfruc[video]'" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(("name", "rate"), [("a.mp4", 12), ("a.mkv", "24000/1001"), ("a.ts", 60)])
def test_clips_at_one_rate_are_upconverts_frames(write_video, name, rate):
    path, frames = write_video(name, SCENE[:13], rate=rate)
    dataset = pickle.loads(pickle.dumps(VideoClipDataset(path, 3, step=2, fps=30)))
    expected = torchfruc.upconvert(frames, 30 / Fraction(rate))
    assert len(dataset) == (len(expected) - 1) // 2
    for index, clip in enumerate(dataset):
        assert clip.equal(expected[2 * index : 2 * index + 3]), index
        assert dataset.locate(index) == (path, int(2 * index * Fraction(rate) / 30))


def test_a_rate_follows_timestamps_and_holds_pauses(write_video):
    levels = torch.tensor([100, 108, 116, 132, 140, 148], dtype=torch.uint8)
    ramp = levels.view(-1, 1, 1, 1).repeat(1, 3, 16, 16)
    stamps = [0, 1, 2, 4, 5, 15]
    path, _ = write_video("a.mkv", ramp, "ffv1", rate=10, stamps=stamps, pix_fmt="bgr0")
    shown = torch.cat(list(VideoClipDataset(path, 1, fps=20, method="blend")))[:, 0, 0, 0]
    assert shown.tolist() == [*range(100, 140, 4), *[140] * 19, 144, 148]


@pytest.mark.usefixtures("write_video")
def test_a_rate_needs_sources_that_have_one(tmp_path):
    to_pil_image(SCENE[0]).save(tmp_path / "1.png")
    with pytest.raises(ValueError, match="no frame rate"):
        VideoClipDataset(tmp_path, 1, fps=30)
