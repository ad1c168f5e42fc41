"""With no options, the output loses nothing that it could hold, and plays where its source did."""

import os
import re
import struct
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from footage import (
    box,
    decoded,
    error,
    ffmpeg,
    greys,
    make,
    packet_times,
    pixels,
    probe,
    video,
    with_box,
)
from PIL import Image, ImageCms

from torchfruc.video import VideoError
from torchfruc.video.filters import side_data
from torchfruc.video.pixels import to_planes
from torchfruc.video.reading.reader import VideoReader

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PROFILE = PROFILE.replace("sRGB".encode("utf-16-be"), "Wide".encode("utf-16-be"))


@pytest.mark.parametrize(
    ("source", "options", "pixel_format", "output"),
    [
        ("in.mkv", "-c:v ffv1", "gray12le", "out.mkv"),
        ("in.mkv", "-c:v ffv1", "yuv420p", "out.webm"),
        ("in.mov", "-c:v qtrle", "rgb24", "out.mov"),
        ("in.mp4", "-c:v libx264 -qp 0", "yuv444p", "out.mp4"),
        ("in.mp4", "-c:v libx265 -x265-params lossless=1:log-level=none", "yuv420p", "out.mp4"),
        ("in.webm", "-lossless 1 -cpu-used 8", "yuv420p", "out.webm"),
        ("in.y4m", "", "yuv422p", "out.mkv"),
        ("in.mkv", "-c:v jpeg2000 -pred 1", "yuv420p", "out.mkv"),
        ("in.avi", "-c:v ljpeg", "bgr24", "out.mkv"),
    ],
)
def test_a_lossless_source_stays_lossless(convert, source, options, pixel_format, output):
    messages = convert(make(source, f"{options} -pix_fmt {pixel_format}"), output)
    assert "lossless" in messages and "warning" not in messages
    assert np.array_equal(pixels(output, pixel_format, 12)[::2], pixels(source, pixel_format, 6))


def test_a_lossy_source_or_a_quality_gives_lossy_output(convert):
    assert "lossless" not in convert(make("in.webm", "-cpu-used 8"), "out.webm")
    convert(make("in.mkv", "-c:v ffv1"), "out.mkv", "--quality 20")
    assert video("out.mkv")["codec_name"] == "h264"


@pytest.mark.parametrize(
    ("source", "options", "size", "codec", "pixel_format"),
    [
        ("in.y4m", "", "64x48", "h264", "yuv420p"),
        ("in.y4m", "", "63x47", "vp9", "yuv420p"),
        ("in.mkv", "-c:v libx265 -pix_fmt yuv420p10le", "64x48", "hevc", "yuv420p10le"),
        ("in.webm", "-cpu-used 8 -pix_fmt yuv420p10le", "64x48", "av1", "yuv420p10le"),
        ("in.webm", "-cpu-used 8 -pix_fmt yuv420p10le", "63x47", "av1", "yuv420p10le"),
        ("in.avi", "-c:v mjpeg -pix_fmt yuvj422p", "64x48", "h264", "yuvj420p"),
    ],
)
def test_an_mp4_is_one_that_players_take(convert, source, options, size, codec, pixel_format):
    convert(make(source, options, size=size), "out.mp4")
    stream = video("out.mp4")
    assert (stream["codec_name"], stream["pix_fmt"]) == (codec, pixel_format)
    assert f"{stream['width']}x{stream['height']}" == size


def test_deep_video_stays_deep_in_webm(convert):
    assert "warning" not in convert(make("in.mp4", "-pix_fmt yuv420p10le"), "out.webm")
    assert video("out.webm")["pix_fmt"] == "yuv420p10le"


def test_photos_with_full_chroma_make_an_ordinary_mp4(convert):
    os.mkdir("in")
    Image.new("RGB", (32, 32), (200, 30, 90)).save("in/1.jpg", subsampling=0)
    assert "warning" not in convert("in", "out.mp4", "--input-fps 10")
    assert video("out.mp4")["profile"] == "High"
    assert error(decoded("out.mp4"), (200, 30, 90)) < 2


@pytest.mark.parametrize("order", ["top", "bottom"])
def test_each_field_becomes_a_frame(convert, refused, order):
    ramp = "color=s=32x32:r=20:d=0.6,format=yuv420p,geq=lum=40+10*N:cb=128:cr=128"
    weave = f"tinterlace=interleave_{order} -top {int(order == 'top')}"
    ffmpeg(f"-f lavfi -i {ramp},{weave} -r 10 -c:v libx264 -crf 1 -flags +ildct+ilme in.mp4")
    assert "6 -> 12 frames" in convert("in.mp4", "out.y4m")
    luma = decoded("out.y4m", "yuv420p")[:, 8:24].astype(int)
    assert luma.mean(axis=(1, 2)).tolist() == pytest.approx(range(40, 160, 10), abs=3)
    assert np.ptp(luma[1:-1], axis=(1, 2)).max() <= 2  # no combing

    assert "--no-deinterlace" in refused("in.mp4", "out.mkv", "--lossless")
    convert("in.mp4", "out.mkv", "--lossless --no-deinterlace")
    assert np.array_equal(decoded("out.mkv", "yuv420p")[::2], decoded("in.mp4", "yuv420p"))


@pytest.mark.parametrize(
    ("codec", "order", "stated"), [("ffvhuff", "top", "tt"), ("libx264 -crf 1", "bottom", "bb")]
)
def test_interlacing_that_only_the_container_states_is_undone(convert, codec, order, stated):
    ramp = "color=s=32x32:r=20:d=0.6,format=yuv420p,geq=lum=40+10*N:cb=128:cr=128"
    ffmpeg(f"-f lavfi -i {ramp},tinterlace=interleave_{order} -r 10 -c:v {codec} woven.mkv")
    ffmpeg(f"-i woven.mkv -c copy -field_order {stated} in.mkv")
    convert("in.mkv", "out.y4m")
    luma = decoded("out.y4m", "yuv420p")[:, 8:24].astype(int)
    assert luma.mean(axis=(1, 2)).tolist() == pytest.approx(range(40, 160, 10), abs=3)
    assert np.ptp(luma[1:-1], axis=(1, 2)).max() <= 2


def test_a_lone_interlaced_frame_ends_on_its_second_field(convert):
    stripes = "color=s=32x32:r=10:d=0.1,format=yuv420p,geq=lum=40+100*mod(Y\\,2):cb=128:cr=128"
    ffmpeg(f"-f lavfi -i '{stripes}' -vf setfield=bff in.y4m")
    convert("in.y4m", "out.y4m")
    _, second = decoded("out.y4m", "yuv420p")[:, 8:24]
    assert (second == 40).all()


@pytest.mark.parametrize("source", ["in", "in.mov"])
def test_an_interlaced_png_is_one_picture(convert, source):
    os.mkdir("in")
    make("in/%d.png", "-flags +ildct", frames=3)  # Adam7
    ffmpeg("-i in/%d.png -c copy -field_order progressive in.mov")
    convert(source, "out.mkv", "--input-fps 25")
    originals = [np.asarray(Image.open(f"in/{number}.png")) for number in (1, 2, 3)]
    assert np.array_equal(decoded("out.mkv")[::2], originals)
    with VideoReader(source) as reader:
        assert not any(picture.frame.interlaced_frame for picture in reader)


@pytest.mark.parametrize("pixel_format", ["bgra", "yuva420p"])
def test_what_lies_under_transparent_pixels_is_not_shown(convert, pixel_format):
    frames = np.full((2, 32, 48, 4), (0, 200, 0, 0), np.uint8)
    frames[:, :, 16:, 3] = 128
    frames[:, :, 32:, 3] = 255
    raw = "-f rawvideo -pix_fmt rgba -s 48x32 -i -"
    ffmpeg(f"{raw} -c:v ffv1 -pix_fmt {pixel_format} in.mkv", frames.tobytes())
    assert "become black" in convert("in.mkv", "out.mp4")
    assert error(decoded("out.mp4")[:, 16, 8::16], [(0, 0, 0), (0, 100, 0), (0, 200, 0)]) < 2


def test_transparency_that_starts_late_is_kept(convert):
    opaque, clear = (Image.new("RGBA", (32, 32), (9, 9, 9, alpha)) for alpha in (255, 0))
    opaque.save("in.png", save_all=True, append_images=[clear], duration=100)
    assert "warning" not in convert("in.png", "out.mov", "--factor 1 --codec prores")
    assert decoded("out.mov", "rgba")[:, 0, 0, 3].tolist() == [255, 0]


def test_a_gif_names_partial_transparency_that_starts_late(convert):
    opaque, misty = (Image.new("RGBA", (32, 32), (9, 9, 9, alpha)) for alpha in (255, 140))
    opaque.save("in.png", save_all=True, append_images=[misty], duration=100)
    assert "partly transparent" in convert("in.png", "out.gif")


def test_missing_frames_are_not_closed_up_unasked(convert, refused):
    os.mkdir("in")
    for number in (1, 2, 3, 5, 6):
        Image.new("L", (8, 8), 10 * number).save(f"in/{number}.png")
    assert "missing between 3.png and 5.png" in refused("in", "out")
    convert("in", "a.mkv", "--input-fps 10 --factor 1 --missing-frames interpolate")
    convert("in", "b.mkv", "--input-fps 10 --factor 1 --missing-frames ignore")
    assert greys("a.mkv") == [10, 20, 30, 40, 50, 60] and greys("b.mkv") == [10, 20, 30, 50, 60]


@pytest.mark.parametrize("numbers", [(0, 5, 10, 15), (0, 33, 67, 100, 133), (1, 2, 10)])
def test_numbers_with_an_even_step_or_none_have_no_gaps(convert, numbers):
    os.mkdir("in")
    for number in numbers:
        Image.new("L", (8, 8)).save(f"in/{number}.png")
    assert f"{len(numbers)} -> {2 * len(numbers)} frames" in convert("in", "out")


@pytest.mark.parametrize(
    ("stem", "pixel_format"),
    [
        ("Kimono_16x16_24_10bit_444", "yuv444p10le"),
        ("a_16x16_yuv422p10le", "yuv422p10le"),
        ("a_16x16_P422", "yuv422p"),
        ("a_16x16_nv12", "nv12"),
        ("a_16x16_10b", "yuv420p10le"),
        ("a_16x16_444p10le", "yuv444p10le"),
        ("a_16x16_420p10bit", "yuv420p10le"),
        ("a_16x16_10bit444", "yuv444p10le"),
        ("a_16x16_420_10_bit", "yuv420p10le"),
        ("a16x16yuv444p", "yuv444p"),
        ("gray_whale_400_take12b_3f10b7_16x16", "yuv420p"),
    ],
)
def test_raw_video_has_the_format_in_its_name(stem, pixel_format):
    Path(f"{stem}.yuv").write_bytes(bytes(16 * 16 * 12))
    with VideoReader(f"{stem}.yuv") as reader:
        assert reader.stored_format == pixel_format


@pytest.mark.parametrize(
    ("stem", "doubt"),
    [
        ("a_16x16_420_to_444", "yuv420p or yuv444p"),
        ("a_422_16x16", "yuv420p or yuv422p"),
        ("a_16x16_420_10", "420_10 in the name may be a format"),
        ("a_16x16_nv12_10bit", "nv12 or yuv420p10le"),
        ("a_16x16_UYVY", "uyvy in the name may be a format"),
    ],
)
def test_a_name_that_leaves_the_format_in_doubt_is_refused(stem, doubt):
    Path(f"{stem}.yuv").write_bytes(bytes(16 * 16 * 12))
    with pytest.raises(VideoError, match=f"{doubt}; pass --pixel-format"):
        VideoReader(f"{stem}.yuv")


def test_32_bit_integers_are_kept_or_refused(convert, refused):
    Image.fromarray(np.array([[0, 60000]], np.int32)).save("fits.tif")
    convert("fits.tif", "out")
    assert decoded("out/000001.png", "gray16le").ravel().tolist() == [0, 60000]
    Image.fromarray(np.array([[0, 70000]], np.int32)).save("large.tif")
    assert "would be clipped" in refused("large.tif", "other")


def test_a_deep_avif_with_alpha_keeps_its_depth(convert):
    convert(make("in.mkv", "-c:v ffv1 -pix_fmt yuva420p10le", frames=2, size="64x64"), "a.avif")
    with VideoReader("a.avif") as reader, av.open("a.avif") as file:
        stored = next(file.decode(max(file.streams.video, key=lambda stream: stream.frames)))
        assert reader.layout.name == "yuva420p10le"
        assert reader.first.planes()[0].tolist() == to_planes(stored)[0].tolist()


def test_a_deep_avif_beside_other_images_keeps_its_depth(convert):
    os.mkdir("in")
    still = "-c:v libaom-av1 -cpu-used 8 -still-picture 1 -pix_fmt yuv420p10le"
    make("in/1.avif", still, frames=1)
    Image.new("L", (64, 48)).save("in/2.png")
    convert("in", "out")
    assert (decoded("out/000001.png", "rgb48le") % 257).any()


@pytest.mark.parametrize("output", ["out.mp4", "out.mov"])
def test_the_icc_profile_of_a_video_is_copied_with_its_codec(convert, output):
    Path("in.mp4").write_bytes(with_box(make("a.mp4"), b"avc1", box(b"colr", b"prof", PROFILE)))
    assert "warning" not in convert("in.mp4", output)
    assert b"colrprof" + PROFILE in Path(output).read_bytes()
    assert error(decoded(output)[::2], decoded("in.mp4")) < 4
    assert "left out: the ICC profile" in convert("in.mp4", "out.mkv")


def test_hdr10_metadata_is_kept_in_av1(convert):
    display = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    parameters = f"log-level=none:master-display={display}:max-cll=1000,400"
    make("in.mkv", f"-c:v libx265 -pix_fmt yuv420p10le -x265-params '{parameters}'", size="64x64")
    assert "warning" not in convert("in.mkv", "out.webm")
    frame = probe("out.webm", "-show_frames")["frames"][0]
    found = {key: value for entry in frame["side_data_list"] for key, value in entry.items()}
    assert (found["max_content"], found["max_average"]) == (1000, 400)
    volume = [Fraction(found[key]) for key in ("red_x", "blue_y", "min_luminance", "max_luminance")]
    assert volume == pytest.approx([0.68, 0.06, 0.005, 1000], abs=1e-4)


@pytest.mark.parametrize(
    ("mode", "output", "written"),
    [("I;16", "out/", "out/000002.png"), ("RGB", "out.apng", None), ("RGB", "out.webp", None)],
)
def test_the_icc_profile_of_images_is_copied(convert, mode, output, written):
    profile = PROFILE if mode == "RGB" else PROFILE[:16] + b"GRAY" + PROFILE[20:]
    os.mkdir("in")
    Image.new(mode, (16, 16), 99).save("in/1.png", icc_profile=profile)
    assert "warning" not in convert("in", output, "--input-fps 10")
    with Image.open(written or output) as image:
        assert image.info["icc_profile"] == profile


@pytest.mark.parametrize(
    ("source", "rate", "timecode", "output", "expected"),
    [
        ("in.mxf", 25, "10:20:30:12", "out.mov", "10:20:30:24"),
        ("in.mov", "30000/1001", "01:00:00;02", "out.mp4", "01:00:00;04"),
        ("in.mov", 25, "10:20:30:00", "out.mkv", "10:20:30:00"),
    ],
)
def test_the_timecode_counts_at_the_new_rate(convert, source, rate, timecode, output, expected):
    assert "warning" not in convert(make(source, f"-timecode {timecode}", rate=rate), output)
    assert {key.lower(): tag for key, tag in video(output)["tags"].items()}["timecode"] == expected


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_closed_captions_stay_with_their_frames(convert, codec):
    letters = iter(b"abcdef")

    def with_caption(picture):
        message = b"\xb5\x00\x31GA94\x03\x41\xff\xfc" + bytes([next(letters)] * 2) + b"\xff"
        return b"\0\0\1\x06\x04" + bytes([len(message)]) + message + b"\x80" + picture[0]

    stream = Path(make("plain.264", "-bf 0 -threads 1 -f h264")).read_bytes()
    Path("in.264").write_bytes(re.sub(rb"\x00\x00\x01[\x65\x41]", with_caption, stream))
    assert "warning" not in convert("in.264", "out.mp4", f"--codec {codec}")
    with av.open("out.mp4") as file:
        captions = [side_data(frame).get("A53_CC", b"")[-1:] for frame in file.decode(video=0)]
    assert b",".join(captions) == b"a,,b,,c,,d,,e,,f,"
    assert error(decoded("out.mp4")[::2], decoded("in.264")) < 6
    assert "left out: closed captions" in convert("in.264", "out.y4m")


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_a_360_degree_projection_is_kept(convert, output):
    projection = box(b"proj", box(b"prhd", bytes(16)), box(b"equi", bytes(20)))
    spherical = box(b"sv3d", box(b"svhd", bytes(5)), projection)
    Path("in.mp4").write_bytes(with_box(make("flat.mp4"), b"avc1", spherical))
    assert "warning" not in convert("in.mp4", output)
    stream = video(output)
    assert stream["side_data_list"][0]["projection"] == "equirectangular"
    assert (stream["nb_read_frames"], stream["avg_frame_rate"]) == ("12", "20/1")
    assert error(decoded(output)[::2], decoded("in.mp4")) < 4
    assert "360-degree" in convert("in.mp4", "out.y4m")


def test_dolby_vision_without_an_ordinary_picture_is_refused(convert, refused):
    make("plain.mp4", "-c:v libx265 -pix_fmt yuv420p10le -tag:v hvc1")
    for name, profile, compatibility in (("5.mp4", 5, 0), ("8.mp4", 8, 1)):
        record = struct.pack(">2BHB19x", 1, 0, profile << 9 | 1 << 3 | 0b101, compatibility << 4)
        Path(name).write_bytes(with_box("plain.mp4", b"hvc1", box(b"dvcC", record)))
    assert "profile 5" in refused("5.mp4", "out.mp4")
    convert("8.mp4", "out.mp4")
    assert "DOVI" not in str(video("out.mp4"))  # the metadata would describe the old frames


def test_the_titles_of_tracks_outlast_mp4(convert):
    titles = "-metadata:s:v title=Front -metadata:s:a title=Commentary"
    convert(make("in.mkv", titles, inputs="-f lavfi -i sine=d=0.6"), "a.mp4")
    convert("a.mp4", "b.mp4")
    convert("b.mp4", "c.mkv")
    assert [s["tags"]["title"] for s in probe("c.mkv")["streams"]] == ["Front", "Commentary"]


def test_a_cameras_telemetry_is_copied(convert):
    with av.open(make("a.mp4")) as source, av.open("in.mp4", "w") as file:
        picture = file.add_stream_from_template(source.streams.video[0])
        telemetry = file.add_data_stream("bin_data")
        telemetry.time_base = Fraction(1, 10)
        for packet in filter(lambda packet: packet.size, source.demux()):
            packet.stream = picture
            file.mux(packet)
        for stamp in (0, 3):
            packet = av.Packet(b"DEVC%d" % stamp)
            packet.stream, packet.time_base = telemetry, Fraction(1, 10)
            packet.pts, packet.dts, packet.duration = stamp, stamp, 3
            file.mux(packet)
    assert "warning" not in convert("in.mp4", "out.mp4")
    with av.open("out.mp4") as file:
        copied = [(p.pts * p.time_base * 10, bytes(p)) for p in file.demux(data=0) if p.size]
    assert copied == [(0, b"DEVC0"), (3, b"DEVC3")]
    assert "mkv cannot hold it" in convert("in.mp4", "out.mkv")


@pytest.mark.parametrize("source", ["in.mpg", "in.ts"])
def test_sound_that_starts_late_is_kept(convert, source):
    late = "-itsoffset 12 -f lavfi -i sine=d=1"
    make(source, "-c:v mpeg2video -c:a mp2", frames=350, rate=25, size="16x16", inputs=late)
    assert "warning" not in convert(source, "out.mkv", "--factor 1")
    delay = packet_times("out.mkv", "a")[0] - packet_times("out.mkv")[0]
    assert delay == pytest.approx(12, abs=0.05)
    assert len(ffmpeg("-i out.mkv -ar 1000 -f u8 -")) == pytest.approx(1000, abs=50)
