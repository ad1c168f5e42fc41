"""Changing the frame rate of a stream of any length, in flat memory."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

from torchfruc._dispatch.copying import concatenate
from torchfruc.methods.memory import DEFAULT_MEMORY, pairs_at_once
from torchfruc.methods.registry import Method, resolve
from torchfruc.ops.frames import Planes
from torchfruc.rate.batches import Batch, Rendered, SceneCuts, as_detector, render_batches
from torchfruc.rate.repeats import drop_repeats
from torchfruc.rate.timeline import Interval, intervals

# The most pairs in a batch. Each batch costs milliseconds of Python, so a file takes many small
# frames at once. A stream reads up to two batches ahead, so a source that may be live takes few.
FILE_PAIRS = 32
LIVE_PAIRS = 8

_MOST_NEW_FRAMES_PER_PAIR = 4  # on average, or else a batch ends early to bound its memory


class Frame(NamedTuple):
    """A frame in its own planes, each group (C, h, w). Motion comes from the first group."""

    planes: Planes
    time: Fraction


def retime(
    frames: Iterable[Frame],
    times: Iterable[Fraction],
    *,
    method: Method = "quality",
    alpha: bool = False,
    scene_cuts: SceneCuts = True,
    replace_repeats: bool = False,
    max_memory: int = DEFAULT_MEMORY,
    most_pairs: int = FILE_PAIRS,
    on_cut: Callable[[Fraction], None] | None = None,
    on_repeat: Callable[[Fraction], None] | None = None,
) -> Iterator[Frame]:
    """Yield the frame at each of the rising `times`, up to the last source frame's.

    The options that are not listed here are those of `upconvert`.

    Args:
        frames: The source frames, in order of time.
        times: When the output frames are shown. There may be no end to them.
        most_pairs: The most pairs in a batch.
        on_cut: Is told the time of the first frame after each cut that a new frame falls across.
        on_repeat: Is told the time of each repeat that is replaced.
    """
    model = resolve(method, alpha=alpha)
    detector = as_detector(scene_cuts)
    if replace_repeats:
        dropped = None if on_repeat is None else lambda frame: on_repeat(frame.time)
        frames = drop_repeats(frames, lambda frame: frame.planes, detector, dropped)
    final: list[Interval[Planes]] = []
    batches = _batches(intervals(frames, times), max_memory, most_pairs, final)
    for batch, rendered in render_batches(batches, model, detector):
        yield from _in_order(batch, rendered, on_cut)
    for last in final:
        yield from _copies(last)


def _batches(
    spans: Iterable[Interval[Planes]],
    max_memory: int,
    most_pairs: int,
    final: list[Interval[Planes]],
) -> Iterator[Batch]:
    """Group pairs so that their new frames fit the budget. The last frame goes to `final`."""
    pairs: list[Interval[Planes]] = []
    size = 0  # pairs in a batch, which is known once the first frame is
    for span in spans:
        if not span.duration:
            final.append(span)
            continue
        size = size or min(pairs_at_once(span.start[0], max_memory), most_pairs)
        new_frames = sum(len(pair.phases) for pair in (*pairs, span))
        if pairs and new_frames > _MOST_NEW_FRAMES_PER_PAIR * size:
            yield _stacked(pairs, size)
            pairs = []
        pairs.append(span)
        if len(pairs) >= size:
            yield _stacked(pairs, size)
            pairs = []
    if pairs:
        yield _stacked(pairs, size)


def _stacked(pairs: list[Interval[Planes]], size: int) -> Batch:
    """Copy consecutive pairs into one clip for each group of planes."""
    groups = zip(pairs[0].start, *(pair.end for pair in pairs), strict=True)
    clips = [concatenate([planes[None] for planes in group]) for group in groups]
    starts = tuple(clip[:-1] for clip in clips)
    ends = tuple(clip[1:] for clip in clips)
    return Batch(pairs, starts, ends, size)


def _copies(span: Interval[Planes]) -> Iterator[Frame]:
    return itertools.repeat(Frame(span.start, Fraction(span.time)), span.copies)


def _in_order(
    batch: Batch, rendered: Iterator[Rendered], on_cut: Callable[[Fraction], None] | None
) -> Iterator[Frame]:
    """Yield a batch's output by time. Frames may be rendered out of order, so some must wait."""
    waiting: dict[tuple[int, int], tuple[Rendered, int]] = {}
    for number, pair in enumerate(batch.pairs):
        yield from _copies(pair)
        for nth, phase in enumerate(pair.phases):
            while (number, nth) not in waiting:
                group = next(rendered)
                for row, place in enumerate(group.places):
                    waiting[place] = group, row
            group, row = waiting.pop((number, nth))
            if on_cut and nth == 0 and group.cuts is not None and group.cuts[row]:
                on_cut(Fraction(pair.time + pair.duration))
            planes = tuple(frames[row] for frames in group.planes)
            yield Frame(planes, pair.time + phase * pair.duration)
