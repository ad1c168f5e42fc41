"""How a source's picture is stored in a format, with a warning for all that is lost."""

from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import compress

import av

from torchfruc.video.colour import FULL, Colour
from torchfruc.video.errors import Losses, check_frame_size
from torchfruc.video.filters import PALETTE, Step, conversion, display_matrix, orientation
from torchfruc.video.pixels import Layout, is_translucent, is_transparent, layout_of
from torchfruc.video.source import FOREVER, Source
from torchfruc.video.timestamps import BROWSERS_SHORTEST
from torchfruc.video.writing import tags
from torchfruc.video.writing.encoders import Encoder, Encoding, Target, choose_encoder
from torchfruc.video.writing.formats import Format

_PLAYABLE = {  # the codec's name, and the most bits that common players take, all in 4:2:0
    "libx264": ("H.264", 8),
    "libx264rgb": ("H.264", 8),
    "libx265": ("HEVC", 10),
    "libvpx-vp9": ("VP9", 10),
}
_TURNS = ("transpose", "cclock_flip"), ("hflip", ""), ("vflip", "")  # as in `orientation`
_WIDEST_H264 = 4096  # in hardware decoders


@dataclass(frozen=True)
class OutputPlan:
    """The encoder's settings, and the steps from the source's frames to the ones it takes.

    Attributes:
        via_rgb: Whether frames become RGB before the steps, which cannot undo their matrix.
        keeps_alpha: Whether any transparency is written, be it as a second stream.
    """

    encoder: Encoder
    size: tuple[int, int]
    pixel_shape: Fraction
    display_matrix: list[int] | None
    colour: Colour
    via_rgb: bool
    keeps_alpha: bool
    steps: list[Step]


def plan_output(source: Source, output: Target, losses: Losses) -> OutputPlan:
    """Show the picture as the source does: by tags where the format has them, else in pixels."""
    format, asked = output.format, output.encoding
    first, size, shape, own = source.first, source.size, source.pixel_shape, source.layout
    matrix, steps = display_matrix(first), []
    # Few players honour Matroska's rotation, but turning the pixels would not be bit for bit.
    if not (format.name in ("mp4", "mov") or (format.name == "mkv" and asked.lossless)):
        turns = orientation(first)
        matrix, steps = None, list(compress(_TURNS, turns))
        if turns[0]:
            size, shape = (size[1], size[0]), 1 / shape

    # GIF and PNG often have an alpha plane that they do not use.
    transparent = is_transparent(first) if own.is_rgb else own.has_alpha
    encoder = choose_encoder(output, own, size, transparent=transparent)
    resample = shape != 1 and format.is_animation and not asked.lossless
    if resample:
        size, shape = (2 * max(1, round(size[0] * shape / 2)), size[1]), Fraction(1)
        check_frame_size(losses.name, *size)
        losses.warn(f"resampled to {size[0]}x{size[1]} to make the pixels square")
    elif shape != 1 and format.is_animation:
        losses.warn(f"browsers will not show the {shape} pixel shape; .mkv keeps it")

    pixel_format, target = encoder.pixel_format, layout_of(encoder.pixel_format)
    tagged = Colour.of(first)
    colour = tagged.converted(own, target, can_tag=format.name != "y4m")
    if encoder.name == "libx264" and not own.has_colour:  # it is decoded as YUV
        colour = replace(colour, range=colour.range or FULL)
    if via_rgb := target.is_rgb and bool(tagged.rare_matrix):
        tagged.check_convertible(source.name)
    if format.name == "avif" and transparent:
        pixel_format = pixel_format.replace("yuv", "yuva")
    if steps or resample or pixel_format != own.without_range.name:
        # To swscale all grey has the full range, so asking for that leaves it as it is.
        wanted = colour if own.has_colour else replace(colour, range=FULL)
        steps += conversion(size, pixel_format, wanted.for_swscale())
    steps.append(("setsar", f"{shape.numerator}/{shape.denominator}:max=65535"))
    if pixel_format == "pal8":
        steps.append(PALETTE)

    keeps_alpha = layout_of(pixel_format).has_alpha
    plan = OutputPlan(encoder, size, shape, matrix, colour, via_rgb, keeps_alpha, steps)
    _report_losses(source, format, plan, losses)
    if cause := _unplayable(format, plan, asked):
        losses.warn(cause)
    _report_timing(source, format, output.fps, losses)
    return plan


def _report_timing(source: Source, format: Format, fps: Fraction, losses: Losses) -> None:
    """Warn of what will not play as it should."""
    fastest = 50 if format.name == "gif" else int(1 / BROWSERS_SHORTEST)  # a GIF counts in 10 ms
    if format.is_animation and fps > fastest:
        losses.warn(
            f"browsers play {format.name.upper()}s above {fastest} fps too slowly; "
            f"consider --fps {fastest}"
        )
    if not format.is_animation and source.plays not in (None, 1, FOREVER):
        losses.warn(f"left out: the loop count; the animation plays {source.plays} times")


def _report_losses(source: Source, format: Format, plan: OutputPlan, losses: Losses) -> None:
    own, target = source.layout, layout_of(plan.encoder.pixel_format)
    if target.bits < own.bits:
        losses.warn(f"{own.bits}-bit video is reduced to {target.bits}; .mkv keeps it")
    if own.has_colour and not target.has_colour:
        losses.warn(f"the colour is lost: {plan.encoder.name} writes {target.name}")
    elif own.has_colour and not own.is_rgb and _chroma_share(target) < _chroma_share(own):
        losses.warn(f"{_chroma(own)} is reduced to {_chroma(target)}; .mkv keeps it")
    if format.name == "gif" and is_translucent(source.first):
        losses.warn("partly transparent pixels become clear or opaque; .webp keeps them")
    lost = tags.lost_side_data(source, format, plan.encoder.name)
    if format.name in ("y4m", "gif", "webp"):
        lost += plan.colour.needing_tags()
    if lost:
        losses.warn(f"left out: {', '.join(lost)}")


def _unplayable(format: Format, plan: OutputPlan, asked: Encoding) -> str:
    """Why browsers, phones or televisions may refuse the video, if they may."""
    encoder, (width, height) = plan.encoder, plan.size
    refused = "which some players refuse"
    if encoder.name == "ffv1" and format.name in ("mp4", "mov"):
        return f"the video is FFV1 in {format.name.upper()}, {refused}; .mkv is its usual home"
    if encoder.name not in _PLAYABLE:
        return ""
    (codec, bits), layout = _PLAYABLE[encoder.name], layout_of(encoder.pixel_format)
    remedy = "" if asked.lossless else "; for those, pass --encoder-option pix_fmt=yuv420p"
    if "420" not in layout.name:
        chroma = _chroma(layout)
        if codec != "VP9" and not layout.is_rgb and layout.has_colour and (width % 2 or height % 2):
            return f"the odd frame size needs {chroma}, {refused}"
        return f"the {codec} video has {chroma}, {refused}{remedy}"
    if layout.bits > bits:
        remedy = "; for those, pass --codec hevc" if layout.bits == 10 else remedy
        return f"the {codec} video has {layout.bits} bits, {refused}{remedy}"
    if codec == "H.264" and "0" in (encoder.options.get("qp"), encoder.options.get("crf")):
        return f"lossless H.264 needs the High 4:4:4 profile, {refused}"
    if codec == "H.264" and max(width, height) > _WIDEST_H264:
        return f"the H.264 video is {width}x{height}, {refused}; for those, pass --codec hevc"
    return ""


def _chroma(layout: Layout) -> str:
    if layout.is_rgb or not layout.has_colour:
        return "RGB planes" if layout.is_rgb else "no chroma"
    return f"{':'.join(layout.name.lstrip('yuvaj')[:3])} chroma"


def _chroma_share(layout: Layout) -> int:
    pixels = av.VideoFormat(layout.name, 4, 4)
    return pixels.chroma_width() * pixels.chroma_height()
