"""Which of a file's streams is the video, and what the container says about showing it."""

import re
from fractions import Fraction
from typing import NamedTuple

import av
import av.logging
from av.container import Container, InputContainer
from av.stream import Disposition
from av.video.stream import VideoStream

from torchfruc.video.cadence import STILL
from torchfruc.video.errors import VideoError, listening
from torchfruc.video.source import is_cover

_STILLS = Disposition.still_image | Disposition.timed_thumbnails
_FEW = 8  # a brief or slow track holds stills if another has this many times its frames
_SIDE_DATA = {  # how each kind starts its line in FFmpeg's summary
    "SPHERICAL": "spherical( mapping)?:",
    "STEREO3D": "stereo ?3d:",
    "MASTERING_DISPLAY_METADATA": "mastering display metadata",
    "CONTENT_LIGHT_LEVEL": "content light level metadata",
    "DOVI_METADATA": "dovi configuration",
    "ICC_PROFILE": "icc profile",
    "CROP": "frame cropping:",
}


class Crop(NamedTuple):
    """Pixels that a player hides at each edge."""

    left: int
    right: int
    top: int
    bottom: int


def exact(ratio: Fraction | None) -> Fraction | None:
    """Return one of PyAV's ratios as a `Fraction`, which it is not from 19 on, or None if unset."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio else None


def choose_video(name: str, container: InputContainer, index: int | None) -> VideoStream:
    """Return the stream of that index, or else one that moves: the default, then the largest."""
    videos = [stream for stream in container.streams.video if not is_cover(stream)]
    if not videos or container.format.name == "tty":  # FFmpeg would draw a text file
        raise VideoError(f"{name}: the file has no video stream")
    if index is None:
        most = max(map(_frame_count, videos))
        video = max(videos, key=lambda stream: _rank(stream, most))
    elif named := [stream for stream in videos if stream.index == index]:
        (video,) = named
    else:
        listed = ", ".join(f"{s.index} ({'x'.join(map(str, _size(s)))})" for s in videos)
        raise VideoError(f"{name}: --stream {index} is not a video stream; choose from {listed}")
    if video.codec_context is None:
        raise VideoError(f"{name}: this build of PyAV has no decoder for the video")
    return video


def _size(stream: VideoStream) -> tuple[int, int]:
    context = stream.codec_context
    return (context.width, context.height) if context else (0, 0)


def _rank(stream: VideoStream, most_frames: float) -> tuple[bool, bool, bool, int]:
    """Return a key by which the stream that a player would show sorts last."""
    width, height = _size(stream)
    frames = _frame_count(stream)
    is_brief = 0 < frames < _FEW
    is_slow = (exact(stream.average_rate) or _FEW) <= 1 / STILL
    holds_stills = (
        stream.disposition & _STILLS
        or 0 < frames < 1.5  # one frame, by a count that may be an estimate
        or ((is_brief or is_slow) and _FEW * frames <= most_frames)
    )
    is_default = bool(stream.disposition & Disposition.default)
    return width > 0, not holds_stills, is_default, width * height


def _frame_count(stream: VideoStream) -> float:
    """Return the number of frames, or 0 if unknown. In Matroska, a duration tag gives a guess."""
    tags = (value for key, value in stream.metadata.items() if key.upper().startswith("DURATION"))
    clock = re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", next(tags, ""))
    if stream.frames or not clock:
        return stream.frames
    end = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    seconds = end - float((stream.start_time or 0) * (stream.time_base or 0))
    return max(seconds * float(stream.average_rate or stream.guessed_rate or 25), 1)


def stream_summary(video: VideoStream) -> str:
    """Return FFmpeg's description of a stream. PyAV shows its side data nowhere else."""
    own_lines = rf"^ +Stream #0:{video.index}\D.*\n(    .*\n)*"
    found = re.search(own_lines, _summary(video.container), re.MULTILINE)
    return found[0] if found else ""


def container_crop(summary: str) -> Crop | None:
    """Return Matroska's cropping or MP4's clean aperture, from a `stream_summary`."""
    found = re.search(r"(?im)^ +frame cropping: (\d+)/(\d+)/(\d+)/(\d+)$", summary)
    return Crop(*map(int, found.groups())) if found else None


def container_side_data(summary: str) -> frozenset[str]:
    """Return the kinds of side data in a `stream_summary`, as FFmpeg names them in frames."""
    return frozenset(
        kind for kind, label in _SIDE_DATA.items() if re.search(rf"(?im)^ {{6}}{label}", summary)
    )


def late_streams(container: InputContainer) -> list[str]:
    """Name the streams that have turned up since a broadcast was opened. PyAV skips these."""
    found = re.findall(r"(?m)^ +Stream #0:(\d+)\S* (Video|Audio|Subtitle)", _summary(container))
    return [f"{kind.lower()} stream {n}" for n, kind in found if int(n) >= len(container.streams)]


def _summary(container: Container) -> str:
    with listening(av.logging.INFO):
        return container.dumps_format()  # type: ignore[attr-defined]
