"""What a video stream's codec and headers say about its samples."""

import re

import av
from av.video.stream import VideoStream

from torchfruc.video.colour import FULL, UNSPECIFIED
from torchfruc.video.errors import VideoError
from torchfruc.video.filters import side_data

# FFmpeg does not tell whether H.264 or HEVC is lossless, but x264 and x265 write their settings
# into the stream as text.
_LOSSLESS_SETTINGS = re.compile(rb"x264 - core.* rc=cqp .*\bqp=0\b|x265 \(build.* lossless ")
_NO_YUV_MATRIX = (UNSPECIFIED, 15)  # 15 is Dolby's IPT-C2


def is_lossless_stream(video: VideoStream, first: av.VideoFrame | None = None) -> bool:
    """Return whether a stream is known to be uncompressed, or compressed without loss."""
    context = video.codec_context
    codec = context.codec
    if codec.lossless and not codec.lossy:
        return codec.name != "gif"  # whose palette has lost most colours already
    message = side_data(first).get("SEI_UNREGISTERED", b"") if first else b""
    return bool(_LOSSLESS_SETTINGS.search((context.extradata or b"") + message))


def check_dolby_vision(name: str, stream_summary: str, first: av.VideoFrame) -> None:
    """Refuse Dolby Vision that has no ordinary picture underneath, as in profile 5.

    Its samples mean nothing without metadata that cannot be applied here, nor carried over.
    """
    is_declared = re.search(r"(?i)DOVI configuration.*compatibility id: 0\b", stream_summary)
    # A bare stream has no configuration, but its frames give it away.
    looks_like_it = first.color_range == FULL and first.colorspace in _NO_YUV_MATRIX
    is_hevc = "Video: hevc" in stream_summary
    if is_declared or (is_hevc and looks_like_it and "DOVI_METADATA" in side_data(first)):
        raise VideoError(
            f"{name}: Dolby Vision of profile 5 would come out green and purple; convert it to "
            "HDR10 or SDR first, for example with ffmpeg -vf libplacebo"
        )
