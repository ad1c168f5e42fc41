"""The model of time, for `convert`, `eval` and datasets alike. docs/convert.md states it."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import groupby
from typing import TypeVar

from torchfruc.rate.clocks import MILLISECOND, snap
from torchfruc.video.cadence import PAUSE, STILL, Cadence

T = TypeVar("T")

BROWSERS_SHORTEST = Fraction(11, 1000)
"""Browsers show an animation's frame for 0.1 s if its delay is under this."""

_MAX_HELD = 8  # frames kept while waiting for the next usable timestamp


def browser_delay(delay: Fraction) -> Fraction:
    """Return how long a browser shows a frame of a GIF, PNG or WebP animation."""
    return Fraction(1, 10) if delay < BROWSERS_SHORTEST else delay


def rounding_error(tick: Fraction) -> Fraction:
    """Return how far off a stored time may be, in a file whose clock counts in `tick` seconds."""
    return max(tick, MILLISECOND)


def exact_times(
    stamped: Iterable[tuple[int | None, T]], cadence: Cadence, tick: Fraction, origin: Fraction
) -> Iterator[tuple[Fraction, T]]:
    """Turn stored timestamps into rising seconds, without the unevenness that storing them added.

    Args:
        stamped: Items, such as frames, each after its timestamp or None.
        cadence: The video's, from `measure`.
        tick: The timestamps' unit, in seconds.
        origin: The time of the video's first frame.

    Returns:
        The same items, each after its time.
    """
    period = 1 / cadence.rate
    error = rounding_error(tick)

    def seconds(stamp: int | None) -> Fraction | None:
        return None if stamp is None else origin + snap(stamp * tick - origin, period, error)

    timed = increasing(((seconds(stamp), item) for stamp, item in stamped), period)
    return _without_pulldown(timed, period, cadence.field) if cadence.field else timed


def increasing(
    stamped: Iterable[tuple[Fraction | None, T]], period: Fraction
) -> Iterator[tuple[Fraction, T]]:
    """Replace missing, repeated and backward times, leaving the good ones where they are.

    Such items follow their predecessor by `period`, or by less if the next good time needs it.
    """
    last: Fraction | None = None
    held: list[T] = []
    for time, item in stamped:
        if last is None:
            last = time or Fraction(0)
            yield last, item
        elif time is not None and time > last:
            step = min(period, (time - last) / (len(held) + 1))
            yield from ((last + step * i, late) for i, late in enumerate(held, 1))
            held = []
            last = time
            yield last, item
        else:
            held.append(item)
            if len(held) > _MAX_HELD:
                last += period
                yield last, held.pop(0)
    if last is not None:
        yield from ((last + period * i, late) for i, late in enumerate(held, 1))


def _without_pulldown(
    timed: Iterable[tuple[Fraction, T]], period: Fraction, field: Fraction
) -> Iterator[tuple[Fraction, T]]:
    """Pace film evenly. Sections of true video, which have no third fields, keep their times."""
    is_film = 2.02 < period / field < 2.7
    step = period if is_film else field * Fraction(5, 2)
    reach = math.ceil(1 / (step / field - 2)) + 1  # frames from one third field to the next
    since_third_field = 0 if is_film else reach
    previous: Fraction | None = None
    for time, item in timed:
        if previous is None:
            even_time = time
        else:
            had_third_field = round((time - previous) / field) == 3
            since_third_field = 0 if had_third_field else since_third_field + 1
            is_close = abs(even_time + step - time) < step * Fraction(9, 20)
            if (since_third_field <= reach and is_close) or time <= even_time:
                even_time += step
            else:
                even_time = time
        previous = time
        yield even_time, item


def stretches(
    timed: Iterable[tuple[T, Fraction]], period: Fraction
) -> Iterator[Iterator[tuple[T, Fraction]]]:
    """Split a video at its pauses.

    The frame that stays ends one stretch, and starts the next one a step before its successor.

    Example:
        >>> frames = zip("abcd", map(Fraction, (0, 1, 9, 10)))
        >>> [[(item, int(time)) for item, time in part] for part in stretches(frames, Fraction(1))]
        [[('a', 0), ('b', 1)], [('b', 8), ('c', 9), ('d', 10)]]
    """
    for _, entries in groupby(_numbered(iter(timed), period), key=lambda entry: entry[0]):
        yield (entry[1] for entry in entries)


def _numbered(
    timed: Iterator[tuple[T, Fraction]], period: Fraction
) -> Iterator[tuple[int, tuple[T, Fraction]]]:
    """Yield each entry with the number of its stretch."""
    number = 0
    gap_before = period
    previous: tuple[T, Fraction] | None = None
    entry = next(timed, None)
    while entry:
        following = None  # it is read early only where it is needed, so that a pipe is not held up
        if previous:
            gap = entry[1] - previous[1]
            if gap > 2 * period:
                following = next(timed, None)
                gap_after = following[1] - entry[1] if following else period
                neighbour = max(gap_before, gap_after)
                if gap > PAUSE * neighbour or gap > max(STILL, PAUSE * period):
                    number += 1
                    yield number, (previous[0], entry[1] - min(period, neighbour))
            gap_before = gap
        yield number, entry
        previous = entry
        entry = following or next(timed, None)
