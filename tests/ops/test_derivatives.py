"""torch.func, forward mode, higher derivatives and the derivative in t."""

import dataclasses
import functools

import pytest
import torch
from pictures import gap, inner, steady
from torch.autograd import forward_ad
from torch.autograd.graph import save_on_cpu
from torch.func import grad, jvp, vmap
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torchfruc
from torchfruc import get_method, interpolate, ops, upconvert

KINDS = ["paper", "bilateral", "quality"]


def clip(frames=2, dx=3, **size):
    size = {"height": 24, "width": 40, "channels": 3} | size
    return steady(frames, dx, 1, **size) / 255


def test_vmap_over_frames_times_and_clips(method):
    frames, t = clip(4), torch.tensor([0.0, 0.3, 0.8])
    a, b = frames[:-1], frames[1:]

    def between(x, y, at):
        return interpolate(x, y, at, method=method)

    assert vmap(between)(a, b, t).equal(between(a, b, t))
    assert vmap(between, (3, 0, None))(a.movedim(0, 3), b, 0.4).equal(between(a, b, 0.4))
    each = vmap(lambda at: interpolate(a, b, at, method=method, max_memory=1))(t)
    assert each.equal(torch.stack([between(a, b, at) for at in t]))
    clips = torch.stack([frames, frames.flip(0)])
    assert vmap(lambda x: upconvert(x, method=method))(clips).equal(upconvert(clips, method=method))


@pytest.mark.parametrize("name", KINDS)
def test_every_mode_gives_the_same_derivative(name):
    (a, b), (change, weights) = clip(), torch.randn(2, 3, 24, 40)

    def loss(x):
        return (interpolate(x, b, 0.3, method=name) * weights).sum()

    (expected,) = torch.autograd.grad(loss(leaf := a.clone().requires_grad_()), leaf)
    assert expected.abs().sum() > 100
    assert grad(loss)(a).equal(expected)
    assert vmap(grad(loss))(torch.stack([b, a]))[1].equal(expected)
    assert grad(lambda x: vmap(loss)(x).sum())(torch.stack([b, a]))[1].equal(expected)
    slope = pytest.approx((expected * change).sum().item(), abs=2e-3)
    assert jvp(loss, (a,), (change,))[1].item() == slope
    with forward_ad.dual_level():
        assert forward_ad.unpack_dual(loss(forward_ad.make_dual(a, change))).tangent.item() == slope


def test_forward_mode_through_clips_and_chunks():
    frames = clip(4)
    ones = torch.ones_like(frames)
    slope = jvp(lambda x: upconvert(x, method="paper", max_memory=1), (frames,), (ones,))[1]
    assert gap(slope, torch.tensor(1)) < 1e-5


@pytest.mark.parametrize("name", ["paper", "fast"])
def test_second_derivatives(name):
    model, (a, b) = get_method(name), clip(height=10, width=13, channels=1).double()[:, None]
    motion, change = model.estimate(a, b), torch.randn_like(a)

    def loss(x):
        return model.render(x, b, motion, 0.4).square().sum()

    expected = (grad(loss)(a + 1e-6 * change) - grad(loss)(a - 1e-6 * change)) / 2e-6
    assert gap(jvp(grad(loss), (a,), (change,))[1], expected) < 1e-6
    assert gap(grad(lambda x: jvp(loss, (x,), (change,))[1])(a), expected) < 1e-6
    assert gap(torch.autograd.functional.vhp(loss, a, change)[1], expected) < 1e-6
    twice = jvp(lambda x: jvp(loss, (x,), (change,))[1], (a,), (change,))[1]
    assert twice.item() == pytest.approx((expected * change).sum().item())


@pytest.mark.parametrize("name", ["paper", "quality"])
def test_the_backward_pass_keeps_little_more_than_the_frames(backend, name):
    a, b = (frame.requires_grad_() for frame in clip(height=48, width=64))
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.nbytes), lambda x: x):
        interpolate(a, b, method=name)
    assert 1 <= sum(kept) / (a.nbytes + b.nbytes) < 1.5


@pytest.mark.parametrize("at", [0.0, 0.3, 1.0])
def test_the_slope_of_a_cross_fade_is_the_difference(at):
    (a, b), t = clip(), torch.tensor(at)
    frame, slope = jvp(lambda s: interpolate(a, b, s, method="blend"), (t,), (torch.tensor(1.0),))
    assert frame.equal(interpolate(a, b, at, method="blend"))
    assert gap(slope, b - a) < 1e-6


@pytest.mark.parametrize("name", ["paper", "fast", "quality"])
def test_the_slope_in_t_follows_the_motion(name):
    frames = steady(9, 1, 0, height=64, width=96) / 255
    a, b, t = frames[0], frames[8], torch.tensor(0.5)
    slope = jvp(lambda s: interpolate(a, b, s, method=name), (t,), (torch.tensor(1.0),))[1]
    truth = (frames[5] - frames[3]) * 4
    assert torch.cosine_similarity(inner(slope).flatten(), inner(truth).flatten(), 0) > 0.75

    t = torch.nn.Parameter(torch.tensor(0.5))
    optimizer = torch.optim.Rprop([t], lr=0.03)
    for _ in range(12):
        optimizer.zero_grad()
        inner(interpolate(a, b, [t], method=name) - frames[6]).square().mean().backward()
        optimizer.step()
    assert t.item() == pytest.approx(0.75, abs=0.13 if name == "paper" else 0.03)


def test_a_gradient_reaches_t_through_vmap():
    (a, b), t = clip(), torch.tensor([0.2, 0.7], requires_grad=True)
    vmap(lambda at: interpolate(a, b, at, method="blend"))(t).sum().backward()
    assert t.grad.tolist() == pytest.approx([(b - a).sum().item()] * 2, abs=1e-3)


def test_what_gets_no_derivative_is_refused():
    (a, b), t = clip()[:, None], torch.tensor(0.4, requires_grad=True)
    field = get_method("paper").estimate(a, b).bilateral
    for lost in (
        lambda: interpolate(a, b, t, method="repeat"),
        lambda: interpolate(a.byte(), b.byte(), t),
        lambda: torchfruc.TripleFRUC().analyze(a, b, t),
        lambda: jvp(lambda s: ops.obmc(a, b, field, s), (t.detach(),), (torch.tensor(1.0),)),
        lambda: ops.obmc(a, b, dataclasses.replace(field, vectors=field.vectors * t)),
        lambda: interpolate(a, b, t, method="nearest"),
        lambda: torchfruc.PyramidFRUC().analyze(a, b, t),
        lambda: torchfruc.motion_blur(clip(), t),
        lambda: torchfruc.motion_blur(clip(), [t]),
        lambda: torchfruc.resample(clip(), t[None], replace_repeats=True),
        lambda: torchfruc.warp(a, field.to_flow() * t, mode="nearest"),
    ):
        with pytest.raises(RuntimeError, match="no derivative with respect to"):
            lost()


@pytest.mark.parametrize("budget", [1, 1 << 30])
@pytest.mark.parametrize("recorded", [False, True])
def test_results_can_be_changed_in_place(method, budget, recorded):
    frames = clip(3).requires_grad_(recorded)
    with torch.set_grad_enabled(recorded):
        out = interpolate(frames[None, :-1], frames[None, 1:], method=method, max_memory=budget)
    residual = torch.zeros_like(out, requires_grad=True)
    out += residual
    out.sum().backward()
    assert residual.grad.eq(1).all()


@pytest.mark.parametrize("name", ["paper", "quality"])
def test_the_backward_pass_in_the_modes_of_a_training_loop(backend, name):
    a, b = clip()

    def gradient(call=interpolate):
        call(leaf := a.clone().requires_grad_(), b, method=name).square().sum().backward()
        return leaf.grad

    expected = gradient()
    for mode in (FlopCounterMode(display=False), save_on_cpu(), torch.autocast("cpu")):
        with mode:
            assert gap(gradient(), expected) < 1e-6
    assert gradient(functools.partial(checkpoint, interpolate, use_reentrant=False)).equal(expected)
    torch.use_deterministic_algorithms(True)
    try:
        assert gradient().equal(gradient())
        assert gap(gradient(), expected) < 1e-5
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", ["paper", "fast"])
def test_an_exported_program_has_a_derivative_in_t_or_says_how_to_get_one(name):
    model, (a, b), t = get_method(name), clip()[:, None], torch.tensor([0.4], requires_grad=True)
    with pytest.raises(RuntimeError, match="example t that requires"):
        torch.export.export(model, (a, b, t.detach())).module()(a, b, t)
    exported = torch.export.export(model, (a, b, t)).module()
    ours, eager = (torch.autograd.grad(f(a, b, t).square().sum(), t)[0] for f in (exported, model))
    assert ours.equal(eager)


def scale_floats(value, gain):
    """A stage's result, as if the stage had a weight."""
    if isinstance(value, tuple):
        return tuple(scale_floats(part, gain) for part in value)
    if dataclasses.is_dataclass(value):
        return dataclasses.replace(
            value, **{k: scale_floats(v, gain) for k, v in vars(value).items()}
        )
    return value * gain if torch.is_tensor(value) and value.is_floating_point() else value


@pytest.mark.parametrize(
    ("name", "stage"),
    [("paper", x) for x in ("bilateral_search", "unilateral_search", "smoothing")]
    + [("quality", x) for x in ("guide", "search", "neighbours", "acceleration", "tracing")],
)
def test_a_stage_whose_weights_would_never_learn_is_refused(name, stage):
    model, gain = get_method(name), torch.ones((), requires_grad=True)

    def learn(module, inputs, result):
        return scale_floats(tuple(x / 255 for x in result) if stage == "guide" else result, gain)

    getattr(model, stage).register_forward_hook(learn)
    with pytest.raises(RuntimeError, match=r"no derivative with respect to the motion.*Detach"):
        torchfruc.upconvert(clip(3), method=model)
    with torch.no_grad():
        frames = torchfruc.upconvert(clip(3), method=model)
    assert frames.equal(torchfruc.upconvert(clip(3), method=name))


def test_a_guide_may_return_a_channel_of_frames_that_need_a_gradient():
    class Green(torch.nn.Module):
        def forward(self, frame0, frame1):
            return frame0[:, -1:], frame1[:, -1:]

    frames = clip().requires_grad_()
    torchfruc.upconvert(frames, method=torchfruc.PyramidFRUC(guide=Green())).sum().backward()
    assert frames.grad.sum().item() == pytest.approx(3 * frames[0].numel(), rel=0.01)
