"""The backward passes of the kernels against those of the torch ops."""

import dataclasses
import sys

import pytest
import torch
from pictures import gap
from test_twins import both, fenced, hard_pairs, scrambled
from tiles import tiles_scene

import torchfruc
from torchfruc import ops
from torchfruc._dispatch import backend, derivatives

pytestmark = pytest.mark.usefixtures("kernels")

NAMES = ["paper", "bilateral", "fast", "quality"]
TIMES = torch.tensor([0.3, 0.5, 0.85, 0.6])


def pull(render, a, b, grad):
    """Both gradients. The kernels must not leave their work to the torch code."""
    a, b = a.detach().requires_grad_(), b.detach().requires_grad_()
    with pytest.MonkeyPatch.context() as patch:
        if backend.current_backend() != "torch":
            patch.delattr(derivatives, "adjoint_of")
        return torch.stack(torch.autograd.grad(render(a, b), (a, b), grad))


def check(render, a, b, grad=None, within=2e-5):
    ours, spec = both(pull, render, a, b, torch.randn_like(a) if grad is None else grad)
    assert ours.dtype == a.dtype
    assert gap(ours, spec) < within * spec.abs().max()


def floats(*size, channels=3):
    return torch.stack(hard_pairs(*size, channels)) / 255


@pytest.mark.parametrize("size", [(1, 1), (7, 5), (3, 70), (67, 2), (70, 83)], ids=str)
@pytest.mark.parametrize("name", NAMES)
def test_at_any_size(name, size):
    model, (a, b) = torchfruc.get_method(name), floats(*size)
    motion = model.estimate(a, b)
    check(lambda x, y: model.render(x, y, motion, TIMES), a, b)


@pytest.mark.parametrize("name", NAMES)
def test_ends_subsampled_planes_half_floats_and_strides(name):
    model, (a, b) = torchfruc.get_method(name), floats(45, 58, channels=2)
    motion, t = model.estimate(a, b), torch.tensor([0.4, 0.7, 0, 1])

    def render(x, y):
        return model.render(x, y, motion, t)

    for down, across in [(2, 2), (1, 4)]:
        check(render, a[..., ::down, ::across], b[..., ::down, ::across])
    check(render, a.bfloat16(), b.bfloat16(), within=0.01)
    check(render, a, b, torch.randn(58).expand_as(a))


@pytest.mark.parametrize("scale", [1, 5])
def test_bars_light_objects_and_a_wider_range(scale):
    model, (a, b) = torchfruc.get_method("quality"), floats(50, 90) * scale - (scale - 1) / 2
    motion = model.estimate(a, b)
    scene = {
        "luma": (motion.luma0, motion.luma1),
        "static": torch.rand(4, 1, 50, 90) > 0.9,
        "picture": torch.tensor([[0, 0, 90, 50], [5, 7, 83, 41]] * 2).to(motion.picture),
        "relit": torch.tensor([True, True, False, True]),
        "objects": dataclasses.replace(motion.objects, masks=torch.rand(4, 2, 50, 90) > 0.7),
    }
    paths = ops.trace(motion.forward, motion.backward, TIMES)
    for step in (1, 2):
        planes = a[..., ::step, ::step], b[..., ::step, ::step]
        check(lambda x, y: ops.weighted_obmc(x, y, paths, TIMES, **scene), *planes)


@pytest.mark.parametrize("steps", [(1, 1), (2, 2)], ids=str)
def test_every_rule_of_painting(steps):
    a, b, *rest = tiles_scene((43, 59), steps=steps)
    check(lambda x, y: torch.ops.torchfruc.obmc_tiles(x, y, *rest), a, b)


def test_a_white_area_keeps_its_gradient(backend):
    white, grad = torch.ones(1, 1, 40, 40), torch.randn(1, 1, 40, 40)
    assert gap(pull(torchfruc.get_method("quality"), white, white, grad), grad / 2) < 1e-5


def test_a_projection_on_odd_blocks():
    a, b = floats(40, 37)
    field = ops.MotionField(9 * torch.randn(4, 2, 8, 3), torch.zeros(4, 8, 3), (5, 13), (40, 37))
    for t in (TIMES, 0, 1):
        check(lambda x, y, t=t: ops.project(x, y, field, t).frame, a, b)
        check(lambda x, y, t=t: ops.obmc(x, y, field, t, overlap=7), a, b)


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("side", ["start", "end"])
@pytest.mark.parametrize("name", NAMES)
def test_wild_vectors_stay_inside(name, side):
    model, (a, b) = torchfruc.get_method(name), floats(37, 49, channels=1)
    motion = model.estimate(a, b)
    fields = {k: scrambled(v) for k, v in vars(motion).items() if isinstance(v, ops.MotionField)}
    motion = dataclasses.replace(motion, **fields)
    a, b, grad = (fenced(x, side) for x in (a, b, torch.randn_like(a)))
    check(lambda x, y: model.render(x, y, motion, TIMES), a, b, grad)


@pytest.mark.parametrize("name", NAMES)
def test_neither_threads_nor_the_batch_change_a_bit(name):
    (a, b), model = floats(300, 40), torchfruc.get_method(name)
    grad, threads = torch.randn_like(a), torch.get_num_threads()
    expected = pull(model, a, b, grad)[:, :1]
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            assert pull(model, a[:1], b[:1], grad[:1]).equal(expected)
    finally:
        torch.set_num_threads(threads)
