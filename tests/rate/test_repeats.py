"""Repeated frames."""

import subprocess
from fractions import Fraction

import pytest
import torch
from pictures import gap, inner, luma_of, steady

from torchfruc import interpolate, upconvert, upconvert_stream
from torchfruc.rate.stream import Frame, retime


def replaced(*groups):
    """The numbers of the frames that a stream of these planes takes for repeats."""
    found, times = [], [Fraction(n) for n in range(len(groups[0]))]
    frames = map(Frame, zip(*groups, strict=True), times)
    list(retime(frames, times, method="blend", replace_repeats=True, on_repeat=found.append))
    return found


def noisy(clip, sigma):
    return (clip + sigma * torch.randn(clip.shape)).round().clamp(0, 255).byte()


def test_repeats_become_in_betweens(method):
    truth = steady(7, 2, 0)
    held = truth[[0, 0, 2, 2, 2, 5, 6]]
    assert upconvert(held, 1, method=method).equal(held)
    out = upconvert(held, 1, method=method, replace_repeats=True)
    assert out[[0, 2, 5, 6]].equal(truth[[0, 2, 5, 6]])
    if method in ("blend", "repeat", "nearest"):
        assert out[3].equal(interpolate(truth[2], truth[5], 1 / 3, method=method))
    else:
        assert gap(inner(out), inner(truth)) <= 1


@pytest.mark.parametrize("scene_cuts", [True, False])
def test_repeats_stay_before_a_cut_in_a_still_and_at_the_end(method, scene_cuts):
    one, other = steady(2, seed=1), steady(2, seed=2)
    clip = torch.cat([one[[0] * 6 + [1] * 3], other[[0, 1, 1]]])
    assert upconvert(clip, 1, method=method, scene_cuts=scene_cuts, replace_repeats=True).equal(
        clip
    )


@pytest.mark.parametrize("run", range(6))
def test_up_to_three_noisy_repeats_in_a_row_are_found(run):
    clip = noisy(steady(4)[[0, 1, *[1] * run, 2, 3]], 3)
    assert replaced(clip) == (list(range(2, 2 + run)) if run <= 3 else [])


def test_a_still_whose_noise_comes_and_goes_has_no_repeats():
    assert replaced(noisy(steady(4, 0), 2).repeat_interleave(2, dim=0)) == []


def test_a_frame_in_which_one_small_thing_moves_is_new():
    clip = steady(4, 5, height=192, width=256)[[0, 1, 1, 2, 3]]
    assert replaced(clip) == [2]
    clip[2, :, 100:106, 100:106] = 255
    assert replaced(clip) == []


def test_a_frame_that_is_new_only_in_colour_is_new():
    chroma = steady(4, 6, channels=2, height=128, width=128)[[0, 1, 1, 2, 3]]
    assert replaced(torch.full_like(chroma[:, :1], 128), chroma) == [2]


def test_repeats_are_found_in_any_unit_in_clips_and_streams():
    clip = steady(4)[[0, 0, 1, 2, 2, 2, 3]] / 1e6
    assert replaced(clip) == [1, 4, 5]
    whole = upconvert(clip, method="blend", replace_repeats=True)
    stream = upconvert_stream(clip, method="blend", replace_repeats=True)
    assert torch.stack(list(stream)).equal(whole)


@pytest.mark.parametrize(("name", "crf"), [("foreman", 23), ("paris", 23), ("mobile", 28)])
def test_repeats_are_found_after_an_encode(clips, tmp_path, name, crf):
    source, file = clips / f"paper/{name}_cif.mp4", tmp_path / "30.mp4"
    options = f"-frames:v 30 -vf fps=30 -c:v libx264 -crf {crf}".split()
    subprocess.run(["ffmpeg", "-v", "error", "-r", "24", "-i", source, *options, file], check=True)
    assert replaced(luma_of(file)) == list(range(2, 30, 5))


@pytest.mark.parametrize("name", ["akiyo", "news", "silent"])
def test_slow_footage_has_no_repeats(clips, name):
    assert replaced(luma_of(clips / f"paper/{name}_cif.mp4", 130)) == []
