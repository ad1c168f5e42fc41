"""What is not plain motion: light, dissolves, new text, small fast things, edges and overlays."""

import math

import pytest
import torch
from pictures import gap, inner, luma_of, psnr, steady, texture
from scenes import LINES, cover, with_ball, with_text
from torch.nn import functional as F

from torchfruc import get_method, interpolate, upconvert

presets = pytest.mark.parametrize("name", ["fast", "quality"])


def lamp(frame):
    y, x = torch.meshgrid(*map(torch.arange, frame.shape[-2:]), indexing="ij")
    return torch.exp(-((x - 70.0) ** 2 + (y - 60.0) ** 2) / 3000)


LIGHTS = {  # s is -1, 0 and 1 in the three frames
    "exposure": lambda frame, s: 0.75 * frame * (1 + 0.2 * s),
    "flash": lambda frame, s: 0.7 * frame + 30 * (1 + s),
    "fade": lambda frame, s: frame * (0.4 - 0.2 * s),
    "lamp": lambda frame, s: 0.6 * frame * (1 + 0.2 * (1 + s) * lamp(frame)),
    "gamma": lambda frame, s: 255 * (frame / 255) ** (1 + 0.15 * s),
}


@presets
@pytest.mark.parametrize("light", LIGHTS)
def test_a_pan_in_changing_light(name, light):
    clip = steady(3, 3, -2, height=144, width=176, channels=3).float()
    a, middle, b = (LIGHTS[light](clip[s + 1], s).round().byte() for s in (-1, 0, 1))
    parts = get_method(name).analyze(a, b)
    assert parts.relit.all()
    assert psnr(inner(parts.frame, 8), inner(middle, 8)) > 45
    assert psnr(parts.frame, middle) > 40  # what one frame alone shows is in the new light too


@presets
@pytest.mark.parametrize("light", ["exposure", "flash"])
def test_changing_light_costs_little_on_real_footage(clips, name, light):
    def score(path, step):
        frames = luma_of(path, 3).float()
        a, middle, b = (LIGHTS[light](frames[s + 1], step * s).round().byte() for s in (-1, 0, 1))
        return psnr(interpolate(a, b, method=name), middle)

    paths = [clips / "paper" / f"{clip}_cif.mp4" for clip in ("foreman", "soccer", "mobile")]
    assert sum(score(path, 0) - score(path, 1) for path in paths) / len(paths) < 0.5


def test_steady_light_is_left_alone():
    a, b = steady(2, 7, 3, height=144, width=176)[:, None]
    motion = get_method("quality").estimate(a, b)
    assert not motion.relit.any()
    assert motion.luma0.equal(a) and motion.luma1.equal(b)


@presets
@pytest.mark.parametrize("length", [3, 8])
def test_a_dissolve_is_clean_or_no_worse_than_a_cross_fade(clips, name, length):
    count = 2 * length + 1
    old, new = (luma_of(clips / "paper" / f"{n}_cif.mp4", count) for n in ("akiyo", "silent"))
    shares = torch.linspace(0, 1, count).view(-1, 1, 1, 1)
    truth = old.float().lerp(new.float(), shares).round().byte()
    ours, faded = (upconvert(truth[::2], method=m, scene_cuts=False) for m in (name, "blend"))
    assert psnr(ours, truth) > min(psnr(faded, truth) - 0.5, 39.5)


@presets
@pytest.mark.parametrize("size", [12, 18, 30])
def test_a_slide_that_changes_is_a_cross_fade(name, size):
    page = torch.full((1, 160, 320), 240, dtype=torch.uint8)
    a, b = (with_text(page, text, (24, 40), size, ink=20, outline=0) for text in LINES)
    made = upconvert(torch.stack([a, a, b, b]), 4, method=name)[5]
    assert gap(made, 0.75 * a + 0.25 * b) <= 0.5


@presets
@pytest.mark.parametrize("texts", [LINES, ("", LINES[1])], ids=["changes", "appears"])
def test_a_subtitle_fades_while_the_picture_moves(name, texts):
    clip = steady(7, 2, 1, height=224, width=288) // 2 + 60
    sources = torch.stack([with_text(clip[2 * k], texts[k // 2], (40, 140)) for k in range(4)])
    (a, b), made = sources[1:3], upconvert(sources, method=name)[3]
    ink = (a != clip[2]) | (b != clip[4])
    assert psnr(made[ink], (a / 2 + b / 2)[ink]) > 30
    assert psnr(made[:, 16:80, 16:-16], clip[3, :, 16:80, 16:-16]) > 50


@presets
def test_text_that_scrolls_on_repeated_frames_is_not_faded(name):
    page = with_text(torch.full((1, 160, 320), 240, dtype=torch.uint8), LINES[0], (24, 40), ink=20)
    a, truth, b = (page.roll((3 * k, 2 * k), (1, 2)) for k in range(3))
    assert psnr(upconvert(torch.stack([a, a, b, b]), method=name)[3], truth) > 45


@presets
def test_a_large_mover_is_not_a_change_of_light(name):
    room = texture(224, 400) // 16 + torch.where(torch.arange(224) < 125, 200, 105)[:, None]
    skin = texture(224, 400, seed=5) // 4 + 30
    a, b = (with_ball(room, 190 + x, 130, 130, skin.roll(x, -1)) for x in (-16, 16))
    assert not get_method(name).estimate(a[None], b[None]).relit.any()


@pytest.mark.parametrize("textured", [False, True], ids=["plain", "textured"])
@pytest.mark.parametrize("t", [0.25, 0.5, 0.8])
@pytest.mark.parametrize("degrees", [0, 70, 135, 200, 290])
def test_a_small_fast_ball_shows_once(degrees, t, textured):
    ground = texture(144, 176) // 3 + 30
    dx, dy = (20 * round(2.2 * f(math.radians(degrees))) for f in (math.cos, math.sin))

    def at(time):
        x, y = round(88 + dx * (time - 0.5)), round(72 + dy * (time - 0.5))
        skin = (texture(144, 176, seed=4) // 2 + 128).roll((y, x), (1, 2)) if textured else 235
        return with_ball(ground, x, y, 16, skin), cover(ground, x, y, 16), cover(ground, x, y, 22)

    truth, ball, near = at(t)
    error = (interpolate(at(0)[0], at(1)[0], t).float() - truth).abs()[0]
    assert error[ball == 1].mean() < 0.1 * (truth.float() - ground)[0, ball == 1].mean()
    assert (error[near == 0] > 32).sum() <= 4  # no ghosts at its ends, and no specks


def test_a_ball_crosses_a_pan_in_a_large_frame():
    clip = steady(3, 4, 0, height=160, width=1100) // 3 + 30
    a, truth, b = (with_ball(clip[k], 500 + 45 * k, 60 + 20 * k, 28) for k in range(3))
    ball = cover(a, 545, 80, 28) == 1
    assert gap(interpolate(a, b)[0, ball].float().mean(), truth[0, ball].float().mean()) < 15


@presets
def test_a_motion_edge_has_no_steps(name):
    """Where two motions meet, the error is spread alike over the four columns of a cell."""
    ground, skin, by_column = texture(128, 160), texture(128, 160, seed=2), 0
    for x in range(68, 72):  # so that the edge itself favours no column
        a, truth, b = (
            with_ball(ground, x + 5 * k, 60 + 3 * k, 70, skin.roll((3 * k, 5 * k + x), (1, 2)))
            for k in range(3)
        )
        jumps = (interpolate(a, b, method=name).float() - truth).diff(dim=2).abs()
        by_column += F.pad(jumps, (0, 1)).view(-1, 4).sum(0)
    assert by_column[3] < 1.15 * by_column[:3].mean()


@presets
@pytest.mark.parametrize("speed", [3, 7])
def test_rolling_credits_are_clean_at_the_edges(name, speed):
    words = [
        "Camera",
        "Sound",
        "Editor",
        "Colour",
        "Grip",
        "Music",
        "Costume",
        "Lighting",
        "Design",
        "Runner",
    ]
    lines = (" ".join(words[k] for k in torch.randint(10, (3,))) for _ in range(16))
    page = torch.full((1, 300, 224), 16, dtype=torch.uint8)
    page = with_text(page, "\n".join(lines), (30, 0), 14, ink=235, outline=0)
    truth = torch.stack([page[:, speed * k :][:, :160] for k in range(13)])
    made, edges = upconvert(truth[::2], method=name), [*range(20), *range(140, 160)]
    assert psnr(made[1::2, :, edges], truth[1::2, :, edges]) > 30


@presets
@pytest.mark.parametrize("pan", [(6, 4), (20, 12), (-10, 10)], ids=str)
def test_lines_that_leave_the_frame_stay_whole(name, pan):
    y, x = torch.meshgrid(torch.arange(144.0), torch.arange(224.0), indexing="ij")

    def drawing(share):
        u, v = x - pan[0] * share, y - pan[1] * share
        strokes = torch.stack([v - 30 - 0.1 * u, u - 50 - 0.15 * v, (u - 140).hypot(v - 90) - 35])
        return (225 - 205 * (1.5 - strokes.abs().amin(0)).clamp(0, 1)).round().byte()[None]

    made = interpolate(drawing(-0.5), drawing(0.5), method=name)
    assert (made[drawing(0) < 125] > 200).float().mean() < 0.01


@presets
@pytest.mark.parametrize("bars", [(0, 0, 21, 18), (30, 27, 0, 0), (9, 9, 14, 14)], ids=str)
def test_bars_cost_nothing(name, bars):
    clip = steady(3, 5, -4, height=112, width=160, channels=3)
    boxed = F.pad(clip, bars, value=16)
    parts = get_method(name).analyze(boxed[0], boxed[2])
    assert parts.picture.tolist() == [[bars[0], bars[2], bars[0] + 160, bars[2] + 112]]
    alone = interpolate(clip[0], clip[2], method=name)
    assert psnr(parts.frame, boxed[1]) >= min(psnr(F.pad(alone, bars, value=16), boxed[1]), 50) - 1


@presets
@pytest.mark.parametrize("speed", [(5, 1), (-12, 3)], ids=str)
def test_an_overlay_stays_through_coding_noise(name, speed):
    clip, hud = steady(4, *speed, height=128, width=192).float(), torch.zeros(128, 192).bool()
    hud[20:70, 120:170] = hud[90:92, 40:70] = hud[76:106, 54:56] = True
    hud[22:68, 122:168] = False
    noisy = (torch.where(hud, 240, clip) + 3 * torch.randn(clip.shape)).clamp(0, 255).byte()
    lost = upconvert(noisy, method=name)[1::2, 0, hud] < 240 - 255 // 5
    assert lost.float().mean() < 0.02
