"""One picture of what a method makes of a pair of frames."""

import math
from dataclasses import dataclass

import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torchvision.utils import flow_to_image

from torchfruc._utils.limits import check_integer
from torchfruc.evaluation.images import to_image, to_uint8
from torchfruc.evaluation.metrics import psnr
from torchfruc.evaluation.pictures.drawing import INK, Panel, resized, sheet
from torchfruc.methods import PyramidFRUC, TripleFRUC
from torchfruc.methods.pyramid import PyramidAnalysis
from torchfruc.methods.registry import Method, resolve
from torchfruc.methods.triple import TripleAnalysis
from torchfruc.ops import MotionField
from torchfruc.ops.blocks import corners, per_pixel
from torchfruc.ops.pyramid.checks import as_picture
from torchfruc.ops.pyramid.scene.bars import bounds, outside
from torchfruc.ops.pyramid.scene.objects import masks_of

_MAGENTA, _GREEN = (255.0, 0.0, 255.0), (0.0, 220.0, 90.0)
_GAIN = 4  # on differences, which are otherwise too dark to see
_ARROW_SPACING = 16


def draw_analysis(
    frame0: Tensor,
    frame1: Tensor,
    *,
    truth: Tensor | None = None,
    t: float = 0.5,
    method: Method = "paper",
    panel_width: int | None = None,
) -> Image.Image:
    """The sources, motion and intermediate frames of one interpolation, captioned.

    Args:
        frame0, frame1: uint8 RGB. (3, H, W)
        truth: The real frame at time t. With it, results show their PSNR and error.
        method: A `TripleFRUC` or `PyramidFRUC`, or the name of one.
        panel_width: In pixels. By default the frame's width, brought within 352 to 640.
    """
    model = resolve(method)
    if not isinstance(model, TripleFRUC | PyramidFRUC):
        raise ValueError(f"{method} estimates no motion; inspect paper, fast or quality instead")
    if panel_width is None:
        tallest = max(960 * frame0.shape[2] // frame0.shape[1], 16)
        panel_width = min(max(frame0.shape[2], 352), 640, tallest)
    painter = _Painter(check_integer("The panel width", panel_width, 16, 4096), truth)
    parts = model.analyze(frame0, frame1, t)
    panels = [
        painter.frame(frame0, "earlier frame"),
        painter.frame(frame1, "later frame"),
        painter.result(frame0.float().lerp(frame1.float(), t), "cross-fade"),
        painter.difference(frame0, frame1, "change between the two")
        if truth is None
        else painter.frame(truth, "true frame"),
        *(
            _triple(painter, parts)
            if isinstance(parts, TripleAnalysis)
            else [*_pyramid(painter, parts), *_scene(painter, parts)]
        ),
        painter.difference(parts.frame[0], frame0, "change from earlier to result")
        if truth is None
        else painter.difference(parts.frame[0], truth, "error of the result"),
    ]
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
        return Panel(resized(to_image(frame), self.width), caption, remark)

    def result(self, frame: Tensor, caption: str) -> Panel:
        score = "" if self.truth is None else f"{psnr(to_uint8(frame), self.truth):.2f} dB"
        return self.frame(frame, caption, score)

    def difference(self, a: Tensor, b: Tensor, caption: str) -> Panel:
        gap = (a.float() - b.float()).abs().mean(0, keepdim=True)
        return self.frame(_GAIN * gap, caption, f"absolute, x{_GAIN}")

    def marked(
        self, frame: Tensor, mask: Tensor, caption: str, colour: tuple[float, ...], opacity: float
    ) -> Panel:
        painted = frame.float().lerp(torch.tensor(colour).view(3, 1, 1), opacity * mask.float())
        return self.frame(painted, caption, f"{mask.float().mean():.1%}")

    def fields(self, fields: dict[str, MotionField]) -> list[Panel]:
        lengths = [field.vectors.float().norm(dim=1).flatten() for field in fields.values()]
        longest = max(float(torch.cat(lengths).quantile(0.95)), 1)
        panels = []
        for (caption, field), own in zip(fields.items(), lengths, strict=True):
            flow = _per_pixel(field.vectors.float(), field)
            image = resized(to_image(_flow_colours(flow, longest)), self.width)
            panels.append(Panel(_with_arrows(image, flow), caption, f"mean {own.mean():.1f} px"))
        return panels


def _triple(painter: _Painter, parts: TripleAnalysis) -> list[Panel]:
    ahead, behind, result = parts.forward_projection, parts.backward_projection, parts.frame[0]
    fields = {
        "forward motion": parts.forward,
        "backward motion": parts.backward,
        "bilateral motion (each way)": parts.raw_bilateral,
        "after the vector median": parts.bilateral,
    }
    holes = {
        "forward frame, holes in magenta": (ahead.frame, ahead.holes),
        "backward frame, holes in magenta": (behind.frame, behind.holes),
        "holes left in their union": (parts.unilateral_frame, ahead.holes & behind.holes),
    }
    reliable = _per_pixel(parts.reliable[:, None].float(), parts.bilateral)
    grey = result.float().mean(0).expand(3, -1, -1)
    return [
        *painter.fields(fields),
        *(painter.marked(f[0], mask[0], text, _MAGENTA, 1) for text, (f, mask) in holes.items()),
        painter.marked(grey, reliable, "blocks under the threshold (green)", _GREEN, 0.45),
        painter.result(parts.unilateral_frame[0], "unilateral"),
        painter.result(parts.bilateral_frame[0], "bilateral"),
        painter.result(result, "result"),
    ]


def _pyramid(painter: _Painter, parts: PyramidAnalysis) -> list[Panel]:
    paths, forward = parts.paths, parts.forward
    motion = paths.offsets[:, 2:] - paths.offsets[:, :2]
    through = MotionField(motion, paths.weights, (paths.block_size,) * 2, paths.frame_size)
    fields = {"forward motion": forward, "backward motion": parts.backward, "motion at t": through}
    costs = {
        k: _per_pixel(fields[f"{k} motion"].costs[:, None].float(), forward)
        for k in ("forward", "backward")
    }
    most = max(1, *(sads.max().item() for sads in costs.values()))
    trust = _per_pixel(paths.weights[:, None], through)
    return [
        *painter.fields(fields),
        *(
            painter.frame(255 * v / most, f"{k} SAD", f"white: {most:.0f}")
            for k, v in costs.items()
        ),
        painter.frame(255 * trust, "trust in each path", "white: full"),
    ]


def _scene(painter: _Painter, parts: PyramidAnalysis) -> list[Panel]:
    guide, static = (parts.guides or [parts.luma0])[0][0], parts.static
    grey = parts.frame[0].float().mean(0).expand(3, -1, -1)
    box = bounds(as_picture(parts.picture, static), guide)
    bars = outside(corners(guide, (1, 1))[None], box)[0]
    light = 128 + _GAIN * (parts.luma0[0].float() - guide)
    changed = f"x{_GAIN}" if parts.relit is not None and parts.relit.any() else "none"
    objects = masks_of(parts.objects, static).any(1)
    return [
        painter.marked(guide.expand(3, -1, -1), bars, "guide, bars in magenta", _MAGENTA, 0.7),
        painter.frame(light, "light added to it", changed),
        painter.marked(grey, static[0] & ~bars, "static overlays (green)", _GREEN, 0.7),
        painter.marked(grey, objects, "both ends of small objects (green)", _GREEN, 0.7),
        painter.result(parts.frame[0], "result"),
    ]


def _per_pixel(blocks: Tensor, field: MotionField) -> Tensor:
    """A (1, C, h, w) value for each of a field's blocks, as (C, H, W)."""
    return per_pixel(blocks, list(field.block_size), torch.empty(1, 1, *field.frame_size))[0]


def _flow_colours(flow: Tensor, longest: float) -> Tensor:
    """The usual colour wheel, saturated at `longest` pixels."""
    unit = flow / flow.norm(dim=0).clamp(min=longest)
    # flow_to_image scales by the longest vector that it is given, so give it a column of length 1.
    ruler = torch.full((2, flow.shape[1], 1), math.sqrt(0.5))
    return flow_to_image(torch.cat([unit, ruler], dim=2))[..., :-1]


def _with_arrows(image: Image.Image, flow: Tensor) -> Image.Image:
    zoom, scale = 2, image.width / flow.shape[2]
    large = resized(image, zoom * image.width)
    draw = ImageDraw.Draw(large)
    for y in range(_ARROW_SPACING // 2, image.height, _ARROW_SPACING):
        for x in range(_ARROW_SPACING // 2, image.width, _ARROW_SPACING):
            row = min(int(y / scale), flow.shape[1] - 1)
            tail = zoom * complex(x, y)
            arrow = zoom * scale * complex(*flow[:, row, int(x / scale)].tolist())
            barb = -arrow * min(0.6, 7 / abs(arrow)) if arrow else 1
            tip = tail + arrow
            path = [tail, tip, tip + barb * (0.9 + 0.5j), tip, tip + barb * (0.9 - 0.5j)]
            draw.line([(point.real, point.imag) for point in path], INK)
    return large.reduce(zoom)
