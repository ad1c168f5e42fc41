"""Turning frames into captioned pictures, and laying those out on a sheet."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

TEXT_COLOUR = "#1f2328"
_FAINT_COLOUR = "#656d76"

# In pixels.
_GAP = 8
_LINE_HEIGHT = 26
_CAPTION_SIZE = 15
_FOOTER_SIZE = 13


class Panel(NamedTuple):
    """A picture, under a caption and a fainter remark."""

    image: Image.Image
    caption: str
    remark: str = ""


def to_uint8(levels: Tensor) -> Tensor:
    """Round values from 0 to 255, and clip any others."""
    return levels.float().round().clamp(0, 255).byte()


def to_image(frame: Tensor) -> Image.Image:
    """Turn a (1 or 3, H, W) frame of values from 0 to 255 into an RGB image."""
    return Image.fromarray(to_uint8(frame).expand(3, -1, -1).permute(1, 2, 0).cpu().numpy())


@cache
def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Return the typeface that comes with Pillow, so that no system font is needed."""
    return ImageFont.load_default(size)


def resized(image: Image.Image, width: int) -> Image.Image:
    """Resize an image to a width. Enlarging keeps pixels sharp, to show artefacts as they are."""
    height = max(round(image.height * width / image.width), 1)
    resampling = Image.Resampling.LANCZOS if width < image.width else Image.Resampling.NEAREST
    return image.resize((width, height), resampling)


def sheet(panels: Sequence[Panel], columns: int, *, footer: str = "") -> Image.Image:
    """Lay out panels in a grid of equal cells.

    Args:
        panels: In reading order.
        columns: How many make a row.
        footer: A line of small print for the bottom.

    Returns:
        An RGB image with a white background.
    """
    caption_font = font(_CAPTION_SIZE)
    footer_font = font(_FOOTER_SIZE)
    text_widths = [caption_font.getlength(f"{panel.caption}   {panel.remark}") for panel in panels]
    image_widths = [panel.image.width for panel in panels]
    cell_width = int(max(text_widths + image_widths)) + _GAP
    cell_height = max(panel.image.height for panel in panels) + _LINE_HEIGHT + _GAP

    page_width = max(columns * cell_width, int(footer_font.getlength(footer)) + _GAP) + _GAP
    grid_height = math.ceil(len(panels) / columns) * cell_height
    page_height = grid_height + (_LINE_HEIGHT if footer else 0)
    page = Image.new("RGB", (page_width, page_height), "white")

    draw = ImageDraw.Draw(page)
    for index, (image, caption, remark) in enumerate(panels):
        row, column = divmod(index, columns)
        left = column * cell_width + _GAP
        top = row * cell_height + _LINE_HEIGHT
        page.paste(image, (left, top))
        baseline = top - 6
        remark_left = left + caption_font.getlength(f"{caption}   ")
        draw.text((left, baseline), caption, TEXT_COLOUR, caption_font, anchor="ls")
        draw.text((remark_left, baseline), remark, _FAINT_COLOUR, caption_font, anchor="ls")
    draw.text((_GAP, grid_height), footer, _FAINT_COLOUR, footer_font)
    return page
