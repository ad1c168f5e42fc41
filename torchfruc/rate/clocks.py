"""Undoing the rounding of a stream's timestamps, without being told what clock they come from."""

import itertools
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

from torchfruc.rate.timeline import Source

_MILLISECOND = Fraction(1, 1000)
_COARSEST = 100  # ticks a second; times that fit such a clock are frame counts, and exact
_FINEST = 120_000  # past this the times follow no clock


def unrounded(
    stamped: Iterable[tuple[Source, Fraction]], fps: Fraction
) -> Iterator[tuple[Source, Fraction]]:
    """Move each rising time to a multiple of 1 / `fps` from the first, if only rounding parts them.

    None moves by a quarter of the way to its neighbours, so they keep their order.
    """
    start, clock, before = None, 1, 1 / fps
    for current, upcoming in itertools.pairwise(itertools.chain(stamped, [None])):
        assert current is not None
        source, time = current
        start = time if start is None else start
        after = upcoming[1] - time if upcoming else 1 / fps
        if clock <= _FINEST:
            clock = math.lcm(clock, time.denominator)
        due = start + round((time - start) * fps) / fps
        slack = min(_rounding(time, clock), min(before, after, 1 / fps) / 4)
        yield source, due if abs(due - time) < slack else time
        before = after


def _rounding(time: Fraction, clock: int) -> Fraction:
    """How far off `time` may be, if `clock` is the common denominator of the times so far."""
    if clock <= _COARSEST:
        return Fraction(0)
    if clock > _FINEST:
        return _MILLISECOND
    if clock.bit_count() == 1:  # float32, which gets coarser as time goes on
        return _MILLISECOND + min(Fraction(1, clock), abs(time) / 2**23)
    return min(Fraction(1, clock), _MILLISECOND)
