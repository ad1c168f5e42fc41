"""What a video stream's codec and headers say about its samples."""

import re
import struct
from contextlib import closing

import av

from torchfruc.video.colour import FULL, UNSPECIFIED
from torchfruc.video.errors import VideoError
from torchfruc.video.filters import side_data
from torchfruc.video.reading.decoder import decode
from torchfruc.video.reading.demuxer import Demuxer

# FFmpeg does not tell whether H.264 or HEVC is lossless, but x264 and x265 write their settings
# into the stream as text.
_LOSSLESS_SETTINGS = re.compile(rb"x264 - core.* rc=cqp .*\bqp=0\b|x265 \(build.* lossless ")
_NO_YUV_MATRIX = (UNSPECIFIED, 15)  # 15 is Dolby's IPT-C2
_FIELD_ORDERS = {2: "tff", 3: "bff", 4: "tff", 5: "bff"}  # by AVFieldOrder, as decoders read it


def is_lossless_video(demuxer: Demuxer, first: av.VideoFrame | None = None) -> bool:
    """Return whether a video is known to be uncompressed, or compressed without loss."""
    context = demuxer.video.codec_context
    codec = context.codec
    if codec.lossless and not codec.lossy:
        return codec.name != "gif"  # whose palette has lost most colours already
    # Archives use JPEG 2000 and its like without loss, and FFmpeg does not say if they did not.
    if (codec.lossless and codec.intra_only) or context.profile == "Lossless":
        return True
    if codec.canonical_name == "vp9" and demuxer.can_reopen:
        return _is_lossless_vp9(demuxer)
    message = side_data(first).get("SEI_UNREGISTERED", b"") if first else b""
    return bool(_LOSSLESS_SETTINGS.search((context.extradata or b"") + message))


def _is_lossless_vp9(demuxer: Demuxer) -> bool:
    """VP9 is lossless if every frame's quantizer is 0. An ordinary file soon shows another."""
    with closing(demuxer.reopened()) as file:
        for frame in decode(file, export_side_data="venc_params"):
            parameters = side_data(frame).get("VIDEO_ENC_PARAMS")
            # The quantizer is the fifth field of AVVideoEncParams.
            if parameters is None or struct.unpack_from("INNii", parameters)[4] != 0:
                return False
    return True


def field_order(demuxer: Demuxer, first: av.VideoFrame) -> str | None:
    """Return "tff", "bff" or "prog" for all frames, or None if each frame's own mark is right."""
    context = demuxer.video.codec_context
    stated = _FIELD_ORDERS.get(context.field_order)
    # FFmpeg marks Adam7 as interlaced, though it is one picture.
    if context.name in ("png", "apng"):
        return stated or "prog"
    if first.interlaced_frame or context.name in ("mpeg2video", "vc1"):  # discs mix film and video
        return None
    return stated  # many decoders, such as HEVC's and HuffYUV's, ignore what the container says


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
