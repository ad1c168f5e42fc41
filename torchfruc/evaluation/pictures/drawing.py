"""Captioned pictures, laid out on a sheet."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from PIL import Image, ImageDraw, ImageFont

INK, FAINT, PAPER = "#1f2328", "#656d76", "white"

_GAP, _LINE = 8, 26


class Panel(NamedTuple):
    """A picture, under a caption and a fainter remark."""

    image: Image.Image
    caption: str
    remark: str = ""


@cache
def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """The typeface that comes with Pillow."""
    return ImageFont.load_default(size)


def resized(image: Image.Image, width: int) -> Image.Image:
    """The image at another width. Enlarging keeps pixels sharp, to show artefacts as they are."""
    size = width, max(round(image.height * width / image.width), 1)
    smaller = width < image.width
    return image.resize(size, Image.Resampling.LANCZOS if smaller else Image.Resampling.NEAREST)


def sheet(panels: Sequence[Panel], columns: int, *, footer: str = "") -> Image.Image:
    """Panels in rows of `columns`, over a line of small print."""
    captions = (font(15).getlength(f"{panel.caption}   {panel.remark}") for panel in panels)
    width = int(max(*captions, *(panel.image.width for panel in panels)))
    height = max(panel.image.height for panel in panels) + _LINE
    rows, across = -(-len(panels) // columns), columns * (width + _GAP) - _GAP
    across = max(across, int(font(13).getlength(footer)))
    bottom = rows * (height + _GAP)
    page = Image.new("RGB", (across + 2 * _GAP, bottom + (_LINE if footer else 0)), PAPER)
    draw = ImageDraw.Draw(page)
    for n, (image, caption, remark) in enumerate(panels):
        x, y = _GAP + n % columns * (width + _GAP), n // columns * (height + _GAP) + _LINE
        page.paste(image, (x, y))
        draw.text((x, y - 6), caption, INK, font(15), "ls")
        draw.text((x + font(15).getlength(f"{caption}   "), y - 6), remark, FAINT, font(15), "ls")
    draw.text((_GAP, bottom), footer, FAINT, font(13))
    return page
