"""Subclasses, hooks, wrappers and networks as methods."""

import pytest
import torch
from pictures import as_dtype, gap, pan, steady
from torch import nn
from torch.utils.data import default_collate

from torchfruc import PyramidFRUC, get_method, interpolate, upconvert, upconvert_stream
from torchfruc.methods import NetworkMethod


def speeding_up():
    return pan([(k * k, 0) for k in range(5)], height=40, width=64, channels=3) / 255


class Halved(PyramidFRUC):
    def forward(self, frame0, frame1, t=0.5):
        return super().forward(frame0, frame1, t) / 2


class Normalising(PyramidFRUC):
    """It changes the frames' values, so it names the keyword and passes it on."""

    def forward(self, frame0, frame1, t=0.5, motion=None):
        return super().forward(frame0 * 1, frame1 * 1, t, motion=motion)


class Forwarding(PyramidFRUC):
    def forward(self, *args, **options):
        return super().forward(*args, **options)


class Flipping(PyramidFRUC):
    def forward(self, frame0, frame1, t=0.5, **options):
        return super().forward(frame0.flip(-1), frame1.flip(-1), t, **options).flip(-1)


class Holder(nn.Module):
    def __init__(self, method, change=lambda x: x):
        super().__init__()
        self.method, self.change = method, change

    def forward(self, frame0, frame1, t):
        return self.change(self.method(self.change(frame0), self.change(frame1), t))


def hooked(module):
    module.register_forward_hook(lambda _, args, frame: frame / 2)
    return module


def watched(module):
    module.register_forward_pre_hook(lambda *_: None)
    return module


def flipped_by_hooks(module):
    module.register_forward_pre_hook(lambda _, x: (x[0].flip(-1), x[1].flip(-1), x[2]))
    module.register_forward_hook(lambda _, args, frame: frame.flip(-1))
    return module


def compiled(module):
    return torch.compile(module, fullgraph=True, backend="eager")


@pytest.mark.parametrize(
    ("build", "gain"),
    [
        (lambda: compiled(PyramidFRUC()), 1),
        (Halved, 0.5),
        (Normalising, 1),
        (Forwarding, 1),
        (lambda: hooked(PyramidFRUC()), 0.5),
        (lambda: hooked(compiled(Halved())), 0.25),
        (lambda: watched(PyramidFRUC()), 1),
    ],
    ids=["compiled", "subclass", "keyword", "kwargs", "hook", "compiled subclass", "pre-hook"],
)
def test_a_clip_runs_the_whole_call_with_the_clips_motion(build, gain):
    torch.compiler.reset()
    clip, method = speeding_up(), build()
    expected = upconvert(clip)[1::2] * gain
    assert not expected.equal(interpolate(clip[:-1], clip[1:]) * gain)  # the neighbours matter
    assert upconvert(clip, method=method)[1::2].equal(expected)
    assert torch.stack(list(upconvert_stream(clip, method=method)))[1::2].equal(expected)
    assert interpolate(clip[0], clip[1], method=method).equal(interpolate(clip[0], clip[1]) * gain)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Holder(PyramidFRUC()),
        lambda: Holder(PyramidFRUC(), torch.clone),
        lambda: nn.DataParallel(PyramidFRUC()),
        lambda: compiled(Holder(PyramidFRUC())),
    ],
    ids=["held", "copied", "parallel", "held and compiled"],
)
def test_any_other_module_sees_one_pair(build):
    torch.compiler.reset()
    clip = speeding_up()
    assert upconvert(clip, method=build())[1::2].equal(interpolate(clip[:-1], clip[1:]))


@pytest.mark.parametrize("build", [Flipping, lambda: flipped_by_hooks(PyramidFRUC())])
def test_frames_that_a_subclass_or_a_hook_makes_are_a_new_pair(build):
    clip = speeding_up()
    alone = interpolate(clip[:-1].flip(-1), clip[1:].flip(-1)).flip(-1)
    assert upconvert(clip, method=build())[1::2].equal(alone)


class Strict(nn.Module):
    """A cross-fade that is as particular as a trained network."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, frame0, frame1, t):
        self.seen = frames = torch.cat([frame0, frame1])
        assert frames.dtype == t.dtype == self.gain.dtype
        assert (frames.shape[1], frames.shape[2] % 16, frames.shape[3] % 16) == (3, 0, 0)
        assert 0 <= frames.min() <= frames.max() <= 1
        return frame0.lerp(frame1, t.view(-1, 1, 1, 1)) * self.gain


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "rescale",
    [
        lambda x: x,
        lambda x: as_dtype(x, torch.uint16),
        lambda x: as_dtype(x, torch.float16),
        lambda x: x.double(),
        lambda x: (x / 255 - 0.45) / 0.22,
    ],
    ids=["uint8", "uint16", "half", "0-255", "normalised"],
)
def test_a_network_gets_padded_rgb_and_its_frames_are_put_back(channels, rescale):
    clip = rescale(steady(3, height=21, width=35, channels=channels))
    out = upconvert(clip, 3, method=NetworkMethod(Strict(), multiple=16), layout="TCHW")
    assert out.dtype == clip.dtype
    expected = upconvert(clip, 3, method="blend", layout="TCHW")
    assert gap(out, expected) <= (1e-3 if out.is_floating_point() else 1)


def test_a_bare_network_that_fails_on_integers_is_told_what_to_do():
    with pytest.raises(RuntimeError, match=r"uint8 frames.*NetworkMethod"):
        upconvert(steady(2, channels=3), method=Holder(PyramidFRUC(), nn.Conv2d(3, 3, 1)))


@pytest.mark.parametrize("white", [1023, 65535])
def test_a_network_sees_deep_frames_on_their_own_scale(white):
    frame, network = torch.full((3, 16, 16), white // 3).to(torch.uint16), Strict()
    NetworkMethod(network)(frame, frame)
    assert gap(network.seen, torch.tensor(1 / 3)) < 1e-6


def test_a_network_can_be_trained_through_a_clip():
    clip, network = speeding_up(), Strict()
    upconvert(clip, method=NetworkMethod(network), max_memory=1, scene_cuts=False).sum().backward()
    assert network.gain.grad.item() == pytest.approx(float((clip[:-1] + clip[1:]).sum()) / 2, 1e-3)


@pytest.mark.parametrize("name", ["paper", "quality"])
def test_motion_records_move_and_collate(name):
    clip, model = speeding_up(), get_method(name)
    a, b = clip[:-1], clip[1:]
    batch = default_collate([{"motion": model.estimate(a[[n]], b[[n]])} for n in range(4)])
    assert model.render(a, b, batch["motion"]).equal(model(a, b))
    moved = batch["motion"].to("meta", torch.float64).forward
    assert (moved.vectors.dtype, moved.costs.dtype) == (torch.float64, torch.int32)
    assert moved.vectors.is_meta
    assert moved.costs.is_meta
    with pytest.raises(ValueError, match="same sizes"):
        default_collate([model.estimate(a, b), model.estimate(a[..., 1:], b[..., 1:])])
