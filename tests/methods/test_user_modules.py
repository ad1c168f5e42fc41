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
from torchfruc.calls.modules import call_stage, taken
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


class Stacked(nn.Module):
    forward = bare(bare(Named.forward))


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


@pytest.mark.parametrize(
    "stage", [Named(), Decorated(), Undeclared(), Child(), Holder(Holder(Named()))]
)
def test_a_stage_gets_what_it_can_take(stage):
    assert taken(stage, {"picture": 1, "relit": 2}) == {"picture": 1}


@pytest.mark.parametrize("kind", [Stacked, Partial, Patched])
def test_a_forward_is_found_however_it_was_made(kind):
    assert taken(kind(), {"picture": 1, "relit": 2}) == {"picture": 1}


def test_a_stage_with_a_closure_compiles():
    class Scale(nn.Module):
        @bare
        def forward(self, a, b, picture=1):
            return (a + b) * picture

    class Heir(Scale):
        def forward(self, *args, **options):
            return super().forward(*args, **options)

    stage = Heir()
    call = torch.compile(
        lambda x: call_stage(stage, x, x, picture=3, relit=2), fullgraph=True, backend="eager"
    )
    assert call(torch.ones(1)).item() == 6


def test_open_keywords_beside_a_layer_take_everything():
    assert len(taken(Holder(nn.Conv2d(1, 1, 1)), {"picture": 1, "relit": 2})) == 2


class Changing(Holder):
    def __init__(self, first, second):
        super().__init__(torchfruc.get_method("fast"))
        self.changes = first, second

    def forward(self, a, b, t):
        return self.inner(self.changes[0](a), self.changes[1](b), t)


@pytest.mark.parametrize("change", [torch.detach, torch.clone])
def test_views_and_copies_get_the_clips_motion(change):
    clip = moving_scene(5, 48, 64)
    assert torchfruc.upconvert(clip, method=Changing(change, change)).equal(
        torchfruc.upconvert(clip, method="fast")
    )


@pytest.mark.parametrize("change", [torch.clone, torch.Tensor.double])
def test_casts_and_copies_with_a_missing_value_get_it_too(change):
    clip = moving_scene(5, 48, 64) / 255
    clip[2, 0, 0, 0] = torch.nan
    wrapped, plain = (
        torchfruc.upconvert(clip, method=m) for m in (Changing(change, change), "fast")
    )
    torch.testing.assert_close(wrapped[..., 8:], plain[..., 8:], atol=1e-4, rtol=0)


def test_other_frames_get_their_own_motion():
    clip, flip = moving_scene(4, 48, 64), functools.partial(torch.flip, dims=[-1])
    new = torchfruc.upconvert(clip, method=Changing(lambda x: x, flip))[1::2]
    assert new.equal(torchfruc.interpolate(clip[:-1], flip(clip[1:]), method="fast"))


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
