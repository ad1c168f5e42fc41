"""The choice of encoder, pixel format and options for a given source and format.

Without options, the choice follows two aims: lose nothing that the format can hold, and play
wherever the source played.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction

import av
from av.codec.codec import find_best_pix_fmt_of_list

from torchfruc.video.errors import VideoError
from torchfruc.video.pixels import layout_of
from torchfruc.video.source import Source
from torchfruc.video.writing.formats import H26X, VP9, Format

ENCODER_OF = {
    "h264": "libx264",
    "hevc": "libx265",
    "vp9": "libvpx-vp9",
    "av1": "libsvtav1",
    "prores": "prores_ks",
}
"""The encoder for each codec whose name is not that of an encoder."""

_SMALLEST_SIDE = 16  # x265 refuses less; SVT-AV1 accepts it, but then writes outside its buffers
_LONGEST_H264_SIDE = 4096  # in hardware decoders
_CONSUMER_CODECS = ("mjpeg", "dvvideo")  # they play everywhere, though their chroma is not 4:2:0
_LOSSLESS_MOV_CODECS = ("png", "qtrle", "v210")  # editors read these, but not lossless H.264
_PIXEL_OPTIONS = {"pix_fmt", "pixel_format"}
_DEFAULT_OPTIONS = {
    "libx264": {"crf": "18", "preset": "faster"},  # "medium" holds twice the frames in memory
    "libx264rgb": {"crf": "18", "preset": "faster"},
    "libx265": {"crf": "20", "x265-params": "log-level=none", "a53cc": "1"},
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
_Y4M_PIXEL_FORMATS = ["yuv411p", "yuva444p"] + [
    family + depth
    for family in ("gray", "yuv420p", "yuv422p", "yuv444p")
    for depth in ("", "9le", "10le", "12le", "16le")
]


@dataclass(frozen=True)
class Encoding:
    """What the user asked of the encoder. `convert` describes the fields."""

    codec: str | None = None
    quality: float | None = None
    lossless: bool = False
    options: Mapping[str, object] = field(default_factory=dict)

    def check(self) -> None:
        """Refuse what no source and no format could make right."""
        if self.quality is not None and self.lossless:
            raise VideoError("--quality and --lossless exclude each other")
        if self.quality is not None and not 0 <= self.quality <= 63:
            raise VideoError(f"--quality must be from 0 (best) to 63, not {self.quality:g}")
        if self.codec is not None:
            _encoder_named(self.codec)

    @property
    def is_default(self) -> bool:
        """Whether the user has left the whole choice to us."""
        return self == Encoding()


@dataclass(frozen=True)
class Target:
    """The output that is to be written.

    Attributes:
        path: A file, a folder, or "-" for standard output.
        name: What messages call it.
        format: Its container.
        encoding: What the user asked of the encoder.
        fps: Its frame rate.
        stretch: How many times longer than the source it lasts. It is 1 except in slow motion.
        other_videos: Whether it gets the source's other video streams, as they are.
    """

    path: str
    name: str
    format: Format
    encoding: Encoding
    fps: Fraction
    stretch: Fraction
    other_videos: bool


@dataclass(frozen=True)
class Encoder:
    """An FFmpeg encoder, with the pixel format and the options to open it with."""

    name: str
    pixel_format: str
    options: dict[str, str]


def lossless_encoder(source: Source, format: Format, asked: Encoding) -> Encoder | None:
    """Return an encoder that keeps the source's samples exactly, if the output is to be lossless.

    It is to be lossless on request, and by default if the source is and the format can hold it.

    Raises:
        VideoError: That was requested, but the format or the codec cannot do it.
    """
    if not (asked.lossless or (asked.is_default and _stays_lossless(source, format))):
        return None
    names = format.lossless_encoders
    if format.name in ("mp4", "mov") and _is_too_much_for_h264(source):
        names = _moved_to_front("libx265", names)
    if format.name == "mov" and source.codec in _LOSSLESS_MOV_CODECS:
        names = (source.codec, *names)

    stored = source.layout.without_range
    for name in _candidates(names, format, asked):
        if name in _LOSSLESS_OPTIONS or _is_always_lossless(name):
            pixel_format = _pixel_format(name, stored.name, format, source.size, asked)
            is_grey_as_rgb = name == "libwebp" and stored.name == "gray"
            if layout_of(pixel_format) == stored or is_grey_as_rgb:
                return Encoder(name, pixel_format, _options(name, asked, lossless=True))
    if asked.lossless:
        width, height = source.size
        raise VideoError(
            f"{source.name}: {asked.codec or format.name} cannot hold {width}x{height} "
            f"{source.layout.name} frames without loss; write .mkv with its default codec, or "
            "leave out --lossless"
        )
    return None


def ordinary_encoder(
    source: Source, format: Format, asked: Encoding, size: tuple[int, int]
) -> Encoder:
    """Return the first encoder that keeps the source's depth and transparency, or else the first.

    Args:
        source: The video that is converted.
        format: The output's container.
        asked: The user's choices.
        size: The output's width and height, which a rotation may have swapped.
    """
    names = _candidates(_preferred_encoders(source, format, asked, size), format, asked)
    if not names:
        raise VideoError(f"this build of PyAV has no encoder for {format.name}; pass --codec")
    choices = [
        (name, _pixel_format(name, _wanted_pixels(name, source, format), format, size, asked))
        for name in names
    ]

    def keeps_enough(choice: tuple[str, str]) -> bool:
        layout = layout_of(choice[1])
        return layout.bits >= source.layout.bits and layout.has_alpha >= source.is_transparent

    name, pixel_format = next(filter(keeps_enough, choices), choices[0])
    if name == "libsvtav1" and min(size) < _SMALLEST_SIDE:
        raise VideoError(
            f"{source.name}: AV1 needs {_SMALLEST_SIDE} pixels a side, not {size[0]}x{size[1]}"
        )
    return Encoder(name, pixel_format, _options(name, asked, lossless=False))


def add_option(options: dict[str, str], key: str, value: str) -> None:
    """Set an encoder option. The lists in ``x265-params`` and its like are extended."""
    extend = key.endswith("-params") and key in options
    options[key] = f"{options[key]}:{value}" if extend else value


def _stays_lossless(source: Source, format: Format) -> bool:
    """Return whether the default for this source and format is to encode without loss.

    Images and raw video are what an ordinary MP4 is made from, and a lossless MP4 plays in few
    places. So MP4, MOV and WebM are lossless only if the source is a lossless video file itself.
    """
    if format.name == "webp":
        return source.is_lossless and source.pixel_shape == 1  # or it must be resampled
    if format.name == "mkv":
        return source.is_lossless
    return source.is_lossless and source.codec is not None and format.holds_tracks


def _preferred_encoders(
    source: Source, format: Format, asked: Encoding, size: tuple[int, int]
) -> tuple[str, ...]:
    """Order the encoders so that the first plays wherever the source did."""
    names = format.encoders
    if "libx265" not in names:
        return names
    if _is_too_much_for_h264(source):
        names = _moved_to_front("libx265", names)
    if asked.options:  # they are written for x264 or x265
        return names

    wanted = _wanted_pixels("libx264", source, format)
    is_odd = "420" in wanted and (size[0] % 2 or size[1] % 2) and not source.is_transparent
    if format.name == "mov":
        takes_prores = asked.quality is None and (source.codec == "prores" or is_odd)
        return _moved_to_front("prores_ks", names) if takes_prores else names
    if is_odd:  # H.264 and HEVC would need 4:4:4 for that, which most players refuse
        return (*VP9, *names)

    # Some browsers play deep VP9 and AV1, but no HEVC. A projection stays only with its codec.
    is_deep = source.layout.name == "yuv420p10le"
    keeps_codec = is_deep or "SPHERICAL" in source.container_side_data
    if keeps_codec and source.codec in ("hevc", "vp9", "av1") and min(size) >= _SMALLEST_SIDE:
        return (ENCODER_OF[source.codec], *names)
    return names


def _is_too_much_for_h264(source: Source) -> bool:
    """Return whether hardware would refuse the video as H.264, but not as HEVC."""
    is_large = max(source.size) > _LONGEST_H264_SIDE and source.codec != "h264"
    return (source.layout.bits > 8 or is_large) and min(source.size) >= _SMALLEST_SIDE


def _moved_to_front(name: str, names: tuple[str, ...]) -> tuple[str, ...]:
    return (name, *(other for other in names if other != name))


def _candidates(names: tuple[str, ...], format: Format, asked: Encoding) -> list[str]:
    """Return those of `names` that this build of PyAV has, or else the user's own choice."""
    if asked.codec is not None:
        names = (_encoder_named(asked.codec),)
        if not format.holds_tracks and names != format.encoders:
            raise VideoError(f"{format.name} output has only one codec; leave out --codec")
    return [name for name in names if name in av.codecs_available]


def _encoder_named(codec: str) -> str:
    with suppress(ValueError):
        if (encoder := av.Codec(ENCODER_OF.get(codec, codec), "w")).type == "video":
            return encoder.name
    raise VideoError(
        f"unknown --codec {codec!r}; use {', '.join(ENCODER_OF)}, ffv1 or the name of another "
        "FFmpeg video encoder"
    )


def _is_always_lossless(name: str) -> bool:
    codec = av.Codec(name, "w")
    return name != "gif" and codec.lossless and not codec.lossy


def _wanted_pixels(encoder: str, source: Source, format: Format) -> str:
    """Return the source's own pixel format, or 4:2:0 where players would refuse it."""
    layout = source.layout.without_range
    if _is_always_lossless(encoder) or "yuv420p" not in _offered_pixels(encoder):
        return layout.name
    is_common_grey = encoder in H26X and not layout.has_colour and layout.bits <= 10
    is_consumer = source.is_images or source.codec in _CONSUMER_CODECS
    if encoder == "wrapped_avframe":  # Y4M is for programs, which take any YUV
        is_consumer = False
    if not (layout.is_rgb or is_common_grey or is_consumer):
        return layout.name
    alpha = layout.has_alpha and (source.is_transparent or not format.alpha_is_optional)
    return ("yuva420p" if alpha else "yuv420p") + ("10le" if layout.bits > 8 else "")


def _offered_pixels(encoder: str) -> list[str]:
    if encoder == "wrapped_avframe":
        return _Y4M_PIXEL_FORMATS
    formats = av.Codec(encoder, "w").video_formats or ()
    return [format.name for format in formats if format.components]  # not the surfaces of GPUs


def _pixel_format(
    encoder: str, wanted: str, format: Format, size: tuple[int, int], asked: Encoding
) -> str:
    """Return the pixel format that the user named, or else the encoder's nearest to `wanted`."""
    has_alpha = layout_of(wanted).has_alpha
    if encoder == "gif":
        return "pal8"
    if encoder == "libwebp":
        return "rgba" if has_alpha else "rgb24"
    offered = _offered_pixels(encoder) or [wanted]
    usable = [name for name in offered if _is_usable(name, encoder, format, size)] or offered
    for key in _PIXEL_OPTIONS & asked.options.keys():
        named = str(asked.options[key]).lower()
        if named not in usable:
            raise VideoError(
                f"{encoder} cannot write {size[0]}x{size[1]} {named}; it takes {', '.join(usable)}"
            )
        return named
    if wanted in usable:
        return wanted
    if repacked := [name for name in usable if layout_of(name).name == wanted]:
        return repacked[0]
    best, _ = find_best_pix_fmt_of_list(usable, wanted, has_alpha)
    return best.name if best else usable[0]


def _is_usable(pixel_format: str, encoder: str, format: Format, size: tuple[int, int]) -> bool:
    """Rule out formats that an encoder lists but refuses, or that players do not know."""
    block = av.VideoFormat(pixel_format, 4, 4)
    layout = layout_of(pixel_format)
    has_one_depth = all(component.bits == layout.bits for component in block.components)
    if not has_one_depth or block.has_palette or pixel_format.startswith(("yuvj", "ya", "nv")):
        return False
    if encoder in VP9 and layout.has_alpha:  # its alpha travels in a field of Matroska's
        return pixel_format == "yuva420p" and format.is_matroska
    if encoder in VP9 and "440" in pixel_format:  # MP4's header has no code for it
        return format.is_matroska
    if encoder in H26X:  # they crop in whole chroma samples
        columns_per_sample = 4 // block.chroma_width()
        rows_per_sample = 4 // block.chroma_height()
        return not (layout.has_alpha or size[0] % columns_per_sample or size[1] % rows_per_sample)
    return True


def _options(encoder: str, asked: Encoding, *, lossless: bool) -> dict[str, str]:
    options = dict(_DEFAULT_OPTIONS.get(encoder, {}))
    if lossless:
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
