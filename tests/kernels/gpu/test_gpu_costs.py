"""What the Triton back end asks of a GPU, counted on meta tensors at full size."""

import functools
import math
import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import gpu as benchmark
import numpy as np
import pytest
import torch
import triton
import triton.language as tl
from launches import TARGETS, record
from triton.runtime import interpreter
from triton.runtime.jit import JITFunction, create_function_from_signature
from watchdog import hurried

import torchfruc
from torchfruc._kernels.gpu.runtime.launching import INTERPRETED
from torchfruc._utils import tables
from torchfruc.transforms import RandomSpeed

MOST_LAUNCHES = {"paper": 23, "fast": 64, "quality": 83}


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8], ids=str)
@pytest.mark.parametrize("name", MOST_LAUNCHES)
def test_launches_and_traffic(name, dtype):
    clip = benchmark.frames(dtype)
    for call, frames in ((benchmark.pairs, 6), (benchmark.doubled, 8)):
        launches = record(functools.partial(call, clip, name))
        assert len(launches) <= MOST_LAUNCHES[name]
        assert sum(launch.traffic for launch in launches) <= 10 * frames * clip[0].nbytes
        assert all(x.is_meta for launch in launches for x in launch.tensors), "an upload"


@pytest.mark.parametrize("same_on_batch", [True, False])
@pytest.mark.parametrize("count", [1, 32])
def test_augmenting_a_batch_takes_few_launches_and_no_blocking_upload(count, same_on_batch):
    """The times are new at every call. `plan_table` uploads them without waiting."""
    clips = torch.empty(count, 32, 3, 224, 224, dtype=torch.uint8, device="meta")
    transform = RandomSpeed(16, same_on_batch=same_on_batch, max_memory=1 << 36)
    record(lambda: transform(clips))
    with mock.patch.object(tables, "_upload", side_effect=AssertionError("a blocking upload")):
        for _ in range(2):
            assert len(record(lambda: transform(clips))) <= 100


@pytest.mark.parametrize("kind", ["number", "list", "tensor"])
def test_new_times_need_no_blocking_upload(kind):
    clip = benchmark.frames(torch.float32)

    def work():
        t = torch.rand(2)
        times = {"number": t[0].item(), "list": t.tolist(), "tensor": t.to("meta")}
        torchfruc.interpolate(clip[:-1], clip[1:], times[kind])

    record(work)
    with mock.patch.object(tables, "_upload", side_effect=AssertionError("a blocking upload")):
        assert record(work)


@functools.cache
def binder(kernel):
    compiled = JITFunction(kernel.fn, **kernel.kwargs) if INTERPRETED else kernel
    backend = triton.compiler.make_backend(TARGETS["sm_80"])
    return create_function_from_signature(compiled.signature, compiled.params, backend)


def builds(shape, factor, t):
    """The keys under which Triton would cache the kernels of some calls."""
    clip, keys = torch.empty(shape, device="meta"), set()

    def work():
        for name in MOST_LAUNCHES:
            torchfruc.upconvert(clip, factor, method=name)
            torchfruc.interpolate(clip[1:], clip[:-1], t, method=name)

    for launch in filter(lambda launch: launch.kernel, record(work)):
        keys.add((launch.name, str(binder(launch.kernel)(*launch.args, **launch.options)[1:])))
    return keys


def test_new_sizes_and_times_need_no_new_builds():
    first = builds((3, 3, 1080, 1920), 2, 0.5)
    assert builds((2, 3, 1, 1), 3, 1) <= first
    assert builds((6, 3, 143, 175), 2.5, [0, 0.1, 0.2, 0.7, 1]) <= first


class Wide(int):
    """An argument that is declared as int64. The interpreter would go by its value."""


def run_last_program(launch):
    """With every load giving ones, and every loop making its first and last turn."""
    builder, convert = interpreter.interpreter_builder, interpreter._implicit_cvt
    binary, declared = builder.binary_op, launch.kernel.fn.__annotations__.values()

    def exact(lhs, rhs, op):
        result = binary(lhs, rhs, op)
        if result.data.dtype == np.int32 and op in (
            np.add,
            np.subtract,
            np.multiply,
            np.left_shift,
        ):
            assert (op(lhs.data.astype(np.int64), rhs.data) == result.data).all(), "overflow"
        return result

    def ones(pointers, *_):
        kind = pointers.get_element_ty()
        return interpreter.TensorHandle(
            np.ones(pointers.data.shape, interpreter._get_np_dtype(kind)), kind
        )

    def argument(value):
        wide = isinstance(value, Wide)
        return tl.tensor(builder.get_int64(value), tl.int64) if wide else convert(value)

    args = [
        Wide(x) if kind is tl.int64 else torch.empty(1, dtype=x.dtype) if torch.is_tensor(x) else x
        for x, kind in zip(launch.args, declared, strict=False)
    ]
    assert launch.programs < 2**31 and all(abs(x) < 2**31 for x in args if type(x) is int)
    with (
        mock.patch.object(interpreter, "_implicit_cvt", argument),
        mock.patch.multiple(
            builder,
            binary_op=exact,
            create_get_program_id=lambda _: builder.get_int32(launch.programs - 1),
            create_masked_load=ones,
            create_masked_store=lambda *_: None,
            create_atomic_rmw=lambda _, __, value, *___: value,
        ),
    ):
        launch.kernel[(1,)](*args, **launch.options)


@pytest.mark.skipif(not INTERPRETED, reason="a GPU cannot be watched")
@pytest.mark.filterwarnings("ignore:::triton")
def test_no_offset_overflows(monkeypatch):
    """On 2000 pairs of the largest frames, even the vectors have more than 2**31 elements."""
    clip = torch.empty(2001, 3, 4096, 16384, device="meta", requires_grad=True)
    a, b = clip[:-1], clip[1:]

    def work():
        torchfruc.ops.detect_cuts(a, b)
        for model in map(torchfruc.get_method, ("paper", "quality")):
            motion = model.estimate(a, b)
            motion = model.link(motion, motion[:1], motion[:1], a.new_empty(len(a), 2))
            frames = model.render(a, b, motion)
            torch.autograd.grad(frames, clip, frames)

    launches = {(x.name, *(arg is None for arg in x.args)): x for x in record(work) if x.kernel}
    assert len(launches) > 40
    for name, module in list(sys.modules.items()):
        if name.startswith("torchfruc._kernels.gpu."):
            ends = lambda *span: [*range(*span)[:1], *range(*span)[1:][-1:]]  # noqa: E731
            monkeypatch.setattr(module, "range", ends, raising=False)
    with hurried():
        for launch in launches.values():
            run_last_program(launch)


def compiled(script, *args):
    """What a benchmark prints, with the interpreter off."""
    command = [sys.executable, Path(benchmark.__file__).with_name(script), *args]
    environment = {**os.environ, "TRITON_INTERPRET": "0"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-4000:]
    return result.stdout


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the emulator's C is written for x86")
@pytest.mark.long
def test_machine_code_passes_the_trial_and_does_not_spill():
    """For one target. `benchmarks/gpu.py` builds every variant for all five."""
    report = compiled("arithmetic.py", "--trial", "float32")
    ops, _, packed = map(int, re.findall(r"\b\d+\b", report))
    assert ops > 20 and packed > 5
    if benchmark.allowed_spill(triton.__version__) < math.inf:
        compiled("gpu.py", "--quick", "--targets", "sm_80")  # which fails on a larger spill


def test_only_old_releases_of_triton_may_spill_much():
    releases = "3.6.0", "3.8.0+git1f2e", "3.9.1", "3.10.0"
    assert list(map(benchmark.allowed_spill, releases)) == [math.inf, 0, 32, 32]
