"""Metadata other than colour tags: text tags, chroma siting, HDR and stereo."""

import re
import struct
from fractions import Fraction

import av
import av.logging
from av.stream import Stream

from torchfruc.video.errors import listening, warn
from torchfruc.video.filters import Filters, has_icc_profile, side_data
from torchfruc.video.source import Source, is_cover
from torchfruc.video.writing.encoders import ENCODER_OF, add_option
from torchfruc.video.writing.formats import Format

_STALE = (  # how the names of tags begin that describe the old encoding, or are written anew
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
    "libsvtav1": ("svtav1-params", "mastering-display", "content-light"),
}
_SIDE_DATA = {
    "MASTERING_DISPLAY_METADATA": "HDR mastering display metadata",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DOVI_METADATA": "Dolby Vision metadata",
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
_H264_FRAME_PACKINGS = {"left_right": 3, "top_bottom": 4}
_WEBM_STEREO_MODES = (*_STEREO_MODES[1], *_STEREO_MODES[2])


def lasting_tags(metadata: dict[str, str]) -> dict[str, str]:
    """Return the text tags that still hold after conversion."""
    return {k: v for k, v in metadata.items() if not k.lower().startswith(_STALE)}


def track_tags(stream: Stream) -> dict[str, str]:
    """Return a stream's lasting tags. FFmpeg writes a "title" to MP4, but reads it as "name"."""
    return {"title" if k == "name" else k: v for k, v in lasting_tags(stream.metadata).items()}


def mp4_flags(source: Source, format: Format) -> str:
    """Ask for a list of keys if some tags have no box. That list leaves no room for cover art."""
    if not source.streams:
        return ""
    file = source.streams.container
    boxed = _IN_MP4 if format.name == "mp4" else _IN_MOV
    others = [key for key in lasting_tags(file.metadata) if key.lower() not in boxed]
    if others and format.name == "mp4" and any(map(is_cover, file.streams)):
        warn(source.name, f"left out, to keep the cover art: the tags {', '.join(others)}")
        return ""
    return "+use_metadata_tags" if others else ""


def video_tags(source: Source, format: Format) -> dict[str, str]:
    """Return the text tags of the output's video stream."""
    tags = track_tags(source.streams.video) if source.streams else {}
    mode = _stereo_mode(source)
    if mode and (format.name == "mkv" or (format.name == "webm" and mode in _WEBM_STEREO_MODES)):
        tags["stereo_mode"] = mode
    return tags


def timecode(source: Source, fps: Fraction) -> str | None:
    """Return the source's start timecode, with its last field counted in frames of the new rate."""
    if not source.streams or not source.fps:
        return None
    file = source.streams.container
    all_tags = [source.streams.video.metadata, file.metadata]
    all_tags += [stream.metadata for stream in file.streams.data]
    stated = (tags[key] for tags in all_tags for key in tags if key.lower() == "timecode")
    found = re.fullmatch(r"(\d+:\d+:\d+)([:;.])(\d+)", next(stated, ""))
    if not found:
        return None
    seconds, separator, frame = found.groups()
    per_second = max(1, round(fps))
    new_frame = min(int(frame) * per_second // max(1, round(source.fps)), per_second - 1)
    # A semicolon marks drop-frame counting, which exists only for multiples of 29.97 fps.
    drops_frames = separator != ":" and fps.denominator == 1001 and per_second % 30 == 0
    return f"{seconds}{';' if drops_frames else ':'}{new_frame:02}"


def add_stereo_option(options: dict[str, str], encoder: str, source: Source) -> None:
    """Have x264 state the stereo layout in the stream, for the containers that do not."""
    packing = _H264_FRAME_PACKINGS.get(_stereo_mode(source) or "")
    if packing and encoder == "libx264":
        add_option(options, "x264-params", f"frame-packing={packing}")


def inheritable(source: Source, format: Format, encoder: str) -> frozenset[str]:
    """Return the kinds of the container's side data that the output can take over.

    PyAV copies a stream's side data only all at once, and together with its codec. So the codec
    must stay the same, and none of the side data may have gone out of date.
    """
    is_same_codec = (
        source.codec is not None and ENCODER_OF.get(source.codec, source.codec) == encoder
    )
    is_stale = source.container_side_data & {"CROP", "DOVI_METADATA"}
    if not is_same_codec or is_stale or not format.holds_tracks:
        return frozenset()
    # Only kinds that have no other way into the output are worth it.
    wanted = set() if encoder in _HDR_PARAMETERS else set(_STATIC_HDR)
    if format.name != "mov":
        wanted.add("SPHERICAL")
    if format.name == "mp4":
        wanted.add("STEREO3D")
    if not format.is_matroska:
        wanted.add("ICC_PROFILE")
    return source.container_side_data & wanted


def _stereo_mode(source: Source) -> str | None:
    """Return Matroska's name for the source's stereo layout, or None if it is not stereo."""
    stated = source.streams.video.metadata.get("stereo_mode") if source.streams else None
    if stated:
        return None if stated == "mono" else stated
    data = side_data(source.first).get("STEREO3D")
    if data is None:
        return None
    kind, flags = struct.unpack_from("2i", data)
    return _STEREO_MODES[kind][flags & 1] if kind in _STEREO_MODES else None


def chroma_location(frame: av.VideoFrame) -> str:
    """Return where the chroma samples sit, such as "left". Only a filter's log shows this."""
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
            if encoder == "libsvtav1":
                numbers = [f"{float(value):.5f}" for value in values]
            else:  # x264 and x265 count in steps of 0.00002, and of 0.0001 nits
                numbers = [str(round(value * 50_000)) for value in values[:8]]
                numbers += [str(round(value * 10_000)) for value in values[8:]]
            rx, ry, gx, gy, bx, by, wx, wy, low, high = numbers
            volume = f"G({gx},{gy})B({bx},{by})R({rx},{ry})WP({wx},{wy})L({high},{low})"
            add_option(options, option, f"{display_name}={volume}")
    if light is not None:
        peak, average = struct.unpack_from("2I", light)
        add_option(options, option, f"{light_name}={peak},{average}")


def lost_side_data(
    source: Source, format: Format, encoder: str, inherited: frozenset[str]
) -> list[str]:
    """Name the picture's metadata that will not reach the output."""
    kept = {*inherited, *(_STATIC_HDR if encoder in _HDR_PARAMETERS else ())}
    present = side_data(source.first)
    lost = [text for kind, text in _SIDE_DATA.items() if kind in present and kind not in kept]
    # The reader sees to the profiles of images.
    if not (source.is_images or "ICC_PROFILE" in kept) and has_icc_profile(source.first):
        lost.append("the ICC profile")
    if mode := _stereo_mode(source):
        is_in_stream = encoder == "libx264" and mode in _H264_FRAME_PACKINGS
        is_in_container = "STEREO3D" in kept or "stereo_mode" in video_tags(source, format)
        if not (is_in_stream or is_in_container):
            lost.append("the stereo 3D layout")
    return lost
