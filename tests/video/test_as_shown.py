"""What a player or a viewer shows is read, and what goes with it keeps its time."""

import json
import re
import subprocess
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from footage import COMMAND, ffmpeg, make, packet_times, probe
from PIL import Image, ImageCms

from torchfruc.video.reading.reader import VideoReader

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def pictures(name):
    with VideoReader(name) as reader:
        return [picture.rgb() for picture in reader]


def test_png_profiles_do_not_crash():
    Path("in").mkdir()
    for n in range(6):
        Image.new("RGB", (32, 32), (40 * n, 9, 9)).save(f"in/{n}.png", icc_profile=SRGB)
    subprocess.run([*COMMAND, "in", "out/", "--factor", "2", "--method", "blend"], check=True)
    assert len(pictures("out")) == 12


def test_each_image_is_read_as_it_is_shown():
    Path("in").mkdir()
    picture = np.random.default_rng(0).integers(256, size=(16, 24, 3), dtype=np.uint8)
    image, turned = Image.fromarray(picture), Image.Exif()
    turned[274] = 6
    Image.new("L", (24, 16), 7).save("in/0.png")
    image.convert("RGBA").save("in/1.png")
    image.rotate(90, expand=True).save("in/2.png", exif=turned)
    # A profile in which red and green have changed places.
    swapped = SRGB.replace(b"rXYZ", b"????").replace(b"gXYZ", b"rXYZ").replace(b"????", b"gXYZ")
    swapped = swapped.replace("sRGB".encode("utf-16-be"), "Swap".encode("utf-16-be"))
    Image.fromarray(picture[..., [1, 0, 2]]).save("in/3.png", icc_profile=swapped)
    Image.fromarray(np.full((16, 24), 1234, np.uint16)).save("in/4.png")
    with pytest.warns(UserWarning, match="converted from their ICC profile"):
        grey, *coloured, deep = pictures("in")
    assert (grey == 7 * 257).all() and (deep == 1234).all()
    for frame in coloured:
        assert np.abs(frame.transpose(1, 2, 0) / 257 - picture).max() <= 1


@pytest.mark.parametrize("pixels", ["yuv420p", "gray16le", "yuv444p10le", "rgba", "gbrap16le"])
@pytest.mark.parametrize(
    "suffix", ["mp4", "mov", "mkv", "webm", "gif", "apng", "webp", "avif", "y4m", ""]
)
def test_what_is_written_is_read(convert, pixels, suffix):
    make("in.mkv", f"-c:v ffv1 -pix_fmt {pixels.replace('rgba', 'bgra')}", frames=3, size="64x64")
    convert("in.mkv", name := f"out.{suffix}" if suffix else "out/")
    assert len(pictures(name)) >= 5  # an animation may merge the held frame into the last


@pytest.mark.parametrize("mode", ["L", "RGBA", "I;16"])
def test_an_uncompressed_tiff_is_turned(mode):
    Path("in").mkdir()
    picture, turned = np.arange(96, dtype=np.uint8).reshape(8, 12), Image.Exif()
    turned[274] = 6
    Image.fromarray(np.rot90(picture)).convert(mode).save("in/0.tif", exif=turned)
    assert np.array_equal(pictures("in")[0][0], picture)


@pytest.mark.parametrize(
    ("name", "mode"), [("1.tga", "RGB"), ("1.ppm", "RGB"), ("1.bmp", "L"), ("1.pgm", "I;16")]
)
def test_any_image_may_follow_a_grey_one(name, mode):
    Path("in").mkdir()
    Image.new("L", (8, 8), 7).save("in/0.png")
    Image.new("L", (8, 8), 99).convert(mode).save(f"in/{name}")
    first, second = pictures("in")
    assert (first == (7 * 257 if mode == "I;16" else 7)).all() and (second == 99).all()


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_one_frame_becomes_two_of_hevc(convert, suffix):
    convert(make("in.y4m", frames=1, size="64x64"), f"out.{suffix}", "--codec hevc")
    with av.open(f"out.{suffix}") as file:
        assert [frame.time for frame in file.decode(video=0)] == [0, 0.05]


def test_untagged_grey_keeps_its_levels_in_h264(convert):
    convert(make("in.nut", "-c:v rawvideo -pix_fmt gray"), "out.mp4", "--factor 1 --lossless")
    assert np.array_equal(pictures("out.mp4"), pictures("in.nut"))


@pytest.mark.parametrize("suffix", ["mp4", "mov"])
def test_what_a_container_cannot_hold_exactly_is_refused(refused, suffix):
    make("in.mkv", "-c:v ffv1 -pix_fmt yuv440p")
    assert "write .mkv" in refused("in.mkv", f"out.{suffix}", "--lossless")


def test_a_deep_apng_comes_back_exactly(convert):
    make("in.mkv", "-c:v ffv1 -pix_fmt gbrap16le")
    convert("in.mkv", "out.apng", "--factor 1")
    assert np.array_equal(pictures("out.apng"), pictures("in.mkv"))


def test_frames_after_a_long_gap_are_read():
    make("in.ts", "-vf setpts=PTS+gte(N\\\\,5)*12/TB -fps_mode passthrough -c:v libx264", frames=12)
    assert len(pictures("in.ts")) == 12


@pytest.mark.parametrize(
    ("name", "codec"), [("in.avi", "mpeg4"), ("in.flv", "flv"), ("in.wmv", "wmv2")]
)
def test_a_still_ending_is_kept(convert, name, codec):
    with av.open(name, "w") as file:
        stream, packets = file.add_stream(codec, 10, width=32, height=32, pix_fmt="yuv420p"), []
        for n in range(5):
            frame = av.VideoFrame.from_ndarray(np.full((32, 32, 3), 40 * n, "u1"), "rgb24")
            frame.pts, frame.time_base = n, Fraction(1, 10)
            packets += stream.encode(frame)
        packets[-1].duration = round(3 / packets[-1].time_base)
        file.mux(packets)
    assert "5 -> 68 frames" in convert(name, "out.y4m")


def test_theoras_empty_frames_are_a_still_ending(convert):
    source = "color=gray:32x32:10:3,geq=lum=40*min(N\\\\,4):cb=128:cr=128"
    ffmpeg(f"-f lavfi -i {source} -c:v libtheora -q:v 10 -g 100 in.ogv")
    seconds = float(probe("in.ogv")["format"]["duration"])
    assert seconds > 2 and f"5 -> {round(20 * seconds)} frames" in convert("in.ogv", "out.y4m")


def test_the_stream_that_moves_is_chosen():
    stills = "-f lavfi -i testsrc=128x96:2:d=1"
    make("in.mp4", "-map 0 -map 1 -disposition:v default", frames=30, rate=30, inputs=stills)
    assert len(pictures("in.mp4")) == 30


@pytest.mark.parametrize(
    ("codec", "output"),
    [
        *(
            (codec, "mkv")
            for codec in ("aac", "ac3", "mp2", "libopus", "flac", "pcm_s16le", "truehd")
        ),
        *((codec, "mp4") for codec in ("aac", "mp2", "libvorbis", "pcm_s16le")),
    ],
)
def test_sound_and_subtitles_do_not_drift(convert, codec, output):
    end = 30 if codec == "truehd" else 600  # it has 1200 packets a second
    rate = 48000 if codec in ("truehd", "ac3") else 16000
    Path("in.srt").write_text(f"1\n00:00:{end - 2},000 --> 00:00:{end - 1},000\nLate\n")
    ffmpeg(
        f"-f lavfi -i color=s=16x16:r=1/10:d={end} -i in.srt -f lavfi -i "
        f"anullsrc=r={rate}:cl=mono:d={end - 2} -f lavfi -i sine=r={rate}:d=1 -filter_complex "
        f"[2][3]concat=v=0:a=1 -c:a {codec} -strict -2 in.mkv"
    )
    convert("in.mkv", name := f"out.{output}")
    times = []
    for file in ("in.mkv", name):
        cues = probe(file, "-show_packets -select_streams s")["packets"]
        beep = ffmpeg(
            f"-ss {end - 4} -copyts -i {file} -vn -sn -af "
            "silencedetect=d=0.1,ametadata=print:file=- -f null -"
        )
        shown = max(cues, key=lambda cue: int(cue["size"]))["pts_time"]
        times.append([float(shown), float(re.search(rb"silence_end=([\d.]+)", beep)[1])])
    assert np.allclose(*times, atol=0.07) and abs(times[1][1] - (end - 2)) < 0.2


def test_overlapping_subtitles_are_joined_in_mp4(convert):
    Path("in.srt").write_text(
        "1\n0:0:0,100 --> 0:0:0,500\nSIGN\n\n2\n0:0:0,200 --> 0:0:0,300\nHello\n"
    )
    convert(make("in.mkv", "-c:s ass", inputs="-i in.srt"), "out.mp4")
    text = re.sub(r"<.*?>|\r", "", ffmpeg("-i out.mp4 -f srt -").decode())
    cues = re.findall(r"(?s),(\d+) --> \S+,(\d+)\n(.*?)\n\n", text)
    assert cues == [("100", "200", "SIGN"), ("200", "300", "SIGN\nHello"), ("300", "500", "SIGN")]


def test_picture_subtitles_with_no_end_fit_mp4(convert):
    with av.open(make("a.mkv")) as source, av.open("in.mkv", "w") as file:
        picture = file.add_stream_from_template(source.streams.video[0])
        cues = file.add_mux_stream("dvd_subtitle")
        for packet in filter(lambda packet: packet.size, source.demux()):
            packet.stream = picture
            file.mux(packet)
        for start in (0, 300):
            cue = av.Packet(bytes(8))
            cue.stream, cue.time_base, cue.is_keyframe = cues, Fraction(1, 1000), True
            cue.pts, cue.dts, cue.duration = start, start, 2**32 - 1
            file.mux(cue)
    convert("in.mkv", "out.mp4")
    assert packet_times("out.mp4", "s") == [0, 0.3]


def test_an_empty_and_an_unknown_track_are_named(convert):
    sound = "-f lavfi -i sine=d=0.6"
    data = Path(make("a.ts", "-map 0 -map 1 -map 1 -c:a mp2", inputs=sound)).read_bytes()
    packets = (data[at : at + 188] for at in range(0, len(data), 188))
    Path("in.ts").write_bytes(b"".join(p for p in packets if (p[1] & 31) << 8 | p[2] != 0x102))
    assert "is left out: it is empty" in convert("in.ts", "out.mkv")
    media, box, index = (
        Path(make("a.mov", "-c:a alac", inputs=sound)).read_bytes().rpartition(b"moov")
    )
    Path("in.mov").write_bytes(media + box + index.replace(b"alac", b"zzzz"))
    assert "its codec is not known" in convert("in.mov", "out.mov")


@pytest.mark.parametrize("codec", ["aac", "ac3", "eac3"])
def test_a_broadcast_that_has_lost_sound_converts(convert, codec):
    noise = "-f lavfi -i anoisesrc=d=3:r=48000:seed=1"
    data = Path(make("a.ts", f"-c:a {codec}", frames=30, size="32x32", inputs=noise)).read_bytes()
    packets = [data[at : at + 188] for at in range(0, len(data), 188)]
    sound = [n for n, p in enumerate(packets) if (p[1] & 31) << 8 | p[2] == 0x101]
    random, messages = np.random.default_rng(0), ""
    for _ in range(8):  # only some losses take a header with them
        lost = set(random.choice(sound, 20))
        Path("in.ts").write_bytes(b"".join(p for n, p in enumerate(packets) if n not in lost))
        messages += convert("in.ts", "out.mp4", "--overwrite")
        with av.open("out.mp4") as file:
            (copy,) = file.streams.audio
            assert copy.name == codec and abs((copy.start_time + copy.duration) / 48000 - 3) < 0.4
    assert "cut off or damaged" in messages


def test_tags_that_only_mp4_has_boxes_for_are_kept_in_mov(convert):
    convert(make("in.mp4", "-metadata description=Beach"), "out.mov")
    assert probe("out.mov")["format"]["tags"]["description"] == "Beach"


@pytest.mark.parametrize("suffix", ["mov", "mp4", "mkv"])
def test_a_phones_tags_are_kept(convert, suffix):
    make(
        "in.mov",
        "-movflags use_metadata_tags -metadata com.apple.quicktime.make=Maker -metadata title=Day",
    )
    convert("in.mov", f"out.{suffix}")
    tags = json.dumps(probe(f"out.{suffix}")["format"]["tags"]).lower()
    assert '"com.apple.quicktime.make": "maker"' in tags and '"title": "day"' in tags
