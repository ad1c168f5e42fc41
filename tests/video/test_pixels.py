from pathlib import Path

import numpy as np
import pytest
from footage import error, ffmpeg, make, pixels, probe, video

from torchfruc.video.pixels import from_planes, layout_of, to_planes

TAGS = ("pix_fmt", "color_space", "color_range", "color_primaries", "color_transfer")


@pytest.mark.parametrize(
    ("pixel_format", "output"),
    [
        *[(name, "out.mkv") for name in ("yuv420p", "yuv422p10le", "yuv444p16le", "yuv411p")],
        *[(name, "out.mkv") for name in ("gray", "gray12le", "yuva420p", "bgra", "gbrp10le")],
        *[(name, "out.mp4") for name in ("yuv420p10le", "yuv422p", "yuv444p12le", "bgr0")],
        *[(name, "out.y4m") for name in ("yuv420p", "yuv444p10le", "gray16le")],
        ("yuv420p", "out.webm"),
        ("yuv422p10le", "out.mov"),
        ("bgra", "out.mov"),
    ],
)
def test_lossless_keeps_source_frames_and_blends_in_their_own_planes(convert, pixel_format, output):
    translucent = "-vf \"format=gbrap,geq=a=66+3*X:r='r(X,Y)':g='g(X,Y)':b='b(X,Y)'\""
    make("in.mkv", f"{translucent} -c:v ffv1 -pix_fmt {pixel_format}")
    assert "warning" not in convert("in.mkv", output, "--lossless")
    shown_as = "rgb24" if pixel_format == "bgr0" else pixel_format
    source, frames = pixels("in.mkv", shown_as, 6), pixels(output, shown_as, 12)
    assert np.array_equal(frames[::2], source)
    if pixel_format.endswith("le"):
        source, frames = source.view("<u2"), frames.view("<u2")
    assert np.abs(frames[1:-1:2] - (source[1:] / 2 + source[:-1] / 2)).max() <= 0.5


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
@pytest.mark.parametrize(
    "tags",
    [
        ("yuv420p", "smpte170m", "tv", "smpte170m", "smpte170m"),
        ("yuv422p", "bt709", "tv", "bt709", "bt709"),
        ("yuvj444p", "bt470bg", "pc", "bt470bg", "iec61966-2-1"),
        ("yuv420p10le", "bt2020nc", "tv", "bt2020", "arib-std-b67"),
    ],
)
def test_colour_tags_are_kept(convert, tags, output):
    options = "-pix_fmt {} -colorspace {} -color_range {} -color_primaries {} -color_trc {}"
    convert(make("in.mp4", options.format(*tags)), output, "--quality 1")
    stream = video(output)
    assert tuple(stream[tag] for tag in TAGS) == tags
    assert error(pixels(output, "rgb24", 12)[::2], pixels("in.mp4", "rgb24", 6)) < 1.5


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_hdr10_metadata_is_kept(convert, codec):
    display = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    make(
        "in.mp4",
        "-c:v libx265 -pix_fmt yuv420p10le -colorspace bt2020nc -color_primaries bt2020 "
        f"-color_trc smpte2084 -x265-params master-display={display}:max-cll=1000,400:chromaloc=2",
    )
    assert "warning" not in convert("in.mp4", "out.mp4", f"--codec {codec}")
    # Older ffprobe builds do not report H.264's HDR messages, so those go through HEVC again.
    convert("out.mp4", "again.mp4", "--codec hevc --factor 1")

    def hdr(name):
        frame = probe(name, "-show_frames")["frames"][0]
        side = [data for data in frame["side_data_list"] if {"red_x", "max_content"} & set(data)]
        return [frame[tag] for tag in (*TAGS, "chroma_location")], side

    assert hdr("again.mp4") == hdr("in.mp4") and len(hdr("in.mp4")[1]) == 2
    assert "HDR mastering display" in convert("in.mp4", "out.mkv", "--lossless")


@pytest.mark.parametrize("output", ["out.mkv", "out.mov", "out.webm"])
def test_alpha_is_kept_where_it_can_be(convert, output):
    make("in.webm", "-vf format=rgba,colorchannelmixer=aa=0.5 -pix_fmt yuva420p")
    assert "warning" not in convert("in.webm", output)
    decoder = "-c:v libvpx-vp9" if output == "out.webm" else ""
    assert error(pixels(output, "rgba", 12, decoder)[:, 3::4], 128) < 2


def test_what_the_output_cannot_hold_is_named(convert, refused):
    make("alpha.mkv", "-c:v ffv1 -vf format=rgba,colorchannelmixer=aa=0.5 -pix_fmt yuva420p")
    assert "transparent parts become black" in convert("alpha.mkv", "alpha.mp4")
    assert "write .mkv" in refused("alpha.mkv", "out.mp4", "--lossless")
    assert "10-bit video is reduced to 8" in convert(
        make("10.mp4", "-pix_fmt yuv420p10le"), "a.gif"
    )
    assert "without loss" in refused("10.mp4", "frames", "--lossless")
    assert "without loss" in refused("10.mp4", "out.mov", "--lossless --codec prores")


@pytest.mark.parametrize("output", ["out.mp4", "out.webm", "out.y4m", "out.gif"])
@pytest.mark.parametrize("pixel_format", ["rgb24", "gray"])
def test_rgb_and_grey_sources_look_the_same(convert, output, pixel_format):
    make("in.mov", f"-vf drawbox=c=0x20C040:t=fill -c:v png -pix_fmt {pixel_format}")
    convert("in.mov", output)
    assert error(pixels(output, "rgb24", 12)[::2], pixels("in.mov", "rgb24", 6)) < 2


@pytest.mark.parametrize(
    ("output", "degrees"),
    [("out.mp4", 90), ("out.mov", 270), ("out.mkv", 90), ("out.webm", 180), ("out.y4m", 270)],
)
def test_a_phones_rotation(convert, output, degrees):
    ffmpeg(f"-i {make('flat.mp4')} -c copy -metadata:s:v rotate={degrees} in.mp4")
    convert("in.mp4", output)
    assert error(pixels(output, "gray", 12)[::2], pixels("in.mp4", "gray", 6)) < 4
    if output == "out.mp4":
        assert video(output)["side_data_list"] == video("in.mp4")["side_data_list"]


@pytest.mark.parametrize(
    ("output", "options"),
    [
        *[(f"out.{suffix}", "") for suffix in ("mp4", "mkv", "y4m", "webm")],
        *[("out.mkv", options) for options in ("--lossless", "--codec prores")],
    ],
)
def test_non_square_pixels_stay_a_tag(convert, output, options):
    assert "warning" not in convert(make("in.mp4", "-vf setsar=3/2"), output, options)
    stream = video(output)
    assert (stream["width"], stream["display_aspect_ratio"]) == (64, "2:1")


def test_matroska_keeps_an_exact_pixel_shape_with_its_title_and_sound(convert):
    options = "-vf setsar=12/11 -c:v ffv1 -pix_fmt yuva420p -metadata:s:v title=Été -c:a flac"
    convert(make("in.mkv", options, size="35x21", inputs="-f lavfi -i sine=d=0.6"), "out.mkv")
    picture, sound = probe("out.mkv")["streams"]
    assert (picture["width"], picture["sample_aspect_ratio"]) == (35, "12:11")
    assert (picture["tags"]["title"], picture["nb_read_frames"]) == ("Été", "12")
    assert sound["codec_name"] == "flac"


def test_pixels_are_made_square_only_for_browsers(convert):
    assert "resampled to 96x48" in convert(make("in.mp4", "-vf setsar=3/2"), "out.gif")
    assert "warning" not in convert("in.mp4", "frames")
    convert("frames", "out.y4m", "--input-fps 20")
    assert b" W64 H48 F40:1 Ip A3:2 " in Path("out.y4m").read_bytes()[:60]


@pytest.mark.parametrize("options", ["", "--lossless"])
@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_odd_sizes(convert, output, options):
    convert(make("in.y4m", size="35x21"), output, options)
    stream = video(output)
    assert (stream["width"], stream["height"]) == (35, 21)
    difference = error(pixels(output, "gray", 12)[::2], pixels("in.y4m", "gray", 6))
    assert difference <= (0 if options else 4)


@pytest.mark.parametrize(
    ("codec", "output", "name"),
    [("av1", "out.webm", "av1"), ("HEVC", "out.mov", "hevc"), ("prores", "out.mov", "prores")],
)
def test_codecs_by_their_common_names(convert, codec, output, name):
    assert convert(make("in.mp4", size="64x64"), output, f"--codec {codec}").count("\n") == 1
    assert (video(output)["codec_name"], video(output)["nb_read_frames"]) == (name, "12")


def test_quality_and_options_reach_the_encoder(convert):
    convert(make("in.mp4"), "good.mp4")
    convert("in.mp4", "poor.mp4", "--quality 45 --encoder-option profile=baseline")
    good, poor = video("good.mp4"), video("poor.mp4")
    assert "Baseline" in poor["profile"] and int(poor["bit_rate"]) < int(good["bit_rate"])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("in.mov", "-c:v png -pix_fmt pal8"),
        ("in.mov", "-c:v png -pix_fmt ya8"),
        ("in.nut", "-c:v rawvideo -pix_fmt argb"),
        ("in.avi", "-c:v rawvideo -pix_fmt bgr24 -flipped_raw_rgb 1"),
    ],
)
def test_palettes_and_packed_pixels_survive_lossless(convert, name, options):
    convert(make(name, options), "out.mkv", "--lossless")
    assert np.array_equal(pixels("out.mkv", "rgba", 12)[::2], pixels(name, "rgba", 6))


def test_overshoot_is_clamped_to_the_bit_depth():
    frame = from_planes((np.array([[[5, 1023, 1100]]], np.uint16),), layout_of("gray10le"))
    assert to_planes(frame)[0].tolist() == [[[5, 1023, 1023]]]
