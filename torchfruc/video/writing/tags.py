"""What a video says about its pixels: colour, chroma siting and HDR metadata."""

import re
import struct
from dataclasses import dataclass, replace
from fractions import Fraction

import av
import av.logging
from av.video.codeccontext import VideoCodecContext

from torchfruc.video.pixels import Layout, layout_of
from torchfruc.video.writing.formats import add_option

_RGB, _BT709, _UNSPECIFIED, _BT601, _BT2020 = 0, 1, 2, 6, 9  # code points of ITU-T H.273
_LIMITED, _FULL = 1, 2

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
    "STEREO3D": "the stereo 3D layout",
    "SPHERICAL": "the 360-degree projection",
}


@dataclass(frozen=True)
class Colour:
    """Colour tags, as FFmpeg numbers them."""

    matrix: int
    range: int
    primaries: int
    transfer: int

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Colour":
        """A planar frame's tags, with those that its format implies."""
        is_rgb = layout_of(frame.format.name).is_rgb
        full = is_rgb or frame.format.name.startswith("yuvj")
        return cls(
            _RGB if is_rgb else frame.colorspace or _UNSPECIFIED,
            _FULL if full else frame.color_range,
            frame.color_primaries or _UNSPECIFIED,
            frame.color_trc or _UNSPECIFIED,
        )

    def converted(self, source: Layout, target: Layout, *, can_tag: bool) -> "Colour":
        """The tags after a change of layout. Untagged YUV is read as BT.601."""
        if target.is_rgb:
            return replace(self, matrix=_RGB, range=_FULL)
        if source.is_rgb:
            matrix = _BT2020 if self.primaries == _BT2020 else _BT709
            return replace(self, matrix=matrix if can_tag else _BT601, range=_LIMITED)
        if target.has_colour and not source.has_colour:
            return replace(self, range=self.range or _FULL)
        return self

    def apply(self, target: av.VideoFrame | VideoCodecContext) -> None:
        """Tag a frame or an encoder."""
        target.colorspace, target.color_range = self.matrix, self.range
        target.color_primaries, target.color_trc = self.primaries, self.transfer


def chroma_location(frame: av.VideoFrame) -> str:
    """Where the chroma samples sit, such as "left". PyAV shows this only in a filter's log."""
    graph = av.filter.Graph()
    size = f"{frame.width}x{frame.height}"
    source = graph.add("buffer", video_size=size, pix_fmt=frame.format.name, time_base="1")
    graph.link_nodes(source, graph.add("showinfo", checksum="0"), graph.add("buffersink"))
    level = av.logging.get_level()
    av.logging.set_level(av.logging.INFO)
    try:
        with av.logging.Capture() as log:
            graph.vpush(frame)
            graph.vpull()
    finally:
        av.logging.set_level(level)
    found = re.search(r" cl:(\w+)", "".join(text for _, _, text in log))
    return found[1] if found else "unspecified"


def add_hdr_options(options: dict[str, str], encoder: str, frame: av.VideoFrame) -> None:
    """Hand a frame's static HDR metadata to an encoder that can write it."""
    if encoder not in _HDR_PARAMETERS:
        return
    option, display_name, light_name = _HDR_PARAMETERS[encoder]
    display, light = (frame.side_data.get(kind) for kind in _STATIC_HDR)
    if display is not None:  # AVMasteringDisplayMetadata: ten rationals, then two flags
        *terms, has_primaries, has_luminance = struct.unpack_from("22i", bytes(display))
        if has_primaries and has_luminance:
            values = [Fraction(n, d or 1) for n, d in zip(terms[::2], terms[1::2], strict=True)]
            rx, ry, gx, gy, bx, by, wx, wy = (round(value * 50_000) for value in values[:8])
            low, high = (round(value * 10_000) for value in values[8:])
            volume = f"G({gx},{gy})B({bx},{by})R({rx},{ry})WP({wx},{wy})L({high},{low})"
            add_option(options, option, f"{display_name}={volume}")
    if light is not None:
        peak, average = struct.unpack_from("2I", bytes(light))
        add_option(options, option, f"{light_name}={peak},{average}")


def lost_side_data(encoder: str, frame: av.VideoFrame) -> list[str]:
    """Name the frame's metadata that will not reach the output."""
    kept = _STATIC_HDR if encoder in _HDR_PARAMETERS else ()
    side_data = frame.side_data
    return [text for kind, text in _SIDE_DATA.items() if kind in side_data and kind not in kept]
