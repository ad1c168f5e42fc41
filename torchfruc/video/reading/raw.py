"""Raw ``.yuv`` files, which hold pixels and nothing else."""

import re
from pathlib import Path

import av

from torchfruc.video.errors import VideoError, check_frame_size
from torchfruc.video.reading.demuxer import Demuxer

_SIZE = re.compile(r"(?<!\d)(\d{1,9})[x\u00d7](\d{1,9})(?!\d)", re.IGNORECASE)


def open_raw(path: Path, size: str | None, pixel_format: str) -> Demuxer:
    """Open raw video of the given "WxH" size, or else of the size in its name."""
    file_bytes = path.stat().st_size
    width, height = _frame_size(path, size)
    check_frame_size(str(path), width, height)
    pixel_format = pixel_format.strip().lower()
    if pixel_format not in av.video.format.names or not av.VideoFormat(pixel_format).components:
        raise VideoError(
            f"unknown --pixel-format {pixel_format!r}; "
            "use an FFmpeg name such as yuv420p, yuv422p10le or gray"
        )

    # At one frame a second, FFmpeg's bit rate is the size of a frame.
    options = {"video_size": f"{width}x{height}", "pixel_format": pixel_format, "framerate": "1"}
    demuxer = Demuxer(str(path), "rawvideo", None, **options)
    frame_bytes = (demuxer.video.codec_context.bit_rate or 0) // 8
    if frame_bytes and file_bytes % frame_bytes:
        raise VideoError(
            f"{path}: {file_bytes} bytes is not a whole number of {width}x{height} {pixel_format} "
            "frames; the file is truncated, or --size or --pixel-format is wrong"
        )
    return demuxer


def _frame_size(path: Path, size: str | None) -> tuple[int, int]:
    if size is not None:
        if not (match := _SIZE.fullmatch("".join(str(size).split()))):
            raise VideoError(f"--size must be WIDTHxHEIGHT, such as 352x288, not {size!r}")
        return int(match[1]), int(match[2])
    if len(sizes := set(_SIZE.findall(path.stem))) != 1:
        raise VideoError(f"{path}: raw video does not state its frame size; pass --size WxH")
    width, height = sizes.pop()
    return int(width), int(height)
