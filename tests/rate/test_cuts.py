"""Scene cuts and repeated frames."""

import itertools
import math

import pytest
import torch
from pictures import gap, inner, pan, steady
from torch.nn import functional as F

from torchfruc import SceneCutDetector, interpolate, ops, upconvert


def letterboxed(clip):
    return F.pad(clip, (0, 0, 21, 21), value=16)


def dark(clip):
    return clip // 12 + 16


@pytest.mark.parametrize(
    "look", [lambda clip: clip, letterboxed, dark], ids=["plain", "bars", "dark"]
)
def test_a_cut_shows_the_nearer_frame(method, look):
    clip = look(torch.cat([steady(2, seed=1), steady(2, seed=2)]))
    assert upconvert(clip, 4, method=method)[4:9].equal(clip[[1, 1, 1, 2, 2]])


def test_cuts_can_be_turned_off_or_tuned():
    clip = torch.cat([steady(1, seed=1), steady(1, seed=2)])
    morph = interpolate(clip[0], clip[1], method="blend")
    assert upconvert(clip, method="blend", scene_cuts=False)[1].equal(morph)
    assert upconvert(clip, method="blend", scene_cuts=SceneCutDetector(threshold=1))[1].equal(morph)


def test_a_cut_to_black_is_a_cut(backend):
    frame = steady(1)
    assert ops.detect_cuts(frame, torch.zeros_like(frame)).item()


@pytest.mark.parametrize("end", [0, 255])
def test_a_fade_is_no_cut(backend, end):
    share = torch.linspace(0, 1, 8).view(-1, 1, 1, 1)
    clip = letterboxed((steady(8) * (1 - share) + end * share).round().byte())
    assert not ops.detect_cuts(clip[:-1], clip[1:]).any()


def test_fast_shaky_motion_is_no_cut(backend):
    clip = pan([(0, 0), (50, -20), (-5, 25), (40, 0), (0, -30)], height=216, width=384)
    assert not ops.detect_cuts(clip[:-1], clip[1:]).any()


def test_repeats_become_in_betweens(method):
    truth = steady(7, 2, 0)
    held = truth[[0, 0, 2, 2, 2, 5, 6]]
    assert upconvert(held, 1, method=method).equal(held)
    out = upconvert(held, 1, method=method, replace_repeats=True)
    assert out[[0, 2, 5, 6]].equal(truth[[0, 2, 5, 6]])
    if method in ("blend", "repeat"):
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


def luma_of(path):
    import av

    with av.open(str(path)) as container:
        planes = (frame.to_ndarray()[: frame.height] for frame in container.decode(video=0))
        return torch.stack([torch.from_numpy(plane) for plane in planes])[:, None]


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("paper/tennis_sif.mp4", [88, 147]),
        ("paper/football_cif.mp4", []),
        ("paper/soccer_cif.mp4", []),
        ("paper/news_cif.mp4", []),
        ("extra/street_1080p.264", []),
    ],
)
def test_cuts_in_real_footage(clips, file, expected):
    clip = luma_of(clips / file)
    assert ops.detect_cuts(clip[:-1], clip[1:]).nonzero().flatten().tolist() == expected


def test_every_splice_of_real_footage_is_a_cut(clips):
    frames = [luma_of(path)[40, :, :240] for path in sorted(clips.glob("paper/*.mp4"))]
    a, b = map(torch.stack, zip(*itertools.combinations(frames, 2), strict=True))
    assert ops.detect_cuts(a, b).sum() == math.comb(12, 2)
