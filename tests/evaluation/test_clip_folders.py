"""Clips that are files: which channels are scored, and how a folder divides into clips."""

import json
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from PIL import Image

from torchfruc.evaluation import evaluate


def scores(source, method="blend", **options):
    return {clip.name: clip.scores[method] for clip in evaluate(source, method, **options).clips}


def write_rgb_video(name, frames, codec, pixel_format, packed_format="rgb24"):
    with av.open(name, "w") as output:
        stream = output.add_stream(codec, 25, pix_fmt=pixel_format)
        stream.height, stream.width = frames.shape[2:]
        for frame in frames.movedim(1, -1).contiguous().numpy():
            output.mux(stream.encode(av.VideoFrame.from_ndarray(frame, packed_format)))
        output.mux(stream.encode(None))


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif", "webp"])
def test_a_folder_of_images_scores_as_its_tensor(scene, suffix):
    Path("frames").mkdir()
    decoded = []
    for number, frame in enumerate(scene[:5], 8):
        path = f"frames/im{number}.{suffix}"
        Image.fromarray(frame.permute(1, 2, 0).numpy()).save(path, lossless=True)
        with Image.open(path) as image:
            decoded.append(torch.from_numpy(np.array(image)).permute(2, 0, 1))
    assert scores("frames", "quality") == scores({"frames": torch.stack(decoded)}, "quality")
    assert "Channels: RGB" in str(evaluate("frames", "blend"))


def test_an_rgb_video_scores_as_its_tensor(scene):
    write_rgb_video("clip.mkv", scene[:5], "ffv1", "bgr0")
    assert scores("clip.mkv", "quality") == scores({"clip": scene[:5]}, "quality")


def test_deep_images_keep_their_depth(scene, write_images):
    deep = (scene[:3].int() * 256 + torch.randint(256, scene[:3].shape)).to(torch.uint16)
    Path("frames").mkdir()
    write_rgb_video("frames/%d.png", deep, "png", "rgb48be", "rgb48le")
    assert scores("frames") == scores({"frames": deep}, peak=65535)
    write_images("frames", scene[:1], ["2"])
    with pytest.raises(ValueError, match=r"2\.png has 8 bits"):
        evaluate("frames", "blend")


def test_grey_images_score_as_one_channel(scene):
    Path("frames").mkdir()
    for number, frame in enumerate(scene[:3, 1]):
        Image.fromarray(frame.numpy()).save(f"frames/{number}.png")
    (right,) = scores(scene[:3, 1:2])["Tensor"]
    assert scores("frames")["frames"] == [pytest.approx(right)]


def test_the_table_says_which_clip_was_scored_on_luma(scene, write_images, write_y4m):
    write_images("frames", scene[:3], "123")
    video = write_y4m("video.y4m", scene[:3, :1])
    assert "Channels: luma." in str(evaluate(video, "blend"))
    result = evaluate(["frames", video], "blend")
    assert "frames: channels: RGB.\nvideo: channels: luma." in str(result)
    assert json.loads(result.to_json())["channels"] == "RGB and luma"


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        ("Crosswalk-{:03}", "Tango-{:03}", ["Crosswalk", "Tango"]),
        ("FoodMarket-{:03}", "FoodMarket2-{:03}", ["FoodMarket", "FoodMarket2"]),
        ("clip1_{}", "clip2_{}", ["clip1", "clip2"]),
        ("shot1.{:04}", "shot2.{:04}", ["shot1", "shot2"]),
        ("{:04}_left", "{:04}_right", ["left", "right"]),
        ("a_96x72_{}", "a_96x72_b_1{:02}", ["a_96x72", "a_96x72_b"]),
        ("Crosswalk/{:03}", "deeper/Tango/{:03}", ["Crosswalk", "deeper/Tango"]),
    ],
)
def test_each_sequence_in_a_folder_is_a_clip(scene, write_images, first, second, names):
    clips = scene[:5], scene[5:, :, :40]
    for pattern, clip in zip((first, second), clips, strict=True):
        paths = [Path("set", pattern.format(number)) for number in range(8, 8 + len(clip))]
        write_images(paths[0].parent, clip, [path.name for path in paths])
    assert scores("set") == scores(
        {f"set/{name}": clip for name, clip in zip(names, clips, strict=True)}
    )


@pytest.mark.parametrize(
    "names",
    [
        ["1", "2", "10"],
        ["a", "b", "c"],
        ["Frame9", "frame10", "FRAME11"],
        ["t0.25", "t0.5", "t1"],
        ["t-2", "t-1", "t0"],
        ["001_I", "002_B", "003_P"],
        ["96x72_1_t0.00", "96x72_2_t0.04", "96x72_3_t0.08"],
    ],
)
def test_one_sequence_stays_whole(scene, write_images, names):
    write_images("frames", scene[:3], names)
    assert scores("frames") == scores({"frames": scene[:3]})


def test_each_video_in_a_folder_is_a_clip(scene, write_y4m, write_images):
    paths = [write_y4m("set/one.y4m", scene[:3, :1]), write_y4m("set/two.y4m", scene[3:, :1])]
    write_images("set", scene[:1], ["cover"])
    Path("set/README.md").write_text("Two clips.")
    assert scores("set") == scores(dict(zip(["set/one", "set/two"], paths, strict=True)))
    assert "in no sequence: cover.png." in str(evaluate("set", "blend"))


def test_broken_folders_name_the_cause(scene, write_images, error_of):
    write_images("short", scene[:5], ["a1", "a2", "a3", "b1", "b2"])
    assert "short/b: frames 0 to 2 are needed" in error_of("eval short")
    assert "holds 2 clips" in error_of("inspect short")
    write_images("twice", scene[:3], ["1", "01", "2"])
    assert "the same frame" in error_of("eval twice")
    write_images("sizes", [scene[0], scene[1], scene[2, :, :40]], "123")
    assert "3.png is 96x40" in error_of("eval sizes")
