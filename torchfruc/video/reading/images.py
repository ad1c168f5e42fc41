"""Image files that FFmpeg reads wrongly, in part or not at all. Pillow reads these."""

import mmap
import os
import struct
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import av
import numpy as np
from av.video.stream import VideoStream
from numpy.typing import NDArray
from PIL import Image, ImageSequence, TiffImagePlugin

from torchfruc._utils.limits import MAX_PIXELS
from torchfruc.video.colour import Colour
from torchfruc.video.errors import Losses, VideoError, check_frame_size, explained
from torchfruc.video.pixels import from_planes, layout_of, to_planes
from torchfruc.video.reading import decoder
from torchfruc.video.reading.animations import image_kind, play_count
from torchfruc.video.reading.demuxer import DECODER_OPTIONS, Demuxer
from torchfruc.video.timestamps import browser_delay

TICK = Fraction(1, 1000)
"""The unit of the timestamps of the frames that Pillow reads."""

_FORMATS = ("AVIF", "BMP", "JPEG", "PNG", "TIFF", "WEBP")
_PIXEL_FORMATS = {"L": "gray", "RGB": "rgb24", "RGBA": "rgba", "F": "grayf32le"}

# TIFF's tags, and two of their values.
_SUBFILE_TYPE = 254
_BITS_PER_SAMPLE = 258
_SAMPLE_FORMAT = 339
_PREVIEW = 1
_SIGNED = 2


def needs_pillow(name: str) -> bool:
    """Return whether FFmpeg would miss a file's pages, animation, transparency, tiles or signs."""
    kind = image_kind(name)
    if kind == "avif":
        with closing(Demuxer(name)) as demuxer:
            # An animation of one frame comes with a cover, which is as long as the animation.
            has_cover = demuxer.video.frames == 1 and play_count(name) is not None
            return len(_companion_streams(demuxer)) > has_cover
    return kind == "tiff" or (kind == "webp" and play_count(name) is not None)


def is_readable(name: str) -> bool:
    """Return whether Pillow knows the file as an image."""
    with suppress(VideoError), opened(name):
        return True
    return False


def icc_profile(name: str) -> bytes | None:
    """Return an image's ICC profile, or None if it has none or Pillow cannot read it."""
    with suppress(VideoError), opened(name) as image:
        return image.info.get("icc_profile") or None
    return None


def survey(name: str) -> list[int]:
    """Return when each frame of an animation starts, and when the last one ends, in `TICK`."""
    stamps = [0]
    with opened(name) as image:
        for frame in ImageSequence.Iterator(image):
            frame.load()  # WebP states a frame's delay only then
            stamps.append(stamps[-1] + _delay(frame))
    return stamps


def decode(name: str, losses: Losses) -> Generator[av.VideoFrame, None, None]:
    """Yield every frame or page of an image file."""
    kind = image_kind(name)
    if kind == "tiff":
        yield from _tiff_frames(name, losses)
        return
    tags = _avif_tags(name) if kind == "avif" else {}
    elapsed = 0
    with opened(name) as image:
        deep_frames = _deep_avif_frames(name, image.size) if kind == "avif" else iter(())
        for page in ImageSequence.Iterator(image):
            if page.info.get("default_image") and page.tell() == 0:  # not part of the animation
                continue
            frame = next(deep_frames, None) or _to_frame(page, losses)
            frame.pts = elapsed
            frame.duration = _delay(page)
            elapsed += frame.duration
            for tag, value in tags.items():
                setattr(frame, tag, value)
            yield frame


@contextmanager
def opened(name: str, *more_formats: str) -> Iterator[Image.Image]:
    """Open an image in Pillow. Whatever goes wrong with it in the block becomes a `VideoError`."""
    try:
        # Given a name, Pillow maps an uncompressed TIFF, and garbles one that is turned.
        with open(name, "rb") as file, Image.open(file, formats=_FORMATS + more_formats) as image:
            check_frame_size(name, *image.size)
            yield image
    except VideoError:
        raise
    except Image.DecompressionBombError as error:
        raise VideoError(
            f"{name}: the image is past the limit of {MAX_PIXELS} pixels. Scale it down."
        ) from error
    except Exception as error:  # Pillow's readers raise many kinds
        raise VideoError(f"{name}: truncated or corrupt, or not supported ({error})") from error


def _delay(image: Image.Image) -> int:
    """Return how long a browser shows the current frame, in `TICK`."""
    delay = Fraction(image.info.get("duration") or 0) * TICK
    if not (delay and image.format == "AVIF"):
        delay = browser_delay(delay)
    return round(delay / TICK)


def _to_frame(image: Image.Image, losses: Losses) -> av.VideoFrame:
    if image.mode.startswith("I"):
        return _deep_grey_frame(np.asarray(image), losses.name)
    if image.mode in ("CMYK", "LAB", "YCbCr"):
        losses.of_samples(f"{image.mode} colour is converted to RGB")
    if image.has_transparency_data:
        image = image.convert("RGBA")
    elif image.mode not in _PIXEL_FORMATS:
        image = image.convert("L" if image.mode == "1" else "RGB")
    return av.VideoFrame.from_ndarray(np.asarray(image), _PIXEL_FORMATS[image.mode])


def _deep_grey_frame(samples: NDArray[Any], name: str) -> av.VideoFrame:
    if samples.min() < 0 or samples.max() > 65535:
        raise VideoError(
            f"{name}: 32-bit samples outside 0 to 65535 would be clipped, as video holds "
            "16 bits; scale them to that range first"
        )
    return av.VideoFrame.from_ndarray(samples.astype(np.uint16), "gray16le")


# AVIF


def _companion_streams(demuxer: Demuxer) -> list[VideoStream]:
    """Return an AVIF's alpha or tiles, which FFmpeg presents as further streams of equal length."""
    main = demuxer.video
    streams = demuxer.container.streams.video
    return [stream for stream in streams if stream is not main and stream.frames == main.frames]


def _avif_tags(name: str) -> dict[str, int]:
    with closing(Demuxer(name)) as demuxer:
        context = demuxer.video.codec_context
        return {"color_primaries": context.color_primaries, "color_trc": context.color_trc}


def _deep_avif_frames(name: str, size: tuple[int, int]) -> Iterator[av.VideoFrame]:
    """Yield the frames of an AVIF above 8 bits, which Pillow would round, and none of any other.

    FFmpeg decodes the colour and the transparency separately, and they are joined here.
    """
    with closing(Demuxer(name)) as colour:
        layout = layout_of(colour.video.codec_context.pix_fmt or "yuv420p")
        if layout.bits == 8:
            return
        others = _companion_streams(colour)
        with_alpha = layout.name.replace("yuv", "yuva")
        with open(name, "rb") as file:
            is_premultiplied = b"prem" in file.read(4096).partition(b"mdat")[0]
        # Tiles are smaller than the image, and its alpha is not.
        contexts = (stream.codec_context for stream in others)
        found = [(c.width, c.height, layout_of(c.pix_fmt or "gray").bits) for c in contexts]
        is_plain_alpha = found == [(*size, layout.bits)]
        can_join = layout.name != with_alpha and with_alpha in av.video.format.names
        if is_premultiplied or not (is_plain_alpha and can_join):
            raise VideoError(
                f"{name}: this kind of {layout.bits}-bit AVIF could be read only in 8 bits; "
                "save it as 16-bit PNG first, for example with avifdec"
            )
        with closing(Demuxer(name, stream=others[0].index)) as alpha:
            for picture, opacity in zip(decoder.decode(colour), decoder.decode(alpha), strict=True):
                planes = (*to_planes(picture), to_planes(opacity)[0])
                joined = from_planes(planes, layout_of(with_alpha))
                Colour.of(picture).apply(joined)
                yield joined


# TIFF


class _Page(NamedTuple):
    """A page of a TIFF. `offset` is where in the file it is described."""

    number: int
    offset: int
    bits: tuple[int, ...]
    is_signed: bool
    is_preview: bool


def _tiff_frames(name: str, losses: Losses) -> Iterator[av.VideoFrame]:
    """Yield a TIFF's pages, less its previews."""
    all_pages = _list_pages(name)
    pages = [page for page in all_pages if not page.is_preview] or all_pages[:1]

    # Pillow would cut deep colour to 8 bits without a word.
    if any(len(page.bits) > 1 and page.bits[0] > 8 for page in all_pages):
        for page in pages:
            frame = _decode_with_ffmpeg(name, page)
            yield _made_unsigned(frame, losses) if page.is_signed else frame
        return

    with opened(name) as image:
        for page in pages:
            image.seek(page.number)
            check_frame_size(name, *image.size)
            # Most programs write 32-bit integers as signed, whatever their range.
            if not page.is_signed or page.bits == (32,):
                yield _to_frame(image, losses)
            elif image.mode == "I":  # Pillow has applied the sign
                samples = np.asarray(image, np.int64) + _sign_offset(16, losses)
                yield _deep_grey_frame(samples, name)
            else:
                yield _made_unsigned(_to_frame(image, losses), losses)


def _list_pages(name: str) -> list[_Page]:
    """Follow a TIFF's chain of directories. Pillow would take a broken chain for a short file."""
    pages: dict[int, _Page] = {}
    file_size = os.path.getsize(name)
    with open(name, "rb") as file:
        head = file.read(16).ljust(16, b"\0")
        is_big_tiff = b"+" in head[2:4]
        byte_order: Literal["little", "big"] = "little" if head[:2] == b"II" else "big"
        count_size, entry_size, link_size = (8, 20, 8) if is_big_tiff else (2, 12, 4)
        directory = TiffImagePlugin.ImageFileDirectory_v2(head[: 2 * link_size])
        while directory.next and directory.next not in pages:
            offset = directory.next
            file.seek(min(offset, file_size))
            entries = int.from_bytes(file.read(count_size), byte_order)
            if offset + count_size + entries * entry_size + link_size > file_size:
                raise VideoError(f"{name}: truncated or corrupt (page {len(pages) + 1} is missing)")
            file.seek(offset)
            directory.load(file)
            pages[offset] = _Page(
                number=len(pages),
                offset=offset,
                bits=directory.get(_BITS_PER_SAMPLE, (1,)),
                is_signed=_SIGNED in directory.get(_SAMPLE_FORMAT, ()),
                is_preview=bool(directory.get(_SUBFILE_TYPE, 0) & _PREVIEW),
            )
    return list(pages.values())


def _decode_with_ffmpeg(name: str, page: _Page) -> av.VideoFrame:
    """Decode a page by making it the first in a view of the file, as FFmpeg reads no other."""
    with open(name, "rb") as file:
        view: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    if b"+" in view[2:4] or len(view) >= 2**31:
        raise VideoError(f"{name}: deep colour is not read from BigTIFF, nor from 2 GB or more")
    struct.pack_into("<I" if view[:2] == b"II" else ">I", view, 4, page.offset)
    context = av.Codec("tiff", "r").create("video")
    context.options = dict(DECODER_OPTIONS)
    with explained(name, "truncated or corrupt, or not supported"):
        (frame,) = context.decode(av.Packet(view))
    return frame


def _sign_offset(bits: int, losses: Losses) -> int:
    """Return what must be added to make signed samples unsigned, and report that it is."""
    middle = 2 ** (bits - 1)
    losses.of_samples(f"video has no signed samples, so {middle} is added to each")
    return middle


def _made_unsigned(frame: av.VideoFrame, losses: Losses) -> av.VideoFrame:
    """Lift two's complement samples that were read as unsigned, by flipping their top bit."""
    layout = layout_of(frame.format.name)
    middle = _sign_offset(layout.bits, losses)
    planes = to_planes(frame.reformat(format=layout.name))
    return from_planes(tuple(group ^ group.dtype.type(middle) for group in planes), layout)
