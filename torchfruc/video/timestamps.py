"""The model of time, for `convert`, `eval` and datasets alike. docs/convert.md states it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import groupby
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

BROWSERS_SHORTEST = Fraction(11, 1000)
"""Browsers show an animation's frame for 0.1 s if its delay is under this."""

_MILLISECOND = Fraction(1, 1000)  # a file may have passed through a clock this coarse
_FIELDS = (Fraction(1001, 60000), Fraction(1, 50))  # of television
_PAUSE = Fraction(7, 2)  # in steps: two lost frames in a row are bridged, three are not
_STILL = Fraction(1, 3)  # seconds; pictures this far apart are not seen as motion
_MAX_HELD = 8  # frames kept while waiting for the next usable timestamp


@dataclass(frozen=True)
class Cadence:
    """How a video's frames are spaced.

    Attributes:
        rate: The rate at which the picture moves.
        fastest: The highest rate that it keeps up for several frames.
        field: The length of a television field, if film is shown for two and three in turn.
    """

    rate: Fraction
    fastest: Fraction
    field: Fraction | None = None


def measure(stamps: Sequence[int], tick: Fraction, stated: Fraction | None) -> Cadence | None:
    """The cadence of frames with these timestamps. The `stated` rate counts only if it fits them.

    Example:
        >>> measure([0, 40, 80, 3080, 3120], Fraction(1, 1000), stated=Fraction(60)).rate
        Fraction(25, 1)
    """
    gaps = np.diff(np.unique(np.array(stamps, np.float64))) * float(tick)
    if not len(gaps):
        return Cadence(stated, stated) if stated else None
    brief = gaps <= float(_STILL)
    is_regular = np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.1) > 0.5
    moves = (brief[1:] & brief[:-1]).any() or (brief.any() and not is_regular)
    moving = gaps[brief] if moves else gaps
    usual = np.quantile(moving, 0.25, method="lower" if len(moving) < 3 else "higher")
    steady = (gaps > usual / 1.75) & (gaps < usual * 1.75)
    exact = steady & (np.abs(gaps - usual) < 1.1 * max(tick, _MILLISECOND))
    if exact.sum() >= 0.9 * steady.sum():  # the rest are joins or slips, and not jitter
        steady = exact

    # Over four frames, rounding and pulldown cancel out, and sections at other rates stand apart.
    paces = _paces(gaps[steady])
    paces = paces[np.abs(paces / np.quantile(paces, 0.5, method="lower") - 1) < 0.15]
    runs = 1 + np.count_nonzero(steady[1:] & ~steady[:-1])
    doubt = runs / np.count_nonzero(steady)
    rate = _named_rate(float(paces.mean()), doubt, float(np.ptp(gaps[steady])), stated)
    fastest = Fraction(1 / _paces(gaps, 8).min()).limit_denominator(1001)
    return Cadence(rate, max(rate, fastest), _pulldown_field(gaps))


def _paces(gaps: NDArray[np.float64], frames: int = 4) -> NDArray[np.float64]:
    frames = min(frames, len(gaps))
    return np.convolve(gaps, np.ones(frames) / frames, "valid")


def _named_rate(pace: float, doubt: float, jitter: float, stated: Fraction | None) -> Fraction:
    """The rate that a mean gap stands for. An error in one gap moves the mean by `doubt` of it."""

    def fits(rate: Fraction, slack: float) -> bool:
        return rate > 0 and abs(float(1 / rate) - pace) <= slack

    rounding = float(_MILLISECOND) * doubt
    slack = max(jitter * doubt, pace / 100) if jitter > 1.1 * _MILLISECOND else rounding
    if stated and fits(stated, slack if stated.denominator in (1, 1001) else rounding):
        return stated
    named = [Fraction(round(1 / pace))]
    if (ntsc := round(1.001 / pace)) % 6 == 0 or ntsc == 15:
        named.append(Fraction(1000 * ntsc, 1001))
    nearest = min(named, key=lambda rate: abs(rate - 1 / pace))
    if fits(nearest, slack):
        return nearest
    return Fraction(1 / pace).limit_denominator(1001 * math.ceil(pace))


def _pulldown_field(gaps: NDArray[np.float64]) -> Fraction | None:
    for field in _FIELDS:
        two, three = (np.abs(gaps - float(n * field)) < 1.5 * _MILLISECOND for n in (2, 3))
        turns = np.count_nonzero(two[1:] & three[:-1] | three[1:] & two[:-1])
        if turns >= max(2, three.sum() / 2) and (two | three).mean() > 0.9:
            return field
    return None


def browser_delay(delay: Fraction) -> Fraction:
    """How long a frame of a GIF, PNG or WebP animation is shown."""
    return Fraction(1, 10) if delay < BROWSERS_SHORTEST else delay


def snap(span: Fraction, period: Fraction, tick: Fraction) -> Fraction:
    """Round `span` to whole periods if it differs from that only by a clock's rounding."""
    whole = round(span / period) * period
    slack = min(max(tick, _MILLISECOND), period / 4)
    return whole if abs(whole - span) <= slack else span


def exact_times(
    stamped: Iterable[tuple[int | None, T]], cadence: Cadence, tick: Fraction, origin: Fraction
) -> Iterator[tuple[Fraction, T]]:
    """Rising seconds from stored timestamps, without the unevenness that storing them added."""
    period = 1 / cadence.rate
    timed = increasing(
        (
            (None if stamp is None else origin + snap(stamp * tick - origin, period, tick), item)
            for stamp, item in stamped
        ),
        period,
    )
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
            last, held = time, []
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
    since = 0 if is_film else reach
    stored: Fraction | None = None
    for time, item in timed:
        if stored is None:
            even = time
        else:
            since = 0 if round((time - stored) / field) == 3 else since + 1
            fits = since <= reach and abs(even + step - time) < step * Fraction(9, 20)
            even = even + step if fits or time <= even else time
        stored = time
        yield even, item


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
    number, before = 0, period
    ahead: list[tuple[T, Fraction]] = []
    last: tuple[T, Fraction] | None = None
    while entry := ahead.pop() if ahead else next(timed, None):
        if last:
            gap = entry[1] - last[1]
            if gap > 2 * period:
                ahead = [following] if (following := next(timed, None)) else []
                after = following[1] - entry[1] if following else period
                neighbours = max(before, after)
                if gap > _PAUSE * neighbours or gap > max(_STILL, _PAUSE * period):
                    number += 1
                    yield number, (last[0], entry[1] - min(period, neighbours))
            before = gap
        last = entry
        yield number, entry
