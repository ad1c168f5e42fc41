"""The choice of encoder, pixel format and options for a given source and format."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction

import av
from av.codec.codec import find_best_pix_fmt_of_list

from torchfruc.video.errors import VideoError
from torchfruc.video.pixels import Layout, layout_of
from torchfruc.video.writing.formats import H26X, VP9, Format

_ENCODER_OF = {
    "h264": "libx264",
    "hevc": "libx265",
    "vp9": "libvpx-vp9",
    "av1": "libsvtav1",
    "prores": "prores_ks",
}
_SMALLEST_AV1 = 16  # SVT-AV1 accepts less, but then writes outside its buffers
_PIXEL_OPTIONS = {"pix_fmt", "pixel_format"}
_DEFAULT_OPTIONS = {
    "libx264": {"crf": "18", "preset": "faster"},  # "medium" holds twice the frames in memory
    "libx264rgb": {"crf": "18", "preset": "faster"},
    "libx265": {"crf": "20", "x265-params": "log-level=none"},
    "libvpx-vp9": {"crf": "24", "row-mt": "1", "cpu-used": "4"},
    "libsvtav1": {"crf": "28"},
    "ffv1": {"level": "3"},
    "libwebp": {"quality": "90"},
}
_LOSSLESS_OPTIONS = {
    "libx264": {"qp": "0"},
    "libx264rgb": {"qp": "0"},
    "libx265": {"x265-params": "log-level=none:lossless=1"},
    "libvpx-vp9": {"lossless": "1", "crf": "0"},
    "libwebp": {"lossless": "1", "quality": "50"},  # here it is the effort spent
    "wrapped_avframe": {},
}
_Y4M_PIXELS = ["yuv411p", "yuva444p"] + [
    family + depth
    for family in ("gray", "yuv420p", "yuv422p", "yuv444p")
    for depth in ("", "9le", "10le", "12le", "16le")
]


@dataclass(frozen=True)
class Encoding:
    """What the user asked of the encoder. See `convert` for the fields."""

    codec: str | None = None
    quality: float | None = None
    lossless: bool = False
    options: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.quality is not None and self.lossless:
            raise VideoError("--quality and --lossless exclude each other")
        if self.quality is not None and not 0 <= self.quality <= 63:
            raise VideoError(f"--quality must be from 0 (best) to 63, not {self.quality:g}")
        if self.codec is not None:
            _encoder_named(self.codec)


@dataclass(frozen=True)
class Target:
    """The output that is to be written."""

    path: str  # a file, a folder, or "-" for standard output
    name: str  # what messages call it
    format: Format
    encoding: Encoding
    fps: Fraction
    stretch: Fraction  # how many times longer than the source it lasts


@dataclass(frozen=True)
class Encoder:
    """An FFmpeg encoder, with the pixel format and the options to open it with."""

    name: str
    pixel_format: str
    options: dict[str, str]


def choose_encoder(
    target: Target, source: Layout, size: tuple[int, int], *, transparent: bool
) -> Encoder:
    """The first encoder that keeps the source's depth and transparency, or else the first."""
    format, asked = target.format, target.encoding
    names = format.lossless_encoders if asked.lossless else format.encoders
    if asked.codec is not None:
        names = (_encoder_named(asked.codec),)
        if not format.audio_encoder and names != format.encoders:
            raise VideoError(f"{format.name} output has only one codec; leave out --codec")
    names = tuple(name for name in names if name in av.codecs_available)
    if not names and not asked.lossless:
        raise VideoError(f"this build of PyAV has no encoder for {format.name}; pass --codec")
    choices = [(name, _pixel_format(name, format, source, size, asked)) for name in names]

    def keeps_enough(name: str, pixel_format: str) -> bool:
        layout = layout_of(pixel_format)
        if asked.lossless:
            exact = name in _LOSSLESS_OPTIONS or _is_always_lossless(name)
            is_grey_as_rgb = name == "libwebp" and source.name == "gray"
            return exact and (layout == source.without_range or is_grey_as_rgb)
        return layout.bits >= source.bits and layout.has_alpha >= transparent

    good = [choice for choice in choices if keeps_enough(*choice)]
    if asked.lossless and not good:
        raise VideoError(
            f"{asked.codec or format.name} cannot hold {size[0]}x{size[1]} {source.name} frames "
            "without loss; write .mkv with its default codec, or leave out --lossless"
        )
    name, pixel_format = (good or choices)[0]
    if name == "libsvtav1" and min(size) < _SMALLEST_AV1:
        raise VideoError(f"AV1 needs {_SMALLEST_AV1} pixels a side, not {size[0]}x{size[1]}")
    return Encoder(name, pixel_format, _options(name, asked))


def _encoder_named(codec: str) -> str:
    with suppress(ValueError):
        if (encoder := av.Codec(_ENCODER_OF.get(codec, codec), "w")).type == "video":
            return encoder.name
    raise VideoError(
        f"unknown --codec {codec!r}; use {', '.join(_ENCODER_OF)}, "
        "ffv1 or the name of another FFmpeg video encoder"
    )


def _is_always_lossless(name: str) -> bool:
    codec = av.Codec(name, "w")
    return name != "gif" and codec.lossless and not codec.lossy


def _pixel_format(
    encoder: str, format: Format, source: Layout, size: tuple[int, int], asked: Encoding
) -> str:
    """The encoder's pixel format that is nearest to the source's."""
    if encoder == "gif":
        return "pal8"
    if encoder == "libwebp":
        return "rgba" if source.has_alpha else "rgb24"
    wanted = source.without_range.name
    offered = av.Codec(encoder, "w").video_formats or ()
    listed = [pixels.name for pixels in offered if pixels.components]  # not GPU surfaces
    listed = _Y4M_PIXELS if encoder == "wrapped_avframe" else listed or [wanted]
    usable = [name for name in listed if _is_usable(name, encoder, format, size)] or listed
    for key in _PIXEL_OPTIONS & asked.options.keys():
        named = str(asked.options[key]).lower()
        if named not in usable:
            raise VideoError(
                f"{encoder} cannot write {size[0]}x{size[1]} {named}; it takes {', '.join(usable)}"
            )
        return named
    exact = asked.lossless or _is_always_lossless(encoder)
    is_unusual = source.is_rgb or (encoder == "libx264" and not source.has_colour)
    if is_unusual and not exact and "yuv420p" in listed:  # what every player can show
        wanted = f"yuv{'a' * source.has_alpha}420p{'10le' * (source.bits > 8)}"
    if wanted in usable:
        return wanted
    if repacked := [name for name in usable if layout_of(name).name == wanted]:
        return repacked[0]
    best, _ = find_best_pix_fmt_of_list(usable, wanted, source.has_alpha)
    return best.name if best else usable[0]


def _is_usable(pixel_format: str, encoder: str, format: Format, size: tuple[int, int]) -> bool:
    """Rule out formats that an encoder lists but refuses, or that players do not know."""
    pixels, layout = av.VideoFormat(pixel_format, 4, 4), layout_of(pixel_format)
    plain = all(component.bits == layout.bits for component in pixels.components)
    if not plain or pixels.has_palette or pixel_format.startswith(("yuvj", "ya", "nv")):
        return False
    if encoder in VP9 and layout.has_alpha:  # its alpha travels in a field of Matroska's
        return pixel_format == "yuva420p" and format.is_matroska
    if encoder in VP9 and "440" in pixel_format:  # MP4's header has no code for it
        return format.is_matroska
    if encoder in H26X:  # they crop in whole chroma samples
        across, down = 4 // pixels.chroma_width(), 4 // pixels.chroma_height()
        return not (layout.has_alpha or size[0] % across or size[1] % down)
    return True


def _options(encoder: str, asked: Encoding) -> dict[str, str]:
    options = dict(_DEFAULT_OPTIONS.get(encoder, {}))
    if asked.lossless:
        options.pop("crf", None)
        options |= _LOSSLESS_OPTIONS.get(encoder, {})
    if asked.quality is not None:
        if "crf" not in options:
            raise VideoError(
                f"--quality is for h264, hevc, vp9 and av1, but the encoder here is {encoder}; "
                "leave it out, or use --encoder-option"
            )
        options["crf"] = f"{asked.quality:g}"
    for key, value in asked.options.items():
        if key not in _PIXEL_OPTIONS:
            add_option(options, key, str(value))
    return options


def add_option(options: dict[str, str], key: str, value: str) -> None:
    """Set an encoder option. The lists in ``x265-params`` and its like are extended."""
    extend = key.endswith("-params") and key in options
    options[key] = f"{options[key]}:{value}" if extend else value
