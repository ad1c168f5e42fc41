from fractions import Fraction

import numpy as np
import pytest
from footage import error, ffmpeg, make, pixels

from torchfruc.video import VideoError
from torchfruc.video.reading.reader import VideoReader
from torchfruc.video.timestamps import increasing


@pytest.mark.parametrize(
    ("pixel_format", "shapes"),
    [
        ("yuv420p", [(1, 21, 35), (2, 11, 18)]),
        ("yuv422p10le", [(1, 21, 35), (2, 21, 18)]),
        ("yuva444p", [(1, 21, 35), (2, 21, 35), (1, 21, 35)]),
        ("gray16le", [(1, 21, 35)]),
    ],
)
def test_planes_are_the_stored_samples_without_line_padding(pixel_format, shapes):
    make("in.mkv", f"-c:v ffv1 -pix_fmt {pixel_format}", size="35x21")
    with VideoReader("in.mkv") as reader:
        frames = [picture.planes() for picture in reader]
    assert [group.shape for group in frames[0]] == shapes
    read = b"".join(group.tobytes() for planes in frames for group in planes)
    assert read == pixels("in.mkv", pixel_format, 6).tobytes()


@pytest.mark.parametrize(
    ("packed", "planar"),
    [("nv12", "yuv420p"), ("uyvy422", "yuv422p"), ("yuv420p10be", "yuv420p10le")],
)
def test_packed_formats_are_repacked_exactly(packed, planar):
    make("a_64x48.yuv", f"-pix_fmt {packed}")
    with VideoReader("a_64x48.yuv", pixel_format=packed) as reader:
        read = b"".join(group.tobytes() for picture in reader for group in picture.planes())
    assert read == pixels("a_64x48.yuv", planar, 6, f"-s 64x48 -pix_fmt {packed}").tobytes()


@pytest.mark.parametrize("tags", ["bt709:out_range=tv", "bt601:out_range=pc", "bt2020"])
def test_rgb_follows_the_colour_tags(tags):
    matrix = {"bt601": "smpte170m", "bt2020": "bt2020nc"}.get(tags.split(":")[0], "bt709")
    options = f"-vf scale=out_color_matrix={tags} -colorspace {matrix} -pix_fmt yuv444p"
    make("in.mkv", f"{options} -c:v ffv1")
    with VideoReader("in.mkv") as reader:
        rgb = reader.first.rgb()
    truth = pixels(make("truth.png", frames=1), "rgb24", 1).reshape(48, 64, 3)
    assert error(rgb.transpose(1, 2, 0), truth) < 1


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_rgb_is_upright(degrees):
    ffmpeg(
        f"-i {make('flat.mp4', '-pix_fmt yuv444p')} -c copy -metadata:s:v rotate={degrees} in.mp4"
    )
    with VideoReader("in.mp4") as reader:
        rgb = reader.first.rgb()
    assert error(rgb.transpose(1, 2, 0).ravel(), pixels("in.mp4", "rgb24", 6)[0]) < 1


@pytest.mark.parametrize("name", ["in.mp4", "in.mkv", "in.ts", "in.y4m", "in.avi", "in.flv"])
def test_times_are_exact_whatever_the_clock(name):
    with VideoReader(make(name, frames=40, rate="60000/1001")) as reader:
        times = [picture.time - reader.first.time for picture in reader]
    assert reader.fps == Fraction(60000, 1001)
    assert times == [i / reader.fps for i in range(40)]


@pytest.mark.parametrize("name", ["in.mp4", "in.mkv", "in.ts", "in.y4m"])
@pytest.mark.parametrize("index", [0, 7, 8, 29])
def test_reading_from_a_time_matches_reading_through(name, index):
    make(name, "-g 8", frames=30, rate="24000/1001")
    with VideoReader(name) as reader:
        expected = [(picture.time, picture.planes()[0].tobytes()) for picture in reader][index:]
    with VideoReader(name) as reader:
        pictures = reader.pictures(start=expected[0][0])
        assert [(picture.time, picture.planes()[0].tobytes()) for picture in pictures] == expected


def test_without_a_rate_times_count_frames():
    with VideoReader(make("a_64x48.yuv")) as reader:
        assert reader.fps is None
        assert [picture.time for picture in reader] == list(range(6))
        with pytest.raises(VideoError, match="read once"):
            iter(reader)


def test_a_given_rate_is_only_for_a_source_that_states_none():
    with VideoReader(make("in.mp4"), fps=30) as reader:
        assert reader.fps == 10


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        ([None, None, None], [0, 2, 4]),
        ([10, None, 14], [10, 12, 14]),
        ([0, 2, 2, 6], [0, 2, 4, 6]),
        ([0, 2, 2, 4, 6], [0, 2, 3, 4, 6]),
        ([0, 2, 1, 6, 6], [0, 2, 4, 6, 8]),
        ([0] * 20, list(range(0, 40, 2))),
    ],
)
def test_bad_timestamps_are_mended_and_good_ones_stay(stamps, times):
    stamped = [(None if stamp is None else Fraction(stamp), i) for i, stamp in enumerate(stamps)]
    assert list(increasing(stamped, Fraction(2))) == [(time, i) for i, time in enumerate(times)]


def test_any_timestamps_come_out_increasing_and_complete():
    random = np.random.default_rng(0)
    for _ in range(200):
        stamps = [None if s < 0 else Fraction(int(s)) for s in random.integers(-5, 30, 25)]
        times, items = zip(
            *increasing(zip(stamps, range(25), strict=True), Fraction(1)), strict=True
        )
        assert items == tuple(range(25)) and list(times) == sorted(set(times))
