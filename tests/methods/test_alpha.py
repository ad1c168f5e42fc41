"""Colour hidden under transparent pixels."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from pictures import as_dtype, gap, steady
from PIL import Image
from torch import nn

import torchfruc
from torchfruc import PyramidFRUC, interpolate, use_backend
from torchfruc.rate.stream import Frame, retime

COLOUR = torch.tensor([200, 60, 30]).view(3, 1, 1)


class Fade(nn.Module):
    def forward(self, frame0, frame1, t):
        assert frame0.dtype == torch.uint8
        return frame0.float().lerp(frame1.float(), t.view(-1, 1, 1, 1))


def sprite(hidden):
    """A disc at three places, 2.5 pixels apart, with `hidden` around it. (3, 4, 48, 64)"""
    y, x = torch.meshgrid(torch.arange(48.0), torch.arange(64.0), indexing="ij")
    discs = [(14.5 - (x - at).hypot(y - 24)).clamp(0, 1) for at in (27, 29.5, 32)]
    alpha = (torch.stack(discs)[:, None] * 255).round()
    return torch.cat([torch.where(alpha > 0, COLOUR, hidden), alpha], 1).byte()


def between(method, frame0, frame1, t=0.5):
    return interpolate(frame0, frame1, t, method=method, alpha=True)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float32])
def test_a_sprite_keeps_its_colour_to_the_edge(method, dtype):
    clip = as_dtype(sprite(steady(3, 0, 0, height=48, width=64, channels=3)), dtype)
    out = between(method, clip[0], clip[2]).double()
    colour = as_dtype(COLOUR.byte(), dtype).double()
    assert ((out[:3] / colour - 1).abs() * (out[3] > 1e-4)).max() < 1e-3


def test_without_the_option_the_fourth_channel_is_just_data():
    clip = sprite(255)
    mean = (clip[0].float() + clip[2]) / 2
    assert gap(interpolate(clip[0], clip[2], method="blend"), mean) <= 0.5


def test_a_users_module_gets_its_dtype_and_no_hidden_colour():
    one, other = (between(Fade(), clip[0], clip[2]) for clip in (sprite(0), sprite(255)))
    assert (one * (one[3] > 0)).equal(other * (other[3] > 0))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float32])
def test_opaque_pictures_come_out_as_without_it(method, dtype):
    clip = steady(2, 3, 1, height=48, width=64, channels=4)
    clip[:, 3] = 255
    # Beside a sprite, so that the batch cannot take the short cut.
    a, b = (as_dtype(torch.stack([clip[k], sprite(0)[k]]), dtype) for k in (0, 1))
    assert between(method, a, b, 0.3)[0].equal(interpolate(a[0], b[0], 0.3, method=method))


def test_sources_and_stills_are_kept_whole(method):
    clip = sprite(77)
    assert between(method, clip[0], clip[2], 1).equal(clip[2])
    assert between(method, clip[0], clip[0]).equal(clip[0])


@pytest.mark.parametrize("name", ["quality", "paper"])
def test_hidden_luma_and_chroma_stay_out_of_a_files_planes(name):
    def middle(hidden):
        clip = sprite(hidden)
        seen = torch.max_pool2d(clip[:, 3:].float(), 2) > 0
        chroma = torch.where(seen, COLOUR[1:], hidden).byte()
        frames = [Frame((clip[k, :1], chroma[k], clip[k, 3:]), Fraction(k)) for k in (0, 2)]
        return next(retime(frames, [Fraction(1)], method=name, alpha=True)).planes

    (y, uv, alpha), (_, other_uv, other_alpha) = middle(0), middle(255)
    assert alpha.equal(other_alpha) and uv.equal(other_uv)
    assert y[alpha > 0].unique().tolist() == [200]


@pytest.mark.parametrize("fill", [-9999, 9.97e36, torch.nan])
def test_a_mask_of_valid_pixels_keeps_a_fill_value_from_spreading(fill):
    clip = steady(3, 2, 1).float() / 10 + 280
    valid = torch.ones_like(clip)
    valid[..., 20:40, 30:50] = valid[..., 50, 70] = 0
    clip = torch.cat([torch.where(valid > 0, clip, fill), valid], 1)
    data, cover = between("quality", clip[0], clip[2])
    assert (data - 293)[cover > 0.5].abs().max() < 20
    assert (cover[valid[1, 0] > 0] > 0.5).float().mean() > 0.97


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_the_twins_agree(kernels, dtype):
    clip = steady(4, 3, 1, height=21, width=37, channels=5)
    clip[:, 3] = (clip[:, 3].int() * 4 - 400).clamp(0, 255)
    clip, t = as_dtype(clip, dtype), torch.tensor([0, 0.3, 1])
    with use_backend("torch"):
        specified = between("blend", clip[:-1], clip[1:], t)
    assert gap(between("blend", clip[:-1], clip[1:], t), specified) <= 1
    assert specified[0].equal(clip[0]) and specified[2].equal(clip[3])


def test_a_large_batch_is_taken_in_parts(monkeypatch):
    clip, t = sprite(9) / 255, torch.tensor([0.2, 0.7])
    whole = between("fast", clip[:-1], clip[1:], t)
    monkeypatch.setattr("torchfruc.methods.adapters.alpha._MOST_PIXELS", 1)
    assert between("fast", clip[:-1], clip[1:], t).equal(whole)


def test_a_hook_changes_nothing():
    clip, watched, calls = sprite(255), PyramidFRUC(), []
    watched.register_forward_hook(lambda *_: calls.append(1))
    assert between(watched, clip[0], clip[2]).equal(between("quality", clip[0], clip[2]))
    assert calls == [1]


def test_frames_without_alpha_are_refused():
    with pytest.raises(ValueError, match="RGBA"):
        between("blend", *steady(2, channels=3))


def disc_over(hidden, x):
    rows, columns = np.mgrid[:48, :64]
    alpha = (np.clip(10.5 - np.hypot(columns - x, rows - 24), 0, 1) * 255).astype(np.uint8)
    colour = np.where(alpha[..., None] > 0, (255, 0, 0), (0, hidden, 0)).astype(np.uint8)
    return Image.fromarray(np.dstack([colour, alpha]))


ON_IMAGES = {
    "interpolate": lambda clip: torchfruc.interpolate(*clip),
    "upconvert": lambda clip: torchfruc.upconvert(clip, scene_cuts=False)[1],
    "resample": lambda clip: torchfruc.resample(clip, [0.5], scene_cuts=False)[0],
    "stream": lambda clip: list(torchfruc.upconvert_stream(iter(clip), scene_cuts=False))[1],
    "transform": lambda clip: torchfruc.transforms.UpconvertFrameRate(2, scene_cuts=False)(clip)[1],
}


@pytest.mark.parametrize("call", ON_IMAGES)
def test_the_mode_of_a_pil_image_says_that_it_has_alpha(call):
    new = np.asarray(ON_IMAGES[call]([disc_over(255, 24), disc_over(255, 31)]))
    assert new[24, 27, 3] == 255 and not new[..., 1][new[..., 3] > 0].any()


def test_blur_refuses_transparent_images():
    clip = [disc_over(255, 24), disc_over(255, 31)]
    for blur in (torchfruc.motion_blur, torchfruc.transforms.RandomMotionBlur()):
        with pytest.raises(ValueError, match=r"transparency.*background"):
            blur(clip)
    opaque = [image.convert("RGB").convert("RGBA") for image in clip]
    assert torchfruc.motion_blur(opaque)[0].getextrema()[3] == (255, 255)
