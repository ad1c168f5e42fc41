import subprocess
import sys
from unittest import mock

import pytest
import torch

import torchfruc
from torchfruc.cli.warmup import compile_backwards
from torchfruc.kernels.cpu.runtime import ahead, arrays
from torchfruc.kernels.cpu.runtime.compiler import Kernel

PYRAMID, PAPER = "torchfruc.kernels.cpu.pyramid.search", "torchfruc.kernels.cpu.paper.search"


@pytest.fixture
def popen(monkeypatch):
    monkeypatch.setattr(ahead, "wanted", True)
    monkeypatch.setattr("torch.get_num_threads", lambda: 2)
    with mock.patch.object(subprocess, "Popen") as started:
        yield started


def test_one_process_starts_for_the_frames_dtype(popen):
    arrays.pixels(torch.zeros(1, 1, 2, 2, dtype=torch.uint16))
    for module in (PAPER, PYRAMID, PYRAMID):
        ahead.start(module)
        assert popen.call_count == (module == PYRAMID)
    assert popen.call_args.args[0][-1].endswith("compile_backwards('uint16')")


@pytest.mark.parametrize(
    ("name", "value"), [("torch.get_num_threads", lambda: 1), ("sys.executable", "/bin/editor")]
)
def test_none_starts_on_one_thread_or_inside_another_program(popen, monkeypatch, name, value):
    monkeypatch.setattr(name, value)
    ahead.start(PYRAMID)
    assert not popen.called


def test_a_process_that_cannot_start_is_no_error(popen):
    popen.side_effect = PermissionError(sys.executable)
    ahead.start(PYRAMID)
    assert popen.called


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_it_compiles_what_a_call_needs_last_first(monkeypatch, dtype):
    entry, asked = Kernel.entry, []
    monkeypatch.setattr(Kernel, "entry", lambda *args: asked.append(entry(*args)) or asked[-1])
    compile_backwards(dtype)
    prepared, asked = asked, []
    frame = torch.randint(256, (3, 40, 56)).to(getattr(torch, dtype))
    torchfruc.upconvert(torch.stack([frame] * 3), scene_cuts=False)
    assert prepared[0] is asked[-1]
    assert len(set(asked) & set(prepared)) >= 0.8 * len(set(prepared)) >= 8
