"""The twins of the paper's method. The `checked` fixture compares each call with the torch op."""

import dataclasses

import pytest
import torch
from inputs import DEPTHS, SIZES, pairs, random_field, wild

import torchfruc
from torchfruc import ops


def paper_motion(frames):
    fields = [random_field(frames, block, 6) for block in (16, 8, 8, 16)]
    return torchfruc.methods.triple.TripleMotion(*fields)


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_method(gpu, checked, size):
    a, b = pairs(gpu, *size)
    torchfruc.interpolate(a, b, torch.rand(4), method="paper")
    assert {"full_search", "vector_median", "bilateral_sad", "triple_render"} <= checked


@pytest.mark.parametrize(("block", "reach"), [(1, 0), (5, 3), (12, 6), (19, 1)])
def test_with_other_settings(gpu, checked, block, reach):
    a, b = (frames[:2] for frames in pairs(gpu, 21, 27))
    field = ops.bilateral_search(a, b, block_size=block, search_range=reach)
    ops.unilateral_search(a, b, block_size=block, search_range=reach)
    ops.vector_median(field.vectors, size=2 * (reach % 4) + 1)
    ops.obmc(a, b, field, 0.3, overlap=reach)
    ops.project(a, b, field, [2 / 3, 1])
    assert checked == {"full_search", "vector_median", "obmc", "project"}


@pytest.mark.parametrize("dtype", DEPTHS, ids=str)
def test_rendering_at_each_depth_and_subsampling(gpu, checked, dtype):
    a, b = (frames[:2] for frames in pairs(gpu, 21, 27, 3, dtype=dtype))
    down, across = DEPTHS[dtype]
    planes = a[..., ::down, ::across], b[..., ::down, ::across]
    torchfruc.get_method("paper").render(*planes, paper_motion(a), torch.rand(2))
    assert "triple_render" in checked


def test_with_wild_vectors(gpu, checked):
    a, b = (frames[:2] for frames in pairs(gpu, 17, 25))
    motion = paper_motion(a)
    motion = dataclasses.replace(motion, **{k: wild(v) for k, v in vars(motion).items()})
    torchfruc.get_method("paper").render(a, b, motion, 0.3)
    ops.bilateral_sad(a, b, motion.forward)
    ops.vector_median(motion.forward.vectors)
    assert {"triple_render", "bilateral_sad", "vector_median"} <= checked


def test_gradients(gpu, checked):
    a, b = (x.requires_grad_() for x in pairs(gpu, 13, 21, 2, dtype=torch.float32))
    motion, t = paper_motion(a), [0, 0.3, 0.5, 1]
    frames = [torchfruc.get_method("paper").render(a, b, motion, t)]
    frames += [ops.obmc(a, b, motion.bilateral, t), ops.project(a, b, motion.forward, t).frame]
    torch.autograd.backward(frames, [torch.randn_like(a) * k for k in (1, 1e-30, 1e30)])
    assert {"triple_render_adjoint", "obmc_adjoint", "project_adjoint"} <= checked
