"""Packets from a local file or a Y4M pipe, with an error where FFmpeg would just stop early."""

import os
import re
import sys
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.format import Flags
from av.stream import Disposition
from av.video.stream import VideoStream

from torchfruc.limits import MAX_PIXELS, MAX_SIDE
from torchfruc.video.errors import VideoError, explained

PIPE = "-"

DECODER_OPTIONS = {"max_pixels": str(MAX_PIXELS + 128 * MAX_SIDE)}  # with room for line padding

_Y4M = "yuv4mpegpipe"
_STATES_ITS_LENGTH = ("asf", "avi", "flv", "ivf", "mxf")
_CLOCK_RESET_SECONDS = 10
_PEEK = 256  # bytes looked at, at either end of a file


class _Pipe:
    """A stream that cannot seek, and counts its bytes."""

    def __init__(self, name: str) -> None:
        file = sys.stdin.fileno() if name == PIPE else name
        self._file = open(file, "rb", buffering=0, closefd=name != PIPE)  # noqa: SIM115
        self.size, self.head = 0, b""
        if self._file.isatty():
            raise VideoError("the input is a terminal; pipe Y4M video into it, or name a file")

    def read(self, size: int) -> bytes:
        data = self._file.read(size)
        self.size += len(data)
        self.head += data[: _PEEK - len(self.head)]
        return data

    def close(self) -> None:
        self._file.close()


class Demuxer:
    """An open container and its main video stream.

    Args:
        name: A file, a named pipe, or "-" for standard input. Pipes carry Y4M.
        format: FFmpeg's name for the container, where the content does not show it.
        options: FFmpeg's options for that container.

    Attributes:
        video: The main video stream.
        is_timed: Whether the timestamps are the file's own, and not made up by FFmpeg.
    """

    def __init__(self, name: str, format: str | None = None, **options: str) -> None:
        self.name = "standard input" if name == PIPE else name
        self._pipe = _Pipe(name) if is_pipe(name) else None
        if not self._pipe and not os.path.getsize(name):
            raise VideoError(f"{name}: the file is empty")
        problem = "not a Y4M stream" if self._pipe else "not a video, or truncated or corrupt"
        with explained(self.name, problem) as log:
            # The prefix stops a name being read as a protocol, and the whitelist binds playlists.
            source: Any = self._pipe or f"file:{os.path.abspath(name)}"
            self.container = av.open(
                source,
                "r",
                format=_Y4M if self._pipe else format,
                options=DECODER_OPTIONS,
                container_options={"protocol_whitelist": "file", "pattern_type": "none", **options},
                metadata_errors="replace",
                buffer_size=2**20,
            )
        self._format = self.container.format.name
        self._check_log(log)
        self.video = self._main_video()
        self._check_ending()
        self.is_timed = self._is_timed()
        self.can_reopen = not self._pipe and format is None

    def reopened(self) -> "Demuxer":
        """A second, independent reader of the same file, if `can_reopen`."""
        return Demuxer(self.name)

    def close(self) -> None:
        """Release the file."""
        self.container.close()
        if self._pipe:
            self._pipe.close()

    def packets(self) -> Iterator[av.Packet]:
        """Every stream's packets in file order, on a clock that is never reset."""
        packets = self._checked_packets()
        if self.container.format.flags & Flags.ts_discont.value:
            return _bridge_clock_resets(packets)
        return packets

    def _checked_packets(self) -> Iterator[av.Packet]:
        packets = self.container.demux()
        last_byte, last_second = 0, Fraction(0)
        while True:
            with explained(self.name, "truncated or corrupt") as log:
                packet = next(packets, None)
            self._check_log(log)
            if packet is None:
                break
            if packet.is_corrupt and packet.stream is self.video:
                raise self._damaged(f"a frame after {float(last_second):.2f} s is incomplete")
            if packet.dts is not None:
                end = (packet.dts + (packet.duration or 0)) * packet.time_base
                last_second = max(last_second, end)
            if packet.size:
                last_byte = (packet.pos or 0) + packet.size
                yield packet

        size = self._pipe.size if self._pipe else self.container.size
        if self._format == _Y4M and last_byte and last_byte + 2 < size:  # allow a final CR LF
            raise self._damaged("the last frame is incomplete")
        if self._format in _STATES_ITS_LENGTH:
            stated = (self.container.duration or 0) / av.time_base
            if self._format == "avi" and self.video.time_base:  # FFmpeg trims its duration to fit
                stated = float(self.video.frames * self.video.time_base)
            if last_second < stated - 1:
                raise self._damaged(f"it ends at {float(last_second):.2f} s of {stated:.2f} s")

    def _main_video(self) -> VideoStream:
        videos = [s for s in self.container.streams.video if not is_cover(s)]
        if not videos or self._format == "tty":  # FFmpeg would draw a text file
            raise VideoError(f"{self.name}: the file has no video stream")
        video = max(videos, key=lambda stream: bool(stream.disposition & Disposition.default))
        if video.codec_context is None:
            raise VideoError(f"{self.name}: this build of PyAV has no decoder for the video")
        return video

    def _is_timed(self) -> bool:
        """Whether the container times its frames. Where it does not, FFmpeg assumes 25 fps."""
        if self._format == _Y4M:
            head = self._pipe.head if self._pipe else _peek(self.name, 0)
            return re.search(rb" F0*[1-9]\d*:0*[1-9]", head.partition(b"\n")[0]) is not None
        if self._format in ("rawvideo", "image2") or self._format.endswith("_pipe"):
            return False
        return not self.container.format.flags & Flags.no_timestamps.value

    def _check_ending(self) -> None:
        """Catch truncation before any work is done, where the format shows it."""
        if "mp4" in self._format and len(index := self.video.index_entries):
            last = index[len(index) - 1]
            if last.pos + last.size > os.path.getsize(self.name):
                raise self._damaged("its index lists frames past the end of the file")
        if self._format == "gif":
            tail = _peek(self.name, max(0, os.path.getsize(self.name) - _PEEK))
            if b"\0;" not in tail[-64:]:  # some writers append a little after the marker
                raise self._damaged("the GIF has no end marker")

    def _check_log(self, log: list[tuple[int, str, str]]) -> None:
        """Matroska's demuxer skips damage, and HLS's skips segments, with only a log line."""
        for level, source, text in log:
            if source == "matroska,webm" and level <= av.logging.ERROR:
                raise self._damaged(text.strip())
            if source == "hls" and text.startswith("Failed to open segment"):
                raise VideoError(f"{self.name}: a segment is missing, or is not a local file")

    def _damaged(self, evidence: str) -> VideoError:
        return VideoError(f"{self.name}: truncated or corrupt ({evidence})")


def is_pipe(name: str) -> bool:
    """Whether the input can be read only once."""
    return name == PIPE or Path(name).is_fifo() or Path(name).is_char_device()


def is_cover(stream: av.stream.Stream) -> bool:
    """Whether the stream is cover art, which FFmpeg presents as a video of one frame."""
    return bool(stream.disposition & Disposition.attached_pic)


def _peek(name: str, offset: int) -> bytes:
    with open(name, "rb") as file:
        file.seek(offset)
        return file.read(_PEEK)


def _bridge_clock_resets(packets: Iterator[av.Packet]) -> Iterator[av.Packet]:
    """Close the jumps in broadcast and joined MPEG streams, moving sound and picture alike."""
    shift = Fraction(0)
    previous: dict[int, tuple[Fraction, Fraction]] = {}  # start and end, by stream
    for packet in packets:
        if packet.dts is not None and packet.stream.type in ("video", "audio"):
            time = packet.dts * packet.time_base + shift
            start, end = previous.get(packet.stream_index, (time, time))
            if not start - Fraction(1, 10) < time < end + _CLOCK_RESET_SECONDS:
                shift, time = shift + end - time, end
            previous[packet.stream_index] = time, time + (packet.duration or 0) * packet.time_base
        ticks = round(shift / packet.time_base)
        packet.pts = None if packet.pts is None else packet.pts + ticks
        packet.dts = None if packet.dts is None else packet.dts + ticks
        yield packet
