"""A method's frame as two warped frames, a mask and a flow."""

import pytest
import torch
from pictures import gap, inner, pan, psnr, steady

import torchfruc
from torchfruc import PyramidFRUC, TripleFRUC, get_method, upconvert
from torchfruc.evaluation import moving_scene

MOVING = ["paper", "bilateral", "unilateral", "fast", "quality"]


def recombined(parts):
    return parts.mask * parts.warped0 + (1 - parts.mask) * parts.warped1


@pytest.mark.parametrize("t", [0, 0.3, 1])
@pytest.mark.parametrize("rescale", [lambda x: x / 255, lambda x: (x / 255 - 0.45) / 0.22])
def test_the_parts_recombine_to_the_methods_own_frame(method, t, rescale):
    clip = rescale(moving_scene(3, 45, 70))
    a, b, model = clip[:1], clip[2:], get_method(method)
    parts = model.decompose(a, b, t)
    assert parts.frame.equal(model(a, b, t))
    assert gap(recombined(parts), parts.frame) < 1e-5
    assert parts.mask.shape == (1, 1, 45, 70) and parts.flow.shape == (1, 4, 45, 70)
    assert 0 <= parts.mask.min() <= parts.mask.max() <= 1


@pytest.mark.parametrize("name", MOVING)
def test_each_part_of_a_pan_is_known(name):
    def middle(frames):  # beyond the reach of the border's blocks, whose matches leave the frame
        return inner(frames)[..., 16:-16]

    clip = steady(5, 2, 0, height=64, width=128, channels=3) / 255
    # A little brighter, so that each warped frame shows which source it is from.
    parts = get_method(name).decompose(clip[:1] * 0.9, clip[4:] * 0.9 + 0.01, 0.25)
    assert gap(middle(parts.warped0), middle(clip[1:2]) * 0.9) < 0.003
    assert gap(middle(parts.warped1), middle(clip[1:2]) * 0.9 + 0.01) < 0.003
    assert gap(middle(parts.mask), torch.tensor(0.75)) < 1e-4
    for source, flow in zip((clip[:1], clip[4:]), parts.flow.split(2, dim=1), strict=True):
        assert gap(middle(torchfruc.warp(source, flow)), middle(clip[1:2])) < 1e-5


def test_the_mask_chooses_the_source_that_shows_a_border():
    clip = steady(3, 6, 0, height=64, width=96) / 255
    mask = PyramidFRUC().decompose(clip[:1], clip[2:]).mask[0, 0, 32]
    assert sorted([round(mask[1].item(), 3), round(mask[-2].item(), 3)]) == [0, 1]


def test_each_warped_frame_has_a_gradient_to_its_own_source(method):
    a, b = (frame.requires_grad_() for frame in steady(2, channels=3)[:, None] / 255)
    parts = get_method(method).decompose(a, b)
    for warped, source in ((parts.warped0, a), (parts.warped1, b)):
        (grad,) = torch.autograd.grad(inner(warped).sum(), source, retain_graph=True)
        assert grad.sum().item() == pytest.approx(inner(warped).numel(), rel=0.02)


class InForward(PyramidFRUC):
    def forward(self, frame0, frame1, t=0.5):
        return recombined(self.decompose(frame0, frame1, t))


class WithKeyword(PyramidFRUC):
    def forward(self, frame0, frame1, t=0.5, motion=None):
        return recombined(
            self.decompose(frame0.double(), frame1.double(), t, motion=motion)
        ).float()


class InRender(PyramidFRUC):
    def render(self, frame0, frame1, motion, t=0.5):
        return recombined(self.decompose(frame0, frame1, t, motion=motion))


@pytest.mark.parametrize("kind", [InForward, WithKeyword, InRender])
def test_a_subclass_that_refines_the_parts_gets_the_clips_motion(kind):
    clip = pan([(k * k, 0) for k in range(5)], height=40, width=64, channels=3) / 255
    expected = upconvert(clip)
    assert psnr(255 * expected[1::2], 255 * PyramidFRUC()(clip[:-1], clip[1:])) < 45
    assert gap(upconvert(clip, method=kind()), expected) < 1e-4


@pytest.mark.parametrize("kind", [PyramidFRUC, TripleFRUC])
def test_it_compiles_as_one_graph(kind):
    torch.compiler.reset()
    (a, b), model = steady(2, channels=3)[:, None] / 255, kind()
    compiled = torch.compile(lambda: model.decompose(a, b).warped0, fullgraph=True, backend="eager")
    assert compiled().equal(model.decompose(a, b).warped0)


def test_what_has_no_parts_is_refused():
    a, b = steady(2, channels=3)[:, None]
    with pytest.raises(TypeError, match="float frames"):
        PyramidFRUC().decompose(a, b)
    with pytest.raises(NotImplementedError, match="NetworkMethod has no flow"):
        torchfruc.NetworkMethod(get_method("blend")).decompose(a / 255, b / 255)
