"""`upconvert` for iterables of tensors."""

import collections
import itertools
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any

from torch import Tensor

from torchfruc.methods.memory import DEFAULT_MEMORY, check_memory
from torchfruc.methods.registry import Method, resolve
from torchfruc.ops.checks import check_alike, check_frames
from torchfruc.ops.copying import concatenate
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.rate.stream import Frame, retime
from torchfruc.rate.timeline import (
    Number,
    as_factor,
    as_fps,
    as_fraction,
    check_order,
)


def upconvert_stream(
    frames: Iterable[Tensor] | Iterable[tuple[Tensor, Number]],
    factor: Number | None = None,
    *,
    fps: Number | None = None,
    method: Method = "quality",
    scene_cuts: SceneCuts = True,
    replace_repeats: bool = False,
    max_memory: int = DEFAULT_MEMORY,
) -> Iterator[Any]:
    """`upconvert` for frames that come one at a time. With a `factor`, the results are identical.

    Args:
        frames: (C, H, W) tensors, or `(tensor, seconds)` pairs in order of time.
        factor: The ratio of frame rates; 2 unless `fps` is given.
        fps: A constant output rate, counted from the first timestamp. Each new frame's phase
            comes from the real timestamps, so the source's rate may vary.
        method, scene_cuts, replace_repeats, max_memory: As in `upconvert`.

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
        "scene_cuts": as_detector(scene_cuts) or False,
        "replace_repeats": replace_repeats,
        "max_memory": check_memory(max_memory),
    }
    return (_by_count if fps is None else _by_clock)(_checked(frames), rate, options)


_Stamped = Iterator[tuple[Tensor, Fraction | None]]


def _checked(items: Iterable[Any]) -> _Stamped:
    """A copy of each frame, since its producer may reuse the memory, and its time if any."""
    last: tuple[Tensor, Fraction | None] | None = None
    for item in items:
        timed = isinstance(item, tuple | list) and len(item) == 2
        frame, time = (item[0], as_fraction(item[1], "A timestamp")) if timed else (item, None)
        check_frames(frame, "Each frame", "(C, H, W)")
        if last is not None:
            check_alike(last[0], frame, "All frames of a stream")
            if timed != (last[1] is not None):
                raise ValueError("Either all frames of a stream need a timestamp, or none.")
            if time is not None and last[1] is not None:
                check_order(last[1], time)
        last = concatenate([frame[None]])[0], time
        yield last


def _by_clock(source: _Stamped, fps: Fraction, options: dict[str, Any]) -> Iterator[Any]:
    for first, start in itertools.islice(source, 1):
        if start is None:
            raise ValueError("fps needs timestamps: pass (frame, seconds) pairs, or use factor.")
        stamped = itertools.chain([(first, start)], source)
        frames = (Frame((f,), t or Fraction(0)) for f, t in stamped)
        times = (start + k / fps for k in itertools.count())
        for (frame,), time in retime(frames, times, **options):
            yield frame, time


def _by_count(source: _Stamped, factor: Fraction, options: dict[str, Any]) -> Iterator[Any]:
    stamps: collections.deque[tuple[int, Fraction]] = collections.deque()

    def numbered() -> Iterator[Frame]:
        for index, (frame, time) in enumerate(source):
            if time is not None:
                stamps.append((index, time))
            yield Frame((frame,), Fraction(index))

    for (frame,), position in retime(
        numbered(), (k / factor for k in itertools.count()), **options
    ):
        if not stamps:
            yield frame
            continue
        while stamps[0][0] < math.floor(position):
            stamps.popleft()
        earlier, phase = stamps[0][1], position % 1
        yield frame, earlier + phase * (stamps[1][1] - earlier) if phase else earlier
