"""Packets from a local file or a Y4M pipe, with an error where FFmpeg would just stop early."""

import os
import re
import sys
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from fractions import Fraction
from typing import Any

import av
from av.container.streams import StreamContainer
from av.format import Flags

from torchfruc._utils.limits import MAX_PIXELS, MAX_SIDE
from torchfruc.video.errors import Log, VideoError, check_logged_size, explained
from torchfruc.video.names import PIPE, is_pipe
from torchfruc.video.reading import joins
from torchfruc.video.reading.streams import choose_video, exact, late_streams
from torchfruc.video.timestamps import browser_delay

DECODER_OPTIONS = {"max_pixels": str(MAX_PIXELS + 128 * MAX_SIDE)}  # with room for line padding

_Y4M = "yuv4mpegpipe"
_STATES_ITS_LENGTH = ("asf", "avi", "flv", "ivf", "mxf")
_END_MARKERS = {"gif": b"\0;", "apng": b"IEND"}
_LOCAL_ONLY = {"protocol_whitelist": "file"}  # this binds the entries of a playlist too
_FORMAT_OPTIONS = {  # each is for one format, and the others ignore it
    "pattern_type": "none",
    "default_fps": "10",  # how browsers play an animated PNG with no delays
    "merge_pmt_versions": "1",  # joined transport streams may number their tracks differently
}
# To find every stream, FFmpeg reads the whole file as it opens it, and keeps none of the packets.
_FULL_SEARCH = {
    "analyzeduration": str(2**62),
    "probesize": str(2**62),
    "fflags": "+nobuffer+genpts",
}
_LENIENT_TAGS: dict[str, Any] = {}  # tags need not be UTF-8; from 19 on PyAV knows that
if int(av.__version__.split(".")[0]) < 19:
    _LENIENT_TAGS["metadata_errors"] = "replace"
_SURVEYED_PACKETS = 10_000
_SURVEYED_BYTES = 2**28
_PEEK = 256  # bytes looked at, at either end of a file


class _Pipe:
    """A stream that cannot seek, and counts its bytes."""

    def __init__(self, name: str) -> None:
        file = sys.stdin.fileno() if name == PIPE else name
        self._file = open(file, "rb", buffering=0, closefd=name != PIPE)  # noqa: SIM115
        self.size = 0
        self.head = b""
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
        stream: The index of the video stream, if it is not left to `choose_video`.
        options: FFmpeg's options for that container.

    Attributes:
        video: The main video stream.
        is_timed: Whether the timestamps are the file's own, and not made up by FFmpeg.
        can_reopen: Whether the file can be opened again, which a pipe and raw video cannot.
        can_seek: Whether the container has an index that makes seeking exact.
        may_end_still: Whether the format can hold a last frame for longer than that frame says.
        still_until: The time to which it is held, if it is. This is known once all is read.
    """

    def __init__(
        self, name: str, format: str | None = None, stream: int | None = None, **options: str
    ) -> None:
        self.name = "standard input" if name == PIPE else name
        self._pipe = _Pipe(name) if is_pipe(name) else None
        if not self._pipe and not os.path.getsize(name):
            raise VideoError(f"{name}: the file is empty")
        problem = "not a Y4M stream" if self._pipe else "not a video, or truncated or corrupt"
        with explained(self.name, problem) as log:
            # The prefix stops a name being read as a protocol.
            source: Any = self._pipe or f"file:{os.path.abspath(name)}"
            self.container = av.open(
                source,
                "r",
                format=_Y4M if self._pipe else format,
                options=DECODER_OPTIONS | _FORMAT_OPTIONS,
                container_options=_LOCAL_ONLY | options,
                buffer_size=2**20,
                **_LENIENT_TAGS,
            )
        self._format = self.container.format.name
        self._check_log(log)
        self.video = choose_video(self.name, self.container, stream)
        if not self.video.codec_context.width:
            check_logged_size(self.name, log)
        self.still_until: Fraction | None = None
        self.may_end_still = self._format in (*_STATES_ITS_LENGTH, "ogg")
        self._options = options
        if options.keys() >= _FULL_SEARCH.keys():
            with explained(self.name, "cannot seek"):
                self.container.seek(0, unsupported_byte_offset=True)
        self._check_ending()
        self.is_timed = self._is_timed()
        self.can_reopen = not self._pipe and format is None
        self.can_seek = bool({"mp4", "matroska"} & set(self._format.split(",")))

    def reopened(self) -> "Demuxer":
        """Return a second, independent reader of the same file. This needs `can_reopen`."""
        return Demuxer(self.name, None, self.video.index, **self._options)

    def reopened_with_all_streams(self) -> "Demuxer":
        """Like `reopened`, with the streams that start long after the others as well.

        A recording of a broadcast has no list of its streams. FFmpeg takes those of the first
        seconds. PyAV skips any that turn up later, or knows only that they exist.
        """
        if self._format not in ("mpeg", "mpegts", "flv"):
            return self.reopened()
        with closing(self.reopened()) as whole:
            sound = (stream.codec_context for stream in whole.container.streams.audio)
            has_unknown_sound = any(codec and not codec.sample_rate for codec in sound)
            for _ in whole.packets():
                pass
            late = late_streams(whole.container)
        if not late and (self._format == "flv" or not has_unknown_sound):
            return self.reopened()
        if self._format == "flv":  # whose clock goes wrong on the way back to the start
            raise VideoError(
                f"{self.name}: {late[0]} starts too late to be read; first run ffmpeg "
                "-analyzeduration 100G -probesize 100G -i IN -map 0 -c copy OUT.mkv"
            )
        every_program = {"scan_all_pmts": "1"} if self._format == "mpegts" else {}
        return Demuxer(self.name, None, self.video.index, **_FULL_SEARCH, **every_program)

    def close(self) -> None:
        """Release the file."""
        self.container.close()
        if self._pipe:
            self._pipe.close()

    def packets(self) -> Iterator[av.Packet]:
        """Iterate over every stream's packets in file order, on a clock that is never reset."""
        packets = joins.whole_frames(self._joined_packets(), self.video, self._damaged)
        if self._format in ("gif", "apng"):
            return _as_browsers_play(packets)
        return joins.on_one_clock(packets, self.video)

    def stated_rate(self) -> Fraction | None:
        """Return the frame rate in the headers, or None where FFmpeg would only assume one."""
        stream = self.video
        if not self.is_timed:
            return exact(stream.codec_context.framerate)
        rate = exact(stream.guessed_rate)
        average = exact(stream.average_rate)
        if average and (not rate or rate > 1.9 * average):  # a field rate, or just a fine clock
            rate = average.limit_denominator(1001) or average
        tick = exact(stream.time_base)
        if rate and tick and (1 / rate) % tick:
            # A coarse clock garbles the rate: Matroska turns 60000/1001 into 19001/317.
            for usual in (Fraction(round(rate)), Fraction(round(rate * 1.001) * 1000, 1001)):
                if abs(usual - rate) < rate / 50_000:
                    return usual
        return rate or None

    @property
    def stores_decoding_order(self) -> bool:
        """Whether the timestamps rise from packet to packet, even where frames are reordered."""
        is_h26x = self.video.codec_context.name in ("h264", "hevc")
        return self._format == "avi" or (is_h26x and self._format in ("asf", "mxf"))

    def survey(self) -> list[int]:
        """Return the timestamps of the first minutes, or none if they cannot show the rate.

        Nothing is decoded.
        """
        if not self.can_reopen or self._format == _Y4M or not (self.is_timed or self.stated_rate()):
            return []
        presentation: list[int | None] = []
        decoding: list[int | None] = []
        summed_durations = [0]
        bytes_read = 0
        # Damage is not reported here, since reading will meet it.
        with closing(self.reopened()) as other, suppress(VideoError):
            for packet in other.packets():
                if packet.stream is other.video and not packet.is_discard:
                    presentation.append(packet.pts)
                    decoding.append(packet.dts)
                    summed_durations.append(summed_durations[-1] + (packet.duration or 0))
                bytes_read += packet.size
                if len(presentation) >= _SURVEYED_PACKETS or bytes_read > _SURVEYED_BYTES:
                    break
        if self._format in ("gif", "apng"):
            return summed_durations
        stamps = decoding if None in presentation or self.stores_decoding_order else presentation
        return [stamp for stamp in stamps if stamp is not None] or summed_durations

    def _joined_packets(self) -> Iterator[av.Packet]:
        """Yield the packets of each recording in the file. Only Matroska can be opened midway."""
        start = yield from self._checked_packets()
        while start is not None:
            if "matroska" not in self._format:
                raise self._unjoinable("this format cannot be joined so")
            part = Demuxer(self.name, "matroska", None, skip_initial_bytes=str(start))
            with closing(part):
                if part._codecs() != self._codecs():
                    raise self._unjoinable("it has other tracks or settings")
                start = yield from part._checked_packets(self.container.streams)

    def _codecs(self) -> list[object]:
        """Return what must be equal in two recordings for one decoder to read both."""
        streams = (s for s in self.container.streams if s.codec_context)
        return [
            (s.name, s.time_base, s.type == "video" and s.codec_context.extradata) for s in streams
        ]

    def _checked_packets(
        self, streams: StreamContainer | None = None
    ) -> Generator[av.Packet, None, int | None]:
        """Yield this recording's packets, and check that it is complete.

        Args:
            streams: The streams of the file's first recording, if this is a later one.

        Returns:
            The offset at which another recording starts, or None.
        """
        packets = self.container.demux()
        last_byte = 0
        last_second = Fraction(0)
        while True:
            with explained(self.name, "truncated or corrupt") as log:
                try:
                    packet = next(packets, None)
                except IndexError:  # PyAV, at the end of a file in which a stream has turned up
                    packet = None
            self._check_log(log)
            if packet is None:
                break
            if packet.dts is not None:
                end = (packet.dts + (packet.duration or 0)) * packet.time_base
                last_second = max(last_second, end)
                if packet.stream is self.video and not packet.size:  # it repeats the frame before
                    self.still_until = end
            if packet.size:
                if packet.pos is not None and not packet.is_discard:
                    last_byte = max(last_byte, packet.pos + packet.size)
                if streams:
                    packet.stream = streams[packet.stream_index]
                yield packet

        size = self._pipe.size if self._pipe else self.container.size
        if self._format == _Y4M and last_byte and last_byte + 2 < size:  # allow a final CR LF
            raise self._damaged("the last frame is incomplete")
        next_start = joins.unread_recording(self.name, self._format, last_byte)
        if next_start is None and self._format in _STATES_ITS_LENGTH:
            self._check_length(last_second)
        return next_start

    def _check_length(self, last_second: Fraction) -> None:
        """Explain packets that end before the stated length: as a still ending, or as damage."""
        stated = (self.container.duration or 0) / av.time_base
        if self._format == "avi" and self.video.time_base:  # FFmpeg trims its duration to fit
            stated = float(self.video.frames * self.video.time_base)
        ends_early = last_second < stated - 1
        if joins.has_its_stated_size(self.name, self._format):
            if self._format == "avi" or (ends_early and len(self.container.streams) == 1):
                self.still_until = Fraction(stated).limit_denominator()
        elif ends_early:
            raise self._damaged(f"it ends at {float(last_second):.2f} s of {stated:.2f} s")

    def _is_timed(self) -> bool:
        """Return whether the container times its frames. If not, FFmpeg assumes 25 fps."""
        if self._format == _Y4M:
            head = self._pipe.head if self._pipe else _peek(self.name, 0)
            return re.search(rb" F0*[1-9]\d*:0*[1-9]", head.partition(b"\n")[0]) is not None
        if self._format in ("rawvideo", "image2") or self._format.endswith("_pipe"):
            return False
        return not self.container.format.flags & Flags.no_timestamps.value

    def _check_ending(self) -> None:
        """Catch truncation before any work is done, where the format shows it."""
        index = self.video.index_entries
        if "mp4" in self._format and len(index):
            last = index[len(index) - 1]
            if last.pos + last.size > os.path.getsize(self.name):
                raise self._damaged("its index lists frames past the end of the file")
        if marker := _END_MARKERS.get(self._format):
            tail = _peek(self.name, max(0, os.path.getsize(self.name) - _PEEK))
            if marker not in tail[-64:]:  # some writers append a little after it
                raise self._damaged(f"the {self._format.upper()} has no end marker")

    def _check_log(self, log: Log) -> None:
        """Matroska's demuxer skips damage, and HLS's skips segments, with only a log line."""
        for level, source, text in log:
            if source == "matroska,webm" and level <= av.logging.ERROR:
                raise self._damaged(text.strip())
            if source == "hls" and text.startswith("Failed to open segment"):
                raise VideoError(f"{self.name}: a segment is missing, or is not a local file")

    def _unjoinable(self, reason: str) -> VideoError:
        return VideoError(
            f"{self.name}: another recording follows the first, but {reason}; "
            "join the parts with ffmpeg -f concat"
        )

    def _damaged(self, evidence: str) -> VideoError:
        return VideoError(f"{self.name}: truncated or corrupt ({evidence})")


def _as_browsers_play(packets: Iterator[av.Packet]) -> Iterator[av.Packet]:
    """Give an animation's frames the times at which a browser shows them."""
    elapsed = Fraction(0)
    for packet in packets:
        tick = packet.time_base
        packet.pts = packet.dts = round(elapsed / tick)
        # A PNG's delay is a fraction, such as 1/60, that FFmpeg has rounded.
        elapsed += browser_delay(((packet.duration or 0) * tick).limit_denominator(1001))
        packet.duration = round(elapsed / tick) - packet.pts
        yield packet


def _peek(name: str, offset: int) -> bytes:
    with open(name, "rb") as file:
        file.seek(offset)
        return file.read(_PEEK)
