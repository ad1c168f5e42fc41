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
_NTSC_FIELD = Fraction(1001, 60000)  # seconds
_PAL_FIELD = Fraction(1, 50)
_BUNCHED = 0.01  # seconds; frames this close, between long and regular gaps, arrived together
_AT_ONCE = 0.0035  # seconds between the frames of a bunch
_LARGEST_BUNCH = 32  # frames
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
    """Find the cadence of a video from its timestamps.

    Args:
        stamps: The frames' timestamps, in any order.
        tick: Their unit, in seconds.
        stated: The rate in the file's header. It counts only if it fits the timestamps.

    Returns:
        The cadence, or None if there is one timestamp at most, and no stated rate.

    Example:
        >>> measure([0, 40, 80, 3080, 3120], Fraction(1, 1000), stated=Fraction(60)).rate
        Fraction(25, 1)
    """
    distinct, counts = np.unique(np.array(stamps, np.float64), return_counts=True)
    gaps = np.diff(distinct) * float(tick)
    if not len(gaps):
        return Cadence(stated, stated) if stated else None
    field = _pulldown_field(gaps)
    bunch_gaps, bunch_sizes = _bunches(gaps, counts)
    is_moving = _moving(bunch_gaps / np.maximum(bunch_sizes[:-1], bunch_sizes[1:]))
    moving_gaps = bunch_gaps[is_moving]
    frames_per_gap = np.maximum(_steps(moving_gaps), bunch_sizes[:-1][is_moving])

    # With the pauses taken out, these are the frames' times and their numbers.
    times = np.append(0, np.cumsum(moving_gaps))
    numbers = np.append(0, np.cumsum(frames_per_gap))
    # The median slope between pairs of points (Theil-Sen) is not moved by jitter or outliers.
    sample = np.unique(np.linspace(0, len(moving_gaps), _SAMPLED).astype(int))
    first, second = (sample[indices] for indices in np.triu_indices(len(sample), 1))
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
    """Return the gaps between bunches of frames that arrived at once, and the size of each bunch.

    A high-speed camera's frames are as close, but its runs are long, or part at random pauses.
    """
    starts = np.flatnonzero(np.append(True, gaps > _AT_ONCE))
    if len(starts) < 3 or counts.sum() > _LARGEST_BUNCH * len(starts):
        return gaps, counts
    between = np.add.reduceat(gaps[: starts[-1]], starts[:-1])
    sizes = np.add.reduceat(counts, starts)
    # A bunch holds the frames of the gap before it, or those of the gap after it.
    on_beat = max(_on_beat(between / sizes[:-1]), _on_beat(between / sizes[1:]))
    is_steady = 2 * on_beat > len(between)
    rarely_pauses = np.mean(between > float(STILL)) < _ALIKE
    return (between, sizes) if is_steady or rarely_pauses else (gaps, counts)


def _on_beat(gaps: Seconds) -> int:
    """Count the gaps that are about as long as the median gap."""
    return int(np.sum(np.abs(gaps / np.median(gaps) - 1) < _ALIKE)) if len(gaps) else 0


def _moving(gaps: Seconds) -> NDArray[np.bool_]:
    """Mark the gaps that are not pauses. A long gap is a pause, except in slow or bunched video."""
    is_long = gaps > float(STILL)
    regular_long_gaps = _on_beat(gaps[is_long])
    brief_gaps = gaps[~is_long]
    if not len(brief_gaps) or 2 * regular_long_gaps > len(gaps):  # a slide show or a time lapse
        is_motion = is_long
    else:
        has_beat = regular_long_gaps >= max(2, len(gaps) * _ALIKE)
        is_bunched = has_beat and np.median(brief_gaps) < _BUNCHED
        is_slow = is_long.mean() > 0.5 and 2 * _on_beat(brief_gaps) < len(brief_gaps)
        is_motion = ~is_long | is_bunched | is_slow
    longest_usual = np.quantile(gaps[is_motion], 1 - _ALIKE, method="lower")
    return is_motion & (gaps <= float(PAUSE) * longest_usual)


def _steps(gaps: Seconds) -> Seconds:
    """Return how many frames each gap stands for.

    Lost frames are counted only if all gaps fit a usual rate, and fewer than half are lost.
    """
    usual = min(_USUAL, key=lambda rate: abs(1 / rate - np.quantile(gaps, 0.5, method="lower")))
    steps = np.maximum(np.round(gaps * usual), 1)
    fits = np.abs(gaps - steps / usual).max() < float(MILLISECOND) * (1 + _ALIKE)
    return steps if fits and steps.mean() < 2 else np.ones_like(gaps)


def _rounded(
    pace: float, times: Seconds, numbers: Seconds, stated: Fraction | None, field: Fraction | None
) -> Fraction:
    """Return the stated rate, a usual one or a whole one if it fits, and else 1 / `pace`."""

    def unevenness(rate: Fraction | float, ignored: float = 0) -> float:
        """The spread of the frames' distances from their places at `rate`, less some outliers."""
        return float(np.ptp(np.quantile(times - numbers / float(rate), [ignored, 1 - ignored])))

    def fits(rate: Fraction, most: float) -> bool:
        return abs(rate * pace - 1) < _NEAR and unevenness(rate) <= max(most, float(MILLISECOND))

    least = unevenness(1 / pace)
    # An odd rate in a header may be only a mean that includes the pauses, so it must fit as well.
    if stated and fits(stated, least * (2 if stated.denominator in (1, 1001) else 1)):
        return stated
    nearest_usual = min(_USUAL, key=lambda rate: abs(rate - 1 / pace))
    nearest_whole = max(round(1 / pace), 1)
    for whole in (nearest_usual, nearest_whole):
        rate = Fraction(whole)
        ntsc = Fraction(1000 * whole, 1001)
        has_ntsc_twin = whole % 6 == 0 or whole == 15
        ntsc_fits_better = unevenness(ntsc, _ALIKE) < (1 - _ALIKE) * unevenness(rate, _ALIKE)
        if field == _NTSC_FIELD or (has_ntsc_twin and ntsc_fits_better):
            rate = ntsc
        if fits(rate, 2 * least):
            return rate
    return Fraction(1 / pace).limit_denominator(1001 * math.ceil(pace))


def _pulldown_field(gaps: Seconds) -> Fraction | None:
    """Return the length of a field, if frames last two fields and three in turn."""
    for field in (_NTSC_FIELD, _PAL_FIELD):
        two, three = (np.abs(gaps - float(n * field)) < 1.5 * MILLISECOND for n in (2, 3))
        turns = np.count_nonzero(two[1:] & three[:-1] | three[1:] & two[:-1])
        if turns >= max(2, three.sum() / 2) and (two | three).mean() > 1 - _ALIKE:
            return field
    return None
