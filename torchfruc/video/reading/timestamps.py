"""Exact, strictly increasing times from what containers store."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import TypeVar

from torchfruc.video.reading.demuxer import Demuxer

T = TypeVar("T")

_MAX_HELD = 8  # frames kept while waiting for the next usable timestamp


def stated_rate(demuxer: Demuxer) -> Fraction | None:
    """The nominal frame rate, or None where FFmpeg would only assume one."""
    stream = demuxer.video
    if not demuxer.is_timed:
        return stream.codec_context.framerate or None
    rate, average = stream.guessed_rate, stream.average_rate
    if average and (not rate or rate > 1.9 * average):  # a field rate, or just a fine clock
        rate = average.limit_denominator(1001) or average
    if rate and stream.time_base and (1 / rate) % stream.time_base:
        # A coarse clock garbles the rate: Matroska turns 60000/1001 into 19001/317.
        for usual in (Fraction(round(rate)), Fraction(round(rate * 1.001) * 1000, 1001)):
            if abs(usual - rate) < rate / 50_000:
                return usual
    return rate or None


def snap(span: Fraction, period: Fraction, tick: Fraction) -> Fraction:
    """Round `span` to whole periods if it differs from that only by a clock's rounding."""
    whole = round(span / period) * period
    slack = min(max(tick, Fraction(1, 1000)), period / 4)
    return whole if abs(whole - span) <= slack else span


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
