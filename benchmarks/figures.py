"""Redraw the manual's pictures of the methods, from generated scenes.

python benchmarks/figures.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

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


class Step(NamedTuple):
    """A box in a diagram. `inputs` are the keys of the steps whose arrows point to it."""

    text: str
    column: float
    row: float
    inputs: tuple[str, ...] = ()


PAPER = {
    "frames": Step("two\nframes", 0, 1),
    "forward": Step("forward\nsearch", 1, 0, ("frames",)),
    "backward": Step("backward\nsearch", 1, 1, ("frames",)),
    "bilateral": Step("bilateral\nsearch", 1, 2, ("frames",)),
    "project": Step("project both\nto time t", 2, 0.5, ("forward", "backward")),
    "median": Step("vector\nmedian", 2, 2, ("bilateral",)),
    "fill": Step("fill the\nholes", 3, 0.5, ("project", "obmc")),
    "obmc": Step("OBMC", 3, 2, ("median",)),
    "fusion": Step("adaptive\nfusion", 4, 1, ("fill", "obmc")),
    "result": Step("new\nframe", 5, 1, ("fusion",)),
}
PYRAMID = {
    "frames": Step("two\nframes", 0, 1),
    "guide": Step("guide, bars\nand light", 1, 1, ("frames",)),
    "search": Step("pyramid search,\nboth ways", 2, 1, ("guide",)),
    "neighbours": Step("neighbouring\npairs", 2, 0),
    "link": Step("acceleration,\nocclusions, text", 3, 0, ("search", "neighbours")),
    "objects": Step("overlays and\nsmall objects", 3, 2, ("search",)),
    "trace": Step("trace paths\nthrough time t", 4, 1, ("search", "link", "objects")),
    "obmc": Step("weighted\nOBMC", 5, 1, ("trace",)),
    "result": Step("new\nframe", 6, 1, ("obmc",)),
}


def diagram(steps: dict[str, Step]) -> Image.Image:
    """Draw a method's steps as boxes and arrows."""
    last_column = max(step.column for step in steps.values())
    figure = new_figure(int(150 * (last_column + 1)), 250)
    axes = figure.add_subplot(xlim=(-0.4, last_column + 0.4), ylim=(2.5, -0.5))
    axes.axis("off")
    box_style = {"boxstyle": "round,pad=0.5", "facecolor": "#eef3fb", "edgecolor": "#5778a4"}
    boxes = {
        key: axes.text(step.column, step.row, step.text, ha="center", va="center", bbox=box_style)
        for key, step in steps.items()
    }
    for key, step in steps.items():
        end = boxes[key]
        for start in (boxes[source] for source in step.inputs):
            # With the patches, an arrow stops at the edges of its boxes.
            patches = {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
            arrow_style = {"arrowstyle": "-|>", "color": "#444", **patches}
            axes.annotate("", end.get_position(), start.get_position(), arrowprops=arrow_style)
    return to_image(figure)


def hard_frame(kind: str, ground: Tensor, t: float) -> Tensor:
    """Draw a frame of a panning ground at time t, with something hard on it."""
    image = to_pil_image(ground.roll(round(-8 * t), -1))
    pen = ImageDraw.Draw(image, "RGBA")
    if kind == "small and fast":
        pen.ellipse((100 + 36 * t, 84, 112 + 36 * t, 96), "#d62728")
    elif kind == "a fast edge":
        pen.rectangle((90 + 24 * t, 70, 150 + 24 * t, 130), "#222222")
    elif kind == "changing text":
        words = "Far away" if t > 0.5 else "Look there"
        pen.text((86, 84), words, "white", font(16), stroke_width=1, stroke_fill="black")
    else:
        pen.text((98, 74), "LOGO", (255, 255, 255, 110), font(26))
    return pil_to_tensor(image)


def artefacts() -> Image.Image:
    """Show what `fast` and `quality` make of four kinds of hard content, from two frames."""
    ground = moving_scene(1, 160, 256)[0]
    panels = []
    for kind in ("small and fast", "a fast edge", "changing text", "translucent"):
        frame0, truth, frame1 = (hard_frame(kind, ground, t) for t in (0, 0.5, 1))
        frames = {"truth": truth}
        for method in ("fast", "quality"):
            frames[method] = torchfruc.interpolate(frame0, frame1, method=method)
        for name, frame in frames.items():
            detail = to_pil_image(frame[:, 62:118, 80:176])
            panels.append(Panel(resized(detail, 288), name, kind))
    return sheet(panels, 3)


def demo_picture() -> Image.Image:
    """Return the picture that `torchfruc demo` leaves."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "torchfruc", "demo", "-o", folder], check=True)
        with Image.open(Path(folder, "comparison.png")) as picture:
            return picture.copy()


def main() -> None:
    torch.manual_seed(0)
    frame0, truth, frame1 = moving_scene(3, 144, 256, speed=2)

    def stages(method: str) -> Image.Image:
        return draw_analysis(frame0, frame1, truth=truth, method=method, panel_width=256)

    pictures = {
        "comparison": demo_picture(),
        "paper-diagram": diagram(PAPER),
        "pyramid-diagram": diagram(PYRAMID),
        "paper-stages": stages("paper"),
        "pyramid-stages": stages("quality"),
        "artefacts": artefacts(),
    }
    for name, picture in pictures.items():
        picture.save(DOCS / "images" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
