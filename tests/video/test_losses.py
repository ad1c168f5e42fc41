"""What a file has is kept, or named in a warning. No warning is false."""

import os
import struct
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from footage import box, decoded, error, ffmpeg, make, probe, video, with_box
from PIL import Image

import torchfruc
from torchfruc.methods.network import NetworkMethod
from torchfruc.video import VideoError
from torchfruc.video.reading.reader import VideoReader


def write(name, planes, pixel_format, **tags):
    """Two equal frames of FFV1, with colour tags by number."""
    with av.open(name, "w") as output:
        stream = output.add_stream("ffv1", 10, width=64, height=64, pix_fmt=pixel_format, **tags)
        for pts in range(2):
            frame = av.VideoFrame(64, 64, pixel_format)
            for plane, level in zip(frame.planes, planes, strict=True):
                np.frombuffer(memoryview(plane), np.uint8)[:] = level
            frame.pts = pts
            output.mux(stream.encode(frame))
    return name


@pytest.mark.parametrize("depth", ["half", "float"])
def test_floats_are_rounded_but_never_clipped(convert, refused, depth):
    def write_exr(brightest):
        levels = np.tile(np.array([0.25, brightest], "f4").repeat(8), 3 * 16)
        raw = "-f rawvideo -pix_fmt gbrpf32le -s 16x16 -i -"
        ffmpeg(f"{raw} -format {depth} in/1.exr", levels.tobytes())

    os.mkdir("in")
    write_exr(12)
    assert "0.25 to 12 would be clipped" in refused("in", "out")
    write_exr(1)
    assert "floating-point" in refused("in", "out", "--lossless")
    assert "rounded" in convert("in", "out")
    levels = decoded("out/000001.png", "rgb48le")[0, 0, [0, 15], 0]
    assert levels.tolist() == pytest.approx([16384, 65535], 1e-3)


def test_the_containers_crop_is_applied(convert):
    make("whole.mov", "-c:v png -pix_fmt rgb24 -vf setsar=1")
    # A clean aperture of 48x32, 2 pixels right of the centre.
    clap = box(b"clap", struct.pack(">8i", 48, 1, 32, 1, 2, 1, 0, 1))
    Path("in.mov").write_bytes(with_box("whole.mov", b"png ", clap))
    assert "warning" not in convert("in.mov", "out.mkv", "--lossless")
    assert np.array_equal(decoded("out.mkv")[::2], decoded("whole.mov")[:, 8:40, 10:58])


@pytest.mark.parametrize("alpha", [False, True])
@pytest.mark.parametrize("output", ["out.mkv", "out.mov", "out.webm", "out.avif", "out.png"])
def test_colour_tags_there_and_back(convert, output, alpha):
    tags = {"colorspace": 9, "color_range": 1, "color_primaries": 9, "color_trc": 18}
    write("in.mkv", (120, 100, 170, 200)[: 3 + alpha], "yuva420p" if alpha else "yuv420p", **tags)
    messages = convert("in.mkv", output, "--factor 1")
    is_lossy = output == "out.avif" or (output == "out.mov" and alpha)
    assert messages.count("warning") == messages.count("without loss") == is_lossy
    with VideoReader("in.mkv") as before, VideoReader(output) as after:
        frame = after.first.frame
        assert (frame.color_primaries, frame.color_trc, after.layout.has_alpha) == (9, 18, alpha)
        rgb = after.first.rgb()
        assert error(rgb / 257 if rgb.itemsize == 2 else rgb, before.first.rgb()) < 2


@pytest.mark.parametrize("output", ["out.y4m", "out.gif", "out.webp"])
def test_colour_tags_that_a_format_lacks_are_named(convert, refused, output):
    write("in.mkv", (120, 100, 170), "yuv420p", colorspace=9, color_primaries=9, color_trc=8)
    messages = convert("in.mkv", output)
    assert "primaries" in messages and "transfer" in messages
    assert ("matrix" in messages) == (output == "out.y4m")
    if output != "out.y4m":  # which is for programs, and keeps the samples as they are
        write("hdr.mkv", (120, 100, 170), "yuv420p", colorspace=9, color_primaries=9, color_trc=16)
        assert "washed out" in refused("hdr.mkv", output, "--overwrite")


@pytest.mark.parametrize("color_range", [1, 2])
def test_grey_becomes_ordinary_h264_with_its_levels(convert, color_range):
    assert "warning" not in convert(write("in.mkv", [40], "gray", color_range=color_range), "o.mp4")
    with VideoReader("o.mp4") as reader:
        assert reader.first.planes()[0].max() == 40
        assert (reader.first.frame.color_range == 2) == (color_range == 2)


def test_ycgco(convert):
    write("in.mkv", (100, 128 + 20, 128 + 50), "yuv444p", colorspace=8, color_range=2)
    assert torchfruc.datasets.VideoClipDataset("in.mkv", 2)[0][0, :, 0, 0].tolist() == [
        130,
        120,
        30,
    ]
    convert("in.mkv", "out.png")
    assert Image.open("out.png").getpixel((0, 0)) == (130, 120, 30)


@pytest.mark.parametrize(("matrix", "name"), [(10, "constant luminance"), (14, "ICtCp")])
def test_rare_matrices_pass_through_or_are_named(convert, refused, matrix, name):
    write("in.mkv", (100, 110, 120), "yuv444p", colorspace=matrix)
    convert("in.mkv", "out.mkv", "--encoder-option pix_fmt=yuv420p")
    with VideoReader("out.mkv") as reader:
        assert (reader.first.frame.colorspace, reader.first.planes()[1][1, 0, 0]) == (matrix, 120)
    assert name in refused("in.mkv", "out.gif")
    with pytest.raises(VideoError, match=name):
        torchfruc.datasets.VideoClipDataset("in.mkv", 2)


def test_an_odd_size_in_h264_is_named(convert):
    messages = convert(make("in.y4m", size="64x47"), "out.mp4", "--codec h264")
    assert "the odd frame size" in messages and "some players refuse" in messages


def test_av1_names_the_chroma_that_it_loses_and_refuses_tiny_frames(convert, refused):
    assert "reduced to 4:2:0" in convert(write("in.mkv", (9, 9, 9), "yuv444p"), "out.avif")
    assert "16 pixels a side" in refused(make("tiny.y4m", size="8x8"), "tiny.avif")


def test_stereo_is_kept_where_it_can_be(convert):
    make("in.mkv", "-vf setsar=3/2 -metadata:s:v stereo_mode=left_right")
    assert "warning" not in convert("in.mkv", "out.mkv")
    before, after = video("in.mkv"), video("out.mkv")
    for field in ("side_data_list", "sample_aspect_ratio"):
        assert after[field] == before[field]
    assert "warning" not in convert("in.mkv", "out.mp4")
    assert "Stereo 3D" in str(probe("out.mp4", "-show_frames")["frames"][0])
    assert "stereo" in convert("in.mkv", "out.y4m")


@pytest.mark.parametrize("suffix", ["mkv", "mp4"])
def test_the_moving_stream_is_chosen_over_a_larger_still(convert, refused, suffix):
    sources = "color=s=96x96:r=10:d=0.1", "testsrc=s=32x32:r=10:d=0.4"
    inputs = " ".join(f"-f lavfi -i {source}" for source in sources)
    name = make(f"in.{suffix}", "-map 1 -map 2 -map 0 -c:v libx264", inputs=inputs)
    messages = convert(name, "a.y4m")
    assert "6 -> 12 frames" in messages and "--stream 1 converts it" in messages
    assert "4 -> 8 frames" in convert(name, "b.y4m", "--stream 1")
    assert "choose from 0 (96x96), 1 (32x32), 2 (64x48)" in refused(name, "c.y4m", "--stream 3")


def heard(name):
    """The sound as mono samples at 8 kHz."""
    return np.frombuffer(ffmpeg(f"-i {name} -ac 1 -ar 8000 -f s16le -"), "<i2").astype(float)


@pytest.mark.parametrize(
    ("codec", "output"),
    [("aac", "out.mkv"), ("aac", "out.mp4"), ("aac", "out.webm"), ("pcm_s16le", "out.mkv")],
)
def test_sound_that_an_edit_list_trims_stays_trimmed(convert, codec, output):
    loud_then_silent = "-f lavfi -i sine=d=1.4,apad=whole_dur=3"
    make("whole.mov", f"-c:a {codec} -g 99", frames=30, inputs=loud_then_silent)
    ffmpeg("-ss 1.5 -i whole.mov -c copy in.mov")
    assert "15 -> 30 frames" in convert("in.mov", output)
    sound = heard(output)
    assert len(sound) / 8000 == pytest.approx(1.5, abs=0.05) and np.abs(sound).max() < 50
    assert float(video(output)["start_time"]) < 0.03


@pytest.mark.parametrize(("codec", "output"), [("ac3", "out.webm"), ("aac", "out.mkv")])
def test_sound_that_changes_layout_and_rate(convert, codec, output):
    parts = [
        make(
            "part.ts", f"-c:v libx264 -c:a {codec} {kind}", frames=10, inputs="-f lavfi -i sine=d=1"
        )
        and Path("part.ts").read_bytes()
        for kind in ("-ac 2 -ar 44100", "-ac 6 -ar 48000")
    ]
    Path("in.ts").write_bytes(b"".join(parts))
    convert("in.ts", output)
    assert probe(output)["streams"][1]["channels"] == 6
    sound = heard(output)
    assert len(sound) / 8000 == pytest.approx(2, abs=0.1)
    for half in (sound[2000:6000], sound[10000:14000]):
        assert np.abs(np.fft.rfft(half)).argmax() == 220


def test_lossless_converts_sound_without_loss(convert):
    make("in.mov", "-c:a pcm_s16le", frames=10, inputs="-f lavfi -i sine=d=1")
    assert "converted to flac" in convert("in.mov", "out.mp4", "--lossless")
    assert np.array_equal(heard("out.mp4"), heard("in.mov"))


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv422p10le", "gray"])
def test_a_network_gets_rgb_and_source_frames_stay_exact(pixel_format):
    seen = []

    class First(torch.nn.Module):
        def forward(self, frame0, frame1, t):
            seen.append(frame0[0, :, 0, 0].tolist())
            return frame0

    green = "drawbox=c=0x20C040:t=fill"
    make("in.mkv", f"-vf {green} -c:v ffv1 -pix_fmt {pixel_format}", frames=2)
    method = NetworkMethod(First())
    torchfruc.convert("in.mkv", "out.mkv", factor=2, method=method, lossless=True)
    (rgb,) = seen
    assert np.multiply(rgb, 255) == pytest.approx(decoded("in.mkv")[0, 0, 0], abs=3)
    with VideoReader("in.mkv") as before, VideoReader("out.mkv") as after:
        source, (kept, new, *_) = before.first.planes(), (p.planes() for p in after)
    assert all(map(np.array_equal, kept, source)) and max(map(error, new, source)) <= 1
