"""Devices with no kernels, such as MPS, leave work to the CPU. `Visitor` stands in for one."""

import pytest
import torch
from pictures import steady
from processes import finish, start
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

import torchfruc
from torchfruc._dispatch import backend
from torchfruc._utils import tables

DEVICE = torch.device("meta")
each_method = pytest.mark.parametrize("method", ["paper", "fast", "quality"])


class Visitor(torch.Tensor):
    """Has values, but not on the CPU."""

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), options=None):
        raise AssertionError("used outside `Device`")


class Device(TorchDispatchMode):
    """Runs the ops of visitors, and counts them. Like a real device, it refuses CPU operands."""

    launches = 0

    def __torch_dispatch__(self, op, types, args=(), options=None):
        options = dict(options or {})
        if op.namespace == "torchfruc":
            with self:
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **options)
        tensors = [x for x in tree_leaves((args, options)) if torch.is_tensor(x) and x.ndim]
        there = any(isinstance(x, Visitor) for x in tree_leaves(args))
        if there and op is not torch.ops.aten.copy_.default:
            assert not any(x.is_cpu for x in tensors), f"{op} mixes devices"
        if options.get("device") is not None:
            there, options["device"] = options["device"] == DEVICE, torch.device("cpu")
        args, options = tree_map_only(Visitor, lambda x: x.held, (args, options))
        result = op(*args, **options)
        self.launches += there and not op.is_view
        return tree_map(lambda x: Visitor(x) if there and torch.is_tensor(x) else x, result)


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(backend, "_TRACED", ())
    monkeypatch.setattr(tables, "is_gpu", lambda device: device == DEVICE)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    monkeypatch.setattr(tables, "in_new_thread", lambda function: function())
    for name in ("_uploaded", "_plans", "_captured"):
        monkeypatch.setattr(tables, name, {})
    monkeypatch.setattr(tables, "bypassed", set())
    return Device()


def clip():
    return steady(3, 2, 1, height=24, width=32, channels=3) / 255


@each_method
def test_frames_and_gradients_are_the_cpus(device, method):
    def work(frames):
        made = torchfruc.upconvert(frames.requires_grad_(), 2, method=method)
        return made, *torch.autograd.grad(made, frames, made.detach())

    expected = work(clip())
    with device:
        for result, right in zip(work(clip().to(DEVICE)), expected, strict=True):
            assert result.device == DEVICE and result.cpu().equal(right)
    assert device.launches < 300


def test_the_torch_back_end_stays_on_the_device(device):
    with device, torchfruc.use_backend("torch"):
        torchfruc.interpolate(*clip()[:2].to(DEVICE), method="fast")
    assert device.launches > 1000 and not tables.bypassed


def test_a_capture_stays_on_the_device_and_needs_a_warm_up(device, monkeypatch):
    with device:
        a, b = clip()[:2].to(DEVICE)
        with monkeypatch.context() as capture:
            capture.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
            with pytest.raises(RuntimeError, match="Warm up"):
                torchfruc.interpolate(a, b, method="fast")
        warm, device.launches = torchfruc.interpolate(a, b, method="fast").cpu(), 0
        monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        monkeypatch.setattr(tables, "_upload", None)
        captured = torchfruc.interpolate(a, b, method="fast").cpu()
    assert device.launches > 1000 and (captured - warm).abs().max() < 1e-5


def test_a_thread_may_outlive_the_main_one():
    script = """
import threading, torch
from torchfruc._utils import tables
from torchfruc._dispatch import trials

def work():
    threading.main_thread().join()
    tables.is_gpu, torch.cuda.is_current_stream_capturing = lambda _: True, lambda: False
    trials.checks, cpu = [], torch.device("cpu")
    print(tables.resident([3], cpu, torch.int32).item(), trials.trusted(cpu, "luma", torch.uint8))

threading.Thread(target=work).start()
"""
    assert finish(start(script))[0].split() == ["3", "True"]
