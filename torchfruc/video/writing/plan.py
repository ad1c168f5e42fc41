"""How a source's picture is stored in a format, with a warning for what the format cannot hold."""

from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import compress

from torchfruc.video.colour import FULL, HLG, PQ, Colour
from torchfruc.video.errors import Losses, VideoError, check_frame_size
from torchfruc.video.filters import PALETTE, Step, conversion, display_matrix, orientation
from torchfruc.video.pixels import Layout, layout_of
from torchfruc.video.source import FOREVER, Source
from torchfruc.video.writing import tags
from torchfruc.video.writing.encoders import Encoder, Target, lossless_encoder, ordinary_encoder
from torchfruc.video.writing.formats import H26X, Format

_TURNS = ("transpose", "cclock_flip"), ("hflip", ""), ("vflip", "")  # as in `orientation`


@dataclass(frozen=True)
class OutputPlan:
    """The encoder's settings, and the steps from the source's frames to the ones that it takes.

    Attributes:
        encoder: The encoder, its pixel format and its options.
        is_lossless: Whether source frames come out bit for bit.
        size: The width and height that are stored.
        pixel_shape: A stored pixel's width over its height.
        display_matrix: The rotation that is written as a tag, if there is one.
        colour: The output's colour tags.
        icc_profile: The profile to write, if any.
        inherited: The kinds of side data that are copied from the source's container.
        via_rgb: Whether frames become RGB before the steps, which cannot undo their matrix.
        keeps_alpha: Whether any transparency is written, be it as a second stream.
        steps: FFmpeg's filters for each frame.
    """

    encoder: Encoder
    is_lossless: bool
    size: tuple[int, int]
    pixel_shape: Fraction
    display_matrix: list[int] | None
    colour: Colour
    icc_profile: bytes | None
    inherited: frozenset[str]
    via_rgb: bool
    keeps_alpha: bool
    steps: list[Step]


def plan_output(source: Source, output: Target, losses: Losses) -> OutputPlan:
    """Show the picture as the source does: by tags where the format has them, else in pixels."""
    format = output.format
    source_colour = Colour.of(source.first)
    if format.name in ("gif", "webp") and source_colour.transfer in (PQ, HLG):
        raise VideoError(
            f"{source.name}: HDR video would look washed out as {format.name.upper()}; write "
            ".avif or a video such as .mp4, or tone-map it first"
        )
    exact_encoder = lossless_encoder(source, format, output.encoding)
    is_lossless = exact_encoder is not None
    size = source.size
    pixel_shape = source.pixel_shape
    matrix = display_matrix(source.first)
    steps: list[Step] = []

    # Few players honour Matroska's rotation, but turning the pixels would not be bit for bit.
    if not (format.name in ("mp4", "mov") or (format.name == "mkv" and is_lossless)):
        transposes, *mirrors = orientation(source.first)
        steps += compress(_TURNS, (transposes, *mirrors))
        matrix = None
        if transposes:
            size = size[1], size[0]
            pixel_shape = 1 / pixel_shape
    is_turned = bool(steps)
    encoder = exact_encoder or ordinary_encoder(source, format, output.encoding, size)

    # Browsers ignore an animation's pixel shape.
    is_resampled = pixel_shape != 1 and format.is_animation and not is_lossless
    if is_resampled:
        size = 2 * max(1, round(size[0] * pixel_shape / 2)), size[1]
        pixel_shape = Fraction(1)
        check_frame_size(losses.name, *size)
        losses.warn(f"resampled to {size[0]}x{size[1]} to make the pixels square")
    elif pixel_shape != 1 and format.is_animation:
        losses.warn(f"browsers will not show the {pixel_shape} pixel shape; .mkv keeps it")

    layout = layout_of(encoder.pixel_format)
    colour = source_colour.converted(source.layout, layout, can_tag=format.name != "y4m")
    if encoder.name in H26X and not source.layout.has_colour:
        # Untagged grey has the full range, but these codecs would say that it is limited.
        colour = replace(colour, range=colour.range or FULL)
    via_rgb = layout.is_rgb and bool(source_colour.rare_matrix)
    if via_rgb:
        source_colour.check_convertible(source.name)

    pixel_format = encoder.pixel_format
    if format.name == "avif" and source.is_transparent:  # the muxer splits the alpha off again
        pixel_format = pixel_format.replace("yuv", "yuva")
    if is_turned or is_resampled or pixel_format != source.layout.without_range.name:
        # To swscale all grey has the full range, so asking for that leaves it as it is.
        wanted = colour if source.layout.has_colour else replace(colour, range=FULL)
        steps += conversion(size, pixel_format, wanted.for_swscale())
    steps.append(("setsar", f"{pixel_shape.numerator}/{pixel_shape.denominator}:max=65535"))
    if pixel_format == "pal8":
        steps.append(PALETTE)

    profile = source.icc_profile
    profile_fits = profile is not None and (profile[16:20] == b"RGB ") == layout.has_colour
    plan = OutputPlan(
        encoder=encoder,
        is_lossless=is_lossless,
        size=size,
        pixel_shape=pixel_shape,
        display_matrix=matrix,
        colour=colour,
        icc_profile=profile if profile_fits else None,
        inherited=frozenset() if is_turned else tags.inheritable(source, format, encoder.name),
        via_rgb=via_rgb,
        keeps_alpha=layout_of(pixel_format).has_alpha,
        steps=steps,
    )
    _report_lost_samples(source, output, plan, losses)
    _report_lost_tags(source, format, plan, losses)
    return plan


def _report_lost_samples(source: Source, output: Target, plan: OutputPlan, losses: Losses) -> None:
    format = output.format
    before = source.layout
    after = layout_of(plan.encoder.pixel_format)
    is_lossless_file = source.is_lossless and source.codec is not None
    is_lossy = format.name not in ("png", "apng", "y4m") and plan.encoder.name != "ffv1"
    if is_lossless_file and output.encoding.is_default and is_lossy and not plan.is_lossless:
        losses.warn(f"{format.name} cannot hold {before.name} frames without loss; .mkv can")
    if after.bits < before.bits:
        losses.warn(f"{before.bits}-bit video is reduced to {after.bits}; .mkv keeps it")
    if before.has_colour and not after.has_colour:
        losses.warn(f"the colour is lost: {plan.encoder.name} writes {after.name}")
    elif after.chroma_samples < before.chroma_samples and not (before.is_rgb or source.is_images):
        remedy = "--lossless to .mkv keeps it"
        losses.warn(f"{_chroma(before)} chroma is reduced to {_chroma(after)}; {remedy}")
    is_widened = not after.is_rgb and after.chroma_samples > before.chroma_samples > 0
    if plan.encoder.name in H26X and is_widened and (plan.size[0] % 2 or plan.size[1] % 2):
        losses.warn(f"the odd frame size needs {_chroma(after)} chroma, which some players refuse")


def _report_lost_tags(source: Source, format: Format, plan: OutputPlan, losses: Losses) -> None:
    lost = tags.lost_side_data(source, format, plan.encoder.name, plan.inherited)
    if source.icc_profile and not plan.icc_profile:
        lost.append("the ICC profile")
    if format.name in ("y4m", "gif", "webp"):
        lost += plan.colour.needing_tags()
    if lost:
        losses.warn(f"left out: {', '.join(lost)}")
    if not format.is_animation and source.plays not in (None, 1, FOREVER):
        losses.warn(f"left out: the loop count; the animation plays {source.plays} times")


def _chroma(layout: Layout) -> str:
    """Return a YUV format's chroma sampling in the usual notation, such as "4:2:0"."""
    return ":".join(layout.name.lstrip("yuvaj")[:3])
