"""Kinds of picture that break interpolators."""

import pytest
import torch
from pictures import gap, inner, pan, psnr, steady, texture
from scenes import crowded_clip
from torch.nn import functional as F

from torchfruc import get_method, interpolate, upconvert

presets = pytest.mark.parametrize("name", ["fast", "quality"])


def overlay(kind, height, width):
    mask = torch.zeros(height, width, dtype=torch.bool)
    if kind == "bars":
        mask[:19] = mask[-19:] = True
    elif kind == "hud":
        mask[13:45, 21:83] = True
    else:  # strokes two pixels wide, like a line of text
        strokes = torch.rand(7, 50, generator=torch.Generator().manual_seed(1)) < 0.35
        mask[95:109, 30:130] = strokes.repeat_interleave(2, 0).repeat_interleave(2, 1)
    paint = {"bars": 16, "hud": texture(height, width, 3, seed=5), "subtitles": 255}[kind]
    return mask, torch.as_tensor(paint, dtype=torch.uint8)


@presets
@pytest.mark.parametrize("kind", ["bars", "hud", "subtitles"])
@pytest.mark.parametrize("speed", [(3, 0), (6, 4), (0, -9), (20, 2)], ids=str)
def test_static_pixels_stay_over_a_pan(name, kind, speed):
    mask, paint = overlay(kind, 128, 192)
    clip = torch.where(mask, paint, steady(4, *speed, height=128, width=192, channels=3))
    assert gap(upconvert(clip, 3, method=name)[..., mask], clip[:1, :, mask]) == 0


def test_a_ball_crosses_a_still_background():
    clip = texture(96, 128).repeat(3, 1, 1, 1) // 4
    for k in range(3):
        clip[k, :, 32:64, 30 + 8 * k : 62 + 8 * k] = texture(32, 32, seed=3)
    parts = get_method("quality").analyze(clip[0], clip[2])
    assert not parts.static[..., 32:64, 30:78].any()
    assert psnr(parts.frame[..., 36:60, 42:66], clip[1, :, 36:60, 42:66]) > 30


@presets
@pytest.mark.parametrize(("period", "speed"), [(8, 2), (12, 4), (8, 6), (16, 10), (6, 4)])
def test_a_fence_in_a_pan_moves_as_one(name, period, speed):
    scene = texture(160, 300)
    scene[:, 48:112] = (torch.arange(300) % period < period // 2) * 160 + 40
    a, middle, b = (scene[..., 20 - k * speed // 2 :][..., :256] for k in range(3))
    parts = get_method(name).analyze(a, b)
    assert gap(inner(parts.forward.to_flow()[:, 0], 32), torch.tensor(speed)) <= 0.25
    assert psnr(inner(parts.frame, 32), inner(middle, 32)) > 40


@presets
@pytest.mark.parametrize("motion", [(128, 0), (-96, 128), (200, 40)], ids=str)
def test_large_motion_at_1080p(name, motion):
    clip = steady(3, motion[0] // 2, motion[1] // 2, height=1080, width=1920)
    assert psnr(inner(upconvert(clip[::2], method=name)[1], 128), inner(clip[1], 128)) > 45


@presets
def test_borders_come_from_the_frame_that_shows_them(name):
    clip = steady(3, 6, 0, height=96, width=160)
    out = interpolate(clip[0], clip[2], method=name)
    assert psnr(out[..., :6], clip[1, ..., :6]) > 35
    assert psnr(out[..., -6:], clip[1, ..., -6:]) > 35


@presets
def test_sub_pixel_motion(name):
    fine = steady(3, 3, 1, height=256, width=384).float()
    a, middle, b = F.avg_pool2d(F.avg_pool2d(fine, 5, 1, 2), 4).round().byte()
    parts = get_method(name).analyze(a, b)
    assert parts.forward.vectors.flatten(2).median(2).values.tolist() == [[1.5, 0.5]]
    assert psnr(inner(parts.frame, 8), inner(middle, 8)) > 4 + psnr(
        interpolate(a, b, method="paper"), middle
    )


def test_quality_follows_acceleration(backend):
    clip = pan([(k * k - 3 * k, 0) for k in range(7)], height=64, width=160)
    out, straight = upconvert(clip[::2]), interpolate(clip[:-2:2], clip[2::2])
    assert psnr(inner(out[3]), inner(clip[3])) > 45 > 35 > psnr(inner(straight[1]), inner(clip[3]))
    assert psnr(inner(out[1::4]), inner(clip[1::4])) >= psnr(
        inner(straight[::2]), inner(clip[1::4])
    )


def test_gentle_acceleration_is_followed_at_the_ends_of_a_shot():
    fine = pan([(k * k + 64 * k, 0) for k in range(5)], height=128, width=3200).float()
    clip = F.avg_pool2d(fine, (2, 16)).round().byte()
    ours, straight = upconvert(clip[::2])[1::2], interpolate(clip[:-2:2], clip[2::2])
    assert psnr(inner(ours), inner(clip[1::2])) > psnr(inner(straight), inner(clip[1::2])) + 0.2


@presets
def test_covered_pixels_come_from_the_frame_that_shows_them(name):
    truth = texture(128, 256).repeat(7, 1, 1, 1)
    for k, frame in enumerate(truth):
        frame[:, 24:104, 40 + 6 * k : 150 + 6 * k] = texture(80, 110, seed=3)
    edges = [*range(52, 64), *range(162, 174)]
    linked = upconvert(truth[::2], method=name)[3]
    lone = interpolate(truth[2], truth[4], method=name)
    scores = [psnr(x[:, 32:96, edges], truth[3, :, 32:96, edges]) for x in (linked, lone)]
    assert scores[0] > scores[1] + 0.5


@presets
def test_a_neighbour_across_a_cut_is_no_evidence(name):
    shot, other = crowded_clip()[1:3], steady(2, 3, 1, height=200, width=240, seed=9)
    alone = interpolate(shot[0], shot[1], method=name)
    assert upconvert(torch.cat([other, shot, other]), method=name)[5].equal(alone)


def test_paths_are_straight_next_to_a_cut():
    shot = pan([(k * k, 0) for k in range(4)])
    clip = torch.cat([shot, steady(2, seed=9)])
    assert upconvert(clip)[:7].equal(upconvert(shot))


def test_paths_are_straight_where_neighbours_disagree():
    clip = pan([(16, 0), (0, 0), (2, 0), (-10, 0)], width=160)
    assert gap(inner(upconvert(clip)[3]), inner(interpolate(clip[1], clip[2]))) <= 1


def test_a_still_pair_in_a_moving_clip_is_exact(method):
    clip = pan([(0, 0), (3, 0), (3, 0), (3, 0), (4, 1)]) / 255
    assert upconvert(clip, method=method)[2:7].equal(clip[[1] * 5])
