"""Exact time. Rates, factors and timestamps are fractions, so hours of frames do not drift."""

import math
import numbers
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Generic, TypeVar

from torchfruc._utils.limits import MAX_FACTOR, MAX_FPS

Number = int | float | str | Fraction
Exact = int | Fraction
FrameT = TypeVar("FrameT")

_MAX_BETWEEN = 1 << 20  # new frames between two source frames
# A ratio or a decimal. The digits are bounded, since Fraction("1e999999999") would run for hours.
_WRITTEN = re.compile(r"[-+]?(\d{1,18}/\d{1,18}|(\d{1,18}\.?\d{0,18}|\.\d{1,18})([eE][-+]?\d\d?)?)")


def as_fraction(value: Number, name: str) -> Fraction:
    """Return the fraction that `value` stands for: 1/3 for the float 1 / 3, 11/10 for "1.1"."""
    if type(value) is Fraction:
        return value
    if isinstance(value, str):
        text = value.strip()
        if not _WRITTEN.fullmatch(text) or re.search(r"/0+$", text):
            raise ValueError(_not_a_number(value, name))
        return Fraction(text)
    if isinstance(value, bool) or not hasattr(type(value), "__float__"):
        raise TypeError(_not_a_number(value, name))
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if not math.isfinite(value):
        raise ValueError(_not_a_number(value, name))
    return Fraction(float(value)).limit_denominator(10**6)


def _not_a_number(value: object, name: str) -> str:
    return f"{name} must be a finite number such as 2, 2.5 or 60000/1001, got {value!r}."


def _positive(value: Number, name: str, highest: int) -> Fraction:
    fraction = as_fraction(value, name)
    if not 0 < fraction <= highest:
        raise ValueError(f"{name} must be above 0 and at most {highest}, got {value}.")
    return fraction


def as_factor(value: Number) -> Fraction:
    """Return a checked ratio of frame rates."""
    return _positive(value, "factor", MAX_FACTOR)


def as_fps(value: Number) -> Fraction:
    """Return a checked frame rate. A decimal that rounds an NTSC rate stands for that rate.

    Example:
        >>> as_fps("59.94"), as_fps(23.976), as_fps(12.5)
        (Fraction(60000, 1001), Fraction(24000, 1001), Fraction(25, 2))
    """
    rate = _positive(value, "fps", MAX_FPS)
    nominal = round(rate * Fraction(1001, 1000))
    ntsc = Fraction(1000 * nominal, 1001)
    is_decimal = not isinstance(value, numbers.Rational) and "/" not in str(value)
    rounds_ntsc = nominal >= 12 and abs(rate - ntsc) < Fraction(1, 200)
    return ntsc if is_decimal and rounds_ntsc else rate


def frame_count(length: int, p: int, q: int, loop: bool, hold_last: bool = False) -> int:
    """Return how many frames a clip of `length` has at the factor p / q.

    They run up to its last frame, or until a loop repeats. With `hold_last` the clip keeps its
    duration to the nearest frame, as in `convert`.
    """
    if loop:
        return (length * p + q - 1) // q
    count = (length - 1) * p // q + 1
    if not hold_last:
        return count
    if q == 1:
        return length * p
    # `round`, with its ties to even, in the integer arithmetic that a symbolic length allows.
    is_odd = length * p // q % 2
    return max(count, (2 * length * p + q - 1 + is_odd) // (2 * q))


def even_times(length: int, factor: Fraction, loop: bool, hold_last: bool) -> list[Fraction]:
    """Return the times of a clip's frames at `factor` times its rate, counted in source frames."""
    p, q = factor.as_integer_ratio()
    times = [Fraction(k * q, p) for k in range(frame_count(length, p, q, loop))]
    held = frame_count(length, p, q, loop, hold_last) - len(times)
    return times + [Fraction(length - 1)] * held


def check_order(earlier: Exact, later: Exact) -> None:
    """Refuse timestamps that do not rise."""
    if later <= earlier:
        raise ValueError(
            f"Timestamps must rise, but {float(later):g} follows {float(earlier):g}. Sort the "
            "frames, and drop those that share a time."
        )


def check_gap(start: Exact, end: Exact, new_frames: Exact) -> None:
    """Refuse two neighbouring source frames that would need too many new ones between them."""
    if new_frames > _MAX_BETWEEN:
        raise ValueError(
            f"The gap from {float(start):g} to {float(end):g} needs more than {_MAX_BETWEEN} new "
            "frames. Check that the timestamps are in seconds."
        )


@dataclass
class Interval(Generic[FrameT]):
    """Two neighbouring source frames and the output frames from the first up to the second.

    The last source frame has an interval of its own, of no duration.

    Attributes:
        start, end: The source frames.
        time, duration: When `start` is shown, and for how long.
        copies: How many output frames are `start` itself.
        phases: The t of each new frame after those, in (0, 1).
    """

    start: FrameT
    end: FrameT
    time: Exact
    duration: Exact
    copies: int
    phases: list[Any]  # fractions in a stream, whose output carries exact times, or floats


def intervals(
    sources: Iterable[tuple[FrameT, Exact]], times: Iterable[Exact]
) -> Iterator[Interval[FrameT]]:
    """Share out rising output `times` among timed source frames, up to the last of those.

    Times before the first source frame take that frame.
    """
    upcoming = iter(times)
    wanted = next(upcoming, None)
    current: Interval[FrameT] | None = None
    for source, time in sources:
        if current is not None:
            check_order(current.time, time)
            current.end = source
            current.duration = time - current.time
            while wanted is not None and wanted < time:
                current.phases.append(Fraction(wanted - current.time, current.duration))
                wanted = next(upcoming, None)
                check_gap(current.time, time, len(current.phases))
            yield current
        current = Interval(start=source, end=source, time=time, duration=0, copies=0, phases=[])
        while wanted is not None and wanted <= time:
            current.copies += 1
            wanted = next(upcoming, None)
    if current is not None:
        yield current
