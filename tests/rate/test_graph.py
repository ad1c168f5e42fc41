"""Compiled and exported converters give the eager frames, from one graph for all lengths."""

import pytest
import torch
from pictures import gap, steady
from test_rate import lively, ramp
from test_resample import CLOCK
from torch.export import Dim

from torchfruc import RateConverter, resample, upconvert
from torchfruc.rate.graph import resample_at_once, upconvert_at_once
from torchfruc.rate.settings import check_settings


def settings(loop):
    return check_settings("quality", loop=loop)


@pytest.fixture(autouse=True)
def _nothing_compiled():
    torch.compiler.reset()


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("factor", [1, 2, 3, 2.5, "2/3", 0.25], ids=str)
def test_both_plans_give_the_same_frames(factor, loop):
    for length in (1, 2, 11):
        clips = torch.stack([lively()[:length], lively().flip(0)[:length]])
        out = upconvert_at_once(clips, factor, settings(loop), hold_last=False)
        assert out.equal(upconvert(clips, factor, loop=loop))


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("length", [1, 2, 11])
def test_both_plans_give_the_same_frames_at_any_times(length, loop):
    clips = torch.stack([lively()[:length], lively().flip(0)[:length]])
    times = (torch.randperm(33) - 16 * loop) / 32 * (length - 1 + 3 * loop)
    out = resample_at_once(clips, times[None], settings(loop))
    assert out.equal(resample(clips, times, loop=loop))


@pytest.mark.parametrize("kind", [list, torch.tensor])
def test_resample_is_one_graph(kind):
    compiled = torch.compile(resample, fullgraph=True, backend="eager")
    assert compiled(ramp(4), kind([2.5, 0, 3]), **CLOCK).flatten().tolist() == [2.5, 0, 3]


def test_times_have_derivatives_and_can_be_vmapped():
    def shown(times):
        return resample(ramp(4).square(), times, **CLOCK).flatten()

    times = torch.tensor([2.5, 0, 1.25, 3], requires_grad=True)
    assert torch.autograd.grad(shown(times).sum(), times)[0].tolist() == [5, 1, 3, 5]
    assert torch.vmap(shown)(times.view(2, 2)).tolist() == [[6.5, 0], [1.75, 9]]
    with pytest.raises(ValueError, match="from 0 to 3"):
        shown(times + 1)
    with pytest.raises(RuntimeError, match="no derivative"):
        resample(ramp(4), times, replace_repeats=True, **CLOCK)


def test_one_graph_serves_all_lengths_with_gradients():
    model = RateConverter("quality", 2.5, layout="CTHW")
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for length in (5, 6, 7, 8, 9, 10, 11):
        clip = lively()[-length:].transpose(0, 1).contiguous().requires_grad_()
        torch._dynamo.mark_dynamic(clip, 1)
        with torch.compiler.set_stance("default" if length == 5 else "fail_on_recompile"):
            out, expected = compiled(clip), model(clip)
        assert out.equal(expected)
        weights = torch.rand_like(out)
        assert gap(*(torch.autograd.grad(x, clip, weights)[0] for x in (out, expected))) < 1e-5


def test_a_compiled_converter_holds_a_cut():
    shots = [steady(3, channels=3, seed=seed) for seed in (0, 5)]
    model = RateConverter("blend", 3)
    out = torch.compile(model, fullgraph=True, backend="eager")(torch.cat(shots))
    assert out.equal(torch.cat([model(shots[0]), shots[0][-1:], shots[1][:1], model(shots[1])]))


def test_export_takes_any_batch_length_and_size():
    model, clips = RateConverter("fast", 3), torch.stack([lively(), lively().flip(0), lively()])
    sizes = {"clip": {0: Dim("n"), 1: Dim("t", min=2), 3: Dim("h"), 4: Dim("w")}}
    program = torch.export.export(model, (clips[:2, :5].clone(),), dynamic_shapes=sizes).module()
    rows = 15 if torch.__version__ >= "2.10" else 17  # 2.9 refuses a lone row of blocks
    assert all(program(x).equal(model(x)) for x in (clips, clips[:1, :2, :, :rows, :21]))


def test_what_is_planned_in_python_runs_outside_the_graph():
    def model(clip):
        doubled = upconvert(clip + 1, method="blend", replace_repeats=True)
        return resample(doubled, ["1/2", 3], method="blend") - 1

    compiled = torch.compile(model, backend="eager")
    assert all(compiled(clip).equal(model(clip)) for clip in (lively(), lively(8)))


def test_vmap_over_clips():
    clips = torch.stack([lively(), lively().flip(0)])
    assert gap(torch.vmap(upconvert)(clips), upconvert(clips)) < 1e-6
