"""What a user's stages and wrappers are given."""

import copy
import dataclasses
import functools

import numpy as np
import pytest
import torch
from torch import nn
from torchvision import tv_tensors

import torchfruc
from torchfruc._utils.modules import accepted
from torchfruc.evaluation import moving_scene


def bare(function):
    def wrapper(*args, **options):
        return function(*args, **options)

    return wrapper


class Named(nn.Module):
    def forward(self, a, b, picture=None): ...


class Decorated(nn.Module):
    forward = torch.no_grad()(Named.forward)


class Undeclared(nn.Module):
    forward = bare(Named.forward)


class Child(Named):
    def forward(self, a, b, **options): ...


class Partial(nn.Module):
    forward = functools.partialmethod(Named.forward)


class Patched(nn.Module):
    def __init__(self):
        super().__init__()
        self.forward = Named().forward


class Holder(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *args, **options):
        return self.inner(*args, **options)


@pytest.mark.parametrize("kind", [Named, Decorated, Partial, Patched])
def test_a_stage_gets_the_options_that_it_names(kind):
    for stage in (kind(), torch.compile(kind())):
        assert accepted(stage, picture=1, relit=2) == {"picture": 1}


@pytest.mark.parametrize("stage", [Undeclared(), Child(), Holder(Named()), Holder(nn.L1Loss())])
def test_a_stage_that_takes_kwargs_gets_all_options_whatever_it_holds(stage):
    assert accepted(stage, picture=1, relit=2) == {"picture": 1, "relit": 2}


def test_wrapping_every_stage_changes_no_frame_eager_or_compiled():
    clip, model = moving_scene(3, 48, 64), torchfruc.PyramidFRUC()
    for name, stage in list(model.named_children()):
        setattr(model, name, Holder(stage))
    converter = torchfruc.RateConverter(model)
    compiled = torch.compile(converter, fullgraph=True, backend="eager")
    assert converter(clip).equal(torchfruc.upconvert(clip))
    assert compiled(clip).equal(torchfruc.upconvert(clip))


@pytest.mark.parametrize("alpha", [False, True])
def test_the_guide_stage_runs_once_and_on_the_frames(alpha):
    model, seen = torchfruc.PyramidFRUC("fast"), []
    model.guide.register_forward_pre_hook(lambda _, frames: seen.append(frames[0].shape[1]))
    torchfruc.upconvert(torch.rand(3, 4, 24, 32), method=model, alpha=alpha)
    assert seen == [4]


def test_a_function_is_a_method():
    def later(frame0, frame1, t):
        return frame1

    clip = moving_scene(5, 24, 32)
    assert torchfruc.upconvert(clip, method=later, max_memory=1e9)[1::2].equal(clip[1:])
    assert torchfruc.interpolate(clip[:2], clip[1:3], range(2), method=later)[1].equal(clip[2])
    assert torchfruc.evaluate(clip, later).methods == ["later"]


def test_torchvision_types_are_kept():
    video = tv_tensors.Video(torch.rand(2, 3, 16, 16))
    assert type(torchfruc.upconvert(video, method="blend")) is tv_tensors.Video
    assert type(torchfruc.interpolate(*map(tv_tensors.Image, video))) is tv_tensors.Image


def test_a_masked_array_is_refused():
    clip = np.ma.masked_greater(moving_scene(2, 16, 16).numpy(), 200)
    for frames in (clip, list(clip)):
        with pytest.raises(TypeError, match="masked array"):
            torchfruc.upconvert(frames)


def test_a_record_can_be_cast_field_by_field():
    a, b = moving_scene(2, 48, 64).split(1)
    field = copy.copy(torchfruc.get_method("fast").estimate(a, b).forward)
    for part in dataclasses.fields(field)[:1]:
        setattr(field, part.name, field.vectors.bfloat16())
    assert field.vectors.dtype == torch.bfloat16


def test_a_mask_is_never_averaged():
    mask = tv_tensors.Mask((moving_scene(3, 24, 32)[:, :1] > 120).to(torch.uint8) * 10)
    for call in (
        lambda: torchfruc.upconvert(mask),
        lambda: torchfruc.resample([tv_tensors.Mask(frame) for frame in mask], [0.5]),
        lambda: torchfruc.interpolate(mask, mask),
        lambda: torchfruc.get_method("blend")(mask, mask),
        lambda: torchfruc.motion_blur(mask, method="nearest"),
        lambda: list(torchfruc.upconvert_stream(map(tv_tensors.Mask, mask))),
    ):
        with pytest.raises(TypeError, match="A Mask holds class numbers"):
            call()
    copied = torchfruc.upconvert(mask, 3, method="nearest")
    assert type(copied) is tv_tensors.Mask and copied.equal(mask[[0, 0, 1, 1, 1, 2, 2]])
    flow = torch.full((3, 2, 24, 32), 0.6)
    warped = torchfruc.warp(mask, flow)
    assert type(warped) is tv_tensors.Mask and warped[..., :-1, :-1].equal(mask[..., 1:, 1:])
    with pytest.raises(ValueError, match="Mask"):
        torchfruc.warp(mask, flow, mode="bilinear")


def test_nearest_takes_the_earlier_frame_at_a_tie():
    clip = torch.arange(2).to(torch.uint16).view(2, 1, 1, 1)
    assert torchfruc.upconvert(clip, 4, method="nearest").flatten().tolist() == [0, 0, 0, 1, 1]


def test_a_module_that_returns_unit_floats_for_uint8_frames_is_refused():
    clip = moving_scene(3, 48, 64)
    for call in (
        lambda method: torchfruc.upconvert(clip, method=method),
        lambda method: torchfruc.interpolate(clip[0], clip[1], method=method),
    ):
        with pytest.raises(ValueError, match=r"uint8.*0 to 1.*NetworkMethod"):
            call(lambda a, b, t: (a / 255 + b / 255) / 2)
    dark = clip // 64
    new = torchfruc.upconvert(dark, method=lambda a, b, t: a.float(), scene_cuts=False)
    assert new[1::2].equal(dark[:-1])
