"""Scene cuts."""

import itertools
import math

import pytest
import torch
from pictures import luma_of, pan, steady
from torch.nn import functional as F

from torchfruc import (
    SceneCutDetector,
    interpolate,
    ops,
    resample,
    upconvert,
    upconvert_stream,
    use_backend,
)
from torchfruc.ops.cuts import confirm_cuts, cut_evidence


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


def held(clip, **options):
    """The pairs that a clip takes for cuts."""
    out = upconvert(clip, method="blend", **options)
    return [n for n in range(len(clip) - 1) if out[2 * n + 1].equal(clip[n])]


def whip_pan(count):
    """A dim shot in which no frame shows anything of the last."""
    return steady(count, 100, 0) // 2


def test_action_that_no_search_can_follow_is_no_cut(backend):
    clip = whip_pan(6)
    assert ops.detect_cuts(clip[:-1], clip[1:]).all()
    assert held(clip) == []
    assert held(torch.cat([clip, steady(3, seed=5) // 2 + 120])) == [5]


def test_shots_of_one_frame_are_cuts(backend):
    assert held(torch.cat([steady(2, seed=1), steady(1, seed=2), steady(2, seed=3)])) == [1, 2]
    assert held(torch.randint(256, (4, 1, 64, 64), dtype=torch.uint8)) == [0, 1, 2]


@pytest.mark.parametrize("light", [40, 160, 255, -255])
def test_a_flash_is_no_cut(backend, light):
    clip = steady(5)
    clip[2] = (clip[2].int() + light).clamp(0, 255)
    assert held(clip) == []


def test_a_flash_that_burns_out_and_dies_away_is_no_cut(backend):
    gains = torch.tensor([1, 1, 3, 1.7, 1.3, 1]).view(-1, 1, 1, 1)
    clip = (steady(6) * gains).clamp(max=255).byte()
    assert ops.detect_cuts(clip[1:2], clip[2:3])
    assert held(clip) == []


@pytest.mark.parametrize("frames", [4, 20])
def test_a_fade_over_a_plain_grainy_ground_is_no_cut(backend, frames):
    clip = torch.linspace(10, 220, frames).view(-1, 1, 1, 1) + 2 * torch.randn(frames, 1, 96, 128)
    assert held(clip.round().byte()) == []


def test_cuts_do_not_depend_on_how_the_pairs_are_taken(method):
    clip = torch.cat([whip_pan(4), steady(2, seed=5) // 2 + 120, whip_pan(3)])
    whole = upconvert(clip, method=method)
    assert upconvert(clip, method=method, max_memory=1).equal(whole)
    assert torch.stack(list(upconvert_stream(clip, method=method, max_memory=1))).equal(whole)
    assert resample(clip, [1.5, 7.5], method=method).equal(whole[[3, 15]])
    assert upconvert(torch.stack([clip, clip]), method=method)[1].equal(whole)


def test_a_users_detector_has_the_last_word():
    class Pairwise(SceneCutDetector):
        def forward(self, frame0, frame1):
            return super().forward(frame0, frame1)

    assert held(whip_pan(4), scene_cuts=Pairwise()) == [0, 1, 2]
    watched, seen = SceneCutDetector(), []
    watched.register_forward_hook(lambda _, __, flags: seen.append(flags.tolist()))
    assert held(whip_pan(4), scene_cuts=watched) == []
    assert seen == [[True] * 3]
    watched.register_forward_hook(lambda _, __, flags: torch.ones_like(flags))
    assert held(steady(3), scene_cuts=watched) == [0, 1]


@pytest.mark.parametrize("size", [(1, 1), (9, 40), (64, 96), (150, 201)])
def test_the_twins_weigh_cuts_alike(kernels, size):
    shots = [steady(3, step, height=size[0], width=size[1], seed=step) for step in (1, 30, 90)]
    clip = torch.cat([shots[0], dark(shots[1]), shots[2], shots[0] * 0, shots[0] // 2])
    gaps = torch.rand(len(clip) - 1, 2).sub(0.2).relu()
    found = []
    for name in ("torch", "numba"):
        with use_backend(name):
            own = cut_evidence(clip[:-1], clip[1:])
            found.append((own, *confirm_cuts(own, own.roll(1, 0), own.roll(-1, 0), gaps)))
    assert all(map(torch.equal, *found))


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


def test_strided_and_cropped_sport_has_no_cuts(clips):
    clip = luma_of(clips / "paper/football_cif.mp4")
    assert held(clip[::3]) == held(clip[::2, :, 88:200, 120:232]) == []


def test_every_splice_of_real_footage_is_a_cut(clips):
    frames = [luma_of(path, 41)[40, :, :240] for path in sorted(clips.glob("paper/*.mp4"))]
    a, b = map(torch.stack, zip(*itertools.combinations(frames, 2), strict=True))
    assert ops.detect_cuts(a, b).sum() == math.comb(12, 2)
