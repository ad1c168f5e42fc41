"""A row of times for each clip, and holding the last frame."""

import pytest
import torch
from pictures import gap

import torchfruc
from torchfruc.datasets.triplet_files.images import read_images
from torchfruc.evaluation import moving_scene
from torchfruc.evaluation.pictures.drawing import to_image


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


@pytest.mark.parametrize(
    ("factor", "length"), [(2, 10), (2.5, 12), (1.5, 8), (1.25, 6), (0.5, 3), (1, 5)]
)
def test_holding_the_last_frame(factor, length):
    """The lengths are those of `convert`, which rounds the duration to the nearest frame."""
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


@pytest.mark.parametrize("factor", [2.5, 1.25])
def test_the_held_clip_is_the_converted_file(tmp_path, factor):
    clip, (source, result) = moving_scene(5, 16, 16), (tmp_path / "in", tmp_path / "out")
    source.mkdir()
    for n, frame in enumerate(clip):
        to_image(frame).save(source / f"{n}.png")
    torchfruc.convert(source, f"{result}/", factor=factor, input_fps=8, method="blend")
    held = torchfruc.upconvert(clip, factor, method="blend", hold_last=True)
    assert read_images(*sorted(result.iterdir())).equal(held)
