"""What the headers of GIF, PNG, WebP and AVIF files say, and blending the frames of deep PNGs."""

import os
import re
import struct
import zlib
from pathlib import Path
from typing import Any

import av
import numpy as np

from torchfruc.video.source import FOREVER

DEEP_ALPHA = ("rgba64be", "ya16be")
"""The pixel formats of the animated PNGs that need `DeepCanvas`."""

_LOSSY_SUFFIXES = (".jpg", ".jpeg")
_HEADER_BYTES = 2**16
_CHUNK_BYTES = 20  # as much of a chunk as is ever needed here
_GIF_LOOP = re.compile(rb"\x21\xff\x0b(?:NETSCAPE2\.0|ANIMEXTS1\.0)\x03\x01(..)", re.DOTALL)
_ENDLESS_DURATIONS = (2**32 - 1, 2**63 - 1, 2**64 - 1)


def image_kind(path: str | Path) -> str | None:
    """Return "gif", "png", "webp", "avif" or "tiff" by a file's content, or None for any other."""
    with open(path, "rb") as file:
        head = file.read(64)
    if head[:4] == b"RIFF" and head[8:12] == b"WEBP":
        return "webp"
    if head[4:8] == b"ftyp":
        return "avif" if re.search(b"avi[fs]", _brands(head)) else None
    if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return "tiff"
    return {b"GIF8": "gif", b"\x89PNG": "png"}.get(head[:4])


def play_count(path: str | Path) -> int | None:
    """Return how many times an animation plays, or `FOREVER`, or None if it is no animation."""
    kind = image_kind(path)
    if kind == "png":
        control = _find_chunk(path, kind, b"acTL", before=b"IDAT")
        return int.from_bytes(control[4:8]) if control else None
    if kind == "webp":
        control = _find_chunk(path, kind, b"ANIM", before=b"ANMF")
        return int.from_bytes(control[4:6], "little") if control else None
    if kind not in ("gif", "avif"):
        return None
    with open(path, "rb") as file:
        head = file.read(_HEADER_BYTES)
    return _gif_plays(head) if kind == "gif" else _avif_plays(head)


def is_lossless_image(path: str | Path) -> bool:
    """Return whether an image, or the first frame of an animation, is stored without loss."""
    kind = image_kind(path)
    if kind == "webp":
        first_frame = _find_chunk(path, kind, b"ANMF", before=b"VP8L") or b""
        is_lossless_still = _find_chunk(path, kind, b"VP8L", before=b"ANMF") is not None
        return is_lossless_still or first_frame[16:] == b"VP8L"  # after its place and its delay
    return kind not in ("gif", "avif") and Path(path).suffix.lower() not in _LOSSY_SUFFIXES


def _find_chunk(path: str | Path, kind: str, wanted: bytes, before: bytes) -> bytes | None:
    """Return the first bytes of a chunk of a PNG or WebP file, unless `before` comes first."""
    with open(path, "rb") as file:
        file.seek(8 if kind == "png" else 12)
        while len(header := file.read(8)) == 8:
            if kind == "png":
                size, name = struct.unpack(">I4s", header)
                size += 4  # the checksum
            else:
                name, size = struct.unpack("<4sI", header)
                size += size % 2  # padding
            if name == wanted:
                return file.read(_CHUNK_BYTES)
            if name == before:
                break
            file.seek(size, os.SEEK_CUR)
    return None


def _gif_plays(head: bytes) -> int:
    loop = _GIF_LOOP.search(head)
    if not loop:
        return 1
    repeats = int.from_bytes(loop[1], "little")
    return repeats + 1 if repeats else FOREVER


def _brands(head: bytes) -> bytes:
    """Return the list of brands in the first box of an MP4 or AVIF file."""
    return head[8 : int.from_bytes(head[:4])]


def _avif_plays(head: bytes) -> int | None:
    """An edit list that is flagged to repeat does so until its track ends."""
    if b"avis" not in _brands(head):
        return None
    if b"elst" not in head:
        return FOREVER
    track = head.partition(b"tkhd")[2][:40].ljust(40, b"\0")
    edits = head.partition(b"elst")[2][:40].ljust(40, b"\0")
    repeats = edits[3] & 1
    if not repeats:
        return 1
    # A box's first byte is its version, which is 1 if its times have 64 bits.
    track_duration = int.from_bytes(track[28:36] if track[0] else track[20:24])
    edit_duration = int.from_bytes(edits[8:16] if edits[0] else edits[8:12])
    if not edit_duration or track_duration in _ENDLESS_DURATIONS:
        return FOREVER
    return -(-track_duration // edit_duration)


class DeepCanvas:
    """Blends the frames of a 16-bit APNG with alpha. FFmpeg writes those, but cannot read them."""

    def __init__(self) -> None:
        self._canvas: Any = None

    def decode(self, decoder: Any, packet: av.Packet) -> list[av.VideoFrame]:
        """Have FFmpeg decode a patch with its blending turned off, and blend it here."""
        data = bytearray(bytes(packet))
        control = data.index(b"fcTL") + 8  # the frame's control chunk, after its sequence number
        width, height, x, y, _, disposal, blends = struct.unpack_from(">5I2B", data, control)
        data[control + 20 : control + 22] = bytes(2)
        data[control + 22 : control + 26] = zlib.crc32(data[control - 8 : control + 22]).to_bytes(4)
        unblended = av.Packet(len(data))
        unblended.update(bytes(data))
        (decoded,) = decoder.decode(unblended)

        pixels = decoded.to_ndarray(format="rgba64le")
        if self._canvas is None:
            self._canvas = np.zeros_like(pixels)
        area = np.s_[y : y + height, x : x + width]
        under = self._canvas[area]
        patch = _over(pixels[area], under) if blends else pixels[area]
        shown = self._canvas.copy()
        shown[area] = patch
        # For the next frame, the patch is kept, cleared, or taken off again.
        self._canvas[area] = (patch, 0, under)[disposal]

        frame = av.VideoFrame.from_ndarray(shown, "rgba64le")
        frame.pts = packet.pts
        frame.duration = packet.duration or 0
        frame.color_primaries = decoded.color_primaries
        frame.color_trc = decoded.color_trc
        return [frame]


def _over(top: Any, bottom: Any) -> Any:
    """Composite two 16-bit RGBA arrays whose alpha is not premultiplied."""
    top_share = top[..., 3:] / 65535
    bottom_share = bottom[..., 3:] / 65535 * (1 - top_share)
    opacity = top_share + bottom_share
    mixed = (top * top_share + bottom * bottom_share) / np.maximum(opacity, 1e-9)
    mixed[..., 3:] = opacity * 65535
    return np.where(top_share == 0, bottom, mixed.round())
