"""Streams forgive rounded timestamps, and keep exact ones."""

from fractions import Fraction

import pytest
import torch
from test_rate import ramp

from torchfruc import upconvert_stream

CLOCKS = {
    "milliseconds": lambda t: round(float(t) + 0.0126, 3),
    "cut to milliseconds": lambda t: Fraction(int(1000 * t), 1000),
    "microseconds": lambda t: round(float(t), 6),
    "90 kHz": lambda t: Fraction(round(90000 * t), 90000),
    "Unix time": lambda t: 1.7e9 + t,
    "Unix milliseconds": lambda t: round(1.7e9 + t, 3),
    "float32": lambda t: torch.tensor(float(480 + t)),
    "float32 after ten hours": lambda t: torch.tensor(float(36000 + t)),
}


def shown(stamps, fps):
    timed = zip(ramp(len(stamps)), stamps, strict=True)
    stream = upconvert_stream(timed, fps=fps, method="blend", scene_cuts=False)
    return [frame.item() for frame, _ in stream]


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("rate", [30, Fraction(24000, 1001)], ids=str)
@pytest.mark.parametrize("factor", [1, 2])
def test_rounding_loses_no_frame(clock, rate, factor):
    for count in (11, 12):
        stamps = [CLOCKS[clock](k / Fraction(rate)) for k in range(count)]
        assert shown(stamps, factor * rate) == [k / factor for k in range((count - 1) * factor + 1)]


@pytest.mark.parametrize("kind", [Fraction, float])
@pytest.mark.parametrize(
    ("rate", "fps"), [(Fraction(30000, 1001), 30), (25, Fraction(60000, 1001))]
)
def test_exact_times_are_not_moved(kind, rate, fps):
    out = shown([kind(k / Fraction(rate)) for k in range(12)], fps)
    assert out == pytest.approx([float(k * rate / fps) for k in range(len(out))], abs=1e-12)


def test_frames_closer_than_the_rounding_keep_their_order():
    assert shown([0, 0.0993, 0.0996, 0.2], 10) == pytest.approx([0, 2.004, 3], abs=1e-3)
