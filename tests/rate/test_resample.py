"""Frames at any times, and loops."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from pictures import gap, inner, pan
from test_rate import lively, ramp

from torchfruc import RateConverter, resample, upconvert

CLOCK = {"method": "blend", "scene_cuts": False}


@pytest.mark.parametrize("kind", [list, iter, np.array, torch.tensor])
def test_times_come_in_any_order_and_container(kind):
    times = [2.5, 0.25, 3, 2.5, 0, 2.125]
    assert resample(ramp(4), kind(times), **CLOCK).flatten().tolist() == times


def test_many_unrelated_times():
    times = 3 * torch.rand(200, dtype=torch.float64)
    assert gap(resample(ramp(4), times, **CLOCK).flatten(), times) < 1e-6


def test_no_times_give_no_frames():
    assert resample(ramp(4), []).shape == (0, 1, 1, 1)


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("replace_repeats", [False, True])
def test_each_frame_is_that_of_upconvert(loop, replace_repeats):
    clips = torch.stack([lively(), lively().flip(0)])
    options = {"loop": loop, "replace_repeats": replace_repeats}
    whole = upconvert(clips, 3, **options)
    for picked in torch.randperm(whole.shape[1]).split(3):
        assert resample(clips, [k / 3 for k in picked.tolist()], **options).equal(whole[:, picked])


@pytest.mark.parametrize(
    ("times", "error", "message"),
    [
        ([1, 3.5], ValueError, "from 0 to 3, got 3.5"),
        ([-0.1], ValueError, "loop=True"),
        ([float("nan")], ValueError, "finite"),
        (1.5, TypeError, "one list"),
        (torch.ones(2, 2), TypeError, "one list"),
    ],
)
def test_bad_times(times, error, message):
    with pytest.raises(error, match=message):
        resample(ramp(4), times)


@pytest.mark.parametrize("factor", [1, 3, Fraction(5, 2), Fraction(1, 2)], ids=str)
@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_loop_returns_to_its_first_frame(count, factor):
    times = [float(k / factor) for k in range(math.ceil(count * factor))]
    expected = np.interp(times, range(count + 1), [*range(count), 0])
    out = RateConverter(factor=factor, loop=True, **CLOCK)(ramp(count))
    assert out.flatten().tolist() == pytest.approx(expected.tolist())


def test_times_wrap_round_a_loop():
    assert resample(ramp(4), [-0.5, 4, 9.25], loop=True, **CLOCK).flatten().tolist() == [
        1.5,
        0,
        1.25,
    ]


@pytest.mark.parametrize("replace_repeats", [False, True])
def test_a_loop_has_no_seam(replace_repeats):
    clip, options = lively(), {"loop": True, "replace_repeats": replace_repeats}
    whole = upconvert(clip, **options)
    for start in (1, 3, 5):
        assert upconvert(clip.roll(-start, 0), **options).equal(whole.roll(-2 * start, 0))


def test_the_closing_frame_shows_the_true_motion():
    truth = pan([(0, 0), (4, 0), (2, 0)])
    assert gap(inner(upconvert(truth[:2], loop=True, method="paper")[3]), inner(truth[2])) <= 1
