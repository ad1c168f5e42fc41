import json
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from footage import ffmpeg, greys, make, make_ramp

from torchfruc.cli import main
from torchfruc.video.cadence import measure
from torchfruc.video.reading.reader import VideoReader
from torchfruc.video.timestamps import exact_times, stretches

MS = Fraction(1, 1000)
FILM, NTSC = Fraction(24000, 1001), Fraction(30000, 1001)


def stamps_of(gaps):
    return [round(1000 * time) for time in np.cumsum([0, *gaps])]


@pytest.mark.parametrize(
    ("gaps", "stated", "rate"),
    [
        ([1 / NTSC] * 30, Fraction(60), NTSC),
        ([1 / 30] * 9 + [3] + [1 / 30] * 9, Fraction(11, 2), 30),
        ([0.04] * 24 + [0.063] + [0.04] * 24, Fraction(25), 25),
        ([0.08] * 9 + [3], None, 12.5),
        ([0.03, 0.04, 0.03] * 5, None, 30),
        ([1 / 25, 1 / 25, 2 / 25] * 9, Fraction(19), 25),
        ([1.2, 0.04, 0.5, 2, 0.9, 3], Fraction(1), 25),
        ([2, 2, 2, 0.1, 2, 2], None, 0.5),
        ([1001 / 20000, 1001 / 30000] * 20, NTSC, FILM),
        (1 / 25 + np.diff(np.random.default_rng(0).uniform(0, 0.006, 99)), Fraction(90000), 25),
    ],
    ids=["header", "pause", "join", "last", "gif", "drops", "sparse", "slow", "pulldown", "jitter"],
)
def test_the_rate_is_the_one_at_which_the_picture_moves(gaps, stated, rate):
    assert measure(stamps_of(gaps), MS, stated).rate == rate


def clocks(rate, count, random):
    """Times at which the frames of a steady camera may be stamped."""
    steady, numbers = np.arange(count) / rate, np.arange(count)
    bunch, timer = random.integers(2, 6), random.choice([0.01, 0.015625, 0.016])
    yield "bunched", steady[numbers // bunch * bunch] + numbers % bunch * 0.001
    yield "delayed", np.sort(steady + random.exponential(0.7 / rate, count))
    yield "jittered", steady + random.uniform(-0.3, 0.3, count) / rate
    yield "on a timer", np.ceil(steady / timer + random.random()) * timer
    yield "quick at first", np.append(np.arange(-5, 0) * 0.002, steady)
    yield "paused", steady + (numbers > count // 3) * random.uniform(1, 60)
    yield "with losses", np.delete(steady, random.choice(count, count // 8))


@pytest.mark.parametrize("rate", [1, 10, 15, 24, 25, 30, 50, 60])
def test_no_clock_changes_the_rate(rate):
    random = np.random.default_rng(rate)
    for count in (60, 97, 300, 2000):
        for name, times in clocks(rate, count, random):
            found = measure(np.round(times * 1000).tolist(), MS, None).rate
            if rate == 1 and name in ("bunched", "delayed", "jittered", "with losses"):
                assert 0.8 < found < 1.25, (name, count, found)
            else:  # a short and uneven clock cannot tell 30 from 29.97
                assert found in (rate, rate * Fraction(1000, 1001)), (name, count, float(found))


@pytest.mark.parametrize("rate", [5, 25, 60])
def test_large_and_irregular_bunches_keep_the_rate(rate):
    numbers = np.arange(300)
    leads = np.random.default_rng(rate).random(300) < 0.3
    for firsts in (numbers // 15 * 15, np.maximum.accumulate(numbers * leads)):
        stamps = np.round(1000 * firsts / rate) + numbers - firsts
        assert measure(stamps.tolist(), MS, None).rate == pytest.approx(rate, rel=0.002)


def test_a_high_speed_cameras_frames_are_no_bunches():
    assert measure([2 * n + n // 100 * 900 for n in range(400)], MS, None).rate == 500
    bursts = [start + 2 * n for start in (0, 700, 3500, 4900) for n in range(20)]
    assert measure(bursts, MS, None).rate == 500


def test_film_with_repeated_fields_is_evenly_paced():
    stamps = stamps_of([1001 / 20000, 1001 / 30000] * 200)
    timed = exact_times(zip(stamps, stamps, strict=True), measure(stamps, MS, NTSC), MS, MS * 0)
    assert [time for time, _ in timed] == [n / FILM for n in range(401)]


@pytest.mark.parametrize(
    ("gaps", "pauses"),
    [
        ([40, 40, 80, 40, 120, 40], 0),  # lost frames
        ([40, 40, 200, 40], 1),
        ([40, 40, 200, 200, 200, 40], 0),  # a slower part
        ([40, 40, 900, 900, 40], 2),
        ([40, 10, 10, 120, 10, 10, 40], 1),
        ([3000, 40, 40], 1),
    ],
)
def test_what_counts_as_a_pause(gaps, pauses):
    timed = enumerate(MS * int(stamp) for stamp in np.cumsum([0, *gaps]))
    assert len([list(part) for part in stretches(timed, 40 * MS)]) == pauses + 1


@pytest.mark.parametrize("options", ["", "--replace-repeats"])
def test_a_pause_is_held_and_changes_in_its_last_step(convert, options):
    make_ramp("in.mkv", [0, 100, 200, 1200, 1300], [0, 20, 40, 60, 80])
    assert "10 -> 20 fps" in convert("in.mkv", "out.y4m", f"--no-scene-cuts {options}")
    assert greys("out.y4m") == [0, 10, 20, 30, *[40] * 19, 50, 60, 70, 80, 80]


def test_a_header_that_disagrees_with_the_timestamps(convert):
    make_ramp("in.mkv", range(0, 600, 100), range(0, 60, 10), rate=50)
    assert "6 -> 12 frames, 10 -> 20 fps" in convert("in.mkv", "out.y4m")


def test_a_factor_that_would_drop_frames_is_refused(convert, refused):
    stamps = [*range(0, 4000, 100), *range(4000, 4200, 20)]
    make_ramp("in.mkv", stamps, [0] * len(stamps))
    assert "parts run at 50 fps" in refused("in.mkv", "out.y4m")


def test_any_video_loops_on_request(convert):
    make_ramp("in.mkv", [0, 100, 200], [100, 120, 140])
    convert("in.mkv", "out.y4m", "--factor 4 --loop --no-scene-cuts")
    assert greys("out.y4m") == [*range(100, 140, 5), 140, 130, 120, 110]


@pytest.mark.parametrize("suffix", ["m2v", "mpg", "ts", "mkv"])
def test_repeat_field_flags(convert, suffix):
    data = bytearray(Path(make("in.m2v", "-q:v 2", frames=25, rate=NTSC)).read_bytes())
    extensions = [n + 4 for n in range(len(data)) if data[n : n + 4] == b"\0\0\1\xb5"]
    for at in (at for at in extensions if data[at] >> 4 == 1):
        data[at + 1] &= ~0x08  # progressive_sequence
    for n, at in enumerate(at for at in extensions if data[at] >> 4 == 8):
        data[at + 3] = data[at + 3] & ~0x82 | (0x82, 0x00, 0x02, 0x80)[n % 4]  # top first, repeat
    Path("in.m2v").write_bytes(data)
    if suffix != "m2v":
        ffmpeg(f"-fflags +genpts -i in.m2v -c copy in.{suffix}")
    with VideoReader(f"in.{suffix}") as reader:
        assert reader.fps == FILM
        assert [p.time - reader.first.time for p in reader] == [n / FILM for n in range(25)]


@pytest.mark.parametrize(
    ("suffix", "options", "frames"),
    [
        ("ts", "-c:v libx264", 17),
        ("ts", "-bf 2 -mpegts_start_pid 300", 18),
        ("mpg", "", 19),
        ("mkv", "", 9),
    ],
)
def test_joined_recordings_convert_whole(convert, suffix, options, frames):
    first = Path(make(f"a.{suffix}", options.split(" -mpegts")[0], frames=frames, rate=25))
    second = Path(make(f"b.{suffix}", options, frames=frames, rate=25))
    Path(f"in.{suffix}").write_bytes(first.read_bytes() + second.read_bytes() * 2)
    assert f"{3 * frames} -> {6 * frames} frames" in convert(f"in.{suffix}", "out.y4m")


@pytest.mark.parametrize(
    ("name", "options"),
    [("in.mp4", ""), ("in.mp4", "-movflags frag_keyframe+empty_moov"), ("in.flv", "")],
)
def test_a_join_that_cannot_be_read_is_not_cut_short(refused, name, options):
    Path(name).write_bytes(Path(make(name, options, frames=30)).read_bytes() * 2)
    assert "another recording" in refused(name, "out.y4m")


def test_a_stream_that_starts_late_is_named(convert):
    first = Path(make("a.ts", frames=80, size="16x16")).read_bytes()
    second = Path(
        make("b.ts", "-c:a mp2", inputs="-f lavfi -i sine=d=0.6", size="16x16")
    ).read_bytes()
    Path("in.ts").write_bytes(first + second)
    assert "audio stream 1" in convert("in.ts", "out.y4m")


@pytest.mark.parametrize("level", [None, av.logging.PANIC, av.logging.DEBUG])
def test_damage_is_found_at_any_log_level_which_stays_the_callers(refused, level):
    data = Path(make("in.mkv", frames=30)).read_bytes()
    Path("in.mkv").write_bytes(data[: len(data) * 3 // 4])
    av.logging.set_level(level)
    try:
        for _ in range(2):  # PyAV skips a message that repeats
            assert "truncated" in refused("in.mkv", "out.y4m")
        assert av.logging.get_level() == level
    finally:
        av.logging.set_level(None)


def test_the_summary_counts_replaced_repeats(convert):
    make_ramp("in.mkv", range(0, 600, 100), [100, 110, 110, 130, 140, 150])
    options = "--factor 1 --replace-repeats --no-scene-cuts"
    assert "1 repeat replaced" in convert("in.mkv", "out.y4m", options)


@pytest.mark.parametrize("options", [[], ["--pairs-only"]])
def test_eval_rebuilds_frames_at_their_own_times(capsys, options):
    stamps = [0, 100, 200, 250, 400, 500, 600, 2600, 2700]
    make_ramp("in.mkv", stamps, [0, 10, 20, 25, 40, 50, 60, 70, 80])
    typed = ["--method", "Blend", "--factor", "2x", "--last", "END", "--first", "0", "--json"]
    assert main(["eval", "in.mkv", *typed, *options]) == 0
    (clip,) = json.loads(capsys.readouterr().out)["clips"]
    assert "unevenly timed" in clip["notes"][0]
    assert clip["mean"]["blend"]["mae"] == 0


@pytest.mark.parametrize("suffix", ["avi", "asf", "mxf"])
def test_b_frames_are_evenly_timed_where_only_decoding_times_are_stored(suffix):
    make(f"in.{suffix}", "-pix_fmt yuv420p -c:v libx264 -bf 3", frames=12, rate=25)
    with VideoReader(f"in.{suffix}") as reader:
        times = [picture.time for picture in reader]
    assert [25 * (time - times[0]) for time in times] == list(range(12))
