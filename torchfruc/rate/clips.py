"""Changing the frame rate of clips that are whole in memory."""

from collections.abc import Callable, Iterable
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor, nn

from torchfruc.methods.alpha import Premultiplied
from torchfruc.methods.layouts import Frames, channel_dim, unpack_clip
from torchfruc.methods.memory import DEFAULT_MEMORY, check_memory
from torchfruc.methods.registry import Method, get_method, resolve
from torchfruc.ops.tracking import tracked, warn_if_tracked
from torchfruc.private import for_any_size
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.rate.graph import resample_at_once, upconvert_at_once
from torchfruc.rate.schedule import frames_at
from torchfruc.rate.timeline import Number, as_factor, as_fraction, even_times


def upconvert(
    clip: Frames,
    factor: Number = 2,
    *,
    method: Method = "quality",
    layout: str | None = None,
    loop: bool = False,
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
        method: A name from `list_methods`, or a module called as `(frame0, frame1, t)`.
        layout: The last four dimensions: `"TCHW"`, `"CTHW"` or `"THWC"`. Without one they are
            taken as `"TCHW"`, with a warning if they look like `"CTHW"`.
        loop: Whether the last frame moves on to the first, for ceil(T * factor) frames.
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
    frames, restore = unpack_clip(clip, layout)
    model = Premultiplied(resolve(method)) if alpha else resolve(method)
    detector, budget = as_detector(scene_cuts), check_memory(max_memory)
    if torch.compiler.is_compiling() and not replace_repeats:
        with for_any_size():
            return restore(upconvert_at_once(frames, factor, model, detector, loop=loop))

    def run() -> Tensor:
        times = even_times(frames.shape[-4], as_factor(factor), loop)
        return frames_at(
            frames,
            times,
            model,
            detector,
            loop=loop,
            replace_repeats=replace_repeats,
            max_memory=budget,
        )

    return restore(_uncompiled(run))


def resample(
    clip: Frames,
    times: Iterable[Number] | Tensor,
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
            A tensor of times gets derivatives, as `t` does.
        clip, method, layout, loop, alpha, scene_cuts, replace_repeats, max_memory: As in
            `upconvert`.

    Example:
        >>> ramp = torch.arange(4.0).view(4, 1, 1, 1)
        >>> resample(ramp, [2.5, 0.25, 3], method="blend", scene_cuts=False).flatten()
        tensor([2.5000, 0.2500, 3.0000])
    """
    frames, restore = unpack_clip(clip, layout)
    model = Premultiplied(resolve(method)) if alpha else resolve(method)
    detector, budget = as_detector(scene_cuts), check_memory(max_memory)
    last = None if loop else frames.shape[-4] - 1
    if isinstance(times, str) or not isinstance(times, Iterable) or getattr(times, "ndim", 1) != 1:
        raise TypeError(f"times must be one list for all clips, such as [1.5, 2], got {times!r}.")
    if not replace_repeats and (live := _live(times, last)) is not None:
        with for_any_size():
            return restore(resample_at_once(frames, live, model, detector, loop=loop))

    def run() -> Tensor:
        if isinstance(times, Tensor):
            warn_if_tracked("times", times, "Pass them detached, or keep the repeats.")
        return frames_at(
            frames,
            _exact(times, last),
            model,
            detector,
            loop=loop,
            replace_repeats=replace_repeats,
            max_memory=budget,
        )

    return restore(_uncompiled(run))


def _uncompiled(run: Callable[[], Tensor]) -> Tensor:
    """`run()`, outside any graph: it plans in Python, for one length of clip."""
    return torch.compiler.disable(run)() if torch.compiler.is_dynamo_compiling() else run()


def _live(times: Iterable[Number] | Tensor, last: int | None) -> Tensor | None:
    """The times as a tensor, if a graph or a derivative has to follow them."""
    compiling = torch.compiler.is_compiling()
    if isinstance(times, Tensor):
        if compiling or torch.func.debug_unwrap(times) is not times:
            return times
        if tracked(times):
            _exact(times, last)
            return times
    elif compiling and isinstance(times, (list, tuple, range)) and len(times):
        # Anything else is planned, or refused, outside the graph.
        numbers = all(isinstance(time, (int, float)) for time in times)
        if numbers and (last is None or all(0 <= float(time) <= last for time in times)):
            return torch.tensor(list(times), dtype=torch.float64, device="cpu")
    return None


def _exact(times: Iterable[Number] | Tensor, last: int | None) -> list[Fraction]:
    """Checked times, from 0 to `last` if there is one."""
    values = times.tolist() if isinstance(times, (Tensor, np.ndarray)) else times
    exact = [as_fraction(time, "Each time") for time in values]
    if last is not None and (outside := [time for time in exact if not 0 <= time <= last]):
        raise ValueError(
            f"times are counted in source frames and must lie from 0 to {last}, got "
            f"{float(outside[0])}. Multiply seconds by the frame rate, or pass loop=True."
        )
    return exact


class RateConverter(nn.Module):
    """`upconvert` as a module, with the same arguments.

    It compiles and exports as one graph for clips of any length, unless it replaces repeats. In a
    graph all pairs are one batch, whatever `max_memory` is.

    Example:
        >>> RateConverter("fast", factor=3)(torch.zeros(2, 4, 3, 32, 32)).shape
        torch.Size([2, 10, 3, 32, 32])
    """

    layout: str | None = None  # for pickles that lack these
    loop = alpha = False

    def __init__(
        self,
        method: Method = "quality",
        factor: Number = 2,
        *,
        layout: str | None = None,
        loop: bool = False,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__()
        channel_dim(layout)
        self.method, self.detector = get_method(method), as_detector(scene_cuts)
        self.factor, self.max_memory = as_factor(factor), check_memory(max_memory)
        self.layout, self.loop, self.alpha = layout, loop, alpha
        self.replace_repeats = replace_repeats

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def forward(self, clip: Frames) -> Frames:
        return upconvert(
            clip,
            self.factor,
            method=self.method,
            layout=self.layout,
            loop=self.loop,
            alpha=self.alpha,
            scene_cuts=self.detector or False,
            replace_repeats=self.replace_repeats,
            max_memory=self.max_memory,
        )
