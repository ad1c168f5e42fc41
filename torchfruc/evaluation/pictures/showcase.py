"""Pictures that set rebuilt clips beside the truth.

Clips are uint8 RGB, shaped (T, 3, H, W), and their odd frames are the rebuilt ones.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn import functional as F

from torchfruc.evaluation.metrics import psnr
from torchfruc.evaluation.pictures.drawing import TEXT_COLOUR, Panel, font, resized, sheet, to_image

_PANEL_SIZE = (240, 150)
_ERROR_GAIN = 4


class _Box(NamedTuple):
    left: int
    top: int
    right: int
    bottom: int

    def crop(self, frame: Tensor) -> Tensor:
        return frame[..., self.top : self.bottom, self.left : self.right]


def side_by_side(truth: Tensor, rebuilt: Mapping[str, Tensor]) -> Image.Image:
    """Compare methods on a typical one of the rebuilt frames.

    The first row shows each method's error. The others enlarge the places where the last method
    differs most from each of the two before it, and from the truth.

    Args:
        truth: The whole clip.
        rebuilt: The clips of two or more methods by name, with the most accurate method last.

    Returns:
        A sheet with a column for the truth and one for each method.
    """
    *others, best = rebuilt
    number = _typical_frame(truth, rebuilt[best], rebuilt[others[-1]])
    true_frame = truth[number]
    frames = {name: clip[number] for name, clip in rebuilt.items()}
    rivals = {name: frames[name] for name in reversed(others[-2:])} | {"the truth": true_frame}
    boxes = _places_that_differ(frames[best], list(rivals.values()))

    panels = [Panel(_with_boxes(true_frame, boxes), f"frame {number}, which was dropped")]
    for name, frame in frames.items():
        error = (frame.float() - true_frame.float()).abs().mean(0, keepdim=True)
        darkened = _fitted(to_image(255 - _ERROR_GAIN * error), _PANEL_SIZE)
        panels.append(Panel(darkened, f"error of {name}", f"{psnr(frame, true_frame):.1f} dB"))
    for index, box in enumerate(boxes, start=1):
        true_detail = box.crop(true_frame)
        panels.append(Panel(_fitted(to_image(true_detail), _PANEL_SIZE), f"{index}: the truth"))
        for name, frame in frames.items():
            detail = box.crop(frame)
            score = f"{psnr(detail, true_detail):.1f} dB"
            panels.append(Panel(_fitted(to_image(detail), _PANEL_SIZE), name, score))

    places = ", ".join(f"({index}) {name}" for index, name in enumerate(rivals, start=1))
    footer = (
        f"In this frame, {best} has its median lead over {others[-1]}. The details are where it "
        f"differs most from {places}. Each PSNR is that of the part shown."
    )
    return sheet(panels, 1 + len(frames), footer=footer)


def animation(rebuilt: Tensor, name: str) -> list[Image.Image]:
    """Show the kept frames alone, beside the clip that was rebuilt from them.

    Args:
        rebuilt: The clip that a method made.
        name: The method's name, for the caption.

    Returns:
        The pages of a GIF. They share one palette, so that the colours do not flicker.
    """
    frames = [_fitted(to_image(frame), (512, 512)) for frame in rebuilt]
    pages = []
    for number, frame in enumerate(frames):
        kept = frames[number - number % 2]
        panels = [Panel(kept, "every second frame"), Panel(frame, f"rebuilt by {name}")]
        pages.append(sheet(panels, 2))
    samples = [Panel(resized(page, 400), "") for page in pages[::4]]
    palette = sheet(samples, 1).quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=2)
    return [page.quantize(palette=palette, dither=Image.Dither.NONE) for page in pages]


def _typical_frame(truth: Tensor, best: Tensor, runner_up: Tensor) -> int:
    """Return the number of the rebuilt frame in which the best method has its median lead."""
    leads = psnr(best[1::2], truth[1::2]) - psnr(runner_up[1::2], truth[1::2])
    return 2 * int(leads.nan_to_num(0).median(dim=0).indices) + 1


def _places_that_differ(frame: Tensor, rivals: list[Tensor]) -> list[_Box]:
    """For each rival, return the detail in which it differs most from `frame`.

    What an earlier detail shows does not count again, so that each shows something new. Nor does
    the frame's border, where all methods must guess at what enters the picture.
    """
    _, height, width = frame.shape
    zoom = 3 if max(height, width) < 1000 else 2
    box_width = min(_PANEL_SIZE[0] // zoom, width)
    box_height = min(_PANEL_SIZE[1] // zoom, height)
    border = min(height, width) // 16
    counts = torch.zeros(1, height, width)
    _Box(border, border, width - border, height - border).crop(counts).fill_(1)

    boxes = []
    for rival in rivals:
        difference = (frame.float() - rival.float()).square().mean(0, keepdim=True)
        # Two means in a row weigh the middle of the box most, so the difference is centred in it.
        means = counts * difference
        for _ in range(2):
            means = _sliding_mean(means, box_width // 4, box_height // 4)
        row, column = divmod(int(means.argmax()), width)
        left = min(max(column - box_width // 2, 0), width - box_width)
        top = min(max(row - box_height // 2, 0), height - box_height)
        box = _Box(left, top, left + box_width, top + box_height)
        box.crop(counts).zero_()
        boxes.append(box)
    return boxes


def _sliding_mean(values: Tensor, reach_x: int, reach_y: int) -> Tensor:
    """Replace each of (1, H, W) values by the mean of those within reach of it."""
    values = F.avg_pool2d(values, (1, 2 * reach_x + 1), stride=1, padding=(0, reach_x))
    return F.avg_pool2d(values, (2 * reach_y + 1, 1), stride=1, padding=(reach_y, 0))


def _with_boxes(frame: Tensor, boxes: list[_Box]) -> Image.Image:
    """Shrink a frame to a panel, and outline and number the boxes on it."""
    image = _fitted(to_image(frame), _PANEL_SIZE)
    scale = image.width / frame.shape[2]
    draw = ImageDraw.Draw(image)
    for index, box in enumerate(boxes, start=1):
        left, top, right, bottom = (scale * edge for edge in box)
        draw.rectangle((left, top, right, bottom), outline="white")
        corner = (left + 3, top + 1)
        draw.rectangle((left, top, left + 12, top + 15), fill="white")
        draw.text(corner, str(index), TEXT_COLOUR, font(12))
    return image


def _fitted(image: Image.Image, size: tuple[int, int]) -> Image.Image:
    """Resize an image to the largest size that fits into a (width, height)."""
    width = min(size[0], size[1] * image.width // image.height)
    return resized(image, max(width, 1))
