"""Image files that FFmpeg reads wrongly, in part or not at all. Pillow reads these."""

import mmap
import os
import struct
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from fractions import Fraction
from typing import Any

import av
import numpy as np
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

_FORMATS = ("AVIF", "BMP", "JPEG", "PNG", "TIFF", "WEBP")
_PIXEL_FORMATS = {"L": "gray", "RGB": "rgb24", "RGBA": "rgba", "F": "grayf32le"}
_SUBFILE_TYPE, _BITS, _SAMPLE_FORMAT = 254, 258, 339  # TIFF's tags
_PREVIEW, _SIGNED = 1, 2


def needs_pillow(name: str) -> bool:
    """Whether FFmpeg would miss a file's pages, animation, transparency, tiles or signs."""
    kind = image_kind(name)
    if kind == "avif":
        with closing(Demuxer(name)) as demuxer:  # alpha and tiles are further streams
            alike = [s for s in demuxer.container.streams.video if s.frames == demuxer.video.frames]
            return len(alike) > 1 + (demuxer.video.frames == 1 and play_count(name) is not None)
    return kind == "tiff" or (kind == "webp" and play_count(name) is not None)


def is_readable(name: str) -> bool:
    """Whether Pillow knows the file as an image."""
    try:
        with opened(name):
            return True
    except VideoError:
        return False


def survey(name: str) -> list[int]:
    """When each frame of an animation starts and the last one ends, in `TICK`; else nothing."""
    if play_count(name) is None:
        return []
    ends = [0]
    with opened(name) as image:
        for frame in ImageSequence.Iterator(image):
            frame.load()
            ends.append(ends[-1] + _delay(frame))
    return ends


def decode(name: str, losses: Losses) -> Generator[av.VideoFrame, None, None]:
    """Every frame or page."""
    kind = image_kind(name)
    if kind == "tiff":
        yield from _pages(name, losses)
        return
    tags = _avif_tags(name) if kind == "avif" else {}
    deep_frames = _deep_avif_frames(name) if kind == "avif" else iter(())
    elapsed = 0
    with opened(name) as image:
        for page in ImageSequence.Iterator(image):
            if page.info.get("default_image") and not page.tell():  # not part of the animation
                continue
            frame = next(deep_frames, None) or _frame(page, losses)
            frame.pts, frame.duration = elapsed, _delay(page)
            elapsed += frame.duration
            for tag, value in tags.items():
                setattr(frame, tag, value)
            yield frame


@contextmanager
def opened(name: str, *more_formats: str) -> Iterator[Image.Image]:
    """An image in Pillow. Whatever goes wrong with it is a `VideoError`."""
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
    delay = Fraction(image.info.get("duration") or 0) * TICK
    return round((delay if delay and image.format == "AVIF" else browser_delay(delay)) / TICK)


def icc_profile(name: str) -> bytes | None:
    """Return an image's ICC profile, or None if it has none or Pillow cannot read it."""
    with suppress(VideoError), opened(name) as image:
        return image.info.get("icc_profile") or None
    return None


def _avif_tags(name: str) -> dict[str, int]:
    with closing(Demuxer(name)) as demuxer:
        context = demuxer.video.codec_context
        return {"color_primaries": context.color_primaries, "color_trc": context.color_trc}


def _deep_avif_frames(name: str) -> Iterator[av.VideoFrame]:
    """Yield the frames of an AVIF above 8 bits, which Pillow would round, and none of any other.

    FFmpeg presents the colour and the transparency as two streams, which are joined here.
    """
    with closing(Demuxer(name)) as colour:
        layout = layout_of(colour.video.codec_context.pix_fmt or "yuv420p")
        if layout.bits == 8:
            return
        streams = colour.container.streams.video
        others = [s for s in streams if s.frames == colour.video.frames and s is not colour.video]
        with_alpha = layout.name.replace("yuv", "yuva")
        with open(name, "rb") as file:
            is_premultiplied = b"prem" in file.read(4096).partition(b"mdat")[0]
        is_plain_alpha = [s.pix_fmt for s in others] == [f"gray{layout.bits}le"]
        can_join = layout.name != with_alpha and with_alpha in av.video.format.names
        if is_premultiplied or not (is_plain_alpha and can_join):
            raise VideoError(
                f"{name}: this kind of {layout.bits}-bit AVIF could be read only in 8 bits; "
                "save it as 16-bit PNG first, for example with avifdec"
            )
        with closing(Demuxer(name, stream=others[0].index)) as alpha:
            for picture, opacity in zip(decoder.decode(colour), decoder.decode(alpha), strict=True):
                joined = from_planes(to_planes(picture) + to_planes(opacity), layout_of(with_alpha))
                Colour.of(picture).apply(joined)
                yield joined


def _frame(image: Image.Image, losses: Losses) -> av.VideoFrame:
    if image.mode.startswith("I"):
        return _grey(np.asarray(image), losses)
    if image.mode in ("CMYK", "LAB", "YCbCr"):
        losses.of_samples(f"{image.mode} colour is converted to RGB")
    if image.has_transparency_data or image.mode not in _PIXEL_FORMATS:
        plain = "L" if image.mode == "1" else "RGB"
        image = image.convert("RGBA" if image.has_transparency_data else plain)
    return av.VideoFrame.from_ndarray(np.asarray(image), _PIXEL_FORMATS[image.mode])


def _grey(samples: NDArray[Any], losses: Losses) -> av.VideoFrame:
    if samples.min() < 0 or samples.max() > 65535:
        raise VideoError(
            f"{losses.name}: 32-bit samples outside 0 to 65535 would be clipped, as video holds "
            "16 bits; scale them to that range first"
        )
    return av.VideoFrame.from_ndarray(samples.astype(np.uint16), "gray16le")


def _pages(name: str, losses: Losses) -> Iterator[av.VideoFrame]:
    """A TIFF's pages, less its previews. Pillow would cut deep colour to 8 bits without a word."""
    pages = _directories(name)
    wanted = [n for n, (_, tags) in enumerate(pages) if not tags.get(_SUBFILE_TYPE, 0) & _PREVIEW]
    if all(len(bits := tags.get(_BITS, (1,))) == 1 or bits[0] <= 8 for _, tags in pages):
        with opened(name) as image:
            for number in wanted or [0]:
                image.seek(number)
                check_frame_size(name, *image.size)
                tags = pages[number][1]
                # Most programs write 32-bit integers as signed, whatever their range.
                if _SIGNED not in tags.get(_SAMPLE_FORMAT, ()) or tags.get(_BITS) == (32,):
                    yield _frame(image, losses)
                elif image.mode == "I":
                    yield _grey(np.asarray(image, np.int64) + _lift(16, losses), losses)
                else:
                    yield _unsigned(_frame(image, losses), losses)
        return
    for offset, tags in (pages[number] for number in wanted or [0]):
        frame = _page_by_ffmpeg(name, offset)
        yield _unsigned(frame, losses) if _SIGNED in tags.get(_SAMPLE_FORMAT, ()) else frame


def _directories(name: str) -> list[tuple[int, dict[int, Any]]]:
    """Where each page of a TIFF is described, and the tags that decide how to read it."""
    pages: dict[int, dict[int, Any]] = {}
    with open(name, "rb") as file:
        head = file.read(16).ljust(16, b"\0")
        is_big = b"+" in head[2:4]
        count, entry, link = (8, 20, 8) if is_big else (2, 12, 4)
        directory = TiffImagePlugin.ImageFileDirectory_v2(head[: 2 * link])
        while (offset := directory.next) and offset not in pages:
            file.seek(min(offset, size := os.path.getsize(name)))
            entries = int.from_bytes(file.read(count), "little" if head[:2] == b"II" else "big")
            if offset + count + entries * entry + link > size:
                raise VideoError(f"{name}: truncated or corrupt (page {len(pages) + 1} is missing)")
            file.seek(offset)
            directory.load(file)
            needed = {_SUBFILE_TYPE, _BITS, _SAMPLE_FORMAT} & set(directory)
            pages[offset] = {tag: directory[tag] for tag in needed}
    return list(pages.items())


def _page_by_ffmpeg(name: str, offset: int) -> av.VideoFrame:
    """Decode a page by making it the first in a view of the file, as FFmpeg reads no other."""
    with open(name, "rb") as file:
        view: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    if b"+" in view[2:4] or len(view) >= 2**31:
        raise VideoError(f"{name}: deep colour is not read from BigTIFF, nor from 2 GB or more")
    struct.pack_into("<I" if view[:2] == b"II" else ">I", view, 4, offset)
    context = av.Codec("tiff", "r").create("video")
    context.options = dict(DECODER_OPTIONS)
    with explained(name, "truncated or corrupt, or not supported"):
        (frame,) = context.decode(av.Packet(view))
    return frame


def _lift(bits: int, losses: Losses) -> int:
    middle = 2 ** (bits - 1)
    losses.of_samples(f"video has no signed samples, so {middle} is added to each")
    return middle


def _unsigned(frame: av.VideoFrame, losses: Losses) -> av.VideoFrame:
    """Lift two's complement samples that were read as unsigned."""
    layout = layout_of(frame.format.name)
    middle = _lift(layout.bits, losses)
    planes = to_planes(frame.reformat(format=layout.name))
    return from_planes(tuple(group ^ group.dtype.type(middle) for group in planes), layout)
