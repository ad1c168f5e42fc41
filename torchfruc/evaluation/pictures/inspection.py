"""One picture of what a method makes of a pair of frames."""

import math
from dataclasses import dataclass

import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torchvision.utils import flow_to_image

from torchfruc._utils.limits import check_integer
from torchfruc.evaluation.metrics import psnr
from torchfruc.evaluation.pictures.drawing import (
    TEXT_COLOUR,
    Panel,
    resized,
    sheet,
    to_image,
    to_uint8,
)
from torchfruc.methods import PyramidFRUC, TripleFRUC
from torchfruc.methods.pyramid import PyramidAnalysis
from torchfruc.methods.registry import Method, resolve
from torchfruc.methods.triple import TripleAnalysis
from torchfruc.ops import MotionField
from torchfruc.ops.blocks import corners, per_pixel
from torchfruc.ops.pyramid.checks import as_picture
from torchfruc.ops.pyramid.scene.bars import bounds, outside
from torchfruc.ops.pyramid.scene.objects import masks_of

_MAGENTA = (255.0, 0.0, 255.0)
_GREEN = (0.0, 220.0, 90.0)
_DIFFERENCE_GAIN = 4  # differences are otherwise too dark to see

# In pixels.
_ARROW_SPACING = 16
_LONGEST_BARB = 7
_TALLEST_PANEL = 960


def draw_analysis(
    frame0: Tensor,
    frame1: Tensor,
    *,
    truth: Tensor | None = None,
    t: float = 0.5,
    method: Method = "paper",
    panel_width: int | None = None,
) -> Image.Image:
    """Draw the sources, the motion and the intermediate frames of one interpolation.

    Args:
        frame0: The earlier frame, as uint8 RGB shaped (3, H, W).
        frame1: The later frame, likewise.
        truth: The real frame at time t. With it, results show their PSNR and error.
        t: The time of the new frame, from 0 to 1.
        method: A `TripleFRUC` or `PyramidFRUC`, or the name of one.
        panel_width: In pixels. By default the frame's width, brought within 352 to 640.

    Returns:
        An RGB image of 16 captioned panels.
    """
    model = resolve(method)
    if not isinstance(model, TripleFRUC | PyramidFRUC):
        raise ValueError(f"{method} estimates no motion; inspect paper, fast or quality instead")
    if panel_width is None:
        _, height, width = frame0.shape
        width_of_tallest = max(_TALLEST_PANEL * width // height, 16)
        panel_width = min(max(width, 352), 640, width_of_tallest)
    painter = _Painter(check_integer("The panel width", panel_width, 16, 4096), truth)
    analysis = model.analyze(frame0, frame1, t)

    panels = [
        painter.frame(frame0, "earlier frame"),
        painter.frame(frame1, "later frame"),
        painter.result(frame0.float().lerp(frame1.float(), t), "cross-fade"),
    ]
    if truth is None:
        panels.append(painter.difference(frame0, frame1, "change between the two"))
        last_panel = painter.difference(analysis.frame[0], frame0, "change from earlier to result")
    else:
        panels.append(painter.frame(truth, "true frame"))
        last_panel = painter.difference(analysis.frame[0], truth, "error of the result")

    if isinstance(analysis, TripleAnalysis):
        panels += _paper_panels(painter, analysis)
    else:
        panels += _motion_panels(painter, analysis)
        panels += _scene_panels(painter, analysis)
    panels += [painter.result(analysis.frame[0], "result"), last_panel]

    footer = (
        f"t = {t:g}. Motion: hue is direction and saturation is length, on one scale; arrows are "
        "as long as the motion. PSNR is over R, G and B."
    )
    return sheet(panels, 4, footer=footer)


@dataclass(frozen=True)
class _Painter:
    """Makes panels of one width from (C, H, W) tensors of values from 0 to 255."""

    width: int
    truth: Tensor | None

    def frame(self, frame: Tensor, caption: str, remark: str = "") -> Panel:
        """Show a frame as it is."""
        return Panel(resized(to_image(frame), self.width), caption, remark)

    def result(self, frame: Tensor, caption: str) -> Panel:
        """Show a new frame, with its PSNR if the truth is known."""
        score = "" if self.truth is None else f"{psnr(to_uint8(frame), self.truth):.2f} dB"
        return self.frame(frame, caption, score)

    def difference(self, first: Tensor, second: Tensor, caption: str) -> Panel:
        """Show the amplified difference of two frames."""
        difference = (first.float() - second.float()).abs().mean(0, keepdim=True)
        return self.frame(_DIFFERENCE_GAIN * difference, caption, f"absolute, x{_DIFFERENCE_GAIN}")

    def marked(
        self, frame: Tensor, mask: Tensor, caption: str, colour: tuple[float, ...], opacity: float
    ) -> Panel:
        """Show a mask in colour over a frame, with the share of the pixels that it covers."""
        painted = frame.float().lerp(torch.tensor(colour).view(3, 1, 1), opacity * mask.float())
        return self.frame(painted, caption, f"{mask.float().mean():.1%}")

    def fields(self, fields: dict[str, MotionField]) -> list[Panel]:
        """Show motion fields, given by their captions, on one scale of colours."""
        lengths = [field.vectors.float().norm(dim=1).flatten() for field in fields.values()]
        # A few wild vectors would otherwise make all others pale.
        saturated_length = max(float(torch.cat(lengths).quantile(0.95)), 1)
        panels = []
        for (caption, field), field_lengths in zip(fields.items(), lengths, strict=True):
            flow = _per_pixel(field.vectors.float(), field)
            colours = resized(to_image(_flow_colours(flow, saturated_length)), self.width)
            remark = f"mean {field_lengths.mean():.1f} px"
            panels.append(Panel(_with_arrows(colours, flow), caption, remark))
        return panels


def _paper_panels(painter: _Painter, analysis: TripleAnalysis) -> list[Panel]:
    """Show the paper's motion fields, its holes, its threshold map and its two candidates."""
    fields = {
        "forward motion": analysis.forward,
        "backward motion": analysis.backward,
        "bilateral motion (each way)": analysis.raw_bilateral,
        "after the vector median": analysis.bilateral,
    }
    panels = painter.fields(fields)

    forward = analysis.forward_projection
    backward = analysis.backward_projection
    frames_with_holes = {
        "forward frame, holes in magenta": (forward.frame, forward.holes),
        "backward frame, holes in magenta": (backward.frame, backward.holes),
        "holes left in their union": (analysis.unilateral_frame, forward.holes & backward.holes),
    }
    for caption, (frame, holes) in frames_with_holes.items():
        panels.append(painter.marked(frame[0], holes[0], caption, _MAGENTA, 1))

    reliable = _per_pixel(analysis.reliable[:, None].float(), analysis.bilateral)
    grey = _grey(analysis.frame[0])
    return [
        *panels,
        painter.marked(grey, reliable, "blocks under the threshold (green)", _GREEN, 0.45),
        painter.result(analysis.unilateral_frame[0], "unilateral"),
        painter.result(analysis.bilateral_frame[0], "bilateral"),
    ]


def _motion_panels(painter: _Painter, analysis: PyramidAnalysis) -> list[Panel]:
    """Show the motion that `PyramidFRUC` found, and how well it matches."""
    paths = analysis.paths
    path_vectors = paths.offsets[:, 2:] - paths.offsets[:, :2]
    block_size = (paths.block_size, paths.block_size)
    motion_at_t = MotionField(path_vectors, paths.weights, block_size, paths.frame_size)
    fields = {
        "forward motion": analysis.forward,
        "backward motion": analysis.backward,
        "motion at t": motion_at_t,
    }
    panels = painter.fields(fields)

    searches = {"forward SAD": analysis.forward, "backward SAD": analysis.backward}
    highest_cost = max(1, *(field.costs.max().item() for field in searches.values()))
    for caption, field in searches.items():
        costs = _per_pixel(field.costs[:, None].float(), field)
        remark = f"white: {highest_cost:.0f}"
        panels.append(painter.frame(255 * costs / highest_cost, caption, remark))

    weights = _per_pixel(paths.weights[:, None], motion_at_t)
    return [*panels, painter.frame(255 * weights, "trust in each path", "white: full")]


def _scene_panels(painter: _Painter, analysis: PyramidAnalysis) -> list[Panel]:
    """Show the bars, the change of light, the overlays and the objects that were found."""
    guide = analysis.guides[0][0] if analysis.guides else analysis.luma0[0]
    static = analysis.static
    picture_bounds = bounds(as_picture(analysis.picture, static), guide)
    bars = outside(corners(guide, (1, 1))[None], picture_bounds)[0]
    added_light = 128 + _DIFFERENCE_GAIN * (analysis.luma0[0].float() - guide)
    is_relit = analysis.relit is not None and analysis.relit.any()
    objects = masks_of(analysis.objects, static).any(1)
    grey = _grey(analysis.frame[0])
    return [
        painter.marked(_grey(guide), bars, "guide, bars in magenta", _MAGENTA, 0.7),
        painter.frame(
            added_light, "light added to it", f"x{_DIFFERENCE_GAIN}" if is_relit else "none"
        ),
        painter.marked(grey, static[0] & ~bars, "static overlays (green)", _GREEN, 0.7),
        painter.marked(grey, objects, "both ends of small objects (green)", _GREEN, 0.7),
    ]


def _grey(frame: Tensor) -> Tensor:
    """Return a frame in three equal channels, as a background for coloured marks."""
    return frame.float().mean(0).expand(3, -1, -1)


def _per_pixel(blocks: Tensor, field: MotionField) -> Tensor:
    """Spread a (1, C, h, w) value for each of a field's blocks over its pixels, as (C, H, W)."""
    return per_pixel(blocks, list(field.block_size), torch.empty(1, 1, *field.frame_size))[0]


def _flow_colours(flow: Tensor, saturated_length: float) -> Tensor:
    """Colour a (2, H, W) flow by the usual wheel, fully saturated from a length in pixels on."""
    normalised = flow / flow.norm(dim=0).clamp(min=saturated_length)
    # flow_to_image scales by the longest vector that it is given, so give it a column of length 1.
    unit_column = torch.full((2, flow.shape[1], 1), math.sqrt(0.5))
    return flow_to_image(torch.cat([normalised, unit_column], dim=2))[..., :-1]


def _with_arrows(image: Image.Image, flow: Tensor) -> Image.Image:
    """Draw a grid of arrows for a (2, H, W) flow, which may have another size than the image."""
    zoom = 2  # Pillow's lines are jagged, so they are drawn large and then shrunk
    scale = image.width / flow.shape[2]
    large = resized(image, zoom * image.width)
    draw = ImageDraw.Draw(large)
    for y in range(_ARROW_SPACING // 2, image.height, _ARROW_SPACING):
        for x in range(_ARROW_SPACING // 2, image.width, _ARROW_SPACING):
            row = min(int(y / scale), flow.shape[1] - 1)
            # Points are complex numbers, so that a multiplication turns the barbs.
            tail = zoom * complex(x, y)
            arrow = zoom * scale * complex(*flow[:, row, int(x / scale)].tolist())
            tip = tail + arrow
            barb = -arrow * min(0.6, _LONGEST_BARB / abs(arrow)) if arrow else 1
            path = [tail, tip, tip + barb * (0.9 + 0.5j), tip, tip + barb * (0.9 - 0.5j)]
            draw.line([(point.real, point.imag) for point in path], TEXT_COLOUR)
    return large.reduce(zoom)
