"""Gradients, torch.compile, torch.export and devices without data."""

import contextlib
import importlib
import io

import pytest
import torch
from pictures import gap, steady
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchfruc
from torchfruc import get_method, interpolate, upconvert
from torchfruc.methods.memory import DEFAULT_MEMORY


def pair(height=24, width=40, channels=3, dtype=torch.float32):
    clip = (steady(2, 3, 1, height=height, width=width, channels=channels) / 255).to(dtype)
    return clip[:1].clone(), clip[1:].clone()


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls.append((func, args, kwargs or {}))
        return func(*args, **(kwargs or {}))


def test_gradcheck_with_fixed_vectors(method):
    model = get_method(method)
    a, b = (frame.requires_grad_() for frame in pair(10, 13, 1, torch.float64))
    motion = model.estimate(a, b)
    assert torch.autograd.gradcheck(
        lambda x, y: model.render(x, y, motion, 0.4), (a, b), fast_mode=True
    )


@pytest.mark.parametrize("name", ["paper", "bilateral", "fast", "quality", "blend"])
def test_gradients_reach_both_frames_in_proportion(backend, name):
    frame = pair()[0]
    a, b = frame.clone().requires_grad_(), frame.clone().requires_grad_()
    interpolate(a, b, 0.25, method=name).sum().backward()
    assert gap(a.grad, torch.tensor(0.75)) < 1e-5
    assert gap(b.grad, torch.tensor(0.25)) < 1e-5


def test_gradients_through_chunks_and_clips(method):
    clip = (steady(4, height=24, width=40) / 255).requires_grad_()
    out = upconvert(clip, method=method, max_memory=1)
    assert out.equal(upconvert(clip.detach(), method=method))
    out.sum().backward()
    assert clip.grad.sum().item() == pytest.approx(out.numel(), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "module", "search"),
    [("paper", "paper.search", "full_search"), ("quality", "pyramid.search", "follow_motion")],
)
def test_the_search_stays_on_the_kernels_under_autograd(kernels, monkeypatch, name, module, search):
    home, calls = torchfruc._dispatch.backend.kernels(module), []
    kernel = getattr(home, search)
    monkeypatch.setattr(home, search, lambda *args: calls.append(None) or kernel(*args))
    a, b = pair()
    assert interpolate(a.requires_grad_(), b, method=name).requires_grad
    assert calls


@pytest.mark.parametrize("differentiable", [False, True])
def test_opcheck(differentiable):
    a, b = (frame.requires_grad_(differentiable) for frame in pair())
    with Recorder() as recorder:
        get_method("paper").analyze(a, b)
        interpolate(a, b, method="paper")
        upconvert(torch.cat([a, b, a, b]))
    calls = {func: args for func, args, _ in recorder.calls if func.namespace == "torchfruc"}
    rendering = {"obmc", "project", "triple_render", "obmc_tiles"}
    assert {op.name().removeprefix("torchfruc::") for op in calls} > rendering | {"follow_motion"}
    assert len(calls) >= 23
    for op, args in calls.items():
        leaves = [
            x.detach().requires_grad_(x.requires_grad) if torch.is_tensor(x) else x for x in args
        ]
        if not differentiable:
            torch.library.opcheck(op, leaves)
        elif leaves[0].requires_grad:
            torch.library.opcheck(
                op, leaves, test_utils=("test_schema", "test_autograd_registration")
            )


def test_compile_as_one_graph(method):
    torch.compiler.reset()
    a, b = pair()
    compiled = torch.compile(get_method(method), fullgraph=True, backend="aot_eager")
    for t in [k / 11 for k in range(12)]:  # more than the compiler would build graphs for
        assert compiled(a, b, t).equal(interpolate(a, b, t, method=method))
    a, b, t = torch.cat([a, b])[..., 3:], torch.cat([b, a])[..., 3:], torch.tensor([0.2, 0.9])
    assert compiled(a, b, t).equal(interpolate(a, b, t, method=method))


@pytest.mark.parametrize("name", ["paper", "quality"])
def test_compile_the_function_with_gradients(name):
    torch.compiler.reset()
    a, b = (frame.requires_grad_() for frame in pair())

    def loss(x, y):
        return interpolate(x, y, 0.3, method=name).square().sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(*(torch.autograd.grad(f(a, b), (a, b)) for f in (compiled, loss)))


def test_compile_with_inductor():
    torch.compiler.reset()
    a, b = pair()
    assert torch.compile(get_method("quality"), fullgraph=True)(a, b).equal(interpolate(a, b))


def test_export_is_small_and_takes_any_batch_and_size(method):
    a, b = (frame.repeat(2, 1, 1, 1) for frame in pair())
    sizes = {dim: torch.export.Dim(name) for dim, name in ((0, "batch"), (2, "high"), (3, "wide"))}
    program = torch.export.export(get_method(method), (a, b), dynamic_shapes=(sizes, sizes))
    assert len(program.graph.nodes) < 150
    torch.export.save(program, file := io.BytesIO())
    loaded = torch.export.load(file).module()
    tiny = [(2, (5, 7))] if torch.__version__ >= "2.10" else []  # 2.9 refuses a lone block
    for count, size in ((3, (24, 40)), (1, (67, 35)), *tiny):
        a, b = (frame.repeat(count, 1, 1, 1) for frame in pair(*size))
        assert loaded(a, b).equal(interpolate(a, b, method=method))


def can_fake_cuda():
    """Early versions want a driver to slice one."""
    with contextlib.suppress(RuntimeError), FakeTensorMode():
        return torch.backends.cuda.is_built() and torch.empty(2, device="cuda")[:1].is_cuda
    return False


@pytest.mark.parametrize("where", ["meta", "cuda"])
def test_no_host_sync_and_no_stray_cpu_tensor(method, where):
    """These tensors have no values, so reading one raises."""
    if where == "cuda" and not can_fake_cuda():
        pytest.skip("this torch cannot fake CUDA tensors")
    with FakeTensorMode() if where == "cuda" else torch.no_grad(), Recorder() as recorder:
        clip = torch.empty(4, 3, 40, 56, device=where)
        middle = interpolate(clip[:-1], clip[1:], torch.empty(3, device=where), method=method)
        faster = upconvert(clip, 2, method=method)
    assert (middle.shape, middle.device.type) == ((3, 3, 40, 56), where)
    assert (faster.shape, faster.device.type) == ((7, 3, 40, 56), where)
    for func, args, options in recorder.calls:
        assert func.namespace != "torchfruc"  # the real torch code ran, not a stand-in
        if any(torch.is_tensor(x) and x.is_cpu for x in tree_leaves((args, options))):
            uploads = func is torch.ops.aten._to_copy.default
            assert uploads or func.name() in ("aten::lift_fresh", "aten::detach", "prim::device"), (
                func
            )


@pytest.mark.parametrize(("name", "most"), [("paper", 500), ("fast", 3500), ("quality", 5600)])
def test_launches_are_few_and_do_not_grow_with_the_batch(name, most):
    def launches(batch):
        frames = torch.empty(batch, 3, 224, 224, device="meta")
        with Recorder() as recorder:
            interpolate(frames, frames, method=name)
        return sum(not func.is_view for func, _, _ in recorder.calls)

    assert launches(1) <= most
    assert launches(4) <= 1.5 * launches(1)


def test_a_traced_upconvert_works_on_other_frames():
    first, other = (torch.cat(pair()).roll(shift, -1) for shift in (0, 9))
    traced = make_fx(lambda clip: upconvert(clip, method="fast", scene_cuts=False))(first)
    assert traced(other).equal(upconvert(other, method="fast", scene_cuts=False))


@pytest.mark.parametrize("name", ["paper", "quality"])
def test_both_passes_of_a_1080p_pair_fit_the_default_budget(request, monkeypatch, name):
    monkeypatch.syspath_prepend(request.config.rootpath / "benchmarks")
    kept, *peaks = importlib.import_module("backward").memory(get_method(name))
    assert kept < 3 * 1080 * 1920 * 4
    assert max(peaks) < DEFAULT_MEMORY
