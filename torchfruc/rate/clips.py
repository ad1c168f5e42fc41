"""Changing the frame rate of clips that are whole in memory."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfruc import _migrations
from torchfruc._dispatch.tracking import refuse_derivative, tracked
from torchfruc._inputs.containers import Frames, FrameStack, open_clip
from torchfruc._inputs.layouts import channel_dim
from torchfruc._utils.torch_internals import for_any_size
from torchfruc.methods.memory import DEFAULT_MEMORY, check_memory
from torchfruc.methods.registry import Method, get_method
from torchfruc.ops.checks import refuse_mask
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.rate.graph import resample_at_once, upconvert_at_once
from torchfruc.rate.schedule import render_clip
from torchfruc.rate.settings import check_settings, outside_graphs
from torchfruc.rate.timeline import Number, as_factor, as_fraction, even_times, frame_count

Rows = Tensor | list[list[Any]]


def upconvert(
    clip: Frames,
    factor: Number = 2,
    *,
    method: Method = "quality",
    layout: str | None = None,
    loop: bool = False,
    hold_last: bool = False,
    alpha: bool = False,
    scene_cuts: SceneCuts = True,
    replace_repeats: bool = False,
    max_memory: int = DEFAULT_MEMORY,
) -> Frames:
    """A clip at `factor` times its frame rate: floor((T - 1) * factor) + 1 frames.

    Output frame k is at source time k / factor. One that falls on a source frame is that frame.

    Args:
        clip: A tensor or a NumPy array, or a list of frames or PIL images. The result has the same
            form. (..., T, C, H, W)
        factor: Any positive ratio: 2, 2.5, `Fraction(60, 25)` or `"1001/400"`.
        method: A name from `list_methods`, or a module or function called as `(frame0, frame1, t)`.
        layout: The last four dimensions: `"TCHW"`, `"CTHW"` or `"THWC"`. Without one, the clip
            must be `"TCHW"` with 1 to 4 channels.
        loop: Whether the last frame moves on to the first, for ceil(T * factor) frames.
        hold_last: Whether to repeat the last frame up to round(T * factor), as `convert` does.
        alpha: Whether the fourth channel, or the second of two, is straight alpha. The colour under
            transparent pixels then stays out of the new frames.
        scene_cuts: Whether to show the nearer source frame across a cut. A `SceneCutDetector`
            sets the threshold.
        replace_repeats: Whether to interpolate over frames that repeat the one before.
        max_memory: Bytes to spend on temporaries. It never changes the result.

    Example:
        >>> upconvert(torch.zeros(5, 3, 32, 32), 2.5).shape
        torch.Size([11, 3, 32, 32])
        >>> upconvert(np.zeros((5, 32, 32, 3), np.uint8), 3, layout="THWC", loop=True).shape
        (15, 32, 32, 3)
    """
    settings = check_settings(
        method,
        alpha=alpha,
        scene_cuts=scene_cuts,
        loop=loop,
        replace_repeats=replace_repeats,
        max_memory=max_memory,
    )
    if not settings.method.copies_frames:
        refuse_mask(clip)
    stack = open_clip(clip, layout)
    if torch.compiler.is_compiling() and not replace_repeats:
        with for_any_size():
            return stack.restore(upconvert_at_once(stack.whole(), factor, settings, hold_last))
    times = outside_graphs(times_at_factor)(stack, factor, loop, hold_last)
    return stack.restore(outside_graphs(render_clip)(stack, [times], settings))


def resample(
    clip: Frames,
    times: Iterable[Number] | Iterable[Iterable[Number]] | Tensor,
    *,
    method: Method = "quality",
    layout: str | None = None,
    loop: bool = False,
    alpha: bool = False,
    scene_cuts: SceneCuts = True,
    replace_repeats: bool = False,
    max_memory: int = DEFAULT_MEMORY,
) -> Frames:
    """The frames that `upconvert` would give at any `times`. No others are computed.

    Args:
        times: Counted in source frames, from 0 to T - 1, in any order. In a loop, any time will do.
            Shaped (N, K), they are a row for each clip. A tensor gets derivatives, as `t` does.
        clip, method, layout, loop, alpha, scene_cuts, replace_repeats, max_memory: As in
            `upconvert`.

    Example:
        >>> ramp = torch.arange(4.0).view(4, 1, 1, 1)
        >>> resample(ramp, [2.5, 0.25, 3], method="blend", scene_cuts=False).flatten()
        tensor([2.5000, 0.2500, 3.0000])
    """
    settings = check_settings(
        method,
        alpha=alpha,
        scene_cuts=scene_cuts,
        loop=loop,
        replace_repeats=replace_repeats,
        max_memory=max_memory,
    )
    if not settings.method.copies_frames:
        refuse_mask(clip)
    stack = open_clip(clip, layout)
    rows = _rows(times, stack.shape[:-4])
    last = None if loop else stack.shape[-4] - 1
    if not replace_repeats and (traced := _traced_times(rows, last)) is not None:
        with for_any_size():
            return stack.restore(resample_at_once(stack.whole(), traced, settings))
    if isinstance(rows, Tensor):
        refuse_derivative("the times", rows, "Pass them detached, or leave out replace_repeats.")
    exact = outside_graphs(_exact)(rows, last)
    return stack.restore(outside_graphs(render_clip)(stack, exact, settings))


def times_at_factor(
    clip: FrameStack, factor: Number, loop: bool, hold_last: bool
) -> list[Fraction]:
    """Return the times of `upconvert`'s frames, once it is clear that memory can hold them."""
    ratio, length = as_factor(factor), clip.shape[-4]
    clip.reserve(frame_count(length, *ratio.as_integer_ratio(), loop, hold_last))
    return even_times(length, ratio, loop, hold_last)


def _rows(times: Any, batch: torch.Size) -> Rows:
    """The times as one row for all clips, or one for each."""
    count = math.prod(batch)
    if isinstance(times, (Tensor, np.ndarray)):
        if times.ndim == 1 or (times.ndim > 1 and times.shape[:-1] in (batch, (count,))):
            rows = times[None] if times.ndim == 1 else times.reshape(count, times.shape[-1])
            return rows if isinstance(rows, Tensor) else rows.tolist()
    elif _is_row(times):
        listed = list(times)
        if not any(_is_row(time) for time in listed):
            return [listed]
        if len(listed) == count and all(
            _is_row(row) and len(row) == len(listed[0]) for row in listed
        ):
            return [
                row.tolist() if isinstance(row, (Tensor, np.ndarray)) else list(row)
                for row in listed
            ]
    raise TypeError(
        f"times must be one list for all clips, such as [1.5, 2], or {count} lists of one length, "
        f"one for each clip; got {times!r}."
    )


def _is_row(times: Any) -> bool:
    listed = isinstance(times, Iterable) and not isinstance(times, str)
    return listed and getattr(times, "ndim", 1) == 1


def _traced_times(rows: Rows, last: int | None) -> Tensor | None:
    """The times as a tensor, if a graph or a derivative has to follow them."""
    compiling = torch.compiler.is_compiling()
    if isinstance(rows, Tensor):
        if compiling or torch.func.debug_unwrap(rows) is not rows:
            return rows
        if tracked(rows):
            _exact(rows, last)
            return rows
    elif compiling and (times := [time for row in rows for time in row]):
        # Anything else is planned, or refused, outside the graph.
        numbers = all(isinstance(time, (int, float)) for time in times)
        if numbers and (last is None or all(0 <= float(time) <= last for time in times)):
            return torch.tensor(rows, dtype=torch.float64, device="cpu")
    return None


def _exact(rows: Rows, last: int | None) -> list[list[Fraction]]:
    """Checked times, from 0 to `last` if there is one."""
    values = rows.tolist() if isinstance(rows, Tensor) else rows
    exact = [[as_fraction(time, "Each time") for time in row] for row in values]
    if last is not None and (
        outside := [time for row in exact for time in row if not 0 <= time <= last]
    ):
        raise ValueError(
            f"times are counted in source frames and must lie from 0 to {last}, got "
            f"{float(outside[0])}. Multiply seconds by the frame rate, or pass loop=True."
        )
    return exact


class RateConverter(nn.Module):
    """`upconvert` as a module. It takes the method first, and then the same options.

    It compiles and exports as one graph for clips of any length, unless it replaces repeats. In a
    graph all pairs are one batch, whatever `max_memory` is.

    Example:
        >>> RateConverter("fast", factor=3)(torch.zeros(2, 4, 3, 32, 32)).shape
        torch.Size([2, 10, 3, 32, 32])
    """

    def __init__(
        self,
        method: Method = "quality",
        factor: Number = 2,
        *,
        layout: str | None = None,
        loop: bool = False,
        hold_last: bool = False,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__()
        if isinstance(method, (int, float, Fraction)):
            raise TypeError(
                f"RateConverter takes a method first. Write RateConverter(factor={method!r})."
            )
        channel_dim(layout)
        self.method, self.detector = get_method(method), as_detector(scene_cuts)
        self.factor, self.max_memory = as_factor(factor), check_memory(max_memory)
        self.layout, self.loop, self.alpha = layout, loop, alpha
        self.hold_last, self.replace_repeats = hold_last, replace_repeats

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _migrations.upgrade_converter(self)

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def forward(self, clip: Frames) -> Frames:
        return upconvert(
            clip,
            self.factor,
            method=self.method,
            layout=self.layout,
            loop=self.loop,
            hold_last=self.hold_last,
            alpha=self.alpha,
            scene_cuts=self.detector or False,
            replace_repeats=self.replace_repeats,
            max_memory=self.max_memory,
        )
