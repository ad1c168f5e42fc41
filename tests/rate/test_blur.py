"""Motion blur, against exposures that are known."""

import gc

import pytest
import torch
import torch.nn.functional as F
from pictures import steady

import torchfruc
from torchfruc.transforms import RandomMotionBlur


def pan(step, count=5):
    ground = F.interpolate(torch.rand(1, 3, 16, 64), (48, 192), mode="bilinear")[0]
    return torch.stack([ground.roll(step * k, -1) for k in range(count)])


@pytest.mark.parametrize(("step", "shutter"), [(8, 1), (16, 0.5), (4, 2), (24, 1)])
def test_a_pan_is_a_box_filter_in_linear_light(step, shutter):
    clip, half = pan(step), int(step * shutter / 2)
    shifts = torch.stack([clip[2].roll(x, -1) for x in range(-half, half + 1)]) ** 2.2
    expected = (torch.trapezoid(shifts, dim=0) / (2 * half)) ** (1 / 2.2)
    error = (torchfruc.motion_blur(clip, shutter)[2] - expected)[..., 48:-48]
    assert error.abs().mean() < 0.004


def test_a_closed_shutter_a_still_and_a_cut_change_nothing():
    clip = steady(3, 2, 1, channels=3)
    assert torchfruc.motion_blur(clip, 0).equal(clip)
    stills = torch.cat([clip[:1]] * 3 + [255 - clip[:1].flip(-1, -2)] * 3)
    assert torchfruc.motion_blur(stills).equal(stills)


def test_batches_and_budgets():
    clips = torch.stack([pan(3), pan(11)])
    alone = torch.stack([torchfruc.motion_blur(c, s) for c, s in zip(clips, (1, 0.5), strict=True)])
    assert torchfruc.motion_blur(clips, [1, 0.5]).equal(alone)
    torch.testing.assert_close(torchfruc.motion_blur(clips, [1, 0.5], max_memory=1e4), alone)


def test_no_tensor_outlives_a_call():
    """Even tiny ones would split the heap, so that each new frame needed more memory."""

    def tensors_after(shutter):
        torchfruc.motion_blur(pan(11), shutter)
        gc.collect()
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    first = tensors_after(1)
    assert tensors_after(0.37) <= first


def test_gradients_are_finite_at_black_and_keep_the_light():
    clip = pan(4, 3).mul(torch.arange(192) > 40).requires_grad_()
    assert torch.autograd.grad(torchfruc.motion_blur(clip).sum(), clip)[0].isfinite().all()
    (grad,) = torch.autograd.grad(torchfruc.motion_blur(clip, gamma=1).sum(), clip)
    assert grad.mean().item() == pytest.approx(1, abs=0.01)


def test_the_transform_draws_for_each_clip_and_leaves_the_rest():
    clips, action = torch.stack([pan(8, 3)] * 2), torch.rand(2, 3)
    fixed = RandomMotionBlur(0.5)({"video": clips, "action": action})
    assert fixed["video"].equal(torchfruc.motion_blur(clips, 0.5)) and fixed["action"] is action
    assert torch.equal(*RandomMotionBlur()(clips))
    assert not torch.equal(*RandomMotionBlur(same_on_batch=False)(clips))


@pytest.mark.parametrize("options", [{"shutter": -1}, {"shutter": [1, 1]}, {"gamma": 0}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        torchfruc.motion_blur(pan(1, 2), **options)
