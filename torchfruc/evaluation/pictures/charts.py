"""Line and scatter charts."""

import itertools
import math
from collections.abc import Iterator, Sequence

from PIL import Image, ImageDraw

from torchfruc.evaluation.pictures.drawing import FAINT, INK, PAPER, font
from torchfruc.evaluation.results import ClipScores, Evaluation

Point = tuple[float, float]

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")

_ZOOM = 3  # Pillow does not smooth lines, so charts are drawn large and reduced
_GRID = "#e1e4e8"


class Chart:
    """Axes that hold all of `points`, to draw on in the units of the data."""

    def __init__(
        self,
        points: Sequence[Point],
        *,
        title: str,
        x_label: str,
        y_label: str,
        size: tuple[int, int] = (520, 320),
        log_x: bool = False,
    ) -> None:
        width, height = size
        self._canvas = Image.new("RGB", (_ZOOM * width, _ZOOM * height), PAPER)
        self._draw = ImageDraw.Draw(self._canvas)
        self._box = left, top, right, bottom = 48, 48, width - 20, height - 46
        self._log_x = log_x
        xs, ys = zip(*(points or [(1, 1)]), strict=True)
        self._xs = _log_ticks(min(xs), max(xs)) if log_x else _ticks(min(xs), max(xs), 1)
        self._ys = _ticks(min(ys), max(ys), 0.1)
        for tick in self._xs:
            x, _ = self._place((tick, 0))
            self._stroke([(x, top), (x, bottom)], _GRID, 1)
            self._text((x, bottom + 6), f"{tick:.10g}", FAINT, "mt")
        for tick in self._ys:
            _, y = self._place((1, tick))
            self._stroke([(left, y), (right, y)], _GRID, 1)
            self._text((left - 6, y), f"{tick:g}", FAINT, "rm")
        self._text((12, 20), title, INK, "ls", 15)
        self._text((12, top - 10), y_label, FAINT, "ls")
        self._text(((left + right) / 2, height - 10), x_label, FAINT, "ms")
        self._labelled: list[Point] = []

    def line(self, points: Sequence[Point], colour: str) -> None:
        """Join points, leaving a gap at each one that is not finite."""
        for finite, run in itertools.groupby(points, lambda point: math.isfinite(point[1])):
            if finite:
                places = [self._place(point) for point in run]
                self._stroke(places, colour, 1.5)
                if len(points) <= 25 or len(places) == 1:
                    for place in places:
                        self._dot(place, colour, 2.5)

    def mark(self, point: Point, label: str, colour: str) -> None:
        """A dot with a label, which moves down until it clears the earlier ones."""
        x, y = self._place(point)
        self._dot((x, y), colour, 5)
        length = font(13).getlength(label)
        x = x + 9 if x + 9 + length < self._box[2] else x - 9 - length
        while any(abs(x - u) < 90 and abs(y - v) < 14 for u, v in self._labelled):
            y += 2
        self._labelled.append((x, y))
        self._text((x, y), label, colour, "lm", 13)

    def legend(self, colours: dict[str, str]) -> None:
        """Name the colours, above the axes."""
        x, y = float(self._box[2]), self._box[1] - 10
        for label, colour in reversed(colours.items()):
            self._text((x, y), label, colour, "rs", 13)
            x -= font(13).getlength(label) + 12

    def image(self) -> Image.Image:
        """The chart so far."""
        return self._canvas.reduce(_ZOOM)

    def _place(self, point: Point) -> Point:
        left, top, right, bottom = self._box
        x, low, high = (
            math.log(v) if self._log_x else v for v in (point[0], self._xs[0], self._xs[-1])
        )
        rise = (point[1] - self._ys[0]) / (self._ys[-1] - self._ys[0])
        return left + (right - left) * (x - low) / (high - low), bottom - (bottom - top) * rise

    def _stroke(self, places: list[Point], colour: str, width: float) -> None:
        zoomed = [(_ZOOM * x, _ZOOM * y) for x, y in places]
        self._draw.line(zoomed, colour, round(_ZOOM * width), "curve")

    def _dot(self, place: Point, colour: str, radius: float) -> None:
        corners = [_ZOOM * (v + side * radius) for side in (-1, 1) for v in place]
        self._draw.ellipse(corners, colour)

    def _text(self, place: Point, text: str, colour: str, anchor: str, size: int = 12) -> None:
        zoomed = _ZOOM * place[0], _ZOOM * place[1]
        self._draw.text(zoomed, text, colour, font(_ZOOM * size), anchor)


def plot_psnr(result: Evaluation) -> Image.Image:
    """PSNR against frame number, with a chart for each clip and a line for each method."""
    colours = dict(zip(result.methods, itertools.cycle(COLOURS)))
    charts = [_clip_chart(clip, colours) for clip in result.clips]
    columns = math.isqrt(len(charts) + 2) if len(charts) > 1 else 1
    width, height = charts[0].size
    page = Image.new("RGB", (columns * width, -(-len(charts) // columns) * height), PAPER)
    for n, chart in enumerate(charts):
        page.paste(chart, (n % columns * width, n // columns * height))
    return page


def _clip_chart(clip: ClipScores, colours: dict[str, str]) -> Image.Image:
    numbers = [frame if isinstance(frame, int) else n for n, frame in enumerate(clip.frames)]
    lines: dict[str, list[Point]] = {
        method: [(number, score.psnr) for number, score in zip(numbers, scores, strict=True)]
        for method, scores in clip.scores.items()
    }
    points = [point for line in lines.values() for point in line]
    finite = [point for point in points if math.isfinite(point[1])]
    x_label = "frame" if isinstance(clip.frames[0], int) else "triplet"
    if len(finite) < len(points):
        x_label += " (exact frames are left out)"
    chart = Chart(finite, title=clip.name, x_label=x_label, y_label="PSNR (dB)")
    for method, line in lines.items():
        chart.line(line, colours[method])
    chart.legend(colours)
    return chart.image()


def _round_numbers(smallest: float) -> Iterator[float]:
    """1, 2, 5, 10, 20 and so on, from the power of ten at or below `smallest`."""
    for power in itertools.count(math.floor(math.log10(smallest))):
        yield from (digit * 10.0**power for digit in (1, 2, 5))


def _ticks(low: float, high: float, finest: float) -> list[float]:
    step = next(step for step in _round_numbers(finest) if 7 * step >= high - low)
    first = math.floor(low / step)
    return [k * step for k in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _log_ticks(low: float, high: float) -> list[float]:
    ticks = list(itertools.takewhile(lambda tick: tick < 2.6 * high, _round_numbers(low)))
    return [tick for tick in ticks if tick > low / 2.6]
