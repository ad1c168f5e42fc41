"""Reads images as a viewer shows them, where a folder mixes their types or has ICC profiles."""

import functools
import io
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from PIL import ExifTags, Image, ImageCms, ImageOps, JpegImagePlugin

from torchfruc.video.errors import Losses, VideoError
from torchfruc.video.filters import upright
from torchfruc.video.reading.conform import check_depth
from torchfruc.video.reading.images import icc_profile, opened

_MORE_FORMATS = ("PPM", "TGA")  # FFmpeg reads these well, unless they must match other images


class Look(NamedTuple):
    """What an image's header says. `profile` is whether it has one that is to be applied."""

    colour: bool
    alpha: bool
    deep: bool
    orientation: int
    profile: bool
    jpeg_sampling: int  # -1 for other formats


def common_look(paths: list[Path], *, to_srgb: bool) -> Look | None:
    """The colour type that holds every image, or None if they can be read as they are stored."""
    try:
        looks = {_look(path, to_srgb) for path in paths}
    except VideoError:  # a kind that only FFmpeg reads, or damage that reading will name
        return None
    widest = Look(*map(max, zip(*looks, strict=True)))
    return widest if len(looks) > 1 or widest.profile else None


def _look(path: Path, to_srgb: bool) -> Look:
    with opened(str(path), *_MORE_FORMATS) as image, path.open("rb") as file:
        if getattr(image, "is_animated", False) and image.format != "MPO":
            raise VideoError(f"{path}: several frames")
        bits = getattr(image, "tag_v2", {}).get(ExifTags.Base.BitsPerSample, [8])[0]
        deep = (file.read(25)[24] if image.format == "PNG" else bits) > 8
        if image.format == "PPM":  # Pillow passes its decoder the highest value, if that is unusual
            highest = image.tile[0].args[-1]  # type: ignore[attr-defined]
            deep = image.mode in ("I", "F") or (isinstance(highest, int) and highest > 255)
        tags = Image.Image.getexif(image)  # PNG's own would decode the pixels
        profile = to_srgb and not deep and _to_srgb(image) is not None
        colour = Image.getmodebase(image.mode) != "L" or image.format == "BMP"  # it has a palette
        turn = tags.get(ExifTags.Base.Orientation, 1)
        sampling = JpegImagePlugin.get_sampling(image)
        return Look(colour or profile, image.has_transparency_data, deep, turn, profile, sampling)


def shared_profile(paths: list[Path]) -> bytes | None:
    """Return the RGB or grey ICC profile that all the images have, if there is one."""
    profile = icc_profile(str(paths[0]))
    if profile is None or profile[16:20] not in (b"RGB ", b"GRAY"):
        return None
    return profile if all(icc_profile(str(path)) == profile for path in paths[1:]) else None


def loses_profile(path: Path, look: Look | None) -> bool:
    """Return whether an image has a profile that changes its colours, and that is not applied."""
    with suppress(VideoError), opened(str(path)) as image:
        is_applied = look is not None and _look(path, to_srgb=look.profile).profile
        return _to_srgb(image) is not None and not is_applied
    return False


def _to_srgb(image: Image.Image) -> ImageCms.ImageCmsTransform | None:
    profile, mode = image.info.get("icc_profile"), Image.getmodebase(image.mode)
    mode = "CMYK" if image.mode == "CMYK" else mode.replace("P", "RGB")
    return _transform(profile, mode) if profile else None


@functools.lru_cache(maxsize=4)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """None for a profile that is sRGB already, or that a viewer would ignore as damaged."""
    try:
        own = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        if "srgb" in (own.profile.profile_description or "").lower():
            return None
        return ImageCms.buildTransform(own, ImageCms.createProfile("sRGB"), mode, "RGB")
    except (OSError, ImageCms.PyCMSError):
        return None


def shown(path: Path, frames: Iterator[av.VideoFrame], look: Look, losses: Losses) -> av.VideoFrame:
    """An image, upright and in `look`. Deep ones come from `frames`, as Pillow keeps 8 bits."""
    own = _look(path, to_srgb=look.profile)
    with opened(str(path), *_MORE_FORMATS) as source:
        transform = _to_srgb(source)
        image = source if own.deep else ImageOps.exif_transpose(source)
    if own.deep:
        stored = next(frames)
        check_depth(str(path), stored, losses)
        planes = stored.to_ndarray(format="rgba64le").transpose(2, 0, 1)
        pixels = upright(planes, stored).transpose(1, 2, 0)
    else:
        pixels = np.array(image.convert("RGBA"))
        if transform and own.profile:
            losses.warn("colours are converted from their ICC profile to sRGB")
            pixels[..., :3] = transform.apply(image.convert(transform.input_mode))
        pixels = pixels * np.uint16(257) if look.deep else pixels
    channels = 4 if look.alpha else 3 if look.colour else 1
    name = {1: ("gray", "gray16le"), 3: ("rgb24", "rgb48le"), 4: ("rgba", "rgba64le")}[channels]
    kept = pixels[..., 0] if channels == 1 else pixels[..., :channels]
    return av.VideoFrame.from_ndarray(np.ascontiguousarray(kept), name[look.deep])
