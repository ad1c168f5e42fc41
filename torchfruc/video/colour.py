"""Colour tags, and conversions that follow them."""

from dataclasses import dataclass, replace

import av
import numpy as np
from av.video.codeccontext import VideoCodecContext
from PIL import Image

from torchfruc.video.errors import VideoError
from torchfruc.video.pixels import Layout, from_planes, layout_of, to_planes

RGB, BT709, UNSPECIFIED, BT601, YCGCO, BT2020 = 0, 1, 2, 6, 8, 9  # code points of ITU-T H.273
LIMITED, FULL = 1, 2

_ORDINARY_PRIMARIES = (BT709, UNSPECIFIED, 5, BT601, 7)  # all but equal
_ORDINARY_TRANSFERS = (BT709, UNSPECIFIED, 4, BT601, 13, 14, 15)  # with gamma 2.2 and sRGB

ACCURATE = 0x42004  # swscale's flags bicubic, accurate_rnd and full_chroma_int

_BEYOND_SWSCALE = {
    10: "BT.2020 constant luminance",
    11: "SMPTE ST 2085",
    12: "chromaticity-derived",
    13: "chromaticity-derived constant luminance",
    14: "ICtCp",
    15: "IPT-C2",
    16: "YCgCo-Re",
    17: "YCgCo-Ro",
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
            RGB if is_rgb else _known(frame.colorspace),
            FULL if full else frame.color_range,
            _known(frame.color_primaries),
            _known(frame.color_trc),
        )

    def converted(self, source: Layout, target: Layout, *, can_tag: bool) -> "Colour":
        """The tags after a change of layout. Untagged YUV is read as BT.601."""
        if target.is_rgb:
            return replace(self, matrix=RGB, range=FULL)
        if source.is_rgb:
            matrix = BT2020 if self.primaries == BT2020 else BT709
            return replace(self, matrix=matrix if can_tag else BT601, range=LIMITED)
        if target.has_colour and not source.has_colour:
            return replace(self, range=self.range or FULL)
        return self

    def needing_tags(self) -> list[str]:
        """Name the tags without which the picture would be shown in other colours."""
        wrong = {
            "colour matrix": self.matrix not in (RGB, UNSPECIFIED, 5, BT601),
            "colour primaries": self.primaries not in _ORDINARY_PRIMARIES,
            "transfer curve": self.transfer not in _ORDINARY_TRANSFERS,
        }
        return [f"the {what} tag" for what, is_wrong in wrong.items() if is_wrong]

    @property
    def rare_matrix(self) -> str | None:
        """The matrix's name, if swscale does not know it."""
        return "YCgCo" if self.matrix == YCGCO else _BEYOND_SWSCALE.get(self.matrix)

    def for_swscale(self) -> "Colour":
        """The tags without a matrix that swscale refuses even where it need not apply it."""
        return replace(self, matrix=UNSPECIFIED) if self.rare_matrix else self

    def check_convertible(self, name: str) -> None:
        """Refuse a matrix that `to_rgb` cannot undo."""
        if self.matrix in _BEYOND_SWSCALE:
            raise VideoError(
                f"{name}: the {self.rare_matrix} colour matrix cannot be turned into "
                "RGB; convert the video first, for example with ffmpeg -vf zscale=matrix=2020_ncl"
            )

    def apply(self, target: av.VideoFrame | VideoCodecContext) -> None:
        """Tag a frame or an encoder."""
        target.colorspace, target.color_range = self.matrix, self.range
        target.color_primaries, target.color_trc = self.primaries, self.transfer


def _known(code: int) -> int:
    return UNSPECIFIED if code in (0, 3) else code  # reserved


def rgb_layout(source: Layout, *, alpha: bool) -> Layout:
    """The layout that `to_rgb` gives."""
    return layout_of(f"gbr{'a' * alpha}p{'16le' * (source.bits > 8)}")


def to_rgb(frame: av.VideoFrame, name: str, *, alpha: bool = False) -> av.VideoFrame:
    """A planar frame as full-range planar RGB, of 8 bits or else 16."""
    colour, source = Colour.of(frame), layout_of(frame.format.name)
    colour.check_convertible(name)
    target = rgb_layout(source, alpha=alpha)
    if source.name == "gbrap16le" and not alpha:  # FFmpeg would copy only half of each row
        return from_planes((to_planes(frame)[0][:3],), target)
    if colour.matrix != YCGCO or not source.has_colour:
        return frame.reformat(format=target.name, interpolation=ACCURATE, threads=1)

    # Tagged as limited, the samples are only shifted to 16 bits while the chroma is enlarged.
    plain = from_planes(to_planes(frame), source.without_range)
    wide = plain.reformat(format="yuva444p16le", interpolation=ACCURATE, threads=1)
    (y,), chroma, (opacity,) = (group.astype(np.float32) for group in to_planes(wide))
    white = 2**16 - 2 ** (16 - source.bits)
    black, span = (0, white) if colour.range == FULL else (16 * 256, 219 * 256)
    y, (green, orange) = (y - black) / span, (chroma - 2**15) / span
    channels = [y - green + orange, y + green, y - green - orange, opacity / 65535][: 3 + alpha]
    samples = (np.stack(channels).clip(0, 1) * (2**target.bits - 1)).round().astype(np.uint16)
    rgb = from_planes((samples,), target)
    colour.converted(source, target, can_tag=True).apply(rgb)
    return rgb


def over_black(frame: av.VideoFrame) -> av.VideoFrame:
    """Lay a planar frame that has alpha over a black background, in place, and return it.

    Merely dropping the alpha plane would show the colour under the transparent pixels, which can be
    anything. FFmpeg's ``premultiply`` would resample the chroma of the opaque parts too.
    """
    layout = layout_of(frame.format.name)
    groups = [group.astype(np.float32) for group in to_planes(frame)]
    opacity = groups[-1][-1] / (2**layout.bits - 1)
    if layout.is_rgb:
        groups[0][:3] *= opacity
    else:
        luma, chroma, _ = groups
        black = 0 if frame.color_range == FULL else 16 << (layout.bits - 8)
        luma[:] = black + (luma - black) * opacity
        neutral = 2 ** (layout.bits - 1)
        chroma_opacity = Image.fromarray(opacity).resize(chroma.shape[:0:-1], Image.Resampling.BOX)
        chroma[:] = neutral + (chroma - neutral) * np.asarray(chroma_opacity)
    planes = tuple(group.round().astype(np.uint16) for group in groups)
    return from_planes(planes, layout, out=frame)
