"""The public calls that retime a whole clip: `upconvert`, `resample` and `RateConverter`.

Each checks its arguments and opens the clip's container. `schedule.render_clip` then does the work,
or `graph` does if a compiler or a derivative has to follow the times.
"""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor, nn

from torchfruc import _migrations
from torchfruc._dispatch.tracking import refuse_derivative
from torchfruc._inputs.containers import Frames, FrameStack, open_clip, states_alpha
from torchfruc._inputs.layouts import channel_dim
from torchfruc._utils.torch_internals import for_any_size
from torchfruc.methods.memory import DEFAULT_MEMORY, check_memory
from torchfruc.methods.registry import Method, get_method
from torchfruc.ops.checks import refuse_mask
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.rate.graph import resample_at_once, upconvert_at_once
from torchfruc.rate.schedule import render_clip
from torchfruc.rate.settings import check_settings, outside_graphs
from torchfruc.rate.time_rows import as_rows, exact_times, traced_times
from torchfruc.rate.timeline import Number, as_factor, even_times, frame_count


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
    """Change the frame rate of a clip by any factor.

    Output frame k shows source time k / factor. A frame that falls on a source frame is an exact
    copy of it.

    Args:
        clip: A tensor or a NumPy array shaped (..., T, C, H, W), a list of frames or PIL images, or
            torchcodec's `VideoDecoder`. Any leading dimensions are a batch.
        factor: The new frame rate over the old one: 2, 2.5, `Fraction(60, 25)` or `"1001/400"`.
        method: A name from `list_methods`, or a module or function called as `(frame0, frame1, t)`.
        layout: The order of the last four dimensions: `"TCHW"`, `"CTHW"` or `"THWC"`. Without it,
            the clip must be `"TCHW"` with 1 to 4 channels.
        loop: If true, the last frame moves on to the first, and there are ceil(T * factor) frames.
        hold_last: If true, the last frame is repeated until there are round(T * factor) frames, so
            that the clip keeps its duration.
        alpha: If true, the fourth channel, or the second of two, is straight alpha. The colour
            under transparent pixels then stays out of the new frames.
        scene_cuts: If true, a new frame across a scene cut is the nearer source frame. Pass a
            `SceneCutDetector` to set the threshold.
        replace_repeats: If true, frames that only repeat the one before are replaced by new ones.
        max_memory: The bytes to spend on temporaries. It never changes the result.

    Returns:
        The retimed clip, with the container, layout, dtype and device of `clip`. By default it has
        K = floor((T - 1) * factor) + 1 frames. (..., K, C, H, W)

    Example:
        >>> upconvert(torch.zeros(5, 3, 32, 32), 2.5).shape
        torch.Size([11, 3, 32, 32])
        >>> import numpy as np
        >>> upconvert(np.zeros((5, 32, 32, 3), np.uint8), 3, layout="THWC", loop=True).shape
        (15, 32, 32, 3)
    """
    settings = check_settings(
        method,
        alpha=alpha or states_alpha(clip),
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
    """Make the frames of a clip at any times.

    The frames are those that `upconvert` would give. Only the source frames that they need are
    read, so a few times of a long list, memory map or decoder are cheap.

    Args:
        clip: As in `upconvert`. (..., T, C, H, W)
        times: K times counted in source frames, from 0 to T - 1, in any order. With `loop`, any
            time will do. Pass (N, K) times to give each clip of a batch its own. A tensor that
            requires a gradient gets one.
        method: As in `upconvert`.
        layout: As in `upconvert`.
        loop: As in `upconvert`.
        alpha: As in `upconvert`.
        scene_cuts: As in `upconvert`.
        replace_repeats: As in `upconvert`.
        max_memory: As in `upconvert`.

    Returns:
        A frame for each time, with the container, layout, dtype and device of `clip`.
        (..., K, C, H, W)

    Example:
        >>> ramp = torch.arange(4.0).view(4, 1, 1, 1)
        >>> resample(ramp, [2.5, 0.25, 3], method="blend", scene_cuts=False).flatten()
        tensor([2.5000, 0.2500, 3.0000])
    """
    settings = check_settings(
        method,
        alpha=alpha or states_alpha(clip),
        scene_cuts=scene_cuts,
        loop=loop,
        replace_repeats=replace_repeats,
        max_memory=max_memory,
    )
    if not settings.method.copies_frames:
        refuse_mask(clip)
    stack = open_clip(clip, layout)
    rows = as_rows(times, stack.shape[:-4])
    last = None if loop else stack.shape[-4] - 1
    traced = None if replace_repeats else traced_times(rows, last)
    if traced is not None:
        with for_any_size():
            return stack.restore(resample_at_once(stack.whole(), traced, settings))
    if isinstance(rows, Tensor):
        refuse_derivative("the times", rows, "Pass them detached, or leave out replace_repeats.")
    exact = outside_graphs(exact_times)(rows, last)
    return stack.restore(outside_graphs(render_clip)(stack, exact, settings))


def times_at_factor(
    clip: FrameStack, factor: Number, loop: bool, hold_last: bool
) -> list[Fraction]:
    """Return the times of `upconvert`'s frames, once it is clear that memory can hold them."""
    ratio = as_factor(factor)
    length = clip.shape[-4]
    clip.reserve(frame_count(length, *ratio.as_integer_ratio(), loop, hold_last))
    return even_times(length, ratio, loop, hold_last)


class RateConverter(nn.Module):
    """Change the frame rate of clips: `upconvert` as a module.

    It compiles and exports as one graph for clips of any length, unless it replaces repeats. In a
    graph all pairs are one batch, whatever `max_memory` is.

    Args:
        method: A name from `list_methods`, or a module or function called as `(frame0, frame1, t)`.
            It becomes the submodule `method`, so its parameters are this module's.
        factor: The new frame rate over the old one.
        layout: As in `upconvert`.
        loop: As in `upconvert`.
        hold_last: As in `upconvert`.
        alpha: As in `upconvert`.
        scene_cuts: As in `upconvert`.
        replace_repeats: As in `upconvert`.
        max_memory: As in `upconvert`.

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
        channel_dim(layout)  # refuses an unknown layout now, and not at the first clip
        self.method = get_method(method)
        self.detector = as_detector(scene_cuts)
        self.factor = as_factor(factor)
        self.layout = layout
        self.loop = loop
        self.hold_last = hold_last
        self.alpha = alpha
        self.replace_repeats = replace_repeats
        self.max_memory = check_memory(max_memory)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _migrations.upgrade_converter(self)

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def forward(self, clip: Frames) -> Frames:
        """Retime a clip.

        Args:
            clip: As in `upconvert`. (..., T, C, H, W)

        Returns:
            The clip at `factor` times its frame rate. (..., K, C, H, W)
        """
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
