"""A video's frame rate, from its timestamps.

The rate is the median pace between any two frames, with pauses taken out and lost frames counted.
It is rounded to a stated or usual rate if that leaves the timestamps no more than twice as uneven.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from torchfruc.rate.clocks import MILLISECOND

Seconds = NDArray[np.float64]

PAUSE = Fraction(7, 2)  # in steps: two lost frames in a row are bridged, three are not
STILL = Fraction(1, 3)  # seconds; pictures this far apart are not seen as motion

_USUAL = (5, 6, 8, 10, 12, 15, 16, 18, 20, 24, 25, 30, 48, 50, 60, 90, 100, 120, 144, 240)
_FIELDS = (Fraction(1001, 60000), Fraction(1, 50))  # of television
_BUNCHED = 0.01  # seconds; frames this close, between long and regular gaps, arrived together
_AT_ONCE, _LARGEST_BUNCH = 0.0035, 32  # seconds between the frames of a bunch, and their number
_ALIKE = 0.1  # the share by which the gaps of one beat may differ, and the share of outliers
_NEAR = 0.2  # the share by which rounding may change a rate, however uneven the timestamps are
_SAMPLED = 300  # frames whose pairs are compared
_SEVERAL = 8  # frames over which a faster section must keep its rate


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
    distinct, counts = np.unique(np.array(stamps, np.float64), return_counts=True)
    gaps = np.diff(distinct) * float(tick)
    if not len(gaps):
        return Cadence(stated, stated) if stated else None
    field, (between, sizes) = _pulldown_field(gaps), _bunches(gaps, counts)
    kept = _moving(between / np.maximum(sizes[:-1], sizes[1:]))
    moving, steps = between[kept], np.maximum(_steps(between[kept]), sizes[:-1][kept])
    times, numbers = (np.append(0, np.cumsum(x)) for x in (moving, steps))
    some = np.unique(np.linspace(0, len(moving), _SAMPLED).astype(int))
    first, second = (some[k] for k in np.triu_indices(len(some), 1))
    pace = np.median((times[second] - times[first]) / (numbers[second] - numbers[first]))
    rate = _rounded(float(pace), times, numbers, stated, field)
    return Cadence(rate, max(rate, fastest_rate(distinct * float(tick))), field)


def fastest_rate(times: Iterable[float]) -> Fraction:
    """Return the highest rate that rising times keep up for several frames, or else 0.

    Frames that only arrived in a bunch do not count as a fast part.

    Example:
        >>> fastest_rate([0, 1, 2, *(3 + n / 100 for n in range(9)), 4])
        Fraction(100, 1)
    """
    gaps = np.diff(np.fromiter(times, np.float64))
    if len(gaps) < _SEVERAL:
        return Fraction(0)
    is_at_once = gaps <= _AT_ONCE
    run_numbers = np.cumsum(~is_at_once)
    run_lengths = np.bincount(run_numbers, weights=is_at_once)[run_numbers]
    gaps[is_at_once & (run_lengths < _LARGEST_BUNCH)] = np.inf
    shortest = np.convolve(gaps, np.ones(_SEVERAL), "valid").min()
    return Fraction(_SEVERAL / shortest).limit_denominator(1001)


def _bunches(gaps: Seconds, counts: NDArray[np.intp]) -> tuple[Seconds, NDArray[np.intp]]:
    """The gaps between bunches of frames that arrived at once, and the size of each bunch.

    A high-speed camera's frames are as close, but its runs are long, or part at random pauses.
    """
    starts = np.flatnonzero(np.append(True, gaps > _AT_ONCE))
    if len(starts) < 3 or counts.sum() > _LARGEST_BUNCH * len(starts):
        return gaps, counts
    between = np.add.reduceat(gaps[: starts[-1]], starts[:-1])
    sizes = np.add.reduceat(counts, starts)
    steady = 2 * max(_on_beat(between / sizes[:-1]), _on_beat(between / sizes[1:])) > len(between)
    return (
        (between, sizes) if steady or np.mean(between > float(STILL)) < _ALIKE else (gaps, counts)
    )


def _on_beat(gaps: Seconds) -> int:
    """Count the gaps that are about as long as the median gap."""
    return int(np.sum(np.abs(gaps / np.median(gaps) - 1) < _ALIKE)) if len(gaps) else 0


def _moving(gaps: Seconds) -> NDArray[np.bool_]:
    """Mark the gaps that are not pauses. A long gap is a pause, except in slow or bunched video."""
    long = gaps > float(STILL)
    beats, brief = _on_beat(gaps[long]), gaps[~long]
    if not len(brief) or 2 * beats > len(gaps):
        kept = long
    else:
        bunched = beats >= max(2, len(gaps) * _ALIKE) and np.median(brief) < _BUNCHED
        slow = long.mean() > 0.5 and 2 * _on_beat(brief) < len(brief)
        kept = ~long | bunched | slow
    return kept & (gaps <= float(PAUSE) * np.quantile(gaps[kept], 1 - _ALIKE, method="lower"))


def _steps(gaps: Seconds) -> Seconds:
    """How many frames each gap stands for.

    Lost frames are counted only if all gaps fit a usual rate, and fewer than half are lost.
    """
    usual = min(_USUAL, key=lambda rate: abs(1 / rate - np.quantile(gaps, 0.5, method="lower")))
    steps = np.maximum(np.round(gaps * usual), 1)
    fits = np.abs(gaps - steps / usual).max() < float(MILLISECOND) * (1 + _ALIKE)
    return steps if fits and steps.mean() < 2 else np.ones_like(gaps)


def _rounded(
    pace: float, times: Seconds, numbers: Seconds, stated: Fraction | None, field: Fraction | None
) -> Fraction:
    def unevenness(rate: Fraction | float, ignored: float = 0) -> float:
        return float(np.ptp(np.quantile(times - numbers / float(rate), [ignored, 1 - ignored])))

    def fits(rate: Fraction, most: float) -> bool:
        return abs(rate * pace - 1) < _NEAR and unevenness(rate) <= max(most, float(MILLISECOND))

    least = unevenness(1 / pace)
    # An odd rate in a header may be only a mean that includes the pauses, so it must fit as well.
    if stated and fits(stated, least * (2 if stated.denominator in (1, 1001) else 1)):
        return stated
    for whole in min(_USUAL, key=lambda rate: abs(rate - 1 / pace)), max(round(1 / pace), 1):
        rate, ntsc = Fraction(whole), Fraction(1000 * whole, 1001)
        better = unevenness(ntsc, _ALIKE) < (1 - _ALIKE) * unevenness(rate, _ALIKE)
        if field == _FIELDS[0] or (better and (whole % 6 == 0 or whole == 15)):
            rate = ntsc
        if fits(rate, 2 * least):
            return rate
    return Fraction(1 / pace).limit_denominator(1001 * math.ceil(pace))


def _pulldown_field(gaps: Seconds) -> Fraction | None:
    for field in _FIELDS:
        two, three = (np.abs(gaps - float(n * field)) < 1.5 * MILLISECOND for n in (2, 3))
        turns = np.count_nonzero(two[1:] & three[:-1] | three[1:] & two[:-1])
        if turns >= max(2, three.sum() / 2) and (two | three).mean() > 1 - _ALIKE:
            return field
    return None
