"""Frames that are found by seeking equal those of a plain decode, and few others are decoded."""

import os
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from footage import ffmpeg, make

from torchfruc.datasets import VideoClipDataset
from torchfruc.video import VideoError, read_clip
from torchfruc.video.clips import folders, seeking, sources

ACCURATE = 0x4 | 0x40000 | 0x2000  # bicubic, accurate_rnd and full_chroma_int
FRAMES, RATE, GROUP = 50, 25, 8
H264 = "-c:v libx264 -preset veryfast -x264-params keyint=8:bframes=3:b-adapt=0:scenecut=0"
OPEN = f"{H264}:open-gop=1"
HEVC = "-c:v libx265 -preset ultrafast -x265-params keyint=8:min-keyint=8:log-level=none"
VP9 = "-c:v libvpx-vp9 -g 8 -cpu-used 8 -deadline realtime"
PACKED = "-c:v libxvid -g 8 -bf 2"
MPEG2 = "-c:v mpeg2video -g 8 -bf 2"

EVEN = {
    "b_frames.mp4": H264,
    "b_frames.mkv": H264,
    "b_frames.ts": H264,
    "b_frames.avi": H264,
    "b_frames.flv": H264,
    "bare.264": H264,
    "fragments.mp4": f"{H264} -movflags frag_keyframe+empty_moov",
    "late.mkv": f"{H264} -output_ts_offset 3",
    "open.mp4": OPEN,
    "open.ts": OPEN,
    "hevc.mp4": HEVC,
    "bare.265": HEVC,
    "xvid.avi": "-c:v libxvid -g 8",
    "packed.avi": PACKED,
    "unpacked.avi": "-c:v mpeg4 -vtag XVID -g 8 -bf 2",
    "mpeg2.mpg": MPEG2,
    "vp8.webm": "-c:v libvpx -g 8 -deadline realtime",
    "vp9.webm": VP9,
    "av1.mp4": "-c:v libaom-av1 -g 8 -cpu-used 8 -usage realtime",
    "wmv2.wmv": "-c:v wmv2 -g 8",
    "mjpeg.avi": "-c:v mjpeg -strict -1",
    "plain.y4m": "",
}


def plain_decode(name):
    """Every frame in RGB, and its timestamp in seconds from the first, as PyAV alone gives them."""
    with av.open(name) as source:
        frames = list(source.decode(video=0))
    rgb = np.stack([frame.to_ndarray(format="gbrp", interpolation=ACCURATE) for frame in frames])
    times = [(frame.time or 0) - (frames[0].time or 0) for frame in frames]
    return torch.from_numpy(rgb).movedim(-1, 1), times


def assert_every_frame(name, frames, times):
    """Read each frame alone through both kinds of index, and then several at once."""
    dataset = VideoClipDataset(name, 1)
    assert len(dataset) == len(frames)
    for number, time in enumerate(times):
        assert read_clip(name, [time])[0].equal(frames[number]), number
        assert dataset[number][0].equal(frames[number]), number
    some = torch.randint(len(frames), (9,))
    assert read_clip(name, [times[number] for number in some]).equal(frames[some])


@pytest.fixture
def packets(monkeypatch):
    """The packets that go to a decoder."""
    decode, seen = seeking.decode_packet, []
    monkeypatch.setattr(seeking, "decode_packet", lambda d, p: seen.append(p) or decode(d, p))
    return seen


@pytest.mark.parametrize("name", EVEN)
def test_every_frame_is_found_from_a_key_frame_near_it(name, packets):
    frames, _ = plain_decode(make(name, EVEN[name], frames=FRAMES, rate=RATE))
    assert len(frames) >= FRAMES - 2  # the Xvid encoder keeps its last frames back
    assert_every_frame(name, frames, [number / RATE for number in range(len(frames))])
    for number in range(len(frames) - GROUP, len(frames)):
        packets.clear()
        read_clip(name, [number / RATE])
        assert 0 < len(packets) <= 3 * GROUP, number


@pytest.mark.parametrize("name", ["b_frames.mp4", "b_frames.mkv", "xvid.avi", "vp9.webm"])
def test_an_ordinary_file_needs_no_pass_over_its_packets(name, monkeypatch):
    frames, times = plain_decode(make(name, EVEN[name], frames=FRAMES, rate=RATE))
    monkeypatch.setattr(sources, "full_index", lambda path: pytest.fail(f"{path} was scanned"))
    assert read_clip(name, times[-3:]).equal(frames[-3:])


def test_the_xvid_encoder_packs_its_b_frames():
    assert b"DivX503b1393p" in Path(make("a.avi", PACKED, frames=FRAMES, rate=RATE)).read_bytes()


@pytest.mark.parametrize(
    ("source", "options"),
    [("a.mp4", H264), ("a.mp4", OPEN), ("a.mp4", HEVC), ("a.mkv", OPEN), ("a.avi", PACKED)],
    ids=["edit list", "edit list, open", "edit list, HEVC", "open group first", "packed, open"],
)
def test_a_copy_that_was_cut_starts_where_a_player_starts(source, options):
    name = f"cut_{make(source, options, frames=FRAMES, rate=RATE)}"
    ffmpeg(f"-ss 0.8 -i {source} -c copy {name}")
    frames, _ = plain_decode(name)
    assert 25 < len(frames) < 40
    assert_every_frame(name, frames, [number / RATE for number in range(len(frames))])


@pytest.mark.parametrize("name", ["a.mp4", "a.ts", "a.webm", "a.avi"])
@pytest.mark.parametrize(
    "steps", ["N+3*gte(N,30)", "N+floor(N*N/40)"], ids=["late gap", "slowing down"]
)
def test_uneven_timestamps_are_followed(name, steps):
    codec = {"a.webm": VP9, "a.avi": "-c:v mpeg4 -g 8"}.get(name, H264)
    make(name, f"{codec} -vf \"setpts='({steps})/{RATE}/TB'\" -vsync vfr", frames=40, rate=RATE)
    frames, times = plain_decode(name)
    assert len(frames) == 40 and times[-1] > 41 / RATE
    assert_every_frame(name, frames, times)


def test_a_rounded_clock_gives_source_frames_by_either_time():
    frames, stored = plain_decode(make("a.mkv", H264, frames=20, rate="30000/1001"))
    exact = torch.arange(20, dtype=torch.float32) * 1001 / 30000
    assert stored[1] == 0.033
    assert read_clip("a.mkv", stored).equal(frames) and read_clip("a.mkv", exact).equal(frames)


def test_an_intra_refresh_is_not_taken_for_a_key_frame():
    name = make("a.mp4", f"{H264}:bframes=0:intra-refresh=1", frames=24, rate=RATE)
    assert_every_frame(name, *plain_decode(name))


def test_joined_recordings_follow_each_other():
    frames, _ = plain_decode(make("a.ts", H264, frames=20, rate=RATE))
    Path("both.ts").write_bytes(2 * Path("a.ts").read_bytes())
    assert_every_frame("both.ts", frames.repeat(2, 1, 1, 1), [k / RATE for k in range(40)])


def test_the_end_of_a_jpeg_is_not_decoded_with_the_next():
    """FFmpeg reads a bare stream in blocks, so a seek lands inside the frame before."""
    make("%d.jpg", "-pix_fmt yuvj420p", frames=12)
    images = [Path(f"{number}.jpg").read_bytes() for number in range(1, 13)]
    # With padding, every other image starts 100 bytes before the end of a block of 4096.
    sizes = [3996, *[2048] * 11]
    assert max(map(len, images)) <= 2048
    padded = (
        image[:-2].ljust(n - 2, b"\xff") + image[-2:]
        for image, n in zip(images, sizes, strict=True)
    )
    Path("a.mjpeg").write_bytes(b"".join(padded))
    frames, _ = plain_decode("a.mjpeg")
    assert len(frames) == 12
    assert torch.cat(list(VideoClipDataset("a.mjpeg", 1))).equal(frames)


def test_frames_far_apart_skip_the_groups_between(packets):
    make("a.mp4", H264, frames=FRAMES, rate=RATE)
    read_clip("a.mp4", [0, 40 / RATE, 48 / RATE])
    assert len(packets) < 2 * GROUP


def test_only_the_wanted_images_of_a_folder_are_read(monkeypatch):
    os.mkdir("frames")
    make("frames/%d.png", frames=12)
    frames, _ = plain_decode("frames/%d.png")
    read, names = folders._read_image, []
    monkeypatch.setattr(folders, "_read_image", lambda path: names.append(path.name) or read(path))
    assert read_clip("frames", [11, 2]).equal(frames[[11, 2]])
    assert names == ["3.png", "12.png"]


@pytest.mark.parametrize("name", ["a.mp4", "a.ts"])
def test_a_file_that_was_replaced_gives_its_new_frames(name):
    read_clip(make(name, H264, frames=20, rate=RATE), [0.4])
    frames, _ = plain_decode(make(name, H264, frames=20, rate=10))
    assert read_clip(name, [0.4, 1.9]).equal(frames[[4, 19]])


def test_damage_costs_only_the_clips_that_it_is_in():
    name = make("a.mpg", "-c:v mpeg1video -g 8 -q:v 2", frames=40, rate=RATE)
    frames, _ = plain_decode(name)
    with av.open(name) as source:
        packet = bytes(list(source.demux(video=0))[16])
    data = bytearray(Path(name).read_bytes())
    at = data.index(packet[100:116], data.index(packet[:60]))
    data[at : at + 3] = b"\0\0\0"
    Path(name).write_bytes(data)
    with pytest.raises(VideoError, match=r"a\.mpg: truncated or corrupt"):
        read_clip(name, [17 / RATE])
    assert read_clip(name, [3 / RATE, 30 / RATE]).equal(frames[[3, 30]])

    dataset = VideoClipDataset(name, GROUP, on_error="skip")
    with pytest.warns(UserWarning, match=r"a\.mpg"):
        firsts = [dataset.locate(index)[1] for index in range(5)]
    assert firsts == [0, 8, 24, 24, 32]
    assert torch.stack(list(dataset))[:, 0].equal(frames[firsts])


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="cannot list threads")
def test_a_decoder_starts_no_threads(monkeypatch):
    make("av1.mp4", EVEN["av1.mp4"], frames=FRAMES, rate=RATE)
    decode, counts = seeking.decode_packet, []

    def counting(demuxer, packet):
        frames = decode(demuxer, packet)
        counts.append(len(os.listdir("/proc/self/task")))
        return frames

    monkeypatch.setattr(seeking, "decode_packet", counting)
    before = len(os.listdir("/proc/self/task"))
    read_clip("av1.mp4", [0.4])
    assert max(counts) <= before
