"""What the pyramid method sees of a pair."""

import pytest
import torch
from pictures import gap, steady

from torchfruc import ops, use_backend
from torchfruc.ops.pyramid.guide import guide

UNITS = {
    "uint8": lambda x: x,
    "unit": lambda x: x / 255,
    "half": lambda x: (x / 255).half(),
    "small": lambda x: x / 1e5,
    "offset": lambda x: (x.int() + 3000).to(torch.uint16),
    "fill": lambda x: torch.where(x > 150, -9999, x / 7),
    "nan": lambda x: torch.where(x > 150, torch.nan, x / 7),
    "cast": lambda x: x.float(),
    "hdr": lambda x: (x / 90).float() ** 12,
    "hdr counts": lambda x: ((x / 255) ** 12 * 65535).to(torch.uint16),
}


def assert_twins_agree(frame0, frame1):
    with use_backend("torch"):
        specified = guide(frame0, frame1)
    assert all(map(torch.equal, specified, guide(frame0, frame1)))


@pytest.mark.parametrize("size", [(1, 1), (7, 5), (20, 17), (99, 135)])
def test_the_guides_twin_agrees(kernels, size):
    clip = steady(3, 3, 1, height=size[0], width=size[1], channels=4)
    clip[:, 0] //= 16  # little luma, so that colour and alpha are needed
    for channels in (1, 2, 3, 4):
        for unit in UNITS.values():
            frames = unit(clip[:, :channels])
            assert_twins_agree(frames[:-1], frames[1:])
    for step in (1, 2, 4):
        for frames in (clip, UNITS["offset"](clip)):
            groups = frames[:, :1], frames[:, 1:3, ::step, ::step], frames[:, 3:]
            assert_twins_agree(tuple(g[:-1] for g in groups), tuple(g[1:] for g in groups))


@pytest.mark.parametrize("unit", ["uint8", "unit", "half", "cast"])
@pytest.mark.parametrize("dimming", [1, 12])
def test_ordinary_pictures_give_their_luma(backend, unit, dimming):
    clip = (steady(2, 3, 1) // 4 * 3 + steady(2, 3, 1, channels=3, seed=1) // 4) // dimming
    frames = UNITS[unit](clip)
    assert all(map(torch.equal, guide(frames[:1], frames[1:]), ops.luma(clip[:1], clip[1:])))


@pytest.mark.parametrize(
    ("scale", "offset", "dtype"),
    [(1e-9, 0, torch.float32), (0.1, 280, torch.float32), (1e-3, 1e9, torch.float64)],
)
def test_any_unit_is_stretched_to_eight_bits(backend, scale, offset, dtype):
    clip = steady(2, 3, 1)
    frames = clip.to(dtype) * scale + offset
    assert gap(torch.cat(guide(frames[:1], frames[1:])), clip) <= 1


@pytest.mark.parametrize("fill", [-9999, 65535, 9.97e36, torch.nan, torch.inf])
def test_a_fill_value_leaves_the_rest_its_contrast(backend, fill):
    frames = steady(2, 3, 1) / 50
    frames[..., :70] = frames[..., 30, 80] = fill
    rest = torch.cat(guide(frames[:1], frames[1:]))[..., :30, 70:].float()
    assert (rest.max() - rest.min()) > 150


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("gain", [300, 1e4])
def test_a_bright_area_and_the_rest_both_keep_their_contrast(backend, gain, dtype):
    frames = (steady(2, 3, 1).to(dtype) / 255) ** 2.2
    frames[:, :, :16] *= gain
    picture = guide(frames[:1], frames[1:])[0].float()
    assert picture[:, :, :16].std() > 10 and picture[:, :, 16:].std() > 10


def test_floats_up_to_one_keep_a_linear_scale_however_dark(backend):
    frames = (steady(2, 3, 1) / 255) ** 12
    frames[:, :, :16] = steady(2, 3, 1, height=16) / 255
    assert all(map(torch.equal, guide(frames[:1], frames[1:]), ops.luma(frames[:1], frames[1:])))


def test_a_small_change_of_colour_shows_unless_much_else_moves(backend):
    clip = torch.full((2, 3, 64, 96), 128, dtype=torch.uint8)
    clip[0, :, 8:16, 8:16] = clip[1, :, 8:16, 12:20] = torch.tensor([200, 98, 93]).view(3, 1, 1)
    assert gap(*ops.luma(clip[:1], clip[1:])) == 0
    assert gap(*guide(clip[:1], clip[1:])) > 30
    clip[..., 24:, :] = steady(2, 5, height=40)
    assert all(map(torch.equal, guide(clip[:1], clip[1:]), ops.luma(clip[:1], clip[1:])))


@pytest.mark.parametrize("unit", ["uint8", "unit"])
def test_the_inner_frames_of_a_clip_are_converted_once(kernels, unit):
    clip = UNITS[unit](steady(4).expand(-1, 3, -1, -1).contiguous())
    starts, ends = guide(clip[:-1], clip[1:])
    assert starts[1].data_ptr() == ends[0].data_ptr()


def test_a_noisy_extra_channel_is_left_out(backend):
    clip = steady(2, 1, 0)
    noisy = torch.cat([clip, torch.randint_like(clip, 256)], dim=1)
    assert torch.cat(guide(noisy[:1], noisy[1:])).equal(clip)


def test_groups_of_planes_are_checked():
    picture = steady(1)
    with pytest.raises(ValueError, match=r"\(Y, UV\)"):
        guide((picture, picture), (picture, picture))
