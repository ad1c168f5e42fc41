"""Making files with ffmpeg and reading them back with ffprobe, apart from the code under test."""

import json
import shlex
import signal
import struct
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

COMMAND = [sys.executable, "-m", "torchfruc", "convert"]
MADE = {}  # starting ffmpeg costs more than most tests, so each file is made once


def default_signals():
    """Undo, in a child process, what a shell's background job or nohup has told it to ignore."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


def ffmpeg(arguments, stdin=b""):
    command = ["ffmpeg", "-v", "error", "-y", *shlex.split(arguments)]
    done = subprocess.run(command, input=stdin, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def make(name, options="", *, frames=6, rate=10, size="64x48", inputs=""):
    """Write a moving test pattern, and give its name."""
    pattern = f"testsrc=size={size}:rate={rate},trim=end_frame={frames}"
    if "-pix_fmt" not in options and not name.endswith((".gif", ".png")):
        options += " -pix_fmt yuv420p"
    recipe, path = f"-f lavfi -i {pattern} {inputs} {options}", Path(name)
    if "%d.png" not in name and (made := MADE.get((recipe, path.suffix))):
        path.write_bytes(made)
    else:
        ffmpeg(f"{recipe} {shlex.quote('file:' + name)}")
        MADE[recipe, path.suffix] = path.exists() and path.read_bytes()
    return name


def make_ramp(name, stamps_ms, levels, rate=10):
    """Write flat grey frames of the given levels at the given times, however wrong those are."""
    with av.open(name, "w") as output:
        stream = output.add_stream("ffv1", rate, width=16, height=16, pix_fmt="gray")
        for stamp, level in zip(stamps_ms, levels, strict=True):
            frame = av.VideoFrame.from_ndarray(np.full((16, 16), level, np.uint8), "gray")
            for packet in stream.encode(frame):
                packet.time_base, packet.duration = Fraction(1, 1000), 1000 // rate
                packet.pts = packet.dts = stamp
                output.mux(packet)
    return name


def box(kind, *contents):
    """An MP4 box."""
    content = b"".join(contents)
    return struct.pack(">I4s", 8 + len(content), kind) + content


def with_box(name, codec_tag, new_box):
    """The bytes of an MP4 or MOV with one more box in the description of its video."""
    data = Path(name).read_bytes()
    at = data.rindex(b"pasp") - 4
    data = bytearray(data[:at] + new_box + data[at:])  # the index is last, so it can grow
    for parent in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", codec_tag):
        start = data.rindex(parent, 0, at) - 4
        struct.pack_into(">I", data, start, int.from_bytes(data[start : start + 4]) + len(new_box))
    return data


def outputs(folder):
    """The files under a folder, without the records of how they were made."""
    files = (p for p in Path(folder).rglob("*") if p.is_file() and p.suffix != ".torchfruc")
    return sorted(file.relative_to(folder).as_posix() for file in files)


def probe(name, options="-show_streams -show_format -show_chapters -count_frames"):
    command = ["ffprobe", "-v", "error", "-of", "json", *options.split(), f"file:{name}"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def video(name):
    return next(s for s in probe(name)["streams"] if s["codec_type"] == "video")


def packet_times(name, stream="v:0"):
    packets = probe(name, f"-select_streams {stream} -show_packets")["packets"]
    return sorted(float(packet["pts_time"]) for packet in packets)


def pixels(name, pixel_format, count, options=""):
    """The bytes of each of `count` frames, as ffmpeg shows them."""
    source = shlex.quote(f"file:{name}")
    raw = ffmpeg(f"{options} -i {source} -vsync passthrough -f rawvideo -pix_fmt {pixel_format} -")
    return np.frombuffer(raw, np.uint8).reshape(count, -1)


def error(a, b):
    return np.abs(a.astype(float) - b).mean()


def decoded(name, pixel_format="rgb24"):
    """Every frame as plain PyAV gives it, which is quicker than starting ffmpeg."""
    with av.open(f"file:{name}") as source:
        return np.stack([f.to_ndarray(format=pixel_format) for f in source.decode(video=0)])


def greys(name):
    """The level of each frame of a video made from `make_ramp`'s."""
    return decoded(name, "gray")[:, 0, 0].tolist()
