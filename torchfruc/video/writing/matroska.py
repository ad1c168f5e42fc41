"""Matroska's display size. FFmpeg's muxer takes it from a field that PyAV cannot set.

So the video track is written with a padded name, and the padding is exchanged for the size
afterwards. Nothing else in the file moves.
"""

import math
import mmap
from collections.abc import Iterator
from fractions import Fraction

from torchfruc.video.writing.formats import Format

MUXER_OPTIONS = {"write_crc32": "0"}

_PADDING = " " * 48

# The IDs of Matroska's elements.
_SEGMENT = 0x18538067
_TRACKS = 0x1654AE6B
_TRACK = 0xAE
_NAME = 0x536E
_VIDEO = 0xE0
_VOID = 0xEC
_PIXEL_SIZE = (0xB0, 0xBA)  # width and height
_DISPLAY_SIZE = (0x54B0, 0x54BA)
_DISPLAY_UNIT = 0x54B2

_VOID_HEADER_BYTES = 9
_ASPECT_RATIO = 3  # a display unit; WebM has only the default, pixels

Elements = dict[int, bytes]


def reserve_room(tags: dict[str, str]) -> None:
    """Pad the title among a video stream's tags."""
    key = next((key for key in tags if key.lower() == "title"), "title")
    tags[key] = tags.get(key, "") + _PADDING


def set_pixel_shape(path: str, shape: Fraction, format: Format) -> None:
    """Give the first track of a complete file, for which room was reserved, a display size."""
    with open(path, "r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            span = slice(0, len(data))
            for wanted in (_SEGMENT, _TRACKS, _TRACK):
                span = next(inside for kind, inside in _spans(data, span) if kind == wanted)
            track = _parsed(data[span])
        if name := track.pop(_NAME)[: -len(_PADDING)]:
            track[_NAME] = name
        track[_VIDEO] = _joined(_shaped(_parsed(track[_VIDEO]), shape, format))
        track.pop(_VOID, None)
        spare = span.stop - span.start - len(_joined(track))
        track[_VOID] = bytes(spare - _VOID_HEADER_BYTES)
        file.seek(span.start)
        file.write(_joined(track))


def _shaped(video: Elements, shape: Fraction, format: Format) -> Elements:
    # Stereo video has a display size already, that of one view.
    width, height = (
        int.from_bytes(video.get(display) or video[pixel])
        for display, pixel in zip(_DISPLAY_SIZE, _PIXEL_SIZE, strict=True)
    )
    video.pop(_DISPLAY_UNIT, None)
    size = max(1, round(width * shape)), height
    if format.name == "mkv" and size[0] != width * shape:
        size = (width * shape / height).limit_denominator(2**16).as_integer_ratio()
        video[_DISPLAY_UNIT] = bytes([_ASPECT_RATIO])
    return video | {kind: n.to_bytes(4) for kind, n in zip(_DISPLAY_SIZE, size, strict=True)}


def _spans(data: bytes | mmap.mmap, within: slice) -> Iterator[tuple[int, slice]]:
    """Yield each EBML element's ID, and where its content is.

    An ID and a size each have as many bytes as their first byte has leading zeros, plus one.
    """
    at = within.start
    while at < within.stop:
        middle = at + 9 - data[at].bit_length()
        length = 9 - data[middle].bit_length()
        start = middle + length
        size = int.from_bytes(data[middle:start]) - 2 ** (7 * length)
        yield int.from_bytes(data[at:middle]), slice(start, start + size)
        at = start + size


def _parsed(data: bytes) -> Elements:
    return {kind: data[inside] for kind, inside in _spans(data, slice(0, len(data)))}


def _joined(elements: Elements) -> bytes:
    parts = []
    for kind, content in elements.items():
        # Each byte of a size holds 7 bits, and a size of all ones is reserved.
        length = 8 if kind == _VOID else math.ceil((len(content) + 1).bit_length() / 7)
        size = (2 ** (7 * length) + len(content)).to_bytes(length)
        parts += [kind.to_bytes(math.ceil(kind.bit_length() / 8)), size, content]
    return b"".join(parts)
