"""What Triton takes for CUDA's driver. It stays in place, so use it in a process of its own."""

import collections
import contextlib
import ctypes
import struct
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import triton
from triton.backends.compiler import GPUTarget

import torchfruc
from emulator.binary import Binary
from emulator.costs import Launch
from emulator.machine import CORE, library
from torchfruc._kernels.gpu.runtime import launching

_FAULTS = "a bad global address", "a bad shared address", "a deadlock or an endless loop"

launches: list[Launch] = []


class Launcher:
    """In place of Triton's `CudaLauncher`. It notes each launch in `launches`."""

    def __init__(self, source: Any, metadata: Any) -> None:
        function = source.fn.fn
        self.name = f"{function.__module__.split('.')[-1]}.{function.__name__.lstrip('_')}"
        self.signature, self.metadata = source.signature, metadata

    def __call__(self, programs: int, y: int, z: int, _: Any, binary: Binary, *rest: Any) -> None:
        assert programs < 2**31 and y == z == 1
        packed, extents = b"", []
        for kind, value in zip(self.signature.values(), rest[4:], strict=True):
            if kind == "constexpr":
                continue
            if kind[0] == "*":
                span = 1 + sum(
                    (n - 1) * step for n, step in zip(value.shape, value.stride(), strict=True)
                )
                extents += [value.data_ptr(), value.data_ptr() + span * value.itemsize] * bool(
                    value.numel()
                )
                value = value.data_ptr()
            raw = struct.pack({"i32": "i", "i64": "q", "fp32": "f"}.get(kind, "Q"), value)
            packed += bytes(-len(packed) % len(raw)) + raw
        constants, ends = binary.constants.copy(), np.array([*extents, 0], np.uint64)
        constants[0x160 // 4 :][: len(packed) // 4] = np.frombuffer(packed, np.uint32)
        counts, tally = np.zeros((len(binary.code), 2), np.uint64), np.zeros(6, np.uint64)
        arrays = (
            ctypes.c_void_p(x.ctypes.data) for x in (binary.code, constants, ends, counts, tally)
        )
        library(CORE).run(*arrays, programs, self.metadata.num_warps, self.metadata.shared)
        fault, sampled, sectors, extra, cycles, longest = tally.tolist()
        if fault:
            raise RuntimeError(_FAULTS[fault - 1])
        opcodes, active = collections.Counter(), collections.Counter()
        for op, (issued, done) in zip(binary.opcodes, counts.tolist(), strict=True):
            opcodes[op] += issued
            active[op] += done
        shape = self.name, programs, self.metadata.num_warps, binary.registers
        share = active["LDG"] / max(sampled, 1)
        memory = active["LDG"], active["RED"], sectors * share, extra * share / 4
        launches.append(Launch(*shape, opcodes, *memory, cycles, longest))


@contextlib.contextmanager
def emulated() -> Iterator[list[Launch]]:
    """Run CPU tensors on the Triton back end's sm_80 code. Yields the launches that are made."""
    utils = SimpleNamespace(
        load_binary=lambda _, cubin, *__: (None, Binary(cubin), 0, 0, 1024),
        get_device_properties=lambda _: {"max_shared_mem": 163 * 1024},
    )
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_device=lambda: 0,
            get_current_stream=lambda _: 0,
            get_current_target=lambda: GPUTarget("cuda", 80, 32),
            launcher_cls=Launcher,
            utils=utils,
        )
    )
    launches.clear()
    with mock.patch.object(launching, "runs_on", lambda _: True), torchfruc.use_backend("triton"):
        yield launches
