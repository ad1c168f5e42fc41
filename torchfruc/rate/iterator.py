"""`upconvert` for frames that come one at a time."""

import collections
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any

from torch import Tensor

from torchfruc._dispatch.copying import concatenate, reshaped
from torchfruc._inputs.containers import Frames, open_frames, states_alpha
from torchfruc._inputs.layouts import FRAME_LAYOUTS, channel_dim, check_default_layout
from torchfruc.methods.memory import DEFAULT_MEMORY, check_memory
from torchfruc.methods.registry import Method, resolve
from torchfruc.ops.checks import check_alike, check_shape, refuse_mask
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.rate.clocks import unrounded
from torchfruc.rate.stream import LIVE_PAIRS, Frame, retime
from torchfruc.rate.timeline import Number, as_factor, as_fps, as_fraction, check_gap, check_order


def upconvert_stream(
    frames: Iterable[Frames] | Iterable[tuple[Frames, Number]],
    factor: Number | None = None,
    *,
    fps: Number | None = None,
    method: Method = "quality",
    layout: str | None = None,
    alpha: bool = False,
    scene_cuts: SceneCuts = True,
    replace_repeats: bool = False,
    max_memory: int = DEFAULT_MEMORY,
) -> Iterator[Any]:
    """Change the frame rate of frames that come one at a time, in bounded memory.

    With a `factor`, the frames are those that `upconvert` gives for the whole clip.

    The stream works on batches of up to 8 pairs and reads one batch ahead, so a frame comes out up
    to 17 source frames after it went in. `max_memory=1` shortens that to 3. `fps` adds one more,
    and `replace_repeats` three. If the source raises an error, the frames that it gave before are
    finished first.

    Args:
        frames: (C, H, W) tensors or arrays, or PIL images; or `(frame, seconds)` pairs in order of
            time. The results have the same form.
        factor: The ratio of frame rates; 2 unless `fps` is given.
        fps: A constant output rate, counted from the first timestamp. Each new frame's phase
            comes from the real timestamps, so the source's rate may vary. A timestamp that misses
            an output time only by rounding, of up to a millisecond, counts as that time.
        layout: `"CHW"` or `"HWC"`. Without one, frames must be `"CHW"` with 1 to 4 channels.
        method: As in `upconvert`.
        alpha: As in `upconvert`.
        scene_cuts: As in `upconvert`.
        replace_repeats: As in `upconvert`.
        max_memory: As in `upconvert`.

    Yields:
        Frames, or `(frame, seconds)` pairs with exact `Fraction` times if there were timestamps.

    Example:
        >>> import torch
        >>> timed = [(torch.zeros(3, 32, 32), seconds) for seconds in (0, 0.1, 0.3)]
        >>> [float(seconds) for _, seconds in upconvert_stream(timed, fps=20)]
        [0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3]
    """
    if factor is not None and fps is not None:
        raise ValueError("Pass factor or fps, not both.")
    rate = as_factor(2 if factor is None else factor) if fps is None else as_fps(fps)
    model = resolve(method)
    options = {
        "method": model,
        "alpha": alpha,
        "scene_cuts": as_detector(scene_cuts) or False,
        "replace_repeats": replace_repeats,
        "max_memory": check_memory(max_memory),
        "most_pairs": LIVE_PAIRS,
    }
    # A clip's layout says as much about each of its frames.
    layout = {"TCHW": "CHW", "THWC": "HWC"}.get(layout or "", layout)
    channel_dim(layout, FRAME_LAYOUTS)
    source = _CheckedStream(frames, layout, takes_masks=model.copies_frames)
    return source.retimed(_at_factor if fps is None else _at_fps, rate, options)


_Stamped = Iterator[tuple[Tensor, Fraction | None]]  # frames, with their seconds if they have any
_Retime = Callable[[_Stamped, Fraction, dict[str, Any]], _Stamped]


class _CheckedStream:
    """A user's stream as checked tensors with their times, and the results in the user's form."""

    def __init__(self, items: Iterable[Any], layout: str | None, *, takes_masks: bool) -> None:
        self._items = items
        self._layout = layout
        self._takes_masks = takes_masks
        self._error: Exception | None = None

    def _read(self) -> _Stamped:
        """Yield the frames. An error only ends them, so that those before it are not lost."""
        last: tuple[Tensor, Fraction | None] | None = None
        try:
            for item in self._items:
                last = self._check(item, last)
                yield last
        except Exception as error:
            self._error = error

    def retimed(self, at_rate: _Retime, rate: Fraction, options: dict[str, Any]) -> Iterator[Any]:
        """Yield the results in the form of the first item, and then raise the source's error."""
        frames = self._read()
        if first := next(frames, None):
            options["alpha"] = options["alpha"] or self._states_alpha
            for frame, time in at_rate(itertools.chain([first], frames), rate, options):
                held = self._first.restore(reshaped(frame, frame.shape))
                yield held if time is None else (held, time)
        if self._error:
            raise self._error

    def _check(
        self, item: Any, last: tuple[Tensor, Fraction | None] | None
    ) -> tuple[Tensor, Fraction | None]:
        is_timed = isinstance(item, tuple | list) and len(item) == 2
        held, time = (item[0], as_fraction(item[1], "A timestamp")) if is_timed else (item, None)
        if not self._takes_masks:
            refuse_mask(held)
        stack = open_frames(held, self._layout, "Each frame")
        check_shape(stack.shape, "Each frame", "(C, H, W)")
        if last is None:
            if self._layout is None:
                check_default_layout(stack.shape, "each frame", FRAME_LAYOUTS)
            self._first = stack
            self._states_alpha = states_alpha(held)
        else:
            check_alike(last[0], stack, "All frames of a stream")
            if is_timed != (last[1] is not None):
                raise ValueError("Either all frames of a stream need a timestamp, or none.")
            if time is not None and last[1] is not None:
                check_order(last[1], time)
        # A copy, since the producer may fill the same memory with its next frame.
        return concatenate([stack.whole()[None]])[0], time


def _at_fps(source: _Stamped, fps: Fraction, options: dict[str, Any]) -> _Stamped:
    """Yield frames at a constant rate, counted from the first timestamp."""
    first = next(source)
    _, start = first
    if start is None:
        raise ValueError("fps needs timestamps: pass (frame, seconds) pairs, or use factor.")
    stamped = _with_short_gaps(itertools.chain([first], source), fps)
    frames = (Frame((frame,), time) for frame, time in unrounded(stamped, fps))
    times = (start + k / fps for k in itertools.count())
    for (frame,), time in retime(frames, times, **options):
        yield frame, time


def _with_short_gaps(source: _Stamped, fps: Fraction) -> Iterator[tuple[Tensor, Fraction]]:
    """Refuse a gap that is too long before any of its frames is planned."""
    last = None
    for frame, time in source:
        assert time is not None
        if last is not None:
            check_gap(last, time, (time - last) * fps)
        last = time
        yield frame, time


def _at_factor(source: _Stamped, factor: Fraction, options: dict[str, Any]) -> _Stamped:
    """Yield frames at even steps of the frame number. Any timestamps are interpolated to match."""
    # The number and the seconds of each source frame that a later output may still need.
    stamps: collections.deque[tuple[int, Fraction]] = collections.deque()

    def numbered() -> Iterator[Frame]:
        for index, (frame, time) in enumerate(source):
            if time is not None:
                stamps.append((index, time))
            yield Frame((frame,), Fraction(index))

    positions = (k / factor for k in itertools.count())
    for (frame,), position in retime(numbered(), positions, **options):
        if not stamps:
            yield frame, None
            continue
        while stamps[0][0] < math.floor(position):
            stamps.popleft()
        seconds = stamps[0][1]
        if phase := position % 1:
            seconds += phase * (stamps[1][1] - seconds)
        yield frame, seconds
