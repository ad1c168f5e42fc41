"""How a source's picture is stored in a format, with a warning for all that is lost."""

from dataclasses import dataclass
from fractions import Fraction

import av

from torchfruc.video.errors import VideoError, warn
from torchfruc.video.pixels import display_matrix, is_transparent, layout_of, orientation
from torchfruc.video.reading.decoder import check_frame_size
from torchfruc.video.reading.reader import VideoReader
from torchfruc.video.writing import filters, tags
from torchfruc.video.writing.formats import Encoder, Encoding, Format, choose_encoder


@dataclass(frozen=True)
class Rendition:
    """The encoder's settings, and the steps from the source's frames to the ones it takes."""

    encoder: Encoder
    size: tuple[int, int]
    pixel_shape: Fraction
    display_matrix: list[int] | None
    colour: tags.Colour
    steps: list[filters.Step]


def plan_rendition(source: VideoReader, format: Format, asked: Encoding, name: str) -> Rendition:
    """Show the picture as the source does: by tags where `format` has them, else in the pixels."""
    first, size = source.first.frame, (source.width, source.height)
    shape = (source.demuxer and source.demuxer.video.sample_aspect_ratio) or Fraction(1)
    matrix, steps = display_matrix(first), []
    # Few players honour Matroska's rotation, but turning the pixels would not be bit for bit.
    if not (format.name in ("mp4", "mov") or (format.name == "mkv" and asked.lossless)):
        transpose, flip_x, flip_y = orientation(first)
        matrix, steps = None, filters.upright(transpose, flip_x, flip_y)
        if transpose:
            size, shape = (source.height, source.width), 1 / shape

    # GIF and PNG often have an alpha plane that they do not use.
    transparent = is_transparent(first) if source.layout.is_rgb else source.layout.has_alpha
    encoder = choose_encoder(
        format, asked, source.layout, size, transparent=transparent, square=shape == 1
    )
    _report_losses(source, encoder, asked, name)
    resample = shape != 1 and not format.keeps_pixel_shape(encoder.name)
    if resample and asked.lossless:
        warn(name, f"the {shape} pixel shape is lost; .mov keeps it")
    elif resample:
        size, shape = (2 * max(1, round(size[0] * shape / 2)), size[1]), Fraction(1)
        check_frame_size(name, *size)
        warn(name, f"resampled to {size[0]}x{size[1]} to make the pixels square")

    target = layout_of(encoder.pixel_format)
    colour = tags.Colour.of(first).converted(source.layout, target, can_tag=format.name != "y4m")
    if steps or resample or encoder.pixel_format != source.layout.without_range.name:
        steps += filters.conversion(size, encoder.pixel_format, colour)
    return Rendition(encoder, size, shape, matrix, colour, steps)


def _report_losses(source: VideoReader, encoder: Encoder, asked: Encoding, name: str) -> None:
    if av.VideoFormat(source.stored_format).components[0].bits > 16:
        if asked.lossless:
            raise VideoError(f"{source.name}: --lossless needs 16 bits a sample or fewer")
        warn(source.name, "samples are reduced to 16 bits, and clipped to 0..1")
    own, target = source.layout, layout_of(encoder.pixel_format)
    if target.bits < own.bits:
        warn(name, f"{own.bits}-bit video is reduced to {target.bits}; .mkv keeps it")
    if "444" in target.name and "444" not in own.name and (source.width % 2 or source.height % 2):
        warn(name, "the odd frame size needs 4:4:4 chroma, which some players refuse")
    if lost := tags.lost_side_data(encoder.name, source.first.frame):
        warn(name, f"left out: {', '.join(lost)}")
