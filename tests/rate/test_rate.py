"""Clips and streams."""

import itertools
import math
import weakref
from fractions import Fraction

import pytest
import torch
from pictures import gap, inner, pan, steady

from torchfruc import PyramidFRUC, RateConverter, interpolate, upconvert, upconvert_stream
from torchfruc.rate.clips import resample
from torchfruc.rate.timeline import as_factor, as_fps, intervals


def ramp(count):
    """Frames whose value is their time, so that blending shows when each output is."""
    return torch.arange(count, dtype=torch.float64).view(-1, 1, 1, 1)


def lively(count=11):
    """Uneven motion, a repeat and a cut."""
    shot = pan([(k * k // 3, k % 2) for k in range(count - 3)], height=32, width=48, channels=3)
    return torch.cat([shot[:3], shot[2:], steady(2, height=32, width=48, channels=3, seed=4)]) / 255


@pytest.mark.parametrize("factor", [1, 2, 8, 2.5, 1.1, "1001/400", Fraction(2, 3), 0.1], ids=str)
@pytest.mark.parametrize("count", [1, 2, 11])
def test_output_frames_and_their_times(count, factor):
    ratio = Fraction(str(factor))
    expected = [float(k / ratio) for k in range(math.floor((count - 1) * ratio) + 1)]
    out = upconvert(ramp(count), factor, method="blend", scene_cuts=False)
    assert out.flatten().tolist() == pytest.approx(expected, abs=1e-12)


def test_rates_are_exact():
    assert as_factor(1 / 3) == Fraction(1, 3)
    assert as_factor(60 / (24000 / 1001)) == Fraction(1001, 400)
    assert [as_fps(x) for x in ("23.98", 29.97, "119.88")] == [
        Fraction(n, 1001) for n in (24000, 30000, 120000)
    ]
    assert [as_fps(x) for x in (30, "30", 1.0, "2997/100")] == [30, 30, 1, Fraction(2997, 100)]


def test_an_hour_does_not_drift():
    sources = ((k, k * Fraction(1001, 24000)) for k in range(86401))
    spans = intervals(sources, (k * Fraction(1001, 60000) for k in itertools.count()))
    assert sum(span.copies + len(span.phases) for span in spans) == 216001


@pytest.mark.parametrize("factor", [2, 2.5, 0.7])
def test_chunks_streams_and_batches_give_the_same_frames(method, factor):
    clip, options = lively(), {"method": method, "replace_repeats": factor == 2.5}
    whole = upconvert(clip, factor, **options)
    for budget in (1, 300_000, 1 << 30):
        assert upconvert(clip, factor, max_memory=budget, **options).equal(whole)
        streamed = upconvert_stream(iter(clip), factor, max_memory=budget, **options)
        assert torch.stack(list(streamed)).equal(whole)
    batch = torch.stack([clip.flip(0), clip, clip]).view(1, 3, *clip.shape)
    assert RateConverter(factor=factor, **options)(batch)[0, 1].equal(whole)


def test_chunks_on_the_torch_ops(backend):
    clip = lively(6)
    assert upconvert(clip, 3, max_memory=1).equal(upconvert(clip, 3))


def test_motion_is_estimated_once_a_pair():
    model, searched = PyramidFRUC(), []
    model.search.register_forward_hook(lambda module, args, out: searched.append(len(args[0])))
    clip = steady(6)
    for convert in (upconvert, lambda *args, **options: list(upconvert_stream(*args, **options))):
        searched.clear()
        assert len(convert(clip, 8, method=model, max_memory=400_000)) == 41
        assert sum(searched) == 5


def test_resample_computes_only_what_is_asked():
    model, searched = PyramidFRUC(), []
    model.search.register_forward_hook(lambda module, args, out: searched.append(len(args[0])))
    clip = lively(14)
    out = resample(clip, [Fraction(1), Fraction(11, 2), Fraction(11, 2)], method=model)
    assert sum(searched) == 3  # the pair and its neighbours
    assert out.equal(upconvert(clip)[[2, 11, 11]])


def test_phase_comes_from_the_timestamps():
    truth = steady(9, 2, 0)
    timed = [(truth[k], 5 + k / 10) for k in (0, 1, 4, 6, 8)]
    frames, times = zip(*upconvert_stream(timed, fps=10), strict=True)
    assert times == tuple(5 + Fraction(k, 10) for k in range(9))
    assert gap(inner(torch.stack(frames)), inner(truth)) <= 1


def test_timestamps_with_a_factor():
    timed = zip(ramp(3), (1, 2, 4), strict=True)
    out = [
        (frame.item(), time)
        for frame, time in upconvert_stream(timed, 2, method="blend", scene_cuts=False)
    ]
    assert out == [(0, 1), (0.5, 1.5), (1, 2), (1.5, 3), (2, 4)]


def test_short_streams():
    assert list(upconvert_stream([])) == list(upconvert_stream([], fps=30)) == []
    assert torch.stack(list(upconvert_stream(ramp(1)))).equal(ramp(1))


def test_a_producer_may_reuse_its_buffer():
    clip = lively()
    buffer = torch.empty_like(clip[0])
    assert torch.stack(list(upconvert_stream(buffer.copy_(f) for f in clip))).equal(upconvert(clip))


def test_an_endless_stream_holds_few_frames():
    read, alive = [], []

    def endless():
        for frame in itertools.cycle(steady(4, height=16, width=16)):
            read.append(None)
            yield frame

    for count, frame in enumerate(itertools.islice(upconvert_stream(endless()), 400)):
        alive.append(weakref.ref(frame))
        assert len(read) <= count // 2 + 20
    assert sum(ref() is not None for ref in alive) <= 30


def test_a_method_that_renders_twice_gets_two_results():
    class Difference(torch.nn.Module):
        def forward(self, a, b, t):
            return interpolate(a, b, t, method="paper") - interpolate(a, b, t, method="fast")

    clip = lively()
    out = upconvert(clip, 2, method=Difference(), scene_cuts=False)
    assert out[1::2].any()
    assert out[1::2].equal(Difference()(clip[:-1], clip[1:], 0.5))


def test_gradients_reach_a_method_with_weights_from_a_plain_clip():
    class Brightened(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.tensor(0.5))

        def forward(self, a, b, t):
            return interpolate(a * self.gain, b * self.gain, t, method="paper")

    model = Brightened()
    new = upconvert(lively(), 2, method=model, scene_cuts=False)[1::2].sum()
    new.backward()
    assert model.gain.grad.item() == pytest.approx(2 * new.item(), rel=1e-4)


@pytest.mark.parametrize("how", ["module", "hook"])
def test_a_frame_that_a_method_builds_on_is_not_overwritten(how):
    gain, clip = torch.tensor(0.5, requires_grad=True), lively()

    class Scaled(torch.nn.Module):
        def forward(self, a, b, t):
            return interpolate(a, b, t, method="fast") * gain

    hooked = PyramidFRUC("fast")
    hooked.obmc.register_forward_hook(lambda module, args, frames: frames * gain)
    out = upconvert(clip, 2, method=Scaled() if how == "module" else hooked, scene_cuts=False)
    out[1::2].sum().backward()
    expected = interpolate(clip[:-1], clip[1:], method="fast").sum().item()
    if how == "hook":  # the method itself also follows acceleration
        expected = upconvert(clip, 2, method="fast", scene_cuts=False)[1::2].sum().item()
    assert gain.grad.item() == pytest.approx(expected, rel=1e-4)
