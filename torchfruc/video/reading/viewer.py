"""Reading images as a viewer shows them, where a folder mixes their types or has ICC profiles."""

import functools
import io
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from PIL import ExifTags, Image, ImageCms, ImageOps, JpegImagePlugin

from torchfruc.video.errors import Losses, VideoError
from torchfruc.video.filters import upright
from torchfruc.video.pixels import layout_of
from torchfruc.video.reading.conform import check_depth
from torchfruc.video.reading.demuxer import Demuxer
from torchfruc.video.reading.images import icc_profile, opened

_MORE_FORMATS = ("PPM", "TGA")  # FFmpeg reads these well, unless they must match other images
_PNG_DEPTH_OFFSET = 24


class Look(NamedTuple):
    """What an image's header says about its samples.

    Attributes:
        colour: Whether it is more than grey.
        alpha: Whether it can be transparent.
        deep: Whether it has more than 8 bits a sample.
        orientation: EXIF's code for how it is turned.
        profile: Whether it has an ICC profile, from which it is to be converted to sRGB.
        jpeg_sampling: Pillow's code for a JPEG's chroma sampling, or -1 for other formats.
    """

    colour: bool
    alpha: bool
    deep: bool
    orientation: int
    profile: bool
    jpeg_sampling: int


def common_look(paths: list[Path], *, to_srgb: bool) -> Look | None:
    """Return the type that holds every image, or None if they can be read as they are stored."""
    try:
        types = {_look_of(path, to_srgb) for path in paths}
    except VideoError:  # a kind that only FFmpeg reads, or damage that reading will name
        return None
    widest = Look(*map(max, zip(*types, strict=True)))
    return widest if len(types) > 1 or widest.profile else None


def shared_profile(paths: list[Path]) -> bytes | None:
    """Return the RGB or grey ICC profile that all the images have, if there is one."""
    profile = icc_profile(str(paths[0]))
    if profile is None or profile[16:20] not in (b"RGB ", b"GRAY"):
        return None
    return profile if all(icc_profile(str(path)) == profile for path in paths[1:]) else None


def loses_profile(path: Path, common: Look | None) -> bool:
    """Return whether an image has a profile that changes its colours, and that is not applied."""
    with suppress(VideoError), opened(str(path)) as image:
        is_applied = common is not None and _look_of(path, common.profile).profile
        return _srgb_transform(image) is not None and not is_applied
    return False


def shown(
    path: Path, stored_frames: Iterator[av.VideoFrame], common: Look, losses: Losses
) -> av.VideoFrame:
    """Read an image upright, and convert it to the folder's common type.

    Args:
        path: The image.
        stored_frames: The same image from FFmpeg. It is used above 8 bits, which Pillow would cut.
        common: From `common_look`.
        losses: Where to report a conversion to sRGB.
    """
    own = _look_of(path, to_srgb=common.profile)
    if own.deep:
        stored = next(stored_frames)
        check_depth(str(path), stored, losses)
        planes = stored.to_ndarray(format="rgba64le").transpose(2, 0, 1)
        pixels = upright(planes, stored).transpose(1, 2, 0)
    else:
        with opened(str(path), *_MORE_FORMATS) as unturned:
            transform = _srgb_transform(unturned)
            image = ImageOps.exif_transpose(unturned)
        pixels = np.array(image.convert("RGBA"))
        if transform and own.profile:
            losses.warn("colours are converted from their ICC profile to sRGB")
            pixels[..., :3] = transform.apply(image.convert(transform.input_mode))
        if common.deep:
            pixels = pixels * np.uint16(257)

    if common.alpha:
        pixel_format = "rgba64le" if common.deep else "rgba"
    elif common.colour:
        pixel_format = "rgb48le" if common.deep else "rgb24"
        pixels = pixels[..., :3]
    else:
        pixel_format = "gray16le" if common.deep else "gray"
        pixels = pixels[..., 0]
    return av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), pixel_format)


def _look_of(path: Path, to_srgb: bool) -> Look:
    with opened(str(path), *_MORE_FORMATS) as image:
        if getattr(image, "is_animated", False) and image.format != "MPO":
            raise VideoError(f"{path}: several frames")
        is_deep = _is_deep(image, path)
        applies_profile = to_srgb and not is_deep and _srgb_transform(image) is not None
        is_grey = Image.getmodebase(image.mode) == "L" and image.format != "BMP"  # it has a palette
        exif = Image.Image.getexif(image)  # PNG's own method would decode the pixels
        return Look(
            colour=applies_profile or not is_grey,
            alpha=image.has_transparency_data,
            deep=is_deep,
            orientation=exif.get(ExifTags.Base.Orientation, 1),
            profile=applies_profile,
            jpeg_sampling=JpegImagePlugin.get_sampling(image),
        )


def _is_deep(image: Image.Image, path: Path) -> bool:
    """Return whether a file has more than 8 bits a sample. Pillow's mode does not show that."""
    if image.format == "PNG":
        with path.open("rb") as file:
            return file.read(_PNG_DEPTH_OFFSET + 1)[_PNG_DEPTH_OFFSET] > 8
    if image.format == "AVIF":
        with closing(Demuxer(str(path))) as file:
            return layout_of(file.video.codec_context.pix_fmt or "yuv420p").bits > 8
    if image.format == "PPM":  # Pillow passes its decoder the highest value, if that is unusual
        highest = image.tile[0].args[-1]  # type: ignore[attr-defined]
        return image.mode in ("I", "F") or (isinstance(highest, int) and highest > 255)
    tiff_tags = getattr(image, "tag_v2", {})
    return tiff_tags.get(ExifTags.Base.BitsPerSample, [8])[0] > 8


def _srgb_transform(image: Image.Image) -> ImageCms.ImageCmsTransform | None:
    """Return the conversion from an image's profile to sRGB, or None if it needs none."""
    profile = image.info.get("icc_profile")
    if not profile:
        return None
    mode = "CMYK" if image.mode == "CMYK" else Image.getmodebase(image.mode).replace("P", "RGB")
    return _build_transform(profile, mode)


@functools.lru_cache(maxsize=4)
def _build_transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    try:
        own = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        if "srgb" in (own.profile.profile_description or "").lower():
            return None
        return ImageCms.buildTransform(own, ImageCms.createProfile("sRGB"), mode, "RGB")
    except (OSError, ImageCms.PyCMSError):  # a viewer ignores a damaged profile
        return None
