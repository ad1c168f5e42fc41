"""Pictures that set rebuilt clips beside the truth.

Clips are uint8 RGB, shaped (T, 3, H, W), and their odd frames are the rebuilt ones.
"""

from collections.abc import Mapping

from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn import functional as F

from torchfruc.evaluation.images import to_image
from torchfruc.evaluation.metrics import psnr
from torchfruc.evaluation.pictures.drawing import Panel, resized, sheet

_PANEL = 384, 216


def side_by_side(truth: Tensor, rebuilt: Mapping[str, Tensor]) -> Image.Image:
    """The middle rebuilt frame, and the part of it that moves most as each method made it."""
    number = (len(truth) - 1) // 4 * 2 + 1
    box = _busiest(truth[number - 1], truth[number + 1])
    whole = _fitted(to_image(truth[number]), _PANEL)
    outline = [edge * whole.width / truth.shape[3] for edge in box]
    ImageDraw.Draw(whole).rectangle(outline, outline="white", width=2)

    def detail(clip: Tensor) -> Image.Image:
        return _fitted(to_image(clip[number]).crop(box), _PANEL)

    panels = [Panel(whole, "a dropped frame"), Panel(detail(truth), "truth")]
    for name, clip in rebuilt.items():
        panels.append(Panel(detail(clip), name, f"{psnr(clip[number], truth[number]):.1f} dB"))
    footer = "Each method rebuilt this frame from the kept ones. PSNR is for the whole frame."
    return sheet(panels, 3, footer=footer)


def animation(rebuilt: Tensor, name: str) -> list[Image.Image]:
    """The kept frames alone, beside the clip that was rebuilt from them, on one GIF palette."""
    frames = [_fitted(to_image(frame), (512, 512)) for frame in rebuilt]
    pages = [
        sheet(
            [Panel(frames[n - n % 2], "every second frame"), Panel(frame, f"rebuilt by {name}")], 2
        )
        for n, frame in enumerate(frames)
    ]
    samples = [Panel(resized(page, 400), "") for page in pages[::4]]
    palette = sheet(samples, 1).quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=2)
    return [page.quantize(palette=palette, dither=Image.Dither.NONE) for page in pages]


def _busiest(before: Tensor, after: Tensor) -> tuple[int, int, int, int]:
    """The left, top, right and bottom of the detail in which two frames differ most."""
    change = (before.float() - after.float()).square().mean(0, keepdim=True)
    _, height, width = change.shape
    zoom = 2 if width < 2 * _PANEL[0] else 1
    wide, tall, step = min(_PANEL[0] // zoom, width), min(_PANEL[1] // zoom, height), 8
    windows = F.avg_pool2d(F.avg_pool2d(change, (1, wide), (1, step)), (tall, 1), (step, 1))
    top, left = (step * n for n in divmod(int(windows.argmax()), windows.shape[2]))
    return left, top, left + wide, top + tall


def _fitted(image: Image.Image, size: tuple[int, int]) -> Image.Image:
    return resized(image, max(min(size[0], size[1] * image.width // image.height), 1))
