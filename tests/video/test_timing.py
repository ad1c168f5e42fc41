from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from footage import error, ffmpeg, make, make_ramp, packet_times, pixels, probe, video


def test_840_frames_become_1680_with_the_last_held(convert):
    messages = convert(make("in.mp4", frames=840, rate=30, size="32x32"), "out.mp4", "--lossless")
    stream, frames = video("out.mp4"), pixels("out.mp4", "yuv420p", 1680)
    assert (stream["nb_read_frames"], stream["avg_frame_rate"]) == ("1680", "60/1")
    assert stream["duration"] == video("in.mp4")["duration"] == "28.000000"
    assert np.array_equal(frames[::2], pixels("in.mp4", "yuv420p", 840))
    assert np.array_equal(frames[-1], frames[-2])
    assert "840 -> 1680 frames, 30 -> 60 fps, 0 cuts" in messages and "frames/s" in messages


@pytest.mark.parametrize("frames", [1, 2])
@pytest.mark.parametrize("suffix", ["mp4", "mkv", "webm", "mov", "gif", "y4m"])
def test_one_or_two_frames(convert, frames, suffix):
    convert(make("in.mp4", frames=frames), f"out.{suffix}")
    packets = probe(f"out.{suffix}", "-show_packets")["packets"]
    assert [packet["duration_time"] for packet in packets] == ["0.050000"] * 2 * frames
    assert sorted(float(packet["pts_time"]) for packet in packets) == [
        i / 20 for i in range(2 * frames)
    ]


def test_no_frames(refused):
    Path("empty.mp4").touch()
    assert "empty" in refused("empty.mp4", "out.mp4")
    Path("header.y4m").write_text("YUV4MPEG2 W16 H16 F25:1 Ip C420\n")
    assert "no frames" in refused("header.y4m", "out.mp4")


@pytest.mark.parametrize("source", ["in.mp4", "in.mkv"])
@pytest.mark.parametrize(
    ("typed", "rate"), [("60", "60/1"), ("60000/1001", "60000/1001"), ("59.94", "60000/1001")]
)
def test_rates_are_exact_fractions(convert, source, typed, rate):
    convert(make(source, frames=48, rate="24000/1001"), "out.mp4", f"--fps {typed}")
    assert video("out.mp4")["avg_frame_rate"] == rate
    assert packet_times("out.mp4") == pytest.approx(
        [i / Fraction(rate) for i in range(120)], abs=1e-6
    )


def test_hours_do_not_drift_against_the_sound(convert):
    # Three hours, a frame every 10.01 s, on Matroska's millisecond clock.
    silence = "-f lavfi -t 10810.8 -i anullsrc=r=8:cl=mono"
    options = "-c:v ffv1 -c:a pcm_u8"
    make("in.mkv", options, frames=1080, rate="100/1001", size="16x16", inputs=silence)
    convert("in.mkv", "out.mkv", "--factor 5/2 --lossless")
    assert packet_times("out.mkv") == pytest.approx([i * 4.004 for i in range(2700)], abs=1e-3)
    assert packet_times("out.mkv", "a") == packet_times("in.mkv", "a")
    assert np.array_equal(
        pixels("out.mkv", "yuv420p", 2700)[::5], pixels("in.mkv", "yuv420p", 1080)[::2]
    )


def test_a_variable_rate_takes_its_phase_from_the_timestamps(convert):
    stamps = [0, 100, 130, 400, 500, 570, 700]
    convert(make_ramp("in.mkv", stamps, [s // 10 for s in stamps]), "out.y4m", "--fps 50")
    assert pixels("out.y4m", "gray", 40)[:, 0].tolist() == [min(2 * i, 70) for i in range(40)]


def test_a_repeated_timestamp_loses_no_frame(convert):
    convert(make_ramp("in.mkv", [0, 100, 100, 300, 400], [0, 10, 20, 30, 40]), "out.y4m")
    assert pixels("out.y4m", "gray", 10)[:, 0].tolist() == [0, 5, 10, 15, 20, 25, 30, 35, 40, 40]


def test_avi_with_b_frames_has_no_presentation_times(convert):
    convert(make("in.avi", "-c:v libx264 -bf 3", frames=20), "out.y4m")
    assert np.array_equal(pixels("out.y4m", "yuv420p", 40)[::2], pixels("in.avi", "yuv420p", 20))


@pytest.mark.parametrize("output", ["out.mkv", "out.mp4"])
@pytest.mark.parametrize(("video_delay", "audio_delay"), [(0.33, 0), (0, 0.33)])
def test_a_late_start_keeps_the_sound_in_step(convert, output, video_delay, audio_delay):
    make("video.mkv")
    ffmpeg(
        f"-itsoffset {video_delay} -i video.mkv -itsoffset {audio_delay} -f lavfi -i sine=d=1 "
        "-c:v copy -c:a alac -output_ts_offset 100 in.mkv"
    )
    convert("in.mkv", output)
    picture, sound = packet_times(output), packet_times(output, "a")
    assert len(picture) == 12
    assert (picture[0], sound[0]) == pytest.approx((video_delay, audio_delay), abs=2e-3)


def test_joined_transport_streams_play_through(convert):
    part = make("part.ts", "-c:v libx264 -c:a aac", frames=20, inputs="-f lavfi -i sine=d=2")
    Path("in.ts").write_bytes(Path(part).read_bytes() * 2)
    convert("in.ts", "out.mp4")
    picture, sound = probe("out.mp4")["streams"]
    assert float(picture["duration"]) == pytest.approx(4, abs=0.11)
    assert float(sound["duration"]) == pytest.approx(4, abs=0.11)


def test_a_lower_rate(convert):
    convert(make("in.mp4", frames=12, rate=30), "out.y4m", "--fps 10")
    assert np.array_equal(pixels("out.y4m", "yuv420p", 4), pixels("in.mp4", "yuv420p", 12)[::3])


def test_motion_is_compensated_in_every_plane(convert):
    texture = "nullsrc=s=256x96:r=20,geq='random(1)*255':'random(2)*255':'random(3)*255'"
    pan = "trim=end_frame=1,gblur=1,loop=8:1,crop=128:96:4*n:0"
    ffmpeg(f'-f lavfi -i "{texture},{pan}" -pix_fmt yuv420p truth.y4m')
    ffmpeg("-i truth.y4m -vf framestep=2 in.y4m")
    truth = pixels("truth.y4m", "yuv420p", 9)[1::2]
    for method in ("blend", "paper"):
        convert("in.y4m", f"{method}.y4m", f"--method {method} --no-scene-cuts")
    blend, paper = (pixels(f"{m}.y4m", "yuv420p", 10)[1:9:2] for m in ("blend", "paper"))
    for planes in (np.s_[:, : 128 * 96], np.s_[:, 128 * 96 :]):
        assert error(paper[planes], truth[planes]) < error(blend[planes], truth[planes]) / 4


def test_a_cut_is_counted_and_not_morphed(convert):
    shots = "[0]trim=end_frame=4[a];mandelbrot=s=128x96:r=10,trim=end_frame=4[b];[a][b]concat"
    make("in.y4m", f"-filter_complex {shots}", size="128x96")
    assert "1 cut," in convert("in.y4m", "cut.y4m")
    assert "0 cuts" in convert("in.y4m", "morph.y4m", "--no-scene-cuts")
    assert "0 cuts" in convert("in.y4m", "lax.y4m", "--cut-threshold 1")
    for name, is_copy in (("cut.y4m", True), ("morph.y4m", False)):
        before, between, after = pixels(name, "yuv420p", 16)[6:9]
        assert (np.array_equal(between, before) or np.array_equal(between, after)) == is_copy


def test_repeats_are_replaced_on_request(convert):
    make_ramp("in.mkv", range(0, 600, 100), [100, 110, 110, 130, 140, 150])
    convert("in.mkv", "out.y4m", "--factor 1 --replace-repeats --no-scene-cuts")
    assert pixels("out.y4m", "gray", 6)[:, 0].tolist() == [100, 110, 120, 130, 140, 150]
