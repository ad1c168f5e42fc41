"""Telling animations from still images, how often they play, and blending deep ones."""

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

_LOSSY_SUFFIXES = (".jpg", ".jpeg", ".jp2")
_HEAD = 2**16
_GIF_LOOP = re.compile(rb"\x21\xff\x0b(?:NETSCAPE2\.0|ANIMEXTS1\.0)\x03\x01(..)", re.DOTALL)


def image_kind(path: str | Path) -> str | None:
    """The kind of a file that may hold several pictures: gif, png, webp, avif or tiff."""
    with open(path, "rb") as file:
        head = file.read(64)
    if head[:4] == b"RIFF" and head[8:12] == b"WEBP":
        return "webp"
    if head[4:8] == b"ftyp":
        return "avif" if re.search(b"avi[fs]", head[8 : int.from_bytes(head[:4])]) else None
    if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return "tiff"
    return {b"GIF8": "gif", b"\x89PNG": "png"}.get(head[:4])


def play_count(path: str | Path) -> int | None:
    """How many times an animation plays, or `FOREVER`. None if the file is no animation."""
    kind = image_kind(path)
    if kind == "png":
        control = _chunk(path, 8, ">I4s", b"acTL", before=b"IDAT")
        return int.from_bytes(control[4:8]) if control else None
    if kind == "webp":
        control = _chunk(path, 12, "<4sI", b"ANIM", before=b"ANMF")
        return int.from_bytes(control[4:6], "little") if control else None
    if kind not in ("gif", "avif"):
        return None
    with open(path, "rb") as file:
        head = file.read(_HEAD)
    if kind == "avif":
        return _avif_plays(head) if b"avis" in head[: int.from_bytes(head[:4])] else None
    if not (loop := _GIF_LOOP.search(head)):
        return 1
    repeats = int.from_bytes(loop[1], "little")
    return repeats + 1 if repeats else FOREVER


def is_lossless_image(path: str | Path) -> bool:
    """Return whether an image, or the first frame of an animation, is stored without loss."""
    kind = image_kind(path)
    if kind == "webp":
        first_frame = _chunk(path, 12, "<4sI", b"ANMF", before=b"VP8L") or b""
        is_still = _chunk(path, 12, "<4sI", b"VP8L", before=b"ANMF") is not None
        return is_still or first_frame[16:] == b"VP8L"  # after the frame's place and delay
    return kind not in ("gif", "avif") and Path(path).suffix.lower() not in _LOSSY_SUFFIXES


def _chunk(path: str | Path, start: int, header: str, wanted: bytes, before: bytes) -> bytes | None:
    """The first bytes of a PNG (big-endian) or RIFF chunk."""
    is_png = header.startswith(">")
    with open(path, "rb") as file:
        file.seek(start)
        while len(fields := file.read(8)) == 8:
            size, name = struct.unpack(header, fields)[:: 1 if is_png else -1]
            if name in (wanted, before):
                return file.read(20) if name == wanted else None
            file.seek(size + (4 if is_png else size % 2), os.SEEK_CUR)
    return None


def _avif_plays(head: bytes) -> int:
    """The play count: an edit list that is flagged to repeat does so until its track ends."""
    track, edits = (head.partition(box)[2][:40].ljust(40, b"\0") for box in (b"tkhd", b"elst"))
    if b"elst" not in head:
        return FOREVER
    if not edits[3] & 1:
        return 1
    whole = int.from_bytes(track[28:36] if track[0] else track[20:24])
    once = int.from_bytes(edits[8:16] if edits[0] else edits[8:12])
    endless = not once or whole in (2**32 - 1, 2**63 - 1, 2**64 - 1)
    return FOREVER if endless else -(-whole // once)


class DeepCanvas:
    """Blends the frames of a 16-bit APNG with alpha. FFmpeg writes those, but cannot read them."""

    def __init__(self) -> None:
        self._pixels: Any = None

    def decode(self, decoder: Any, packet: av.Packet) -> list[av.VideoFrame]:
        """Have FFmpeg decode a patch with its blending turned off, and blend it here."""
        data = bytearray(bytes(packet))
        at = data.index(b"fcTL") + 8
        width, height, x, y, _, dispose, blend = struct.unpack_from(">5I2B", data, at)
        data[at + 20 : at + 22] = bytes(2)
        data[at + 22 : at + 26] = zlib.crc32(data[at - 8 : at + 22]).to_bytes(4)
        (plain := av.Packet(len(data))).update(bytes(data))
        (decoded,) = decoder.decode(plain)
        new, area = decoded.to_ndarray(format="rgba64le"), np.s_[y : y + height, x : x + width]
        self._pixels = np.zeros_like(new) if self._pixels is None else self._pixels
        shown, patch, under = self._pixels.copy(), new[area], self._pixels[area]
        if blend:
            over = patch[..., 3:] / 65535
            through = under[..., 3:] / 65535 * (1 - over)
            mixed = (patch * over + under * through) / np.maximum(over + through, 1e-9)
            mixed[..., 3:] = (over + through) * 65535
            patch = np.where(over == 0, under, mixed.round())
        shown[area] = patch
        self._pixels[area] = (patch, 0, under)[dispose]  # kept, cleared, or as it was before
        frame = av.VideoFrame.from_ndarray(shown, "rgba64le")
        frame.pts, frame.duration = packet.pts, packet.duration or 0
        frame.color_primaries, frame.color_trc = decoded.color_primaries, decoded.color_trc
        return [frame]
