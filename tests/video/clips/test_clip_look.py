"""Every kind of source comes as a player shows it, with the dtype and the size that were asked."""

import os

import numpy as np
import pytest
import torch
from footage import ffmpeg, make, pixels
from PIL import Image
from torchvision.transforms.v2 import functional as F

from torchfruc.datasets import VideoClipDataset, VideoDataset
from torchfruc.evaluation import moving_scene
from torchfruc.video import VideoError, read_clip

TIMES = [0, 0.1, 0.2]
FINE = "-c:v ffv1 -pix_fmt yuv444p10le"
BT709 = "-colorspace bt709 -color_primaries bt709 -color_trc bt709"


def difference(a, b):
    return (a.double() - b.double()).abs()


def folder_of(images, name="frames"):
    os.mkdir(name)
    for number, image in enumerate(images):
        image.save(f"{name}/{number}.png")
    return name


@pytest.mark.parametrize("stored", ["yuv444p", "yuv444p10le", "gbrp16le", "gray16le"])
def test_every_depth_gives_every_dtype_on_one_scale(stored):
    make("a.mkv", f"-c:v ffv1 -pix_fmt {stored}")
    rgb = pixels("a.mkv", "rgb24", 6, "-sws_flags accurate_rnd")[:3].reshape(3, 48, 64, 3)
    expected = torch.tensor(rgb).movedim(-1, 1)
    whites = {torch.uint8: 255, torch.uint16: 65535, torch.float32: 1, torch.bfloat16: 1}
    for dtype, white in whites.items():
        clip = read_clip("a.mkv", TIMES, dtype=dtype)
        assert clip.dtype == dtype
        assert difference(clip.double() * 255 / white, expected).mean() < 0.7, dtype


def test_floats_keep_the_steps_of_deep_video():
    ramp = np.arange(30000, 30256, dtype=np.uint16).reshape(16, 16)
    clip = read_clip(folder_of([Image.fromarray(ramp)]), [0], dtype=torch.float32)
    assert difference(clip[0, 1] * 65535, torch.from_numpy(ramp)).max() < 0.01


def test_a_dataset_of_mixed_depths_has_one_dtype():
    files = [make("deep.mkv", FINE), make("usual.mkv", "-c:v ffv1 -pix_fmt yuv444p")]
    for dataset in VideoClipDataset(files, 6), VideoDataset(files, 6):
        deep, usual = dataset
        assert deep.dtype == usual.dtype == torch.uint8 and difference(deep, usual).mean() < 0.5
    assert VideoClipDataset(files[0], 6)[0].dtype == torch.uint16


@pytest.mark.parametrize("curve", ["arib-std-b67", "smpte2084", "bt2020-10"])
def test_hdr_and_wide_colour_look_like_the_video_that_they_were_made_from(curve):
    # Dimmed to under the highlights, which HDR compresses.
    make("sdr.mkv", f"-vf colorlevels=0:0:0:0:1:1:1:1:.2:.2:.2:0:.8:.8:.8 {FINE} {BT709}")
    steps = f"zscale=t={curve.replace('bt2020-', '2020_')}:p=bt2020:m=bt2020nc:npl=203"
    tags = f"-colorspace bt2020nc -color_primaries bt2020 -color_trc {curve}"
    ffmpeg(f"-i sdr.mkv -vf {steps} {FINE} {tags} hdr.mkv")
    assert difference(read_clip("hdr.mkv", TIMES), read_clip("sdr.mkv", TIMES)).mean() < 2


def test_highlights_of_hdr_keep_their_order():
    ramp = "format=yuv444p10le,geq=lum=512+X*2:cb=512:cr=512"  # from 100 to 400 nits
    make("a.mkv", f"-vf {ramp} {FINE} -color_trc smpte2084")
    row = read_clip("a.mkv", [0], dtype=torch.float32)[0, 1, 0]
    assert (row.diff() > 0).all() and row[-1] < 1


def test_an_interlaced_frame_gives_its_first_field():
    flags = "-flags +ildct+ilme -top 1 -c:v mpeg2video -q:v 2 -g 4"
    make("a.ts", f"-vf scroll=h=0.05,interlace=lowpass=off {flags}", frames=20, rate=50)
    fields = ffmpeg(
        "-i a.ts -vf bwdif=send_frame -sws_flags accurate_rnd -f rawvideo -pix_fmt rgb24 -"
    )
    expected = torch.tensor(np.frombuffer(fields, np.uint8)).view(10, 48, 64, 3).movedim(-1, 1)
    combed = torch.tensor(pixels("a.ts", "rgb24", 10)).view(10, 48, 64, 3).movedim(-1, 1)
    whole = VideoClipDataset("a.ts", 10)[0]
    assert difference(whole, expected).mean() < difference(combed, expected).mean() / 3
    assert read_clip("a.ts", [4 / 25, 9 / 25]).equal(whole[[4, 9]])


def test_interlacing_is_taken_from_the_container_and_not_from_adam7():
    woven = "-vf scroll=h=0.05,interlace=lowpass=off"
    make("fields.mkv", f"{woven} -c:v huffyuv -field_order tt", frames=8, rate=50)
    make("adam7.mov", "-c:v png -flags +ildct -field_order progressive", frames=4)
    for name, is_changed in (("fields.mkv", True), ("adam7.mov", False)):
        stored = torch.tensor(pixels(name, "rgb24", 4)).view(4, 48, 64, 3).movedim(-1, 1)
        assert (difference(VideoClipDataset(name, 4)[0], stored).mean() > 3) == is_changed


@pytest.mark.parametrize("suffix", ["", ".mov", ".webm"])
def test_hidden_colour_stays_hidden(suffix):
    codecs = {".mov": "-c:v qtrle", ".webm": "-c:v libvpx-vp9 -lossless 1 -pix_fmt yuva420p"}
    clips = []
    for name, hidden in {"green": (0, 255, 0, 0), "blue": (0, 0, 255, 0)}.items():
        rgba = np.full((32, 32, 4), hidden, np.uint8)
        rgba[:, 16:] = 200, 0, 0, 255
        folder_of([Image.fromarray(rgba)] * 2, name)
        if suffix:
            ffmpeg(f"-r 1 -i {name}/%d.png -sws_flags neighbor {codecs[suffix]} {name}{suffix}")
        clips.append(read_clip(name + suffix, [0, 0.5], size=12))
    assert clips[0].equal(clips[1])
    assert clips[0][..., :4].max() < 3 and clips[0][:, 0, :, 8:].min() > 190


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_a_phones_video_is_upright(turns):
    ffmpeg(f"-i {make('a.mp4')} -c copy turned.mp4")
    with open("turned.mp4", "r+b") as file:
        a, b, c, d = {1: (0, -1, 1, 0), 2: (-1, 0, 0, -1), 3: (0, 1, -1, 0)}[turns]
        file.seek(file.read().rindex(b"tkhd") + 44)
        file.write((np.array([a, b, 0, c, d]) << 16).astype(">i4").tobytes())
    for size in None, 24:
        stored = read_clip("a.mp4", TIMES, size=size)
        assert read_clip("turned.mp4", TIMES, size=size).equal(stored.rot90(turns, (2, 3)))
    assert read_clip("turned.mp4", TIMES, size=(20, 30)).shape[2:] == (20, 30)


@pytest.mark.parametrize("size", [24, [31], (20, 50), 72])
def test_size_is_that_of_torchvision(size):
    scene = moving_scene(2, 48, 64)
    clip = read_clip(folder_of(map(F.to_pil_image, scene)), [0, 1], size=size)
    expected = F.resize(scene, size)
    assert clip.shape == expected.shape and difference(clip, expected).mean() < 1.5


def test_pixels_that_are_not_square_are_stretched_by_a_shorter_side():
    make("a.mp4", "-aspect 2:1")
    assert read_clip("a.mp4", [0], size=24).shape[2:] == (24, 48)
    assert read_clip("a.mp4", [0]).shape[2:] == (48, 64)


def test_folders_that_are_not_one_video_are_refused():
    folder_of([Image.new("RGB", (16, 16)), Image.new("RGB", (32, 16))], "sizes")
    with pytest.raises(VideoError, match="size changes from 16x16 to 32x16"):
        read_clip("sizes", [0.5])
    os.mkdir("two"), os.mkdir("floats")
    for number in range(3):
        Image.new("RGB", (16, 16)).save(f"two/{number}_rgb.png")
        Image.new("L", (16, 16)).save(f"two/{number}_depth.png")
        Image.new("F", (16, 16), 2.5).save(f"floats/{number}.tiff")
    with pytest.raises(VideoError, match=r"two sequences, \*_depth.png and \*_rgb.png"):
        read_clip("two", [0])
    with pytest.raises(VideoError, match=r"2\.5 would be clipped"):
        read_clip("floats", [0])
