"""What holds for every method, on the torch ops and on the kernels."""

import copy
import pickle

import numpy as np
import pytest
import torch
from pictures import as_dtype, gap, inner, pan, psnr, steady
from PIL import Image

import torchfruc
from torchfruc import get_method, interpolate, upconvert

DTYPES = [torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32, torch.float64]
MOVING = ["paper", "bilateral", "unilateral", "fast", "quality"]


def pair(**size):
    clip = steady(2, 4, 2, **({"height": 24, "width": 40, "channels": 3} | size))
    return clip[0], clip[1]


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_stills_and_ends_come_back_bit_for_bit(device_backend, method, dtype, device):
    if device.type == "mps" and dtype == torch.float64:
        pytest.skip("MPS has no float64")
    a, b = (as_dtype(frame, dtype).to(device) for frame in pair())
    before = a.clone(), b.clone()
    out = interpolate(torch.stack([a, a, a]), torch.stack([a, b, b]), [0.3, 0, 1], method=method)
    assert (out.dtype, out.device.type) == (dtype, device.type)
    assert out.equal(torch.stack([a, a, b]))
    assert a.equal(before[0])
    assert b.equal(before[1])


@pytest.mark.parametrize("name", MOVING)
@pytest.mark.parametrize("step", [1, 2, 3])
def test_a_pan_is_followed_to_any_time(device_backend, name, step, device):
    clip = steady(5, 2, -1, height=80, width=96, channels=3).to(device)
    out = interpolate(clip[0], clip[4], step / 4, method=name)
    assert gap(inner(out.cpu(), 32), inner(clip[step].cpu(), 32)) <= 1


def test_baselines():
    a = torch.full((1, 2, 2), 10, dtype=torch.uint8)
    b = torch.full((1, 2, 2), 50, dtype=torch.uint8)
    assert interpolate(a, b, 0.25, method="blend").unique().tolist() == [20]
    assert interpolate(a, b, 0.75, method="repeat").equal(a)


@pytest.mark.parametrize("size", [(1, 1), (7, 5), (143, 175), (1080, 9)], ids=str)
def test_any_size_and_memory_layout(method, size):
    a, b = (frame[None] for frame in pair(height=size[0], width=size[1]))
    expected = interpolate(a, b, method=method)
    assert expected.shape == a.shape
    for layout in (
        lambda x: x.contiguous(memory_format=torch.channels_last),
        lambda x: x.repeat_interleave(2, -1)[..., ::2],
        lambda x: x.repeat(1, 2, 2, 2)[:, :3, : size[0], : size[1]],
        lambda x: x.mT.contiguous().mT,
    ):
        assert interpolate(layout(a), layout(b), method=method).equal(expected)


def test_a_frame_comes_back_as_it_was_held():
    a, b = pair()
    expected = interpolate(a, b).movedim(0, -1).numpy()
    arrays = [frame.movedim(0, -1).numpy().copy() for frame in (a, b)]
    out = interpolate(*arrays, layout="HWC")
    assert isinstance(out, np.ndarray)
    assert out.flags.c_contiguous
    assert np.array_equal(out, expected)
    assert interpolate(*map(Image.fromarray, arrays)) == Image.fromarray(expected)
    a, b = (frame[None].contiguous(memory_format=torch.channels_last) for frame in (a, b))
    for out in (interpolate(a, b), get_method("paper")(a, b)):
        assert out.is_contiguous(memory_format=torch.channels_last)


def test_an_empty_batch(backend, method):
    empty = torch.ones(0, 3, 8, 8)
    assert interpolate(empty, empty, method=method).shape == empty.shape
    assert upconvert(torch.ones(0, 4, 3, 8, 8), method=method).shape == (0, 7, 3, 8, 8)


def test_a_sample_does_not_depend_on_its_batch_or_chunk(backend, method):
    a, b = torch.rand(2, 2, 2, 3, 21, 35) * torch.tensor([1, 255]).view(2, 1, 1, 1)
    t = torch.rand(2, 2)
    whole = interpolate(a, b, t, method=method)
    assert whole.equal(interpolate(a, b, t, method=method, max_memory=1))
    assert whole[1, 0].equal(interpolate(a[1, 0], b[1, 0], t[1, 0], method=method))


@pytest.mark.parametrize("name", ["paper", "quality"])
@pytest.mark.parametrize("dtype", DTYPES[2:], ids=str)
def test_floats_get_the_vectors_of_their_uint8_twin(backend, name, dtype):
    a, b = (frame[None] for frame in pair())
    expected = get_method(name).estimate(a, b).forward
    found = get_method(name).estimate(as_dtype(a, dtype), as_dtype(b, dtype)).forward
    assert found.vectors.equal(expected.vectors)
    assert found.costs.equal(expected.costs)


@pytest.mark.parametrize("name", ["paper", "quality"])
@pytest.mark.parametrize(
    "rescale",
    [
        lambda x: x.float(),
        lambda x: (x / 255 - 0.45) / 0.22,
        lambda x: (x.int() * 4).to(torch.uint16),
    ],
    ids=["0-255", "normalised", "10-bit"],
)
def test_other_value_ranges(backend, name, rescale):
    clip = rescale(steady(3, 3, 1, channels=3))
    spread = clip.double().max() - clip.double().min()
    assert gap(inner(interpolate(clip[0], clip[2], method=name)), inner(clip[1])) <= spread / 500


@pytest.mark.parametrize("name", MOVING)
def test_dark_sixteen_bit_frames_keep_their_depth_and_lights(backend, name):
    clip = steady(3, 2, 0).int()
    clip = torch.where(clip > 170, 65535, 7 * clip + 1).to(torch.uint16)
    out = inner(interpolate(clip[0], clip[2], method=name))
    assert gap(out, inner(clip[1])) <= 1
    assert out.int().max() == 65535


@pytest.mark.parametrize("name", ["fast", "quality"])
def test_ringing_stays_within_the_value_range(backend, name):
    clip = (steady(2, 3, 1, channels=4) > 128).float()
    out = interpolate(clip[0], clip[1], method=name)
    assert (out.min(), out.max()) == (0, 1)
    ten_bit = (clip * 1023).to(torch.uint16)
    assert interpolate(ten_bit[0], ten_bit[1], method=name).int().max() == 1023


@pytest.mark.parametrize("name", MOVING)
@pytest.mark.parametrize("channels", [2, 5])
def test_extra_channels_move_with_the_picture(backend, name, channels):
    clip = steady(3, 3, 1, channels=channels) / 255
    clip[:, -1] *= 5000  # a depth map, whose range must not flatten the luma
    out = interpolate(clip[0], clip[2], method=name)
    assert gap(inner(out[-1]), inner(clip[1, -1])) < 5


@pytest.mark.parametrize("name", ["paper", "quality"])
def test_half_precision_past_column_2048_under_autocast(backend, name):
    clip = (steady(3, 3, 0, height=16, width=2200) / 255).half()
    with torch.autocast("cpu", torch.bfloat16):
        out = interpolate(clip[0], clip[2], method=name)
    assert out.equal(interpolate(clip[0], clip[2], method=name))
    assert out.isfinite().all()
    assert gap(out[..., 2048:-32], clip[1, ..., 2048:-32]) < 2e-3


def test_half_precision_at_its_limit_does_not_overflow(backend, method):
    clip = ((steady(2, 3, 1, height=24, width=40) > 128) * 65504.0).half()
    assert interpolate(clip[0], clip[1], method=method).isfinite().all()


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
def test_a_bad_sample_leaves_the_others_alone(backend, method, poison):
    a, b = (torch.stack([frame / 255] * 3) for frame in pair())
    clean = interpolate(a, b, method=method)
    a[1, :, 5:9] = b[1, 0] = poison
    assert interpolate(a, b, method=method)[::2].equal(clean[::2])


def test_modules_survive_copying(method):
    a, b = pair()
    model = torchfruc.RateConverter(method)
    expected = model(torch.stack([a, b]))
    for twin in (
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        model.to(torch.half).eval(),
    ):
        with torch.inference_mode():
            assert twin(torch.stack([a, b])).equal(expected)


def test_8k():
    clip = pan([(0, 0), (6, 2), (12, 4)], height=270, width=480).repeat(1, 1, 16, 16)
    out = interpolate(clip[0], clip[2], method="fast")
    assert out.shape == (1, 4320, 7680)
    assert psnr(inner(out[:, -270:, -480:], 48), inner(clip[1, :, -270:, -480:], 48)) > 45
