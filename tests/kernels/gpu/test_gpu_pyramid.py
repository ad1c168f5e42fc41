"""The twins of the pyramid method. The `checked` fixture compares each call with the torch op."""

import dataclasses

import pytest
import torch
from inputs import DEPTHS, SIZES, on_torch_ops, pairs, wild
from pictures import steady, texture
from scenes import crowded_clip
from thresholds import SWEEPS

import torchfruc
from torchfruc import ops
from torchfruc._kernels.gpu.runtime import launching

SCENE = {"find_picture", "measure_light", "relight", "held_pixels"}


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_method(gpu, checked, size):
    name = ["fast", "quality"][SIZES.index(size) % 2]
    torchfruc.interpolate(*pairs(gpu, *size), torch.rand(4), method=name)
    assert {"follow_motion", "trace", "obmc_tiles", *SCENE} <= checked


def test_tiles_as_small_as_on_a_gpu(gpu, checked, monkeypatch):
    monkeypatch.setattr(launching, "widening", 1)
    clip = steady(2, 3, -1, height=17, width=18).to(gpu) / 255
    for name in ("paper", "fast"):
        torchfruc.interpolate(clip[0], clip[1] * 0.7, 0.4, method=name)
    assert {"triple_render", "obmc_tiles"} <= checked


@pytest.mark.parametrize("sweep", SWEEPS)
def test_each_side_of_the_rarer_thresholds(gpu, checked, sweep):
    sweep(gpu)
    assert checked


def busy_pairs(height, width):
    """Pans between bars: with a logo and fast squares, with a flash, and with replaced text."""
    a, b = steady(2, 4, 0, height=height, width=width).repeat(1, 3, 1, 1).unsqueeze(2) // 2
    for left in range(8, width - 80, 150):
        a[0, :, 22:38, left : left + 16] = b[0, :, 26:42, left + 56 : left + 72] = 255
    a[0, :, 9:17, 40:66] = b[0, :, 9:17, 40:66] = 250 * (torch.arange(26) % 9 < 3)
    b[1] += torch.linspace(20, 100, width).byte()
    b[2], strokes = a[2], 255 * torch.randint(2, (2, 16, 64))
    a[2, :, 16:32, 20:84], b[2, :, 16:32, 20:84] = strokes
    fence = 255 * torch.randint(2, a[2, :, :, 300:].shape)  # so that the text is not all the change
    a[2, :, :, 300:], b[2, :, :, 300:] = fence, fence.roll(1, -1)
    a[..., :5, :] = b[..., :5, :] = a[..., -3:] = b[..., -3:] = 0
    return a, b


@pytest.mark.parametrize("width", [101, 1030])  # frames over 1024 are reduced further
def test_scene(gpu, checked, width):
    a, b = (frames.to(gpu) for frames in busy_pairs(48, width))
    picture = ops.find_picture(a, b)
    *lit, relit = ops.match_light(a, b, picture=picture)
    with on_torch_ops():
        fields = ops.pyramid_search(*lit, picture=picture)
    static = ops.static_mask(a, b, *fields, picture=picture)
    objects = ops.find_objects(*lit, *fields, picture=picture)
    scene = {"picture": picture, "relit": relit, "objects": objects}
    paths = ops.trace(*fields, 0.4)
    fronts = ops.trace_objects(paths, objects, 0.4)
    if width < 1024:
        ops.weighted_obmc(a, b, fronts, 0.4, luma=lit, static=static, **scene)
    assert picture[0].tolist() == [0, 5, width - 3, 48] and relit[:2].tolist() == [False, True]
    assert static[0, 0, 9:17, 40:66].any()
    assert objects.masks[0].flatten(1).any(1).all() and not fronts.offsets.equal(paths.offsets)
    assert {"find_objects", "trace_objects", *SCENE} <= checked


def test_overlays_and_changed_text(gpu, checked):
    clip, model = crowded_clip(165, 205).to(gpu), torchfruc.get_method("fast")
    with on_torch_ops():
        motion = model.estimate(clip[:-1], clip[1:])
    for gaps in ([[0, 1], [1, 1], [1, 0]], [[1, 0], [0, 1], [5, 1]]):
        found = model.link(motion, motion[1:2], motion[:1], torch.tensor(gaps, device=gpu).float())
        assert found.static[2, 0, 30:70, 150:153].any() and found.fade[1, 0, 90:].any()
    assert "held_pixels" in checked


def test_a_large_frame_is_searched_at_half_size(gpu, checked):
    a, b = steady(2, 7, 1, height=18, width=1030).to(gpu)[:, None]
    field = ops.pyramid_search(a, b, block_size=16, effort=1)[0]
    vectors = field.vectors.cpu()  # in deterministic mode, CUDA has no median along a dimension
    assert vectors.flatten(2).median(2).values.tolist() == [[7, 1]] and not (vectors % 0.5).any()


def test_light_is_matched_only_where_that_helps(gpu, checked):
    """A pan, then with a flash, less contrast, a lamp and a dimming; and a large bright mover."""
    a, b = steady(2, 4, 0, height=120, width=200).repeat(1, 6, 1, 1).unsqueeze(2) // 2 + 40
    b[1] += 60
    b[2] = b[2] // 3 + 50
    b[3] += torch.linspace(0, 70, 200).byte()
    b[4] -= torch.linspace(0, 40, 120).byte()[:, None]
    a[5, :, 30:70, 20:60] = b[5, :, 30:70, 120:160] = 255
    picture = torch.tensor([[0, 0, 200, 120], [7, 9, 181, 111]] * 3, device=gpu).int()
    relit = ops.match_light(a.to(gpu), b.to(gpu), picture=picture)[2]
    assert relit.tolist() == [False, True, True, True, True, False]
    assert checked == {"measure_light", "relight"}


def test_light_on_both_sides_of_the_verdict(gpu, checked):
    a = texture(64, 64).repeat(9, 1, 1, 1) // 2
    b = a + 2 * (torch.rand(a.shape) < torch.linspace(0.3, 1, 9).view(-1, 1, 1, 1)).byte()
    relit = ops.match_light(a.to(gpu), b.to(gpu))[2]
    assert relit.any() and not relit.all()


def test_search_between_bars(gpu, checked):
    a, b = (frames[:2] for frames in pairs(gpu, 20, 70))
    picture = torch.tensor([[9, 3, 60, 18], [99, -5, 2**31 - 1, -(2**31)]], device=gpu).int()
    ops.pyramid_search(a, b, effort=1, smoothness=1000, picture=picture)
    assert checked == {"follow_motion"}


@pytest.mark.parametrize("dtype", DEPTHS, ids=str)
def test_rendering_at_each_depth_and_subsampling(gpu, checked, dtype):
    (down, across), model = DEPTHS[dtype], torchfruc.get_method("fast")
    a, b = (frames[:2] for frames in pairs(gpu, 21, 37, 5, dtype=dtype))
    with on_torch_ops():
        motion = dataclasses.replace(model.estimate(a, b), relit=torch.arange(2, device=gpu) > 0)
    b = b.contiguous(memory_format=torch.channels_last)
    model.render(a[..., ::down, ::across], b[..., ::down, ::across], motion, torch.rand(2))
    assert "obmc_tiles" in checked


def test_with_wild_vectors_and_values(gpu, checked):
    a, b = (frames[:2] for frames in pairs(gpu, 19, 25, dtype=torch.float32))
    a[0, 0, 4, 5], b[0, 0, 17, 20] = torch.nan, torch.inf
    model = torchfruc.get_method("quality")
    with on_torch_ops():
        motion = model.estimate(a, b)
    fields = wild(motion.forward), wild(motion.backward)
    ops.static_mask(a, b, *fields)
    objects = ops.find_objects(a, b, *fields)
    seeds = torch.tensor([3, 12, -7, 2**31 - 1, -(2**31)])[torch.randint(5, objects.seeds.shape)]
    objects = ops.Objects(seeds.int().to(gpu), ~objects.found, objects.masks)
    motion = dataclasses.replace(motion, forward=fields[0], backward=fields[1], objects=objects)
    assert model.render(a, b, motion, 0.3)[1].isfinite().all()
    assert {"held_pixels", "find_objects", "trace_objects", "obmc_tiles"} <= checked


@pytest.mark.parametrize(("name", "step"), [("quality", 1), ("fast", 2)])
def test_gradients(gpu, checked, name, step):
    a, b = (frames.to(gpu) for frames in busy_pairs(44, 90))
    model, t = torchfruc.get_method(name), [0.3, 0.6, 1]
    with on_torch_ops():
        motion = model.estimate(a, b)
    # Values beyond [0, 1] widen the range that overshoot is clipped to, and so get its gradient.
    a, b = ((x[..., ::step, ::step] / 64 - 1).requires_grad_() for x in (a, b))
    frames = model.render(a, b, motion, t)
    frames.backward(torch.randn_like(frames))
    assert a.grad[:2].any() and not a.grad[2].any()
    assert "obmc_tiles_adjoint" in checked
