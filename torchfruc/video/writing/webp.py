"""Animated WebP, written a frame at a time.

Pillow encodes each picture. Its animation writer, like FFmpeg's, holds the whole file in memory
and merges equal frames, and FFmpeg's plain muxer lets old frames show through transparent ones.
"""

import io
import struct
from contextlib import ExitStack

import av
from PIL import Image

from torchfruc.video.errors import VideoError
from torchfruc.video.source import FOREVER, Source
from torchfruc.video.writing.encoders import Target
from torchfruc.video.writing.plan import OutputPlan

_OPTIONS = {  # by FFmpeg's name: Pillow's, and the highest value
    "quality": ("quality", 100),
    "lossless": ("lossless", 1),
    "compression_level": ("method", 6),
}
_ANIMATED, _HAS_ALPHA, _HAS_PROFILE = 0x02, 0x10, 0x20  # flags of the file
_REPLACES = 0x02  # flag of a frame: it is not blended with the one before
_LONGEST_SIDE, _LARGEST_FILE = 16383, 2**32 - 2


class WebpFile:
    """Call `write` with packed RGB or RGBA frames, then `finish`."""

    def __init__(
        self, source: Source, target: Target, plan: OutputPlan, cleanup: ExitStack
    ) -> None:
        if max(plan.size) > _LONGEST_SIDE:
            raise VideoError(f"{target.name}: WebP holds at most {_LONGEST_SIDE} pixels a side")
        self._options = {}
        for key, value in plan.encoder.options.items():
            if key not in _OPTIONS or not value.isdecimal() or int(value) > _OPTIONS[key][1]:
                raise VideoError(
                    f"libwebp has no option {key}={value}; "
                    "it takes quality (0 to 100) and compression_level (0 to 6)"
                )
            self._options[_OPTIONS[key][0]] = int(value)
        self._name, self._step, self._count = target.name, 1000 / target.fps, 0
        self._size = _numbers(*(side - 1 for side in plan.size))
        flags = _ANIMATED | _HAS_ALPHA * plan.keeps_alpha | _HAS_PROFILE * bool(plan.icc_profile)
        self._file = open(target.path, "wb")  # noqa: SIM115
        cleanup.callback(self._file.raw.close)  # without flushing, which could fail again
        self._file.write(b"RIFF\0\0\0\0WEBP")
        self._chunk(b"VP8X", struct.pack("<I", flags) + self._size)
        if plan.icc_profile:
            self._chunk(b"ICCP", plan.icc_profile)
        self._chunk(b"ANIM", struct.pack("<IH", 0, min(source.plays or FOREVER, 0xFFFF)))

    def write(self, frame: av.VideoFrame) -> None:
        """Append a frame."""
        still = io.BytesIO()
        exact = bool(self._options.get("lossless"))  # keeps the colour of transparent pixels
        Image.fromarray(frame.to_ndarray()).save(still, "WEBP", exact=exact, **self._options)
        chunks = still.getvalue()[12:]
        chunks = chunks[18:] if chunks.startswith(b"VP8X") else chunks
        start, end = (round(n * self._step) for n in (self._count, self._count + 1))
        place = _numbers(0, 0) + self._size + _numbers(min(end - start, 2**24 - 1))
        self._chunk(b"ANMF", place + bytes([_REPLACES]) + chunks)
        self._count += 1

    def finish(self) -> None:
        """Complete the file."""
        size = self._file.tell()
        self._file.seek(4)
        self._file.write(struct.pack("<I", size - 8))
        self._file.close()

    def _chunk(self, kind: bytes, content: bytes) -> None:
        if self._file.tell() + len(content) + 8 > _LARGEST_FILE:
            raise VideoError(f"{self._name}: WebP holds at most 4 GB; write .mkv")
        self._file.write(kind + struct.pack("<I", len(content)) + content)
        self._file.write(bytes(len(content) % 2))  # chunks start at even offsets


def _numbers(*values: int) -> bytes:
    return b"".join(value.to_bytes(3, "little") for value in values)
