"""Motion that plain 8-bit luma does not show: in colour, in alpha, and in unusual units."""

from fractions import Fraction

import pytest
import torch
from pictures import inner, psnr, steady

from torchfruc import interpolate, upconvert
from torchfruc.rate.stream import Frame, retime

pytestmark = pytest.mark.parametrize("name", ["fast", "quality"])


def disc(colour, ground, radius=20, step=5):
    """Three frames of a disc that moves evenly. (3, C, 96, 128)"""
    y, x = torch.meshgrid(torch.arange(96.0), torch.arange(128.0), indexing="ij")
    distance = torch.stack([(x - 60 - k * step).hypot(y - 48) for k in range(3)])[:, None]
    colour, ground = (torch.tensor(c).float().view(-1, 1, 1) for c in (colour, ground))
    return ground.lerp(colour, (radius + 0.5 - distance).clamp(0, 1)).round().byte()


def beats_a_cross_fade(made, clip):
    error, faded = (
        x.sub(clip[1]).square().mean() for x in (made.float(), clip[::2].float().mean(0))
    )
    return error < faded / 10


@pytest.mark.parametrize(
    ("colour", "ground"),
    [
        ((255, 0, 0), (0, 128, 0)),
        ((90, 85, 200), (100, 100, 100)),
        ((180, 102, 128), (128, 128, 128)),
        ((0, 0, 0, 255), (0, 0, 0, 0)),
        ((255, 255, 255, 128), (255, 255, 255, 0)),
        ((0, 255), (0, 0)),
    ],
    ids=["red", "blue", "pale", "shadow", "mist", "grey"],
)
def test_a_shape_of_its_grounds_luma_shows_once(name, colour, ground):
    clip = disc(colour, ground)
    assert beats_a_cross_fade(interpolate(clip[0], clip[2], method=name), clip)
    assert beats_a_cross_fade(upconvert(clip[::2] / 255, method=name)[1] * 255, clip)


@pytest.mark.parametrize("channel", [1, 2, 3])
def test_a_shape_in_one_plane_of_a_file_shows_once(name, channel):
    ground = [0, 128, 128, 255 * (channel != 3)]
    clip = disc([220 if c == channel else value for c, value in enumerate(ground)], ground, step=4)
    groups = clip[:, :1], clip[:, 1:3, ::2, ::2], clip[:, 3:]
    frames = [Frame(tuple(group[k] for group in groups), Fraction(k)) for k in (0, 2)]
    planes = next(retime(frames, [Fraction(1)], method=name, alpha=True)).planes
    assert beats_a_cross_fade(planes[1 + (channel == 3)], groups[1 + (channel == 3)])


@pytest.mark.parametrize(
    ("scale", "offset", "fill", "dtype"),
    [
        (1e-5, 0, None, torch.float32),
        (0.05, 280, None, torch.float32),
        (1 / 255, 0, -9999, torch.float32),
        (1e-8, 0, 9.97e36, torch.float32),
        (0.05, 280, 0, torch.float64),
        (4, 0, 65535, torch.uint16),
        (1, 30000, 0, torch.uint16),
    ],
)
def test_units_and_outliers_cost_the_rest_of_the_frame_nothing(name, scale, offset, fill, dtype):
    clip = steady(5, 3, 1, height=96, width=128).float()
    clip = (clip + 3 * torch.randn(clip.shape)).round().clamp(0, 255)
    data = clip[::2].double() * scale + offset
    if fill is not None:
        data[..., :8, :] = data[..., 93, 125] = fill
    made = (upconvert(data.to(dtype), method=name)[1::2].double() - offset) / scale
    clean = upconvert(clip[::2] / 255, method=name)[1::2] * 255
    assert psnr(inner(made), inner(clip[1::2])) > psnr(inner(clean), inner(clip[1::2])) - 0.5


def test_a_bright_window_does_not_blind_the_search_in_linear_light(name):
    clip = (steady(3, 3, 1, height=96, width=128) / 255) ** 2.2
    clip[:, :, :24] *= 300
    new = interpolate(clip[0], clip[2], method=name)
    shown, truth = (255 * frame[:, 48:-8, 8:-8] ** (1 / 2.2) for frame in (new, clip[1]))
    assert psnr(shown, truth) > 45


@pytest.mark.parametrize("fill", [9.96921e36, torch.finfo(torch.float32).min])
def test_a_huge_fill_value_stays_one(backend, name, fill):
    clip = steady(2, 3, 1, height=48, width=64) / 255 + 5
    clip[..., :24, :24] = fill
    assert interpolate(*clip, method=name)[:, :16, :16].eq(fill).all()


def test_a_huge_scale_changes_nothing(name):
    clip = steady(3, 3, 1, height=96, width=128).float()
    new = interpolate(clip[0] * 1e31, clip[2] * 1e31, method=name) / 1e31
    assert psnr(inner(new), inner(clip[1])) > 45
