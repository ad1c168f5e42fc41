"""A row of times for each clip, and holding the last frame."""

import pytest
import torch
from pictures import gap

import torchfruc
from torchfruc.evaluation import moving_scene


@pytest.mark.parametrize(
    "form", [list, torch.tensor, lambda x: torch.tensor(x, requires_grad=True)]
)
def test_each_clip_has_its_own_times(form):
    clip, times = moving_scene(5, 32, 48) / 255, [[0.5, 3.25, 1.0], [2.75, 0.0, 3.5]]
    clips = torch.stack([clip, clip.flip(0)])
    alone = torch.stack([torchfruc.resample(*each) for each in zip(clips, times, strict=True)])
    assert gap(torchfruc.resample(clips, form(times)).detach(), alone) < 1e-5
    with pytest.raises(TypeError, match="one for each clip"):
        torchfruc.resample(clips, form([*times, times[0]]))


@pytest.mark.parametrize(("factor", "length"), [(2, 10), (2.5, 13), (0.5, 3), (1, 5)])
def test_holding_the_last_frame(factor, length):
    clip = moving_scene(5, 16, 16)
    held = torchfruc.RateConverter("blend", factor, hold_last=True)
    plain, new = torchfruc.upconvert(clip, factor, method="blend"), held(clip)
    assert (
        len(new) == length
        and new[: len(plain)].equal(plain)
        and (new[len(plain) :] == clip[-1]).all()
    )
    assert torch.export.export(held, (clip,)).module()(clip).equal(new)


def test_jit_trace_is_refused_with_a_remedy():
    with pytest.raises(RuntimeError, match=r"torch\.export"):
        torch.jit.trace(torchfruc.RateConverter("blend"), torch.zeros(2, 3, 16, 16))
