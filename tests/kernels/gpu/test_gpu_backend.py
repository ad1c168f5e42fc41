"""How the Triton kernels are chosen, and how they fit torch's own tools."""

import errno
import re
import warnings
from pathlib import Path

import pytest
import torch
import triton.language as tl
from guards import guarded
from pictures import gap, steady

import torchfruc
from torchfruc import ops
from torchfruc._dispatch import backend, trials
from torchfruc._kernels.gpu import frames
from torchfruc._kernels.gpu.paper import median
from torchfruc._kernels.gpu.pyramid.obmc.painting import Arguments
from torchfruc._kernels.gpu.runtime import launching
from torchfruc.methods.memory import pairs_at_once
from torchfruc.ops import selfcheck

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a real GPU")
each_method = pytest.mark.parametrize("method", ["paper", "fast", "quality"])


@pytest.fixture
def auto(gpu, monkeypatch):
    """A device that "auto" takes for a GPU, and has not tried yet."""
    monkeypatch.setattr(backend, "is_gpu", lambda device: device.type == gpu.type)
    for name in ("_passed", "_failed", "_reported"):
        monkeypatch.setattr(trials, name, set())
    with torchfruc.use_backend("auto"):
        yield gpu


def pair(device):
    return (steady(2, 2, 1, height=9, width=12, channels=3).to(device) / 255).split(1)


def paper(a, b):
    search = torchfruc.stages.UnilateralSearch(search_range=2)
    return torchfruc.methods.TripleFRUC(unilateral_search=search), (a, b)


def specified(function, *args):
    with torchfruc.use_backend("torch"):
        return function(*args)


def test_every_op_has_a_twin_that_passes_its_trial(auto):
    for path in Path(ops.__file__).parent.rglob("*.py"):
        source = path.read_text("utf-8") if path.name != "alpha.py" else ""
        for name in re.findall(r"^@twin\(.*?^def _?(\w+)", source, re.M | re.S):
            assert trials.trusted(auto, name, torch.float32), name
    for name in ("obmc", "project", "triple_render", "obmc_tiles"):
        assert trials.trusted(auto, name, torch.float32)
        assert trials.trusted(auto, f"{name}_adjoint", torch.float32), name
    assert len(trials._passed) > 25


def test_the_trial_has_something_to_find():
    (given,) = (Arguments(*args) for args in selfcheck.trial_calls(torch.float32)["obmc_tiles"])
    assert given.static[0, :, 4:].any() and given.fade.any() and given.objects[0].any()
    assert given.picture[:, 1].tolist() == [4, 4] and given.relit.tolist() == [False, True]
    assert given.scales.all()


def test_auto_tries_each_kernel_once(auto, monkeypatch):
    tried, check = [], selfcheck.check_twin
    monkeypatch.setattr(trials, "checks", [lambda *key: tried.append(key[1]), check])
    vectors = torch.randn(1, 2, 3, 4, device=auto)
    with torch.autocast(auto.type), torch.inference_mode():
        for _ in range(2):
            assert ops.vector_median(vectors).equal(specified(ops.vector_median, vectors))
    assert tried == ["vector_median"]
    assert backend.uses_kernels(auto)


def refuse(*_, **__):
    raise launching.LaunchError("no C compiler")


@pytest.mark.parametrize(
    ("module", "name", "fault", "cause", "op"),
    [
        (frames, "launch", refuse, "no C compiler", "luma"),
        (
            median,
            "vector_median",
            lambda vectors, size: vectors + 1,
            "values differ",
            "vector_median",
        ),
    ],
    ids=["does not build", "disagrees"],
)
def test_auto_warns_once_and_falls_back(auto, monkeypatch, module, name, fault, cause, op):
    monkeypatch.setattr(module, name, fault)
    model, args = paper(*pair(auto))
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        results = model(*args), model(*args)
    assert sum("Triton kernels" in str(warning.message) for warning in caught) == 1
    assert trials._failed == {(auto, op)}
    assert trials.trusted(auto, "full_search", torch.uint8)
    assert all(gap(result, specified(model, *args)) < 1e-6 for result in results)


@pytest.mark.parametrize(
    "cause",
    [
        OSError(errno.ENOSPC, "full"),
        MemoryError(),
        RuntimeError("Triton Error [CUDA]: out of memory"),
    ],
    ids=["disk", "memory", "driver"],
)
def test_a_passing_failure_is_tried_again(auto, monkeypatch, cause):
    def fail(*_, **__):
        raise launching.LaunchError("failed") from cause

    vectors = torch.randn(1, 2, 3, 4, device=auto)
    with monkeypatch.context() as spell, pytest.warns(RuntimeWarning, match="until they work"):
        spell.setattr(median, "launch", fail)
        assert ops.vector_median(vectors).equal(specified(ops.vector_median, vectors))
    assert trials.trusted(auto, "vector_median", torch.float32)


def test_the_fallback_keeps_to_max_memory(auto, monkeypatch):
    clip = torch.empty(1, 3, 64, 64, device=auto)
    with_kernels, with_ops = pairs_at_once(clip, 1 << 25), specified(pairs_at_once, clip, 1 << 25)
    trials._failed.add((auto, "obmc_tiles"))
    assert pairs_at_once(clip, 1 << 25) == with_kernels > with_ops  # the CPU's kernels stand in
    monkeypatch.setattr(backend, "_kernel_problem", lambda: "Numba is missing.")
    assert pairs_at_once(clip, 1 << 25) == with_ops


def test_a_first_use_in_a_capture_says_to_warm_up(auto, monkeypatch):
    monkeypatch.setattr(trials, "capturing", lambda _: True)
    with pytest.raises(RuntimeError, match="Warm up"):
        ops.vector_median(torch.randn(1, 2, 3, 4, device=auto))


def test_auto_survives_a_later_build_that_fails(auto, monkeypatch):
    vectors = torch.randn(1, 2, 3, 4, device=auto)
    ops.vector_median(vectors)
    monkeypatch.setattr(median, "launch", refuse)
    with pytest.warns(RuntimeWarning, match="no C compiler"):
        assert ops.vector_median(vectors).equal(specified(ops.vector_median, vectors))
    with torchfruc.use_backend("triton"), pytest.raises(RuntimeError, match="no C compiler"):
        ops.vector_median(vectors)


def test_auto_is_silent_without_triton(auto, monkeypatch):
    monkeypatch.setattr(backend, "_gpu_problem", lambda: "Triton is missing.")
    with warnings.catch_warnings(action="error"):
        assert ops.luma(*pair(auto))[0].equal(specified(ops.luma, *pair(auto))[0])
    assert not trials._passed
    with pytest.raises(RuntimeError, match="Triton is missing"), torchfruc.use_backend("triton"):
        pass


def test_forcing_needs_a_gpu_or_the_interpreter(monkeypatch):
    monkeypatch.setattr(launching, "INTERPRETED", False)
    with torchfruc.use_backend("triton"), pytest.raises(RuntimeError, match="TRITON_INTERPRET=1"):
        ops.luma(*pair("cpu"))


def test_compile_export_and_autocast(gpu):
    model, args = paper(*pair(gpu))
    expected = model(*args)
    with torch.autocast(gpu.type):
        compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
        assert compiled(*args).equal(expected)
    assert torch.export.export(model, args).module()(*args).equal(expected)


def test_a_clip_is_rendered_in_place(gpu):
    clip = steady(3, 1, 0, height=6, width=7, channels=3).to(gpu)
    clip = clip.contiguous(memory_format=torch.channels_last)
    convert = torchfruc.RateConverter(paper(*clip[:2])[0], factor=2, scene_cuts=False)
    assert gap(convert(clip), specified(convert, clip)) <= 1


@launching.kernel
def _faulty(values: tl.tensor, out: tl.tensor, load_at: int, store_at: int, step: int):
    k = tl.arange(0, 4)
    tl.store(out + store_at + k * step, tl.load(values + load_at + k))


@pytest.mark.skipif(not launching.INTERPRETED, reason="a GPU cannot be watched")
@pytest.mark.parametrize(
    ("fault", "message"),
    [((-1, 0, 1), "a load is outside"), ((0, 1, 1), "a store is outside"), ((0, 0, 0), "race")],
)
def test_the_watchdog_barks(gpu, fault, message):
    values, _, out = torch.arange(12).split(4)
    with pytest.raises(launching.LaunchError, match=message):
        launching.launch(_faulty, 1, values, out, *fault)


def test_the_guards_notice():
    values, out = torch.arange(8, device="cpu" if launching.INTERPRETED else "cuda").split(4)
    with guarded(), pytest.raises(launching.LaunchError, match="guard"):
        launching.launch(_faulty, 1, values, out, 0, 1, 1)


@needs_gpu
@each_method
def test_a_warm_clip_can_be_captured(method):
    first, second = (steady(4, dx, 1, channels=3).cuda() / 255 for dx in (2, -3))
    expected, graph = torchfruc.upconvert(second, 3, method=method), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = torchfruc.upconvert(first, 3, method=method)
    first.copy_(second)
    graph.replay()
    assert result.equal(expected)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two real GPUs")
@each_method
def test_kernels_run_on_the_tensors_own_device(method):
    results = [torchfruc.interpolate(*pair(f"cuda:{n}"), method=method) for n in range(2)]
    assert results[1].device.index == 1 and results[0].cpu().equal(results[1].cpu())
