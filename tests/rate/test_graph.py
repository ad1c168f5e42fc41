"""Compiled and exported converters give the eager frames, from one graph for all lengths."""

import pytest
import torch
from pictures import gap, steady
from test_rate import lively
from torch.export import Dim

from torchfruc import RateConverter, resample, upconvert
from torchfruc.methods.registry import resolve
from torchfruc.rate.batches import as_detector
from torchfruc.rate.graph import upconvert_at_once


@pytest.fixture(autouse=True)
def _nothing_compiled():
    torch.compiler.reset()


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("factor", [1, 2, 3, 2.5, "2/3", 0.25], ids=str)
def test_both_plans_give_the_same_frames(factor, loop):
    for length in (1, 2, 11):
        clips = torch.stack([lively()[:length], lively().flip(0)[:length]])
        out = upconvert_at_once(clips, factor, resolve("quality"), as_detector(True), loop=loop)
        assert out.equal(upconvert(clips, factor, loop=loop))


def test_one_graph_serves_all_lengths_with_gradients():
    model = RateConverter("quality", 2.5, layout="CTHW")
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager", dynamic=True)
    for length in (5, 6, 7, 8, 9, 10, 11):
        clip = lively()[-length:].transpose(0, 1).contiguous().requires_grad_()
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


def test_export_takes_any_batch_and_length():
    model, clips = RateConverter("fast", 3), torch.stack([lively(), lively().flip(0), lively()])
    sizes = {"clip": {0: Dim.DYNAMIC, 1: Dim.DYNAMIC}}
    program = torch.export.export(model, (clips[:2, :5].clone(),), dynamic_shapes=sizes).module()
    assert program(clips).equal(model(clips))


def test_what_is_planned_in_python_runs_outside_the_graph():
    def model(clip):
        doubled = upconvert(clip + 1, method="blend", replace_repeats=True)
        return resample(doubled, [0.5, 3], method="blend") - 1

    compiled = torch.compile(model, backend="eager")
    assert all(compiled(clip).equal(model(clip)) for clip in (lively(), lively(8)))


def test_vmap_over_clips():
    clips = torch.stack([lively(), lively().flip(0)])
    assert gap(torch.vmap(upconvert)(clips), upconvert(clips)) < 1e-6
