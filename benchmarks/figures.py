"""Redraw the manual's pictures of the methods, from generated scenes.

python benchmarks/figures.py
"""

import torch
from PIL import Image, ImageDraw
from reporting import DOCS
from torch import Tensor
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

import torchfruc
from torchfruc.evaluation import moving_scene
from torchfruc.evaluation.pictures.charts import new_figure, to_image
from torchfruc.evaluation.pictures.drawing import Panel, font, resized, sheet
from torchfruc.evaluation.pictures.inspection import draw_analysis

Boxes = dict[str, tuple[float, float]]  # each step's column and row

PAPER = {
    "two\nframes": (0, 1),
    "forward\nsearch": (1, 0),
    "backward\nsearch": (1, 1),
    "bilateral\nsearch": (1, 2),
    "project both\nto time t": (2, 0.5),
    "vector\nmedian": (2, 2),
    "fill the\nholes": (3, 0.5),
    "OBMC": (3, 2),
    "adaptive\nfusion": (4, 1),
    "new\nframe": (5, 1),
}
PAPER_ARROWS = (
    (0, 1),
    (0, 2),
    (0, 3),
    (1, 4),
    (2, 4),
    (3, 5),
    (4, 6),
    (5, 7),
    (7, 6),
    (6, 8),
    (7, 8),
    (8, 9),
)
PYRAMID = {
    "two\nframes": (0, 1),
    "guide, bars\nand light": (1, 1),
    "pyramid search,\nboth ways": (2, 1),
    "neighbouring\npairs": (2, 0),
    "acceleration,\nocclusions, text": (3, 0),
    "overlays and\nsmall objects": (3, 2),
    "trace paths\nthrough time t": (4, 1),
    "weighted\nOBMC": (5, 1),
    "new\nframe": (6, 1),
}
PYRAMID_ARROWS = (0, 1), (1, 2), (2, 4), (3, 4), (2, 5), (2, 6), (4, 6), (5, 6), (6, 7), (7, 8)


def diagram(boxes: Boxes, arrows: tuple[tuple[int, int], ...]) -> Image.Image:
    columns = max(column for column, _ in boxes.values())
    figure = new_figure(int(150 * (columns + 1)), 250)
    axes = figure.add_subplot(xlim=(-0.4, columns + 0.4), ylim=(2.5, -0.5))
    axes.axis("off")
    style = {"boxstyle": "round,pad=0.5", "facecolor": "#eef3fb", "edgecolor": "#5778a4"}
    drawn = [
        axes.text(*at, text, ha="center", va="center", bbox=style) for text, at in boxes.items()
    ]
    for start, end in arrows:
        ends = {"patchA": drawn[start].get_bbox_patch(), "patchB": drawn[end].get_bbox_patch()}
        places = drawn[end].get_position(), drawn[start].get_position()
        axes.annotate("", *places, arrowprops={"arrowstyle": "-|>", "color": "#444", **ends})
    return to_image(figure)


def drawn_over(kind: str, ground: Tensor, t: float) -> Tensor:
    """A frame of a panning ground at time t, with something hard on it."""
    image = to_pil_image(ground.roll(round(-8 * t), -1))
    pen = ImageDraw.Draw(image, "RGBA")
    if kind == "small and fast":
        pen.ellipse((100 + 36 * t, 84, 112 + 36 * t, 96), "#d62728")
    elif kind == "a fast edge":
        pen.rectangle((90 + 24 * t, 70, 150 + 24 * t, 130), "#222222")
    elif kind == "changing text":
        words = ("Look there", "Far away")[t > 0.5]
        pen.text((86, 84), words, "white", font(16), stroke_width=1, stroke_fill="black")
    else:
        pen.text((98, 74), "LOGO", (255, 255, 255, 110), font(26))
    return pil_to_tensor(image)


def artefacts() -> Image.Image:
    ground, panels = moving_scene(1, 160, 256)[0], []
    for kind in ("small and fast", "a fast edge", "changing text", "translucent"):
        a, truth, b = (drawn_over(kind, ground, t) for t in (0, 0.5, 1))
        made = {name: torchfruc.interpolate(a, b, method=name) for name in ("fast", "quality")}
        for name, frame in {"truth": truth, **made}.items():
            panels.append(Panel(resized(to_pil_image(frame[:, 62:118, 80:176]), 288), name, kind))
    return sheet(panels, 3)


def main() -> None:
    torch.manual_seed(0)
    a, truth, b = moving_scene(5, 144, 256)[::2]
    pictures = {
        "paper-diagram": diagram(PAPER, PAPER_ARROWS),
        "pyramid-diagram": diagram(PYRAMID, PYRAMID_ARROWS),
        "paper-stages": draw_analysis(a, b, truth=truth, method="paper", panel_width=256),
        "pyramid-stages": draw_analysis(a, b, truth=truth, method="quality", panel_width=256),
        "artefacts": artefacts(),
    }
    for name, picture in pictures.items():
        picture.save(DOCS / "images" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
