"""Metadata other than colour tags: text tags, chroma siting, HDR and stereo."""

import re
import struct
from fractions import Fraction

import av
import av.logging

from torchfruc.video.errors import listening, warn
from torchfruc.video.filters import Filters, has_icc_profile, side_data
from torchfruc.video.source import Source, is_cover
from torchfruc.video.writing.encoders import add_option
from torchfruc.video.writing.formats import Format

_STALE = (
    *("major_brand", "minor_version", "compatible_brands", "encoder", "vendor_id", "timecode"),
    *("duration", "bps", "number_of_", "_statistics", "alpha_mode", "rotate", "stereo_mode"),
)
_IN_MOV = (  # the tags that it has boxes for
    *("title", "artist", "album", "date", "comment", "genre", "copyright", "keywords"),
    *("creation_time", "location", "location-eng"),
)
_IN_MP4 = (
    *(*_IN_MOV, "album_artist", "composer", "description", "track", "disc", "grouping"),
    *("lyrics", "synopsis", "show", "episode_id", "network"),
)
_STATIC_HDR = ("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL")
_HDR_PARAMETERS = {  # the option that holds them, and their names in it
    "libx264": ("x264-params", "mastering-display", "cll"),
    "libx265": ("x265-params", "master-display", "max-cll"),
}
_SIDE_DATA = {
    "MASTERING_DISPLAY_METADATA": "HDR mastering display metadata",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DOVI_METADATA": "Dolby Vision metadata",
    "ICC_PROFILE": "the ICC profile",
    "A53_CC": "closed captions",
    "SPHERICAL": "the 360-degree projection",
}
_STEREO_MODES = {  # Matroska's names, by AVStereo3DType: left eye first, then right eye first
    1: ("left_right", "right_left"),
    2: ("top_bottom", "bottom_top"),
    3: ("block_lr", "block_rl"),
    4: ("checkerboard_lr", "checkerboard_rl"),
    5: ("left_right", "right_left"),
    6: ("row_interleaved_lr", "row_interleaved_rl"),
    7: ("col_interleaved_lr", "col_interleaved_rl"),
}
_WEBM_STEREO_MODES = (*_STEREO_MODES[1], *_STEREO_MODES[2])


def lasting_tags(metadata: dict[str, str]) -> dict[str, str]:
    """The text tags that still hold after conversion."""
    return {k: v for k, v in metadata.items() if not k.lower().startswith(_STALE)}


def mp4_flags(source: Source, format: Format) -> str:
    """Ask for a list of keys if some tags have no box. That list leaves no room for cover art."""
    if not source.streams:
        return ""
    file, boxed = source.streams.container, _IN_MP4 if format.name == "mp4" else _IN_MOV
    others = [key for key in lasting_tags(file.metadata) if key.lower() not in boxed]
    if others and format.name == "mp4" and any(map(is_cover, file.streams)):
        warn(source.name, f"left out, to keep the cover art: the tags {', '.join(others)}")
        return ""
    return "+use_metadata_tags" if others else ""


def video_tags(source: Source, format: Format) -> dict[str, str]:
    """The text tags of the output's video stream."""
    tags = lasting_tags(source.streams.video.metadata) if source.streams else {}
    mode = _stereo_mode(source)
    if mode and (format.name == "mkv" or (format.name == "webm" and mode in _WEBM_STEREO_MODES)):
        tags["stereo_mode"] = mode
    return tags


def _stereo_mode(source: Source) -> str | None:
    stated = source.streams.video.metadata.get("stereo_mode") if source.streams else None
    if not stated and (data := side_data(source.first).get("STEREO3D")) is not None:
        kind, flags = struct.unpack_from("2i", data)
        return _STEREO_MODES[kind][flags & 1] if kind in _STEREO_MODES else None
    return None if stated == "mono" else stated


def chroma_location(frame: av.VideoFrame) -> str:
    """Where the chroma samples sit, such as "left". PyAV shows this only in a filter's log."""
    with listening(av.logging.INFO) as log:
        Filters(("showinfo", "checksum=0"))(frame)
    found = re.search(r" cl:(\w+)", "".join(text for _, _, text in log))
    return found[1] if found else "unspecified"


def add_hdr_options(options: dict[str, str], encoder: str, frame: av.VideoFrame) -> None:
    """Hand a frame's static HDR metadata to an encoder that can write it."""
    if encoder not in _HDR_PARAMETERS:
        return
    option, display_name, light_name = _HDR_PARAMETERS[encoder]
    display, light = (side_data(frame).get(kind) for kind in _STATIC_HDR)
    if display is not None:  # AVMasteringDisplayMetadata: ten rationals, then two flags
        *terms, has_primaries, has_luminance = struct.unpack_from("22i", display)
        if has_primaries and has_luminance:
            values = [Fraction(n, d or 1) for n, d in zip(terms[::2], terms[1::2], strict=True)]
            rx, ry, gx, gy, bx, by, wx, wy = (round(value * 50_000) for value in values[:8])
            low, high = (round(value * 10_000) for value in values[8:])
            volume = f"G({gx},{gy})B({bx},{by})R({rx},{ry})WP({wx},{wy})L({high},{low})"
            add_option(options, option, f"{display_name}={volume}")
    if light is not None:
        peak, average = struct.unpack_from("2I", light)
        add_option(options, option, f"{light_name}={peak},{average}")


def lost_side_data(source: Source, format: Format, encoder: str) -> list[str]:
    """Name the picture's metadata that will not reach the output."""
    kept = _STATIC_HDR if encoder in _HDR_PARAMETERS else ()
    present = {*side_data(source.first), *["ICC_PROFILE"] * has_icc_profile(source.first)}
    lost = [text for kind, text in _SIDE_DATA.items() if kind in present and kind not in kept]
    if _stereo_mode(source) and "stereo_mode" not in video_tags(source, format):
        lost.append("the stereo 3D layout")
    return lost
