"""Charts of scores. matplotlib loads when the first one is drawn."""

import itertools
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from torchfruc.evaluation.results import ClipScores, Evaluation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")

_DPI = 100
_MOST_DOTS = 25  # on a line; more would hide it


def new_figure(width: int, height: int) -> "Figure":
    """An empty figure of that many pixels. It needs no screen, and leaves pyplot's state alone."""
    try:
        from matplotlib.figure import Figure
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"plots need the 'video' extra ({error.name} is missing): "
            "pip install 'torchfruc[video]'",
            name=error.name,
        ) from None
    return Figure((width / _DPI, height / _DPI), _DPI, facecolor="white", layout="constrained")


def to_image(figure: "Figure") -> Image.Image:
    """The figure's pixels."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a box in a clip's name does no harm
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def plot_psnr(result: Evaluation) -> Image.Image:
    """PSNR against frame number, with a chart for each clip and a line for each method."""
    return to_image(psnr_figure(result))


def psnr_figure(result: Evaluation) -> "Figure":
    """`plot_psnr`, before it becomes pixels."""
    count = len(result.clips)
    columns = math.isqrt(count + 2) if count > 1 else 1
    rows = -(-count // columns)
    figure = new_figure(520 * columns, 320 * rows + 30)
    colours = dict(zip(result.methods, itertools.cycle(COLOURS)))
    for n, clip in enumerate(result.clips):
        _draw_clip(figure.add_subplot(rows, columns, n + 1), clip, colours)
    names = [_literal(name) for name in result.clips[0].scores]
    lines = list(figure.axes[0].lines)
    figure.legend(lines, names, loc="outside lower center", ncols=4 * columns, frameon=False)
    return figure


def _draw_clip(axes: "Axes", clip: ClipScores, colours: dict[str, str]) -> None:
    numbers = [frame if isinstance(frame, int) else n for n, frame in enumerate(clip.frames)]
    gaps = False
    for method, scores in clip.scores.items():
        psnr = np.array([score.psnr for score in scores])
        shown = np.isfinite(psnr)
        gaps |= not shown.all()
        beside = np.pad(shown, 1)
        dots = shown if len(psnr) <= _MOST_DOTS else shown & ~beside[:-2] & ~beside[2:]
        style = {"color": colours[method], "marker": ".", "markevery": dots.tolist()}
        axes.plot(numbers, np.where(shown, psnr, np.nan), **style)
    unit = "frame" if isinstance(clip.frames[0], int) else "sample"
    axes.set(xlabel=unit + " (exact frames are left out)" * gaps, ylabel="PSNR (dB)")
    axes.set_title(_literal(clip.name), loc="left")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.grid(alpha=0.3)


def _literal(name: str) -> str:
    """A name that matplotlib takes neither for a formula nor for bad Unicode."""
    return name.encode(errors="replace").decode().replace("$", r"\$")
