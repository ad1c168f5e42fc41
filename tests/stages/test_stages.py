"""Stages alone, and replaced inside the methods."""

import dataclasses

import pytest
import torch
from pictures import gap, inner, psnr, steady
from torch import nn
from torchvision.utils import flow_to_image

from torchfruc import PyramidFRUC, TripleFRUC, get_method, interpolate, ops, stages, upconvert


@pytest.fixture
def frames():
    clip = steady(2, 4, -2, channels=3)
    clip[1, :, 20:40, 30:50] = clip[0, :, 20:40, 35:55]  # something moving the other way
    return clip[:1], clip[1:]


def test_vector_conventions(backend):
    a, b = steady(2, 4, -2)[:, None]
    assert stages.BilateralSearch()(a, b).vectors[0, :, 2, 2].tolist() == [2, -1]
    assert stages.UnilateralSearch()(a, b).vectors[0, :, 4, 4].tolist() == [4, -2]
    forward, backward = stages.PyramidSearch()(a, b)
    assert backward.vectors[0, :, 4, 4].tolist() == [-4, 2]
    flow = forward.to_flow()
    assert flow[0, :, 32, 48].tolist() == [4, -2]
    assert flow_to_image(flow).shape == (1, 3, 64, 96)


def test_the_stages_chained_by_hand_are_the_method(backend, frames):
    a, b = frames
    field = stages.BilateralSearch()(a, b)
    field = dataclasses.replace(field, vectors=stages.VectorMedian()(field.vectors))
    f_bi = stages.OBMC()(a, b, field)
    search, project = stages.UnilateralSearch(), stages.Projection()
    f_i = stages.HoleFilling()(project(a, b, search(a, b)), project(b, a, search(b, a)), f_bi)
    f_u = stages.AdaptiveFusion()(f_bi, f_i, ops.bilateral_sad(a, b, field))
    for name, expected in {"paper": f_u, "bilateral": f_bi, "unilateral": f_i}.items():
        assert gap(interpolate(a, b, method=name), expected) <= 0.501


@pytest.mark.parametrize("name", ["paper", "bilateral", "unilateral", "fast", "quality"])
def test_analyze_gives_the_frame_of_a_call(backend, name, frames):
    model = get_method(name)
    parts = model.analyze(*frames, 0.3)
    assert parts.frame.equal(model(*frames, 0.3))
    assert "frame=[1, 3, 64, 96]" in repr(parts)


def test_replaced_stages_are_used(frames):
    class First(nn.Module):
        def forward(self, bilateral, unilateral, field):
            return bilateral

    assert TripleFRUC(fusion=First())(*frames).equal(interpolate(*frames, method="bilateral"))
    all_bilateral = stages.AdaptiveFusion(reliable_weight=1, unreliable_weight=1)
    assert TripleFRUC(fusion=all_bilateral)(*frames).equal(interpolate(*frames, method="bilateral"))

    parts = TripleFRUC(smoothing=nn.Identity()).analyze(*frames)
    assert parts.bilateral.vectors.equal(parts.raw_bilateral.vectors)
    assert parts.bilateral.costs.equal(parts.raw_bilateral.costs)

    model = PyramidFRUC()
    model.search, model.object_search = stages.PyramidSearch(block_size=16, effort=1), None
    assert model(*frames).equal(interpolate(*frames, method="fast"))


def test_a_search_that_keeps_to_the_documented_contract_can_replace_ours():
    class KnownMotion(nn.Module):
        def forward(self, frame0, frame1):
            assert frame0.dtype == torch.uint8 and frame0.shape == (1, 1, 64, 96)
            vectors = torch.tensor([4.0, -2]).view(1, 2, 1, 1).expand(1, 2, 8, 12)
            costs = torch.zeros(1, 8, 12)
            return tuple(ops.MotionField(v, costs, (8, 8), (64, 96)) for v in (vectors, -vectors))

    clip = steady(3, 2, -1, channels=3)
    middle = PyramidFRUC(search=KnownMotion())(clip[:1], clip[2:])
    assert inner(middle, 16).equal(inner(clip[1:2], 16))


def test_hooks_on_rendering_stages_fire(frames):
    model, seen = TripleFRUC(), []
    model.projection.register_forward_hook(lambda module, args, out: seen.append(out.holes.any()))
    assert model(*frames).equal(interpolate(*frames, method="paper"))
    assert seen == [True, True]


def test_any_module_is_a_method():
    class Later(nn.Module):
        def forward(self, frame0, frame1, t):
            return frame1

    clip = steady(3)
    assert upconvert(clip, method=Later()).equal(clip[[0, 1, 1, 2, 2]])


def test_get_method_returns_a_module_of_your_own():
    get_method("paper").fusion.reliable_weight = 0
    assert get_method("paper").fusion.reliable_weight == 2 / 3
    assert "BilateralSearch(block_size=16, search_range=8)" in repr(get_method("paper"))


@pytest.mark.parametrize("name", ["paper", "fast", "quality"])
def test_chroma_is_moved_at_its_own_resolution(backend, name):
    luma = steady(3, 4, 2, height=96, width=128)
    chroma = steady(3, 2, 1, height=48, width=64, channels=2, seed=1)
    model = get_method(name)
    out = model.render(chroma[:1], chroma[2:], model.estimate(luma[:1], luma[2:]))
    assert psnr(inner(out, 16), inner(chroma[1], 16)) > 50
