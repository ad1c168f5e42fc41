"""`upconvert` for frames that come one at a time."""

import collections
import itertools
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any

from torch import Tensor

from torchfruc.calls.layouts import FRAME_LAYOUTS, Frames, channel_dim, unpack_frames
from torchfruc.calls.memory import DEFAULT_MEMORY, check_memory
from torchfruc.dispatch.copying import concatenate, reshaped
from torchfruc.methods.registry import Method, resolve
from torchfruc.ops.checks import check_alike, check_frames
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.rate.clocks import unrounded
from torchfruc.rate.stream import LIVE_PAIRS, Frame, retime
from torchfruc.rate.timeline import Number, as_factor, as_fps, as_fraction, check_order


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
    """`upconvert` for frames that come one at a time. With a `factor`, the results are identical.

    Args:
        frames: (C, H, W) tensors or arrays, or PIL images; or `(frame, seconds)` pairs in order of
            time. The results have the same form.
        factor: The ratio of frame rates; 2 unless `fps` is given.
        fps: A constant output rate, counted from the first timestamp. Each new frame's phase
            comes from the real timestamps, so the source's rate may vary. A timestamp that misses
            an output time only by rounding, of up to a millisecond, counts as that time.
        layout: `"CHW"`, the default, or `"HWC"`.
        method, alpha, scene_cuts, replace_repeats, max_memory: As in `upconvert`.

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
    options = {
        "method": resolve(method),
        "alpha": alpha,
        "scene_cuts": as_detector(scene_cuts) or False,
        "replace_repeats": replace_repeats,
        "max_memory": check_memory(max_memory),
        "most_pairs": LIVE_PAIRS,
    }
    layout = {"TCHW": "CHW", "THWC": "HWC"}.get(layout or "", layout)
    channel_dim(layout, FRAME_LAYOUTS)
    source = _Source(frames, layout)
    results = (_by_count if fps is None else _by_clock)(iter(source), rate, options)
    return (source.restore(frame, time) for frame, time in results)


_Stamped = Iterator[tuple[Tensor, Fraction | None]]


class _Source:
    """Checked frames with their times, if any. Each is a copy: its producer may reuse it."""

    def __init__(self, items: Iterable[Any], layout: str | None) -> None:
        self.items, self.layout = items, layout

    def __iter__(self) -> _Stamped:
        last: tuple[Tensor, Fraction | None] | None = None
        for item in self.items:
            timed = isinstance(item, tuple | list) and len(item) == 2
            held, time = (item[0], as_fraction(item[1], "A timestamp")) if timed else (item, None)
            frame, restore = unpack_frames(held, self.layout, "Each frame")
            check_frames(frame, "Each frame", "(C, H, W)")
            if last is None:
                self._restore = restore
            else:
                check_alike(last[0], frame, "All frames of a stream")
                if timed != (last[1] is not None):
                    raise ValueError("Either all frames of a stream need a timestamp, or none.")
                if time is not None and last[1] is not None:
                    check_order(last[1], time)
            last = concatenate([frame[None]])[0], time
            yield last

    def restore(self, frame: Tensor, time: Fraction | None) -> Any:
        """A result, in the form of the first item."""
        held = self._restore(reshaped(frame, frame.shape))
        return held if time is None else (held, time)


def _by_clock(source: _Stamped, fps: Fraction, options: dict[str, Any]) -> _Stamped:
    for first, start in itertools.islice(source, 1):
        if start is None:
            raise ValueError("fps needs timestamps: pass (frame, seconds) pairs, or use factor.")
        stamped = ((f, t or Fraction(0)) for f, t in itertools.chain([(first, start)], source))
        frames = (Frame((f,), t) for f, t in unrounded(stamped, fps))
        times = (start + k / fps for k in itertools.count())
        for (frame,), time in retime(frames, times, **options):
            yield frame, time


def _by_count(source: _Stamped, factor: Fraction, options: dict[str, Any]) -> _Stamped:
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
        earlier, phase = stamps[0][1], position % 1
        yield frame, earlier + phase * (stamps[1][1] - earlier) if phase else earlier
