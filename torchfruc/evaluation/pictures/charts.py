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
_MOST_DOTS = 25  # a line with more points is drawn without dots, which would hide it
_CHART_WIDTH = 520
_CHART_HEIGHT = 320
_LEGEND_HEIGHT = 30


def new_figure(width: int, height: int) -> "Figure":
    """Make an empty figure of that many pixels. It needs no screen, and does not use pyplot."""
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
    """Draw a figure as an RGB image."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a box in a clip's name does no harm
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def plot_psnr(result: Evaluation) -> Image.Image:
    """Plot PSNR against frame number.

    Args:
        result: From `evaluate`.

    Returns:
        An RGB image with a chart for each clip, and in it a line for each method.
    """
    return to_image(psnr_figure(result))


def psnr_figure(result: Evaluation) -> "Figure":
    """Return the matplotlib figure that `plot_psnr` draws."""
    count = len(result.clips)
    columns = math.isqrt(count + 2) if count > 1 else 1  # close to a square
    rows = math.ceil(count / columns)
    figure = new_figure(_CHART_WIDTH * columns, _CHART_HEIGHT * rows + _LEGEND_HEIGHT)
    colours = dict(zip(result.methods, itertools.cycle(COLOURS)))
    for position, clip in enumerate(result.clips, start=1):
        _draw_clip(figure.add_subplot(rows, columns, position), clip, colours)
    names = [_literal(name) for name in result.clips[0].scores]
    lines = list(figure.axes[0].lines)
    figure.legend(lines, names, loc="outside lower center", ncols=4 * columns, frameon=False)
    return figure


def _draw_clip(axes: "Axes", clip: ClipScores, colours: dict[str, str]) -> None:
    are_triplets = isinstance(clip.frames[0], str)
    numbers = list(range(len(clip.frames))) if are_triplets else clip.frames
    has_gaps = False
    for method, scores in clip.scores.items():
        psnr = np.array([score.psnr for score in scores])
        is_finite = np.isfinite(psnr)
        has_gaps |= not is_finite.all()
        axes.plot(
            numbers,
            np.where(is_finite, psnr, np.nan),
            color=colours[method],
            marker=".",
            markevery=_dots(is_finite),
        )

    x_label = "sample" if are_triplets else "frame"
    if has_gaps:
        x_label += " (exact frames are left out)"
    axes.set(xlabel=x_label, ylabel="PSNR (dB)")
    axes.set_title(_literal(clip.name), loc="left")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.grid(alpha=0.3)


def _dots(is_shown: np.ndarray) -> list[bool]:
    """Choose the points that get a dot. One between two gaps always does, as no line reaches it."""
    if len(is_shown) <= _MOST_DOTS:
        return is_shown.tolist()
    padded = np.pad(is_shown, 1)
    return (is_shown & ~padded[:-2] & ~padded[2:]).tolist()


def _literal(name: str) -> str:
    """Escape a name, so that matplotlib takes it neither for a formula nor for bad Unicode."""
    return name.encode(errors="replace").decode().replace("$", r"\$")
