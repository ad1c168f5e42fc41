"""Undoing the rounding of timestamps.

Frame 1 of a 30 fps video is at 1/30 s, but a clock that counts milliseconds stores 0.033. Left
alone, that error would replace source frames by in-betweens, and lose the last frame. `snap` is the
rule that removes it. Files know their clock and call `snap` directly; for a stream of tensors,
`unrounded` works the clock out from the timestamps.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import TypeVar

T = TypeVar("T")

MILLISECOND = Fraction(1, 1000)
"""The coarsest clock in common use. Any video may have passed through one."""

_COARSEST_CLOCK = 100  # ticks a second; times that fit such a clock are frame counts, and exact
_FINEST_CLOCK = 120_000  # past this, the times follow no clock


def snap(
    span: Fraction, period: Fraction, error: Fraction, gap: Fraction | None = None
) -> Fraction:
    """Round a time to a whole number of periods, if a clock's rounding explains the difference.

    A time never moves by more than a quarter of `period` or of `gap`, so frames keep their order.

    Args:
        span: The seconds since the first frame.
        period: The seconds from one frame to the next.
        error: The clock has changed `span` by less than this.
        gap: The seconds to the nearest other frame, if they are known.

    Returns:
        The nearest multiple of `period`, or `span` itself if that is too far away.

    Example:
        >>> snap(Fraction("0.033"), Fraction(1, 30), MILLISECOND)
        Fraction(1, 30)
        >>> snap(Fraction("0.04"), Fraction(1, 30), MILLISECOND)
        Fraction(1, 25)
    """
    nearest = round(span / period) * period
    spacing = period if gap is None else min(period, gap)
    tolerance = min(error, spacing / 4)
    return nearest if abs(nearest - span) < tolerance else span


def unrounded(stamped: Iterable[tuple[T, Fraction]], fps: Fraction) -> Iterator[tuple[T, Fraction]]:
    """Apply `snap` to a stream whose clock is not known.

    Args:
        stamped: Frames with their times in seconds, which must rise.
        fps: The rate whose multiples of 1 / `fps`, counted from the first frame, are the targets.

    Returns:
        The same frames with their corrected times. It reads one frame ahead.
    """
    period = 1 / fps
    start: Fraction | None = None
    ticks_per_second = 1  # the common denominator of the times so far
    gap_before = period
    for current, upcoming in itertools.pairwise(itertools.chain(stamped, [None])):
        assert current is not None
        frame, time = current
        if start is None:
            start = time
        if ticks_per_second <= _FINEST_CLOCK:
            ticks_per_second = math.lcm(ticks_per_second, time.denominator)
        gap_after = upcoming[1] - time if upcoming else period
        error = _rounding_error(time, ticks_per_second)
        yield frame, start + snap(time - start, period, error, gap=min(gap_before, gap_after))
        gap_before = gap_after


def _rounding_error(time: Fraction, ticks_per_second: int) -> Fraction:
    """Return how far off `time` may be, on a clock with that many ticks a second."""
    if ticks_per_second <= _COARSEST_CLOCK:
        return Fraction(0)
    if ticks_per_second > _FINEST_CLOCK:
        return MILLISECOND
    tick = Fraction(1, ticks_per_second)
    if ticks_per_second.bit_count() == 1:
        # A power of two means float32, whose 23 bits get coarser as time goes on.
        return MILLISECOND + min(tick, abs(time) / 2**23)
    return min(tick, MILLISECOND)
