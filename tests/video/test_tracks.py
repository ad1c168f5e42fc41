import re
from pathlib import Path

import numpy as np
import pytest
from footage import ffmpeg, make, probe, video

EVERYTHING = "-show_streams -show_format -show_chapters -show_packets"
CUES = "1\n00:00:00,200 --> 00:00:00,700\nCafé\n\n2\n00:00:01,000 --> 00:00:01,500\nBye\n\n"
CHAPTERS = """;FFMETADATA1
title=Été
[CHAPTER]
TIMEBASE=1/10
START=0
END=10
title=One
[CHAPTER]
TIMEBASE=1/10
START=10
END=20
title=Two
"""


def make_film(name):
    """Two seconds with two sound tracks, subtitles, chapters and a cover."""
    Path("cues.srt").write_text(CUES, encoding="utf-8")
    Path("chapters.txt").write_text(CHAPTERS, encoding="utf-8")
    make("cover.png", frames=1)
    inputs = "-f lavfi -i sine=440:d=2 -f lavfi -i sine=880:d=2 -i cues.srt -i chapters.txt"
    options = (
        "-map 0 -map 1 -map 2 -map 3 -map_metadata 4 -c:v:0 libx264 -pix_fmt:v:0 yuv420p "
        "-c:a:0 aac -c:a:1 ac3 -ac:a:1 6 -metadata:s:a:0 language=eng "
        "-metadata:s:a:1 language=fra -disposition:a:0 0 -disposition:a:1 default "
    )
    if name.endswith(".mp4"):
        inputs += " -i cover.png"
        options += "-c:s mov_text -map 5 -c:v:1 copy -disposition:v:1 attached_pic"
    else:
        options += "-c:s srt -attach cover.png -metadata:s:t mimetype=image/png"
    return make(name, options, frames=20, inputs=inputs)


def chapters(name):
    return [
        (chapter["tags"]["title"], float(chapter["start_time"]), float(chapter["end_time"]))
        for chapter in probe(name)["chapters"]
    ]


def packets(report, codec, field):
    (index,) = (stream["index"] for stream in report["streams"] if stream["codec_name"] == codec)
    return [packet.get(field) for packet in report["packets"] if packet["stream_index"] == index]


def lead(report, codec):
    """Seconds from the first picture to a track's last packet."""
    return float(packets(report, codec, "pts_time")[-1]) - float(
        packets(report, "h264", "pts_time")[0]
    )


def cues(name):
    return ffmpeg(f"-copyts -i {name} -map 0:s -f srt -").decode().replace("\r", "")


@pytest.mark.parametrize("source", ["in.mp4", "in.mkv"])
@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_sound_subtitles_chapters_and_cover_are_carried(convert, source, output):
    messages = convert(make_film(source), output)
    assert "left out" not in messages
    assert ("is converted to" in messages) == (source[-3:] != output[-3:])
    before, after = (probe(name, f"{EVERYTHING} -show_data_hash md5") for name in (source, output))
    for codec in ("aac", "ac3", "png"):
        assert packets(after, codec, "data_hash") == packets(before, codec, "data_hash") != []
    for codec in ("aac", "ac3"):
        assert lead(after, codec) == pytest.approx(lead(before, codec), abs=2e-3)
    sounds = [s for s in after["streams"] if s["codec_type"] == "audio"]
    assert [s["tags"]["language"] for s in sounds] == ["eng", "fra"]
    assert [s["disposition"]["default"] for s in sounds] == [0, 1]
    assert re.search("Café.*Bye", cues(output), re.DOTALL)
    assert [chapter["tags"]["title"] for chapter in after["chapters"]] == ["One", "Two"]
    assert after["format"]["tags"]["title"] == "Été"


def test_webm_converts_what_it_cannot_hold_and_names_the_rest(convert):
    messages = convert(make_film("in.mp4"), "out.webm")
    streams = probe("out.webm")["streams"]
    assert [s["codec_name"] for s in streams] == ["vp9", "opus", "opus", "webvtt"]
    assert [s["channels"] for s in streams[1:3]] == [1, 6]
    assert messages.count("is converted to") == 3
    assert "cover art stream" in messages and "left out" in messages
    sound = np.frombuffer(ffmpeg("-i out.webm -map 0:a:0 -ar 8000 -f s16le -"), "<i2")
    assert len(sound) / 8000 == pytest.approx(2, abs=0.05)
    assert np.abs(np.fft.rfft(sound[:8000])).argmax() == 440


def test_a_format_without_tracks_names_each_one(convert):
    messages = convert(make_film("in.mkv"), "out.gif")
    for lost in ("(aac, eng)", "(ac3, fra)", "subtitle", "cover art", "chapters"):
        assert lost in messages


@pytest.mark.parametrize(
    ("source", "codec", "output", "new_codec"),
    [
        ("in.mov", "pcm_s16le", "out.mp4", "flac"),
        ("in.wmv", "wmav2", "out.mp4", "aac"),
        ("in.wmv", "wmav2", "out.mkv", "flac"),
    ],
)
def test_sound_that_does_not_fit_is_converted(convert, source, codec, output, new_codec):
    make(source, f"-c:a {codec}", frames=10, inputs="-f lavfi -i sine=d=1")
    assert f"converted to {new_codec}" in convert(source, output)
    assert probe(output)["streams"][1]["codec_name"] == new_codec
    assert len(ffmpeg(f"-i {output} -ar 1000 -f u8 -")) == pytest.approx(1000, abs=50)


def test_tags_that_are_not_utf8(convert):
    data = Path(make("in.mkv", "-metadata title=Caf?")).read_bytes()
    Path("in.mkv").write_bytes(data.replace(b"Caf?", b"Caf\xe9"))
    convert("in.mkv", "out.mkv")
    assert probe("out.mkv")["format"]["tags"]["title"].startswith("Caf")


def test_fonts_stay_attached(convert):
    Path("font.ttf").write_bytes(b"glyphs")
    convert(make("in.mkv", "-attach font.ttf -metadata:s:t mimetype=font/ttf"), "out.mkv")
    font = probe("out.mkv")["streams"][1]
    assert (font["tags"]["filename"], font["extradata_size"]) == ("font.ttf", 6)


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_slow_motion_stretches_subtitles_and_chapters_and_drops_the_sound(convert, output):
    messages = convert(make_film("in.mp4"), output, "--factor 3 --slow-motion")
    assert messages.count("slow motion has no sound") == 2
    assert "audio" not in [stream["codec_type"] for stream in probe(output)["streams"]]
    assert (video(output)["nb_read_frames"], video(output)["avg_frame_rate"]) == ("60", "10/1")
    assert "00:00:00,600 --> 00:00:02,100" in cues(output)
    assert chapters(output) == [("One", 0, 3), ("Two", 3, 6)]
